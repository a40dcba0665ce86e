"""Multi-day scenarios."""

import pickle
from dataclasses import replace

import pandas as pd
import pytest

from railtt import BothWays, InputError, ObservedDemand, SigmoidDemand, load_scenario
from railtt.cache import get_entry_path

HEADER = "date,origin,destination,start,end,passengers\n"
ROWS = """2027-04-05,A,C,08:00,08:10,10
2027-04-05,C,A,08:00,08:10,4
2027-04-06,A,C,08:00,08:10,20
2027-04-06,B,C,08:10,08:20,30
"""


def create_demand(passengers, stations="ABC", source="observed"):
    row = {"origin": stations[0], "destination": stations[-1], "start": 480, "end": 490}
    return ObservedDemand(pd.DataFrame([row | {"passengers": passengers}]), stations, source=source)


def count_daily_passengers(scenario):
    return {name: day.passengers for name, day in scenario.by_day.items()}


@pytest.fixture
def bidirectional(example):
    line = example.line.replace(stations=("C", "B", "A"))
    back = replace(example, line=line, demand=create_demand(5, "CBA"))
    return replace(example, back=back, both_ways=BothWays(turnaround_min=4))


@pytest.fixture
def load_days(example_dir, tmp_path):
    def load_days(text=HEADER + ROWS, form="od", both_ways=None, **keys):
        (tmp_path / "days.csv").write_text(text)
        demand = {"od": None, form: str(tmp_path / "days.csv"), "date": "mean"} | keys
        return load_scenario(example_dir, overrides={"demand": demand, "both_ways": both_ways})

    return load_days


def test_with_days_averages_observed_demand(example):
    days = example.with_days([create_demand(10), create_demand(30, source="simulated")])
    assert (days.each_day, days.passengers, days.demand.source) == (True, 20, "simulated")
    assert count_daily_passengers(days.with_service(trains=5)) == {"day 1": 10, "day 2": 30}
    assert not any(day.days or day.each_day for day in days.by_day.values())
    assert not example.with_days(days.days, each=False).each_day
    assert example.days == example.by_day == example.with_days([create_demand(10)]).days == {}


def test_with_days_averages_sigmoid_demand(example):
    term = {"origin": "A", "destination": "C", "slope_per_min": 9, "midpoint_min": 490}
    curves = [
        SigmoidDemand(pd.DataFrame([term | {"passengers": total}]), "ABC") for total in (10, 30)
    ]
    mean = example.with_days(curves)
    assert isinstance(mean.demand, SigmoidDemand)
    assert mean.passengers == pytest.approx(20)
    with pytest.raises(InputError, match="all ObservedDemand or all SigmoidDemand"):
        example.with_days([curves[0], create_demand(1)])


def test_replacing_demand_discards_days(example):
    other = replace(
        example.with_days([create_demand(10), create_demand(30)]), demand=create_demand(7)
    )
    assert (other.days, other.each_day) == ({}, False)


def test_with_days_requires_same_days_in_both_directions(bidirectional):
    days = bidirectional.with_days(
        [create_demand(10), create_demand(30)],
        back=[create_demand(1, "CBA"), create_demand(0, "CBA")],
    )
    assert count_daily_passengers(days) == {"day 1": 11, "day 2": 30}
    assert [direction.each_day for direction in days.directions] == [True, True]
    assert count_daily_passengers(days.directions[1]) == {"day 1": 1, "day 2": 0}
    assert count_daily_passengers(bidirectional.with_days(days.by_day)) == count_daily_passengers(
        days
    )
    assert replace(days, each_day=False, demand=create_demand(7)).by_day == {}
    with pytest.raises(InputError, match="same days"):
        bidirectional.with_days([create_demand(10), create_demand(30)])
    with pytest.raises(InputError, match="same days"):
        replace(days, demand=create_demand(7))


@pytest.mark.parametrize("days", ["mean", "each"])
def test_days_are_loaded_from_file(load_days, days):
    scenario = pickle.loads(pickle.dumps(load_days(days=days, scale=2)))
    assert (scenario.each_day, scenario.passengers) == (days == "each", 60)
    assert count_daily_passengers(scenario) == {"2027-04-05": 20, "2027-04-06": 100}
    both_directions = load_days(days=days, both_ways={"turnaround": 4})
    assert count_daily_passengers(both_directions) == {"2027-04-05": 14, "2027-04-06": 50}
    assert load_days(days=days, date="2027-04-05").days == {}


def test_counts_are_estimated_separately_for_each_day(load_days):
    text = "date,station,start,end,boardings,alightings\n" + "".join(
        f"2027-04-0{day},{station},08:00,08:20,{boardings},{alightings}\n"
        for day, counts in enumerate([(10, 0, 0, 8, 0, 2), (30, 0, 9, 0, 0, 39), [0] * 6], start=5)
        for station, boardings, alightings in zip("ABC", counts[::2], counts[1::2], strict=True)
    )
    days = load_days(text, "counts", days="each")
    for day in ("2027-04-05", "2027-04-06"):
        assert days.by_day[day].trips == pytest.approx(load_days(text, "counts", date=day).trips)
    assert days.trips == pytest.approx(sum(day.trips for day in days.by_day.values()) / 3)


def test_cache_key_distinguishes_days_with_equal_mean(example, load_days):
    def compute_key(scenario):
        return get_entry_path(count_daily_passengers, scenario)

    even, uneven = (
        example.with_days([create_demand(total), create_demand(40 - total)]) for total in (20, 10)
    )
    assert (
        len({compute_key(even), compute_key(uneven), compute_key(replace(uneven, each_day=False))})
        == 3
    )
    assert compute_key(load_days()) == compute_key(pickle.loads(pickle.dumps(load_days())))
