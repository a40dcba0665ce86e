import numpy as np
import pytest

from railtt import InfeasibleError, InputError, Model, evaluate, lower_bound, plan
from railtt.minlp.backends.solvers import choose_default_solver
from railtt.planner.baselines import BASELINES


def get_first_departure_min(result):
    return result.timetable.departure_min[0, 0]


def test_first_train_plans_and_bounds_match_enumeration(
    create_small_case, enumerate_paths, compute_all_bounds_min
):
    feasible_count = 0
    for seed in range(80):
        scenario = create_small_case(seed)
        first_train_min = 420 + (0, 0.5, 1, 2)[seed % 4]
        scenario = scenario.with_service(first_train_min=first_train_min)
        if not (paths := enumerate_paths(scenario)):
            with pytest.raises(InfeasibleError):
                plan(scenario)
            continue
        feasible_count += 1
        optimum = paths[0][0]
        assert max(compute_all_bounds_min(scenario, np.random.default_rng(seed))) <= optimum * (
            1 + 1e-9
        )
        result = plan(scenario)
        assert result.evaluation.cost_min == pytest.approx(optimum, rel=2e-3)
        for solution in (result, plan(scenario, solver=BASELINES[seed // 4 % 4], bound=False)):
            assert (get_first_departure_min(solution), solution.evaluation.broken_rules) == (
                first_train_min,
                (),
            )
    assert feasible_count > 25


def test_even_headways_start_at_first_train(random_scenario):
    result = plan(random_scenario(0, first_train_min="07:06"), solver="even")
    assert result.timetable.departure_min[:, 0].tolist() == [426, 444, 462, 480]
    assert "with the first train at 07:06" in result.bound_scope


def test_single_band_allows_off_grid_endpoints(random_scenario):
    options = {"span_min": 59.5, "trains": 3, "bands": 1, "first_train_min": 420.5}
    departures_min = plan(random_scenario(0, **options)).timetable.departure_min[:, 0]
    assert departures_min.tolist() == [420.5, 450, 479.5]


@pytest.mark.parametrize("bound", [False, True])
def test_refinement_preserves_first_train(random_scenario, bound):
    options = {"span_min": 120, "step_min": 5 / 60, "first_train_min": "07:00:17"}
    assert get_first_departure_min(
        plan(random_scenario(1, **options), bound=bound)
    ) == pytest.approx(420 + 17 / 60)


@pytest.mark.parametrize(
    ("solver", "model"),
    [
        (choose_default_solver(), Model()),
        ("pounce", Model()),
        (choose_default_solver(), Model(launch="free")),
    ],
)
def test_minlp_and_continuous_bound_respect_first_train(random_scenario, solver, model):
    free_scenario = random_scenario(1, stations=3, smooth=True, capacity=500)
    fixed_scenario = free_scenario.with_service(first_train_min=421.5)
    result = plan(fixed_scenario, solver=solver, model=model)
    assert result.status.finished
    assert (get_first_departure_min(result), result.evaluation.broken_rules) == (421.5, ())
    unconstrained_cost_min = evaluate(free_scenario, plan(free_scenario).timetable).cost_min
    assert (
        unconstrained_cost_min
        < lower_bound(fixed_scenario, continuous=True)
        <= result.evaluation.cost_min
    )


@pytest.mark.parametrize(
    "options",
    [
        {"first_train_min": "06:59"},
        {"first_train_min": "08:01"},
        {"first_train_min": "07:30", "max_headway_min": 20},
        {"first_train_min": "07:00", "max_headway_min": 16},
        {"first_train_min": "07:57"},
        {"first_train_min": "07:00", "trains": 1},
        {"first_train_min": "07:01", "bands": 1},
    ],
)
def test_infeasibility_error_names_first_train(random_scenario, options):
    with pytest.raises(InputError, match=r"first.train"):
        plan(random_scenario(0, **options))
