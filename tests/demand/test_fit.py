import numpy as np
import pandas as pd
import pytest
from scipy import optimize

from railtt.demand import least_squares
from railtt.demand.fit import fit_demand
from railtt.demand.observed import ObservedDemand
from railtt.demand.sigmoid import SigmoidDemand
from railtt.demand.simulation import simulate_survey
from railtt.errors import InputError

TRUE_TERMS = np.array([[3000, 0.035, 480], [1200, 0.02, 840], [2000, 0.03, 1140]])


def create_demand(rows, stations="AB"):
    columns = ["origin", "destination", "start", "end", "passengers"]
    return ObservedDemand(pd.DataFrame(rows, columns=columns), stations)


def compute_max_error(data, curves, start, end):
    times = np.linspace(start, end, 2001)
    observed, fitted = (demand.cumulative(0, times)[:, -1] for demand in (data, curves))
    return np.abs((observed - observed[0]) - (fitted - fitted[0])).max()


@pytest.fixture(scope="module")
def survey():
    frame = pd.DataFrame(TRUE_TERMS, columns=["passengers", "slope_per_min", "midpoint_min"])
    true_demand = SigmoidDemand(frame.assign(origin="A", destination="B"), "AB")
    return simulate_survey(true_demand, 300, 1440, seed=1)


def test_fit_recovers_known_terms(survey):
    fit = fit_demand(survey, "05:00", "24:00")
    terms = fit.demand.terms(0, 1)
    assert terms.shape == (3, 3)
    assert terms[:, 0] == pytest.approx(TRUE_TERMS[:, 0], rel=0.1)
    assert terms[:, 1] == pytest.approx(TRUE_TERMS[:, 1], rel=0.15)
    assert terms[:, 2] == pytest.approx(TRUE_TERMS[:, 2], abs=10)
    assert fit.demand.source == "simulated"
    assert fit.candidates.set_index("terms")["bic"].idxmin() == 3


def test_reported_errors_match_fitted_curves(survey):
    fit = fit_demand(survey, 300, 1440, terms=2)
    edges = np.arange(300, 1441, 30)
    observed, fitted = (
        np.diff(demand.cumulative(0, edges)[:, 1]) for demand in (survey, fit.demand)
    )
    assert fit.intervals["passengers"].to_numpy() == pytest.approx(observed, abs=1e-6)
    assert fit.intervals["fitted"].to_numpy() == pytest.approx(fitted, abs=1e-6)
    assert fit.interval_error == pytest.approx(np.abs(observed - fitted).sum() / observed.sum())
    max_error = compute_max_error(survey, fit.demand, 300, 1440)
    assert fit.cumulative_error == pytest.approx(max_error / observed.sum(), rel=0.02)
    assert fit.interval_error > 2 * fit.cumulative_error
    assert f"{fit.interval_error:.1%} by interval" in str(fit)


@pytest.mark.parametrize("terms", [1, 5])
def test_fit_with_fixed_term_count_is_deterministic(survey, terms):
    first, second = (fit_demand(survey, 300, 1440, terms=terms, seed=3) for _ in range(2))
    assert len(first.demand.terms(0, 1)) == terms
    pd.testing.assert_frame_equal(first.demand.to_frame(), second.demand.to_frame())


@pytest.mark.parametrize("seed", range(3))
def test_fit_satisfies_paper_constraints_and_preserves_totals(random_scenario, seed):
    scenario = random_scenario(seed, stations=3)
    fit = fit_demand(scenario.demand, 420, 480, seed=seed)
    for i, j in [(0, 1), (0, 2), (1, 2)]:
        terms = fit.demand.terms(i, j)
        assert (terms >= 0).all()
        assert terms[:, 0].sum() <= scenario.trips[i, j]
    assert fit.errors["fitted"].to_numpy() == pytest.approx(fit.errors["passengers"], rel=0.01)


def test_uniform_demand_needs_one_term_with_tails_and_many_without():
    uniform = create_demand([("A", "B", 480, 500, 100)])
    with_tails, without_tails = (
        fit_demand(uniform, 480, 500, tails=tails) for tails in (True, False)
    )
    assert len(with_tails.demand.terms(0, 1)) == 1
    assert with_tails.errors["fitted"].item() == pytest.approx(100)
    assert compute_max_error(uniform, with_tails.demand, 480, 500) < 0.2
    assert len(without_tails.demand.terms(0, 1)) > 4
    assert compute_max_error(uniform, without_tails.demand, 480, 500) < 2.5


@pytest.mark.parametrize("tails", [False, True])
@pytest.mark.parametrize(
    "minutes", [[700], [300], [1439], [400, 401, 900], [333, 500, 777, 1000, 1300]]
)
def test_fit_resolves_spikes_in_long_horizon(minutes, tails):
    spikes = create_demand([("A", "B", minute, minute + 1, 10) for minute in minutes])
    fit = fit_demand(spikes, 300, 1440, tails=tails)
    for time in (350, 600, 800, 1200, 1400, 1440):
        arrived = np.diff(fit.demand.cumulative(0, [300, time])[:, 1]).item()
        assert arrived == pytest.approx(10 * sum(minute < time for minute in minutes), abs=1)


def test_empty_pairs_have_no_terms():
    rows = [("A", "C", 420, 480, 50), ("B", "C", 600, 660, 50), ("A", "B", 420, 480, 0)]
    fit = fit_demand(create_demand(rows, "ABC"), 420, 480, terms=2)
    assert fit.errors["terms"].tolist() == [0, 2, 0]
    assert fit.errors["interval_error"].tolist()[::2] == [0, 0]
    empty_fit = fit_demand(create_demand(rows, "ABC"), 0, 60)
    assert empty_fit.demand.cumulative(0, 60).sum() == empty_fit.interval_error == 0


def test_fit_accepts_sigmoid_demand(random_scenario):
    smooth = random_scenario(0, stations=2, smooth=True).demand
    assert fit_demand(smooth, 420, 480, tails=True).cumulative_error < 0.01


@pytest.mark.parametrize("tails", [False, True])
def test_jacobian_matches_finite_differences(tails):
    times, parameters = np.linspace(0, 1, 97), np.array([0, 2, 0.2, -1, 3, 0.6, 0.5, 1, 0.9])

    def linearize(point):
        return least_squares._linearize_residuals(point, times, times**2, tails)

    derivatives = [
        (linearize(parameters + step)[-1] - linearize(parameters - step)[-1]) / 2e-6
        for step in 1e-6 * np.eye(len(parameters))
    ]
    assert linearize(parameters)[:-1] == pytest.approx(np.array(derivatives), abs=1e-6)


@pytest.mark.parametrize("max_slope", [30, 200])
@pytest.mark.parametrize("tails", [False, True])
def test_scipy_cannot_improve_optimum_with_active_or_inactive_bounds(survey, tails, max_slope):
    times = np.linspace(0, 1, 97)
    counts = survey.cumulative(0, 300 + 1140 * times)[:, 1] / survey.total
    bounds = np.array([[-15, 0, 0], [5, np.log(max_slope), 1]])
    parameters = np.array([0, 2, 0.2, 0, 2, 0.5, 0, 2, 0.8])
    cost = least_squares._minimize_cost(parameters, bounds, times, counts, tails)
    expected = optimize.least_squares(
        lambda point: least_squares._linearize_residuals(point, times, counts, tails)[-1],
        parameters,
        bounds=np.tile(bounds, 3),
    )
    assert cost == pytest.approx(2 * expected.cost, rel=1e-3)
    assert (parameters[1::3].max() == bounds[1, 1]) == (max_slope == 30)


@pytest.mark.parametrize("terms", [0, 31, 2.5, True, "3"])
def test_fit_rejects_invalid_term_count(survey, terms):
    with pytest.raises(InputError, match="terms must be an integer"):
        fit_demand(survey, 300, 1440, terms=terms)


def test_fit_rejects_reversed_horizon(survey):
    with pytest.raises(InputError, match="must be after start_min"):
        fit_demand(survey, "09:00", "08:00")


@pytest.mark.parametrize("seed", range(3))
def test_fit_preserves_total_of_noisy_counts(seed):
    counts = np.random.default_rng(seed).poisson(1, 60)
    noisy = create_demand([("A", "B", 420 + m, 421 + m, count) for m, count in enumerate(counts)])
    assert fit_demand(noisy, 420, 480).errors["fitted"].item() >= 0.985 * counts.sum()


@pytest.mark.parametrize("tails", [False, True])
def test_cumulative_error_is_bounded_for_subminute_spikes(tails):
    rng = np.random.default_rng(28)
    spikes = zip(rng.integers(300, 1440, 40), [1, *rng.integers(1, 9, 38), 90], strict=True)
    demand = create_demand([("A", "B", minute, minute + 0.1, count) for minute, count in spikes])
    assert fit_demand(demand, 300, 1440, tails=tails).cumulative_error <= 0.1


@pytest.mark.parametrize("seed", range(3))
def test_cumulative_error_is_bounded_for_sparse_groups(seed):
    rng = np.random.default_rng(seed)
    groups = zip(rng.integers(300, 1440, 40), rng.integers(1, 9, 40), strict=True)
    demand = create_demand([("A", "B", minute, minute + 1, count) for minute, count in groups])
    assert fit_demand(demand, 300, 1440, tails=True).cumulative_error <= 0.1
