import numpy as np
import pytest

from railtt import Status, evaluate, load_scenario, plan
from railtt.planner import cumulative_demand, refinement
from railtt.planner.solvers import search_timetable


@pytest.mark.parametrize("step_s", [3, 5])
@pytest.mark.parametrize(("capacity", "continuous_min"), [(800, 10.230), (1200, 9.721)])
def test_fine_grid_cost_is_within_a_thousandth_of_nlp(capacity, continuous_min, step_s):
    scenario = load_scenario("c5").with_service(capacity=capacity, step_min=step_s / 60)
    evaluation = evaluate(scenario, search_timetable(scenario).timetable)
    assert not evaluation.broken_rules
    assert evaluation.cost_min < 1.001 * continuous_min  # POUNCE's optimum


def test_search_tabulates_only_corridors(monkeypatch):
    sizes, tabulate = [], cumulative_demand.tabulate_demand_at

    def record_call(scenario, times, *rest):
        sizes.append(len(times))
        return tabulate(scenario, times, *rest)

    for module in (cumulative_demand, refinement):
        monkeypatch.setattr(module, "tabulate_demand_at", record_call)
    search_timetable(load_scenario("c5").with_service(capacity=800, step_min=2 / 60))
    assert len(sizes) > 1
    assert max(sizes) < 1200  # of 34,200


@pytest.mark.parametrize("seed", range(12))
def test_refined_plan_is_feasible_and_no_worse_than_coarse_plan(random_scenario, seed):
    options = {"min_headway_min": 2.5, "max_headway_min": 45.25, "capacity": 35 + 5 * seed}
    coarse = random_scenario(seed, span_min=120, smooth=bool(seed % 2), trains=5, **options)
    fine = coarse.with_service(step_min=5 / 60)
    coarse, refined, bounded = plan(coarse, bound=False), plan(fine, bound=False), plan(fine)
    assert not refined.evaluation.broken_rules
    assert np.allclose((12 * refined.timetable.departure_min[:, 0] + 0.5) % 1, 0.5)
    costs = [each.evaluation.cost_min for each in (bounded, refined, coarse)]
    assert costs[0] <= costs[1] + 1e-6 <= costs[2] + 2e-6
    assert costs[1] < 1.01 * costs[0]


def test_uncapacitated_fine_grid_is_optimal_with_bound(random_scenario):
    scenario = random_scenario(3, span_min=120, capacity=1000, step_min=0.1)
    assert plan(scenario).status == Status.OPTIMAL


def test_search_uses_fine_grid_if_coarse_grid_is_infeasible(random_scenario):
    options = {"trains": 3, "min_headway_min": 20.25, "max_headway_min": 20.5, "step_min": 0.25}
    scenario = random_scenario(0, span_min=61, **options)
    assert not plan(scenario, bound=False).evaluation.broken_rules


def test_timed_out_search_returns_coarse_plan(random_scenario):
    scenario = random_scenario(0, span_min=120, step_min=0.1)
    result = plan(scenario, bound=False, time_limit_s=1e-9)
    assert result.status == Status.TIME_LIMIT
    assert not result.evaluation.broken_rules
