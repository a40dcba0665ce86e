import numpy as np
import pandas as pd
import pytest

from railtt.demand.estimation import estimate_demand
from railtt.demand.estimation.estimator import compute_lag_min
from railtt.demand.estimation.tables import aggregate_counts
from railtt.demand.observed import ObservedDemand
from railtt.demand.simulation import count_trips_by_interval
from railtt.errors import InputError
from railtt.line import Line

from .station_counts import compute_station_counts

LINE = Line(stations=tuple("ABCD"), km=(0, 1, 2, 3), run_min=(9.5, 9.5, 9.5))


def create_counts(*rows):
    return pd.DataFrame(rows, columns=["station", "start", "end", "boardings", "alightings"])


def compute_count_lag_min(counts, line, shares=None):
    return compute_lag_min(aggregate_counts(counts, line, shares))


def create_uniform_counts(boardings, alightings):
    return create_counts(*zip("ABCD", [0] * 4, [600] * 4, boardings, alightings, strict=True))


def compute_od_matrix(demand):
    return count_trips_by_interval(demand, np.array([0, 2880]))[:, :, 0]


def test_estimate_matches_manual_one_way_solution():
    # 20 of A's 100 alight at B, where 40 board; half of the 120 on board alight at C
    demand = estimate_demand(create_uniform_counts([100, 40, 0, 0], [0, 20, 60, 60]), LINE)
    assert compute_od_matrix(demand)[:2] == pytest.approx(
        np.array([[0, 20, 40, 40], [0, 0, 20, 20]]), abs=0.5
    )
    assert demand.source == "estimated"
    assert demand.set_aside["other direction"] == 0


def test_symmetric_counts_split_evenly_between_directions():
    demand = estimate_demand(create_uniform_counts([90] * 4, [90] * 4), LINE)
    assert compute_od_matrix(demand).sum() == pytest.approx(180)
    assert demand.set_aside == pytest.approx({"other direction": 180, "same station": 0})


def test_in_vehicle_times_disambiguate_trips():
    rows = [("A", 480, 485, 30, 0), ("D", 510, 515, 0, 30)]
    rows += [("B", 520, 525, 50, 0), ("C", 530, 535, 0, 50)]
    od_matrix = compute_od_matrix(estimate_demand(create_counts(*rows), LINE))
    assert (od_matrix[0, 3], od_matrix[1, 2], od_matrix.sum()) == pytest.approx((30, 50, 80))


@pytest.mark.parametrize("seed", range(4))
def test_estimate_reproduces_input_counts(random_scenario, seed):
    scenario = random_scenario(seed, stations=5)
    edges = np.arange(360, 571, 15.0)
    expected = compute_station_counts(scenario.demand, scenario.line, edges)
    shuffled = expected.sample(frac=1, random_state=seed)
    actual = compute_station_counts(estimate_demand(shuffled, scenario.line), scenario.line, edges)
    assert actual["boardings"].to_numpy() == pytest.approx(expected["boardings"], abs=1e-6)
    totals = [
        table.groupby("station")["alightings"].sum().to_numpy() for table in (actual, expected)
    ]
    assert totals[0] == pytest.approx(totals[1], rel=0.005)


def test_shares_scale_counts_and_duplicate_rows_are_summed():
    expected = estimate_demand(create_uniform_counts([90, 60, 30, 90], [90, 60, 30, 90]), LINE)
    half_counts = create_uniform_counts([45, 120, 15, 45], [45, 120, 15, 45])
    actual = estimate_demand(pd.concat([half_counts, half_counts]), LINE, shares={"B": 0.25})
    assert compute_od_matrix(actual) == pytest.approx(compute_od_matrix(expected))


def test_decay_shortens_trips():
    without_decay, with_decay = (
        compute_od_matrix(
            estimate_demand(create_uniform_counts([90] * 4, [90] * 4), LINE, decay_per_km=decay)
        )
        for decay in (0, 0.5)
    )
    assert with_decay[0, 1] > without_decay[0, 1] + 5
    assert with_decay[0, 3] < without_decay[0, 3] - 5


def create_bidirectional_counts(short, medium, long):
    """Return counts for OD pairs with the given passengers on trips of 1, 2 and 3 segments."""
    tables = []
    for names in (LINE.stations, LINE.stations[::-1]):
        rows = [
            (names[i], names[j], 480, 1080, (short, medium, long)[j - i - 1])
            for i in range(4)
            for j in range(i + 1, 4)
        ]
        frame = pd.DataFrame(rows, columns=["origin", "destination", "start", "end", "passengers"])
        tables.append(
            compute_station_counts(ObservedDemand(frame, names), LINE, np.arange(0, 1441, 60.0))
        )
    return pd.concat(tables)


def compute_mean_in_vehicle_min(demand):
    return np.average(
        10 * np.abs(np.arange(4) - np.arange(4)[:, None]), weights=compute_od_matrix(demand)
    )


def test_count_lag_equals_mean_in_vehicle_time():
    # 3 pairs travel for 10 minutes, 2 for 20 and 1 for 30
    assert compute_count_lag_min(create_bidirectional_counts(600, 150, 100), LINE) == pytest.approx(
        27_000 / 2_200
    )
    rows = create_counts(("A", 0, 60, 10, 0), ("B", 60, 120, 0, 5), ("C", 120, 180, 0, 5))
    assert compute_count_lag_min(rows, LINE) == pytest.approx(90)
    assert compute_count_lag_min(rows, LINE, shares={"C": 0}) == pytest.approx(60)


@pytest.mark.parametrize(
    ("sizes", "expected_min"),
    [((600, 150, 100), 27_000 / 2_200), ((100, 200, 400), 23_000 / 1_100)],
)
def test_calibration_to_count_lag_recovers_mean_in_vehicle_time(sizes, expected_min):
    table = create_bidirectional_counts(*sizes)
    assert abs(compute_mean_in_vehicle_min(estimate_demand(table, LINE)) - expected_min) > 1
    demand = estimate_demand(table, LINE, mean_ride_min="counts")
    assert compute_mean_in_vehicle_min(demand) == pytest.approx(expected_min, rel=0.005)
    assert 2 * compute_od_matrix(demand).sum() == pytest.approx(table["boardings"].sum())


def test_calibration_matches_explicit_mean_in_vehicle_time():
    demand = estimate_demand(create_bidirectional_counts(300, 300, 300), LINE, mean_ride_min=14)
    assert compute_mean_in_vehicle_min(demand) == pytest.approx(14, rel=0.005)


@pytest.mark.parametrize("delay_min", [-60, 60])
def test_estimate_rejects_infeasible_count_lag(delay_min):
    table = create_bidirectional_counts(300, 300, 300)
    alightings = table.assign(
        start=table["start"] + 60 + delay_min, end=table["end"] + 60 + delay_min
    )
    boardings = table.assign(start=table["start"] + 60, end=table["end"] + 60, alightings=0)
    message = f"lag boardings by {50 / 3 + delay_min:.1f} min, and trips .* 10.0 to 30.0 min"
    with pytest.raises(InputError, match=message):
        estimate_demand(
            pd.concat([boardings, alightings.assign(boardings=0)]), LINE, mean_ride_min="counts"
        )


def test_boardings_without_reachable_alightings_are_preserved():
    rows = [("A", 480, 490, 30, 0), ("C", 500, 510, 0, 30), ("A", 900, 910, 7, 0)]
    assert compute_od_matrix(estimate_demand(create_counts(*rows), LINE))[0, 2] == pytest.approx(37)
    assert compute_od_matrix(estimate_demand(create_counts(*rows[1:]), LINE))[
        0, 2
    ] == pytest.approx(7)


def test_inconsistent_counts_give_finite_estimate():
    demand = estimate_demand(create_uniform_counts([1, 0, 1000, 0], [0, 1000, 0, 1]), LINE)
    assert compute_od_matrix(demand).sum(axis=1) == pytest.approx([1, 0, 1000, 0])


VALID_COUNTS = create_uniform_counts([9] * 4, [9] * 4)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (VALID_COUNTS, {"shares": {"Bb": 0.5}}, "'Bb' is not a station"),
        (VALID_COUNTS, {"shares": {"B": 25}}, "from 0 to 1"),
        (VALID_COUNTS, {"shares": {"B": "half"}}, "from 0 to 1"),
        (VALID_COUNTS, {"decay_per_km": -1}, "decay_per_km"),
        (VALID_COUNTS, {"both_directions": False}, "board at 'D'"),
        (VALID_COUNTS, {"mean_ride_min": 15, "decay_per_km": 0.1}, "not both"),
        (VALID_COUNTS, {"mean_ride_min": "lag"}, 'minutes or "counts"'),
        (VALID_COUNTS, {"mean_ride_min": True}, 'minutes or "counts"'),
        (VALID_COUNTS, {"mean_ride_min": float("nan")}, "cannot be nan min"),
        (VALID_COUNTS, {"mean_ride_min": 28}, "cannot be 28 min, .* at most 20.0 min"),
        (
            create_uniform_counts([90, 9, 9, 90], [90, 9, 9, 90]),
            {"mean_ride_min": 11},
            "at least 2",
        ),
        (
            create_uniform_counts([9, 9, 0, 0], [0, 0, 9, 9]),
            {"mean_ride_min": 20},
            "omit mean_ride_min",
        ),
        (VALID_COUNTS.assign(alightings=0), {}, "both boardings and alightings"),
        (VALID_COUNTS.iloc[:0], {}, "both boardings and alightings"),
        (VALID_COUNTS.assign(boardings=-1), {}, "row 0: boardings '-1' is negative"),
        (VALID_COUNTS.drop(columns="end"), {}, "no column 'end'"),
        (create_counts(("A", 60, 30, 1, 1)), {}, "not after the start"),
        (
            create_counts(("A", 0, 60, 1, 1), ("A", 30, 90, 1, 1)),
            {},
            "row 1: start '30' falls within",
        ),
    ],
)
def test_estimate_rejects_invalid_input(table, options, message):
    with pytest.raises(InputError, match=message):
        estimate_demand(table, LINE, **options)
