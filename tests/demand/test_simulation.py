import numpy as np
import pandas as pd
import pytest

from railtt.demand.observed import ObservedDemand
from railtt.demand.simulation import simulate_survey
from railtt.errors import InputError

from .station_counts import compute_station_counts


def simulate_totals(demand, **options):
    days = (simulate_survey(demand, 450, 530, seed=seed, **options) for seed in range(120))
    return np.array([day.to_frame()["passengers"].sum() for day in days])


def test_survey_totals_are_poisson_unless_volume_varies(example):
    poisson, overdispersed = (
        simulate_totals(example.demand),
        simulate_totals(example.demand, volume_sd=0.3),
    )
    assert poisson.mean() == pytest.approx(140, rel=0.03)
    assert poisson.var() == pytest.approx(140, rel=0.35)
    assert overdispersed.mean() == pytest.approx(140, rel=0.08)
    assert overdispersed.std() == pytest.approx(0.3 * 140, rel=0.25)


def test_shift_sd_varies_first_arrival(example):
    def simulate_first_arrival(shift_sd_min, seed):
        options = {"interval_min": 1, "shift_sd_min": shift_sd_min, "seed": seed}
        return simulate_survey(example.demand, 400, 600, **options).to_frame()["start"].min()

    assert {simulate_first_arrival(0, seed) for seed in range(8)} == {480}
    assert np.std([simulate_first_arrival(10, seed) for seed in range(8)]) > 4


def test_survey_is_seeded_labelled_and_clipped_to_horizon(example):
    first, same_seed, other_seed = (
        simulate_survey(example.demand, "08:00", "08:20", interval_min=15, seed=seed)
        for seed in (1, 1, 2)
    )
    assert first.source == "simulated"
    assert set(first.to_frame()["end"]) == {495, 500}
    assert first.to_frame().equals(same_seed.to_frame())
    assert not first.to_frame().equals(other_seed.to_frame())


@pytest.mark.parametrize(
    "options", [{"interval_min": 0}, {"interval_min": 1e-9}, {"volume_sd": -1}]
)
def test_simulate_survey_rejects_invalid_options(example, options):
    with pytest.raises(InputError):
        simulate_survey(example.demand, 480, 500, **options)


def test_station_counts_match_manual_values_in_both_directions(example):
    edges = np.array([480.0, 490, 520])
    table = compute_station_counts(example.demand, example.line, edges, dwell_min=1).set_index(
        "station"
    )
    assert table.loc["A", "boardings"].tolist() == pytest.approx([50, 50])
    # Alightings at C by 08:10: 3 min at 5 per min from A, and 6 min at 2 per min from B
    assert table.loc["C", "alightings"].tolist() == pytest.approx([27, 113])
    row = {"origin": "C", "destination": "B", "start": 480, "end": 490, "passengers": 10}
    return_counts = compute_station_counts(
        ObservedDemand(pd.DataFrame([row]), "CBA"), example.line, edges, dwell_min=1
    )
    assert return_counts.set_index("station").loc["B", "alightings"].tolist() == pytest.approx(
        [6, 4]
    )
