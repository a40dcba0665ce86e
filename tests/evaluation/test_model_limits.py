from dataclasses import replace

import pytest

import railtt
from railtt import Model, Timetable


@pytest.mark.parametrize(
    ("key", "violated", "satisfied"),
    [
        ("wagons", {"wagons": (2, 1, 2)}, {"wagons": (2, 2, 2)}),
        ("min_wagons", {"wagons": "free", "min_wagons": 3}, {"wagons": "free", "max_wagons": 2}),
        ("wagon_places", {"wagons": "free", "wagon_places": 30, "max_wagons": 3}, {}),
        ("wagon_budget", {"wagon_budget": 5}, {"wagon_budget": 6}),
        ("stops", {"stops": [[1, 0, 1], [1, 1, 1], [1, 1, 1]]}, {"stops": "all"}),
        ("max_dwell_min", {"max_dwell_min": 2.9}, {"max_dwell_min": 3}),
        ("max_run_factor", {"max_run_factor": 1.4}, {"max_run_factor": 1.5}),
        ("safety_min", {"safety_min": 4.1}, {"safety_min": 4}),
        ("periodic", {"periodic": True}, {}),
    ],
)
def test_model_limit_violation_is_reported_under_its_key(example, key, violated, satisfied):
    line = railtt.Line(stations=example.line.stations, km=[0, 2, 4], run_min=[2, 2])
    scenario = replace(example, line=line).with_service(trains=3, capacity=80)
    # The last train dwells for 3 minutes at the middle station, and then runs 1.5 times as long
    arrival_min = [[484, 487, 490], [489, 492, 495], [499, 502, 508]]
    departure_min = [[485, 488, 491], [490, 493, 496], [500, 505, 509]]
    timetable = Timetable(line.stations, arrival_min, departure_min)

    def list_violated_keys(options):
        with_model = replace(scenario, model=Model(**options))
        return {violation.rule for violation in railtt.evaluate(with_model, timetable).broken_rules}

    assert key in list_violated_keys(violated)
    assert list_violated_keys(satisfied) == set()
