"""The solver "design", compared with exhaustive enumeration."""

from dataclasses import replace
from itertools import combinations, groupby, product
from pathlib import Path

import numpy as np
import pytest
from pytest import approx

from railtt import (
    BothWays,
    InfeasibleError,
    InputError,
    Model,
    Status,
    Timetable,
    evaluate,
    load_scenario,
    plan,
)
from railtt.planner.bands import programme
from railtt.planner.consist.moves import compute_objective
from railtt.planner.consist.problem import ConsistPlan, create_consist_parameters
from railtt.planner.consist.search import ConsistSearch
from railtt.planner.consist.train_count import TrainCountSearch
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline
from railtt.planner.simulation import compute_path_cost

FREE_OPTIONS = {"launch": "free", "wagons": "free"}
CASES = Path(__file__).parents[2] / "cases"
C5_MODEL = Model(**FREE_OPTIONS, wagon_places=200, train_cost_min=8000, wagon_cost_min=1000)


def enumerate_paths(scenario, model):
    """Yield each path, with its departures, that satisfies the headway constraints."""
    service = scenario.service
    time_min = tabulate_demand(scenario).time_min
    last_index = len(time_min) - 1
    for train_count in range(1 if model.launch == "free" else service.trains, service.trains + 1):
        for time_indices in combinations(range(1, last_index), train_count - 1):
            path = np.array([0, *time_indices, last_index])
            departures_min = time_min[path[1:]]
            headways_min = np.diff(departures_min).round(6)
            max_headway_min = max([departures_min[0] - service.start_min, *headways_min])
            if (
                (headways_min >= service.min_headway_min - 1e-6).all()
                and max_headway_min <= (service.max_headway_min or np.inf)
                and len(list(groupby(headways_min))) <= (service.bands or np.inf)
                and set(headways_min) <= set(service.headways_min or headways_min)
                and service.first_train_min in (None, departures_min[0])
            ):
                yield path, departures_min


def count_initial_units(departures_min, ready_min):
    ready_counts = (ready_min <= departures_min[:, None] + 1e-6).sum(axis=1)
    return max(0, *(np.arange(1, len(departures_min) + 1) - ready_counts))


def is_within_fleet(scenario, *departures_min):
    service, both_ways = scenario.service, scenario.both_ways
    if both_ways is None:
        ready_min = departures_min[0] + (service.round_trip_min or 1e-3)
        return count_initial_units(departures_min[0], ready_min) <= (service.fleet or np.inf)
    outbound_ready_min, return_ready_min = (
        time_min + one_way.offsets_min[-1] - one_way.service.dwell_min + both_ways.turnaround_min
        for time_min, one_way in zip(departures_min, scenario.directions, strict=True)
    )
    outbound_units = count_initial_units(departures_min[0], return_ready_min)
    return_units = count_initial_units(departures_min[1], outbound_ready_min)
    if both_ways.depot and return_units > 0:
        return False
    return outbound_units + return_units <= (both_ways.fleet or np.inf)


def compute_free_consist_optimum(scenario, model):
    demand = tabulate_demand(scenario)._replace(capacity=0.0)
    parameters = create_consist_parameters(scenario.service, model)
    wagon_counts = range(model.min_wagons, model.max_wagons + 1)
    objectives = [
        compute_objective(demand, parameters, ConsistPlan(path, np.array([0, *wagons])))
        for path, departures_min in enumerate_paths(scenario, model)
        if is_within_fleet(scenario, departures_min)
        for wagons in product(wagon_counts, repeat=len(departures_min))
        if sum(wagons) <= (model.wagon_budget or np.inf)
    ]
    return min(objectives, default=np.inf) / scenario.passengers


def enumerate_path_costs(scenario, model):
    days = scenario.by_day.values() if scenario.each_day else [scenario]
    demands = list(map(tabulate_demand, days))
    for path, departures_min in enumerate_paths(scenario, model):
        yield np.mean([compute_path_cost(demand, path) for demand in demands]), departures_min


def compute_equal_consist_optimum(scenario, model):
    wagon_count = scenario.service.capacity / model.wagon_places
    train_cost = model.train_cost_min + model.wagon_cost_min * wagon_count
    optimum = np.inf
    by_direction = [enumerate_path_costs(direction, model) for direction in scenario.directions]
    for combination in product(*by_direction):
        costs, departures_min = zip(*combination, strict=True)
        train_count = sum(map(len, departures_min))
        objective = sum(costs) + train_count * train_cost
        if (
            objective < optimum
            and train_count * wagon_count <= (model.wagon_budget or np.inf)
            and not (model.balanced and len(departures_min[0]) != len(departures_min[-1]))
            and is_within_fleet(scenario, *departures_min)
        ):
            optimum = objective
    return optimum / scenario.passengers


def create_sampler(seed):
    rng = np.random.default_rng(seed)
    return lambda *choices: choices[rng.integers(len(choices))]


def sample_scenario_options(sample, *, regular):
    options = {
        "stations": sample(2, 3, 5),
        "span_min": sample(14, 16) + sample(0, 0, 0.5),
        "trains": sample(3, 4),
        "step_min": 2,
        "min_headway_min": sample(0.5, 2, 4),
        "max_headway_min": sample(None, None, 8),
        "unserved_penalty_min": sample(0, 3, 60),
        "first_train_min": sample(None, None, None, 422, 423.5),
    }
    if regular:
        options |= sample({"bands": 1}, {"bands": 2}, {"headways_min": [2, 6]})
    return options


def create_free_consist_case(random_scenario, seed, *, regular):
    sample = create_sampler(seed)
    fleet_options = sample({}, {}, {"fleet": 2, "round_trip_min": 9})
    options = sample_scenario_options(sample, regular=regular)
    scenario = random_scenario(seed, **options, **fleet_options)
    peak_flow = tabulate_demand(scenario).segment_flow[-1].max()
    model = Model(
        launch=sample("free", "free", "all"),
        wagons="free",
        wagon_places=peak_flow / sample(3, 6, 10),
        min_wagons=sample(1, 1, 2),
        max_wagons=sample(2, 3),
        wagon_budget=sample(None, 5, 8),
        train_cost_min=scenario.passengers * sample(0, 0.2, 1),
        wagon_cost_min=scenario.passengers * sample(0, 0.1, 0.5),
    )
    return scenario, model


def plan_and_verify(scenario, model, optimum_min):
    """Assert feasibility, the objective, the bound and the status. Return None if infeasible."""
    if optimum_min == np.inf:
        with pytest.raises(InfeasibleError):
            plan(scenario, solver="design", model=model)
        return None
    result = plan(scenario, solver="design", model=model)
    wagon_total = result.timetable.capacity.sum() / model.wagon_places
    fixed_cost = model.train_cost_min * len(result.timetable) + model.wagon_cost_min * wagon_total
    assert result.evaluation.broken_rules == ()
    assert wagon_total <= (model.wagon_budget or np.inf) + 1e-9
    assert result.objective_min == approx(
        result.evaluation.cost_min + fixed_cost / scenario.passengers
    )
    assert result.objective_bound_min <= optimum_min * (1 + 1e-6)
    assert result.objective_min >= optimum_min * (1 - 1e-6)
    if result.status == Status.OPTIMAL:
        assert result.objective_min == approx(optimum_min)
    return result


@pytest.mark.parametrize("seed", range(8))
def test_objective_matches_evaluator(random_scenario, seed):
    scenario = random_scenario(seed, stations=5, trains=6)
    rng = np.random.default_rng(seed)
    demand = tabulate_demand(scenario)._replace(capacity=0.0)
    path = np.array([0, *np.sort(rng.choice(np.arange(1, 61), 5, replace=False)), 61])
    wagons = np.append(0, rng.integers(1, 6, 6))
    parameters = create_consist_parameters(scenario.service, Model(wagons="free", wagon_places=20))
    timetable = Timetable.from_departures(scenario.line, demand.time_min[path[1:]], 0.5)
    evaluation = evaluate(scenario, timetable.replace(capacity=20 * wagons[1:]))
    assert evaluation.left_behind > 0
    objective = compute_objective(demand, parameters, ConsistPlan(path, wagons))
    assert objective / scenario.passengers == approx(evaluation.cost_min)


@pytest.mark.parametrize(
    ("regular", "seed"), [*product([False], range(120)), *product([True], range(20))]
)
def test_free_consists_are_near_enumerated_optimum(random_scenario, monkeypatch, regular, seed):
    # The reported bound is capped at the objective, which would hide an invalid bound
    monkeypatch.setattr(
        ConsistSearch, "compute_bound_min", lambda self: self.bound / self.passengers
    )
    scenario, model = create_free_consist_case(random_scenario, seed, regular=regular)
    optimum_min = compute_free_consist_optimum(scenario, model)
    if result := plan_and_verify(scenario, model, optimum_min):
        assert result.objective_min <= (1.05 if regular else 1.016) * optimum_min


@pytest.mark.parametrize("seed", range(15))
@pytest.mark.parametrize("regular", [False, True])
@pytest.mark.parametrize("bidirectional", [False, True])
def test_train_count_matches_enumerated_optimum(
    random_scenario, add_return_direction, monkeypatch, seed, regular, bidirectional
):
    # The reported bound is capped at the objective, which would hide an invalid bound
    raise_bounds = TrainCountSearch._raise_bounds

    def raise_and_verify_bounds(self, *arguments):
        raise_bounds(self, *arguments)
        assert self.bound / self.passengers <= optimum_min * (1 + 1e-6)

    monkeypatch.setattr(TrainCountSearch, "_raise_bounds", raise_and_verify_bounds)
    sample = create_sampler(seed + 100 * regular + 200 * bidirectional)
    options = sample_scenario_options(sample, regular=regular)
    options["capacity"] = sample(40, 120, 4000)
    scenario = random_scenario(seed, **options)
    if bidirectional:
        back = random_scenario(seed + 1000, **options)
        both_ways = BothWays(turnaround_min=1, fleet=sample(None, 3, 4, 5))
        if sample(True, False, False):
            both_ways = both_ways.replace(depot="A")
            back = back.with_service(start_min=428, end_min=444, first_train_min=None)
        scenario = add_return_direction(scenario, back, both_ways)
    else:
        scenario = scenario.with_service(**sample({}, {"fleet": 2, "round_trip_min": 12}))
    model = Model(
        launch="free",
        balanced=sample(False, False, True),
        wagon_places=options["capacity"] / 2,
        wagon_budget=sample(None, None, 6 * (1 + bidirectional)),
        train_cost_min=scenario.passengers * sample(0, 0.2, 1),
        wagon_cost_min=scenario.passengers * sample(0, 0.1),
    )
    optimum_min = compute_equal_consist_optimum(scenario, model)
    if result := plan_and_verify(scenario, model, optimum_min):
        # With full trains, the search for regular headways is a heuristic
        is_heuristic = regular and result.evaluation.left_behind > 0
        assert result.objective_min == approx(optimum_min, rel=0.02 if is_heuristic else 1e-6)


@pytest.mark.parametrize("seed", range(5))
def test_train_count_is_optimal_over_several_days(random_scenario, seed):
    days = [
        random_scenario(seed + 50 * day, span_min=16, step_min=2, capacity=90) for day in (0, 1)
    ]
    # The enumeration includes timetables with unserved passengers
    scenario = days[0].with_days(days).with_service(unserved_penalty_min=60)
    model = Model(launch="free", train_cost_min=scenario.passengers * 2)
    optimum_min = compute_equal_consist_optimum(scenario, model)
    assert plan_and_verify(scenario, model, optimum_min).objective_min == approx(optimum_min)


def plan_unbalanced(model_options=None, **return_options):
    scenario = load_scenario(CASES / "unbalanced")
    scenario = replace(scenario, back=scenario.back.with_service(**return_options))
    return plan(scenario, solver="design", model=scenario.model.replace(**model_options or {}))


@pytest.mark.parametrize(
    ("model_options", "return_options", "expected"),
    [
        ({}, {}, [14, 14]),
        ({"balanced": False}, {}, [20, 3]),
        ({}, {"trains": 9}, [9, 9]),
        ({}, {"trains": 40}, [14, 14]),
        ({"launch": "all"}, {"trains": 9}, [20, 9]),
        ({}, {"trains": 40, "max_headway_min": 5}, [20, 24]),
    ],
)
def test_train_counts_have_minimum_feasible_imbalance(model_options, return_options, expected):
    result = plan_unbalanced(model_options, **return_options)
    assert list(map(len, result.timetable.directions)) == expected
    assert result.status == Status.OPTIMAL


def test_balanced_counts_limit_fleet_size():
    assert plan_unbalanced().evaluation.fleet_needed <= 3


def test_infeasible_explicit_balance_is_rejected():
    with pytest.raises(InfeasibleError, match="1 to 20 outbound trains and 24 to 40 return trains"):
        plan_unbalanced({"balanced": True}, trains=40, max_headway_min=5)


def test_insufficient_fleet_error_reports_minimum_fleet():
    scenario = load_scenario("c5-both").with_service(end_min="08:00", trains=12, fleet=1)
    with pytest.raises(InfeasibleError, match="the minimum feasible fleet"):
        plan(scenario, solver="design", model=Model(launch="free"))


def test_free_consists_outperform_equal_consists_on_c5():
    scenario = load_scenario("c5")
    result = plan(scenario, solver="design", model=C5_MODEL)
    equal_result = plan(scenario, solver="design", model=C5_MODEL.replace(wagons=None))
    assert result.objective_gap < 0.005
    assert equal_result.objective_gap < 0.01
    assert result.objective_min < equal_result.objective_bound_min
    assert set(result.timetable.capacity) <= {200.0 * wagons for wagons in range(1, 7)}
    assert "capacity" in equal_result.timetable.to_frame()
    assert result.lower_bound_min <= result.evaluation.cost_min
    assert f"Trains: {len(result.timetable)} of at most 50" in result.message


@pytest.mark.parametrize("options", [{}, {"wagons": None}])
def test_timeout_returns_feasible_plan_and_bound(options):
    model = C5_MODEL.replace(wagon_budget=200, **options)
    result = plan(load_scenario("c5"), solver="design", model=model, time_limit_s=1e-6)
    assert (result.status, result.evaluation.broken_rules) == (Status.TIME_LIMIT, ())
    assert result.timetable.capacity.sum() <= 200 * 200
    assert 0 < result.objective_bound_min < result.objective_min


def test_finer_grid_does_not_increase_objective(random_scenario):
    scenario = random_scenario(3, span_min=240, trains=14, capacity=120)
    model = Model(**FREE_OPTIONS, wagon_places=20, train_cost_min=300, wagon_cost_min=60)
    coarse, fine = (
        plan(scenario.with_service(step_min=step_min), solver="design", model=model)
        for step_min in (1, 1 / 12)
    )
    assert fine.objective_bound_min <= fine.objective_min <= 1.002 * coarse.objective_min


def test_band_programme_batch_size_does_not_change_result(random_scenario, monkeypatch):
    scenario = random_scenario(3, span_min=90, trains=8, capacity=120, bands=3)
    model = Model(**FREE_OPTIONS, wagon_places=20, train_cost_min=300, wagon_cost_min=60)

    def run_search():
        search = ConsistSearch(scenario, model, Deadline())
        search.search(seed=0)
        return search.cost, search.bound

    expected = run_search()
    monkeypatch.setattr(programme, "_STATES_PER_CALL", 1)
    assert run_search() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stops": "free"}, "does not support stops"),
        ({"service_rules": False, "periodic": True}, "service_rules or periodic"),
        ({"objective": "paper"}, "does not support objective"),
        ({"wagons": (1, 2, 1, 2)}, "list of wagons"),
        ({"wagons": "free", "wagon_places": 100}, "set max_wagons"),
        ({**FREE_OPTIONS, "wagon_budget": 2}, "at least 3, .* require 3 trains; got 2"),
        ({"launch": "free", "wagon_budget": 4}, "at least 4.5, .* require 3 trains; got 4"),
    ],
)
def test_invalid_model_options_are_rejected(random_scenario, options, message):
    with pytest.raises(InputError, match=message):
        plan(random_scenario(0, max_headway_min=25), solver="design", model=Model(**options))


def test_bidirectional_free_consists_are_rejected(random_scenario, add_return_direction):
    scenario = add_return_direction(
        random_scenario(0), random_scenario(1), BothWays(turnaround_min=1)
    )
    with pytest.raises(InputError, match="one direction only"):
        plan(scenario, solver="design", model=Model(wagons="free"))


def test_search_solver_reports_ignored_model_options(random_scenario):
    def get_message(**options):
        scenario = replace(random_scenario(0, capacity=400), model=Model(**options))
        return plan(scenario, solver="search").message

    assert get_message(train_cost_min=5) == ""
    assert get_message(**FREE_OPTIONS) == (
        "The solver search does not use launch and wagons of [model]."
    )
    assert get_message(stops="free") == "The solver search does not use stops of [model]."
