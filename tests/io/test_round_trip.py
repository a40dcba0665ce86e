"""Validation of the key ``round_trip``."""

from dataclasses import replace

import pytest

import railtt
from railtt import InputError, Model

from .demand.helpers import CASES, get_advice, load_case


def test_round_trip_below_running_time_is_rejected():
    (service,) = get_advice("round_trip is 20 minutes.* at least 60", load_case, "round-trip")
    scenario = railtt.load_scenario(CASES / "round-trip", overrides={"service": service})
    assert scenario.service.round_trip_min == 60


def test_round_trip_includes_outbound_dwells():
    service, _ = get_advice("at least 17 ", load_case, "round-trip-dwell")
    scenario = railtt.load_scenario(CASES / "round-trip-dwell", overrides={"service": service})
    timetable = railtt.plan(scenario, bound=False).timetable
    back_min = timetable.arrival_min[:-1, -1] + sum(scenario.line.run_min)
    assert (timetable.departure_min[1:, 0] >= back_min).all()


@pytest.mark.parametrize(
    ("loop", "braking_min", "stops", "minimum_min"),
    [
        (False, 0, "all", 11),
        (False, 0.5, "all", 10.5),
        (True, 0, "all", 6),
        (False, 0.5, "free", 9),
        (False, 0.5, ((1, 0, 1), (1, 0, 1)), 9),
        (False, 0.5, ((1, 0, 1), (1, 1, 1)), 10.5),
    ],
)
def test_minimum_round_trip_is_enforced(loop, braking_min, stops, minimum_min, example):
    scenario = replace(example, loop=loop, model=Model(stops=stops))
    scenario = scenario.with_service(braking_min=braking_min)
    assert scenario.with_service(round_trip_min=minimum_min).service.round_trip_min == minimum_min
    with pytest.raises(InputError, match=f"at least {minimum_min} "):
        scenario.with_service(round_trip_min=minimum_min - 0.1)


def test_loop_round_trip_covers_one_direction(load):
    _, line = get_advice("around a loop", load, service={"round_trip": 7})
    assert load(line=line, service={"round_trip": 7}).service.round_trip_min == 7


def test_section_round_trip_covers_only_the_section(load):
    assert load(line={"last": "B"}, service={"round_trip": 4}).service.round_trip_min == 4
