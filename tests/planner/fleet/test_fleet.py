"""Two directions, a limited fleet and regular headways, compared with enumeration."""

from dataclasses import replace
from itertools import combinations, groupby, product
from pathlib import Path

import numpy as np
import pytest

from railtt import (
    BothWays,
    InfeasibleError,
    Timetable,
    evaluate,
    load_scenario,
    lower_bound,
    plan,
    read_timetable,
)
from railtt.planner.bands.branching import BranchAndBound
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline
from railtt.planner.fleet.constraints import compute_cycle_legs_min, create_fleet_constraints
from railtt.planner.fleet.multipliers import _compute_max_shares, compute_fleet_multipliers
from railtt.planner.grid import create_constraints
from railtt.planner.lagrangian import LabelLimits, LagrangianHeuristic
from railtt.planner.simulation import compute_path_cost, simulate_path
from railtt.planner.solvers import BASELINES, search_timetable, solve_baseline

CASES = Path(__file__).parent / "cases"
UNLIMITED_CAPACITY = 5000


def enumerate_timetables(scenario):
    """List the cost and departures of one direction's feasible timetables, ignoring the fleet."""
    days = list(map(tabulate_demand, scenario.by_day.values() or [scenario]))
    demand, service = days[0], scenario.service
    end, feasible = len(demand.time_min) - 1, []
    for item in combinations(range(1, end), service.trains - 1):
        path = np.array([0, *item, end])
        times = demand.time_min[path[1:]]
        headways = np.diff(times).round(6)
        if (
            (headways >= service.min_headway_min - 1e-6).all()
            and max([times[0] - service.start_min, *headways])
            <= (service.max_headway_min or 999) + 1e-6
            and service.first_train_min in (None, times[0])
            and len(list(groupby(headways))) <= (service.bands or 999)
            and set(headways) <= set(service.headways_min or headways)
        ):
            feasible.append((np.mean([compute_path_cost(day, path) for day in days]), times))
    return feasible


def compute_deficit(departures, arrivals):
    return max(n + 1 - (arrivals <= time + 1e-6).sum() for n, time in enumerate(departures))


def enumerate_costs_by_fleet(scenario):
    """Return the minimum cost for each fleet size, independently of the planner's tables."""
    costs_by_fleet, both_ways = {}, scenario.both_ways
    passengers = scenario.passengers
    journeys_min = [
        direction.offsets_min[-1] - direction.service.dwell_min for direction in scenario.directions
    ]
    for directions in product(*map(enumerate_timetables, scenario.directions)):
        times = [item for _, item in directions]
        if both_ways is None:
            starts = [
                compute_deficit(times[0], times[0] + (scenario.service.round_trip_min or 1e-3))
            ]
        else:
            far_min = (
                both_ways.turnaround_min
                if both_ways.far_turnaround_min is None
                else both_ways.far_turnaround_min
            )
            starts = [
                max(
                    compute_deficit(
                        times[0], times[1] + journeys_min[1] + both_ways.turnaround_min
                    ),
                    0,
                ),
                max(compute_deficit(times[1], times[0] + journeys_min[0] + far_min), 0),
            ]
            if both_ways.depot and starts[both_ways.depot == scenario.line.stations[0]]:
                continue
        cost_min = sum(cost for cost, _ in directions) / passengers
        costs_by_fleet[sum(starts)] = min(costs_by_fleet.get(sum(starts), np.inf), cost_min)
    return costs_by_fleet


@pytest.fixture(scope="module")
def create_bidirectional(random_scenario, add_return_direction):
    def create_scenario(seed, both_ways, return_options=(), **options):
        outbound = random_scenario(seed, **options)
        other = random_scenario(seed + 1000, **options).with_service(**dict(return_options))
        return add_return_direction(outbound, other, both_ways)

    return create_scenario


@pytest.fixture(scope="module")
def create_tiny_case(create_bidirectional, random_scenario):
    def create_scenario(seed, *, is_bidirectional, is_regular, uncapacitated):
        rng = np.random.default_rng(seed)

        def choose_value(*choices):
            return choices[rng.integers(len(choices))]

        options = {
            "stations": choose_value(2, 2, 3),
            "span_min": (choose_value(14, 16) if is_bidirectional else choose_value(22, 28))
            + choose_value(0, 0, 0, 0.5),
            "trains": choose_value(3, 4, 4) if is_bidirectional else choose_value(4, 5, 6),
            "capacity": UNLIMITED_CAPACITY if uncapacitated else choose_value(20, 35, 60),
            "step_min": 2,
            "min_headway_min": choose_value(0.5, 2, 2),
            "max_headway_min": choose_value(None, 8, 10),
            "unserved_penalty_min": choose_value(3, 60),
        }
        if is_regular:
            options |= choose_value(
                {"bands": 1}, {"bands": 2}, {"bands": 2}, {"headways_min": [2, 6]}
            )
        if not is_bidirectional:
            return random_scenario(seed, round_trip_min=choose_value(7, 10, 13), **options)
        both_ways = BothWays(
            turnaround_min=choose_value(0, 1, 2.5), far_turnaround_min=choose_value(None, None, 3)
        )
        return_options = choose_value({}, {}, {"trains": 3}, {"start_min": 424, "end_min": 441})
        if choose_value(True, False, False, False):
            both_ways, return_options = (
                both_ways.replace(depot="A"),
                {"start_min": 427, "end_min": 446},
            )
        return create_bidirectional(seed, both_ways, return_options, **options)

    return create_scenario


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("uncapacitated", [True, False], ids=["uncapacitated", "congested"])
@pytest.mark.parametrize("is_regular", [False, True], ids=["free", "regular"])
@pytest.mark.parametrize("is_bidirectional", [True, False], ids=["both", "one"])
def test_plans_bounds_and_errors_match_enumeration(
    create_tiny_case, is_bidirectional, is_regular, uncapacitated, seed
):
    scenario = create_tiny_case(
        seed + 100 * is_regular + 200 * uncapacitated,
        is_bidirectional=is_bidirectional,
        is_regular=is_regular,
        uncapacitated=uncapacitated,
    )
    assert_matches_enumeration(scenario, is_exact=uncapacitated or is_regular)


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("is_regular", [False, True], ids=["free", "regular"])
@pytest.mark.parametrize("is_bidirectional", [True, False], ids=["both", "one"])
def test_first_train_cases_match_enumeration(create_tiny_case, is_bidirectional, is_regular, seed):
    scenario = create_tiny_case(
        seed + 400,
        is_bidirectional=is_bidirectional,
        is_regular=is_regular,
        uncapacitated=seed % 4 == 0,
    )
    directions = [
        direction.with_service(
            first_train_min=direction.service.start_min + (0, 2, 0.5, 4)[(seed + n) % 4]
        )
        for n, direction in enumerate(scenario.directions)
    ]
    scenario = replace(
        scenario, service=directions[0].service, back=directions[1] if is_bidirectional else None
    )
    assert_matches_enumeration(scenario, is_exact=is_regular or seed % 4 == 0)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("is_regular", [False, True], ids=["free", "regular"])
@pytest.mark.parametrize("is_bidirectional", [True, False], ids=["both", "one"])
def test_multi_day_cases_match_enumeration(
    create_tiny_case, add_random_days, is_bidirectional, is_regular, seed
):
    scenario = add_random_days(
        create_tiny_case(
            seed + 500,
            is_bidirectional=is_bidirectional,
            is_regular=is_regular,
            uncapacitated=False,
        ),
        seed,
    )
    # Two bands do not constrain three trains
    is_exact = any(direction.service.is_regular for direction in scenario.directions)
    assert_matches_enumeration(scenario, is_exact=is_exact)


def assert_matches_enumeration(scenario, *, is_exact):
    costs_by_fleet = enumerate_costs_by_fleet(scenario)
    if not costs_by_fleet:
        with pytest.raises(InfeasibleError):
            plan(scenario)
        return
    min_fleet = min(costs_by_fleet)
    if min_fleet > 1:
        with pytest.raises(InfeasibleError, match=f"the minimum feasible fleet is {min_fleet}$"):
            plan(scenario.with_service(fleet=min_fleet - 1))
    for fleet in (min_fleet, min_fleet + 1, None):
        limited_scenario = scenario.with_service(fleet=fleet)
        optimum = min(cost for units, cost in costs_by_fleet.items() if units <= (fleet or 999))
        result = plan(limited_scenario)
        assert result.evaluation.broken_rules == ()
        assert result.lower_bound_min <= optimum * (1 + 2e-7)
        assert result.evaluation.cost_min >= optimum * (1 - 1e-9)
        if scenario.service.capacity == UNLIMITED_CAPACITY:
            assert result.status == "optimal"
        if is_exact or result.status == "optimal":
            assert result.evaluation.cost_min == pytest.approx(optimum, rel=2e-7)
        else:
            assert result.evaluation.cost_min <= 1.02 * optimum
    for name in BASELINES:
        baseline = plan(scenario.with_service(fleet=min_fleet), solver=name, bound=False)
        assert baseline.evaluation.broken_rules == ()


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize("days", [False, True], ids=["one day", "several"])
def test_uncapped_bound_never_exceeds_optimum(create_bidirectional, add_random_days, days, seed):
    """Result caps its bound at its cost, which would mask an invalid bound."""
    options = {"stations": 4, "span_min": 36, "step_min": 4, "trains": 4, "max_headway_min": 16}
    scenario = create_bidirectional(
        seed, BothWays(turnaround_min=2), capacity=25 + 3 * seed, **options
    )
    scenario = add_random_days(scenario, seed) if days else scenario
    costs_by_fleet = enumerate_costs_by_fleet(scenario)
    scenario = scenario.with_service(fleet=min(costs_by_fleet) + seed % 2)
    optimum = min(
        cost for units, cost in costs_by_fleet.items() if units <= scenario.both_ways.fleet
    )
    heuristic = LagrangianHeuristic(scenario, Deadline())
    initial_bound = heuristic.bound
    heuristic.relax_capacity()
    heuristic.run_labelling(LabelLimits(32, 5e8), relaxed=True)
    for max_segments in (3, 8):
        heuristic.bound_critical_segments(max_segments, LabelLimits(1000, 2e9))
    assert initial_bound < heuristic.bound <= optimum * heuristic.passengers * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
def test_multiplier_decrease_is_bounded_by_queue_wait(random_scenario, add_random_days, seed):
    options = {
        "trains": 12,
        "capacity": 45,
        "max_headway_min": 25,
        "round_trip_min": 40,
        "fleet": 4,
    }
    scenario = random_scenario(seed, stations=6, span_min=180, smooth=seed == 3, **options)
    scenario = add_random_days(scenario, seed) if seed > 3 else scenario
    demand, fleet_constraints = tabulate_demand(scenario), create_fleet_constraints(scenario)
    (multipliers,) = compute_fleet_multipliers(
        [demand], fleet_constraints, compute_cycle_legs_min(scenario), Deadline()
    )
    assert (-np.diff(multipliers, axis=0)).clip(0).sum(axis=1).max() > 1  # above the usual limit
    rng = np.random.default_rng(seed)
    for _ in range(30):
        (path,) = fleet_constraints.repair_paths(
            (np.r_[0, np.sort(rng.integers(1, 181, 11)), 181],)
        )
        queues, left, _ = simulate_path(demand, path)
        gain = -(np.diff(multipliers[path], axis=0) * queues[:-1]).sum(axis=1)
        assert (gain <= left[:-1] * np.diff(demand.time_min[path]) + 1e-6).all()


def test_shares_are_maxima_over_max_headway(example):
    """If max_headway is the entire horizon, they are the running maxima."""
    demand = tabulate_demand(example)
    short_headway_shares, long_headway_shares = (
        _compute_max_shares(
            demand,
            create_constraints(example.service.replace(max_headway_min=max_headway_min, trains=5)),
        )
        for max_headway_min in (4, 20)
    )
    assert long_headway_shares == pytest.approx(np.maximum.accumulate(short_headway_shares, axis=0))


def test_unlimited_fleet_gives_independent_plans(create_bidirectional):
    scenario = create_bidirectional(
        3, BothWays(turnaround_min=4), stations=4, trains=8, capacity=45
    )
    joint_result = plan(scenario)
    for direction, trains in zip(
        scenario.directions, joint_result.timetable.directions, strict=True
    ):
        assert (plan(direction).timetable.departure_min == trains.departure_min).all()
    assert lower_bound(scenario) == pytest.approx(joint_result.lower_bound_min)
    assert "in both directions on any fleet" in joint_result.bound_scope


@pytest.mark.parametrize("name", ["bands-both-ways", "baseline-beats-search"])
def test_congested_bands_match_best_known_cost(name):
    scenario = load_scenario(CASES / name / "scenario.toml")
    best_known = evaluate(scenario, read_timetable(CASES / name / "better.csv", scenario.line))
    result = plan(scenario)
    assert result.evaluation.broken_rules == ()
    assert result.evaluation.cost_min <= best_known.cost_min * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("bands", [None, 2])
def test_search_is_no_worse_than_independent_plans_or_baselines(create_bidirectional, bands, seed):
    """The effort is so low that the other stages cannot find the optimum."""
    options = {
        "stations": 5,
        "span_min": 36,
        "trains": 7,
        "capacity": 25 + 6 * seed,
        "bands": bands,
    }
    scenario = create_bidirectional(seed, BothWays(turnaround_min=2), **options)
    independent = [
        search_timetable(direction, effort=0.01).timetable for direction in scenario.directions
    ]
    independent_evaluation = evaluate(scenario, Timetable.from_directions(*independent))

    def compute_cost_min(solution):
        return evaluate(scenario, solution.timetable).cost_min

    for fleet in (None, independent_evaluation.fleet_needed):
        limited_scenario = scenario.with_service(fleet=fleet)
        baseline_min = min(
            compute_cost_min(solve_baseline(limited_scenario, name)) for name in BASELINES
        )
        assert compute_cost_min(search_timetable(limited_scenario, effort=0.01)) <= min(
            independent_evaluation.cost_min, baseline_min
        ) * (1 + 1e-9)


def test_baseline_approaches_target_if_branching_fails(create_bidirectional, monkeypatch):
    options = {"span_min": 240, "trains": 24, "bands": 4, "capacity": 5000}
    scenario = create_bidirectional(1, BothWays(turnaround_min=4, fleet=3), **options)
    monkeypatch.setattr(BranchAndBound, "explore_nodes", lambda *_, **__: iter(()))
    even, path = (plan(scenario, solver=name, bound=False).evaluation for name in ("even", "path"))
    assert path.broken_rules == ()
    assert path.cost_min < even.cost_min


@pytest.mark.parametrize("options", [{}, {"bands": 3}])
def test_timed_out_plan_is_feasible(create_bidirectional, options):
    both_ways = BothWays(turnaround_min=4, fleet=4)
    scenario = create_bidirectional(1, both_ways, span_min=240, trains=24, capacity=10, **options)
    result = plan(scenario, time_limit_s=1e-6)
    assert (result.status, result.evaluation.broken_rules) == ("time_limit", ())
    assert result.lower_bound_min <= plan(scenario).evaluation.cost_min
