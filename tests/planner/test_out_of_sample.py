"""Out-of-sample costs on Bengaluru's observed days, as in notebooks/another_day.ipynb."""

import pytest

import railtt


@pytest.mark.slow
def test_saa_and_capacity_reserve_lower_cost_on_later_days(bengaluru_dir):
    dates = [f"2025-08-{day:02}" for day in (1, 4, 5, 6, 7, 8, 11, 12, 13, 14, 18)]
    overrides = {
        "line": {"reverse": True},
        "demand": {"date": dates},
        "service": {"capacity": 1440},
    }
    scenario = railtt.load_scenario("purple-all", data_dir=bengaluru_dir, overrides=overrides)
    demands = list(scenario.days.values())
    training, test = scenario.with_days(demands[:6]), scenario.with_days(demands[6:])
    mean_day = scenario.with_days([training.demand])
    with_reserve = mean_day.with_service(capacity=0.88 * 1440)
    costs_min = [
        railtt.evaluate(test, railtt.plan(case, bound=False).timetable).cost_min
        for case in (mean_day, training, with_reserve)
    ]
    assert costs_min == pytest.approx([5.7, 3.59, 3.55], rel=0.04)
