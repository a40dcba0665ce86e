import numpy as np
import pytest

from railtt.planner.constraints import create_independent, create_precedence, repair_path
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.deadline import Deadline
from railtt.planner.grid import create_constraints
from railtt.planner.local_search import LocalSearch, WagonLimits
from railtt.planner.simulation import compute_path_cost


@pytest.fixture
def create_case(random_scenario):
    """Return a factory of congested demand, its constraints and a random feasible path."""

    def create_instance(seed, **options):
        scenario = random_scenario(
            seed, stations=4, span_min=120, trains=10, capacity=45, **options
        )
        constraints = create_constraints(scenario.service)
        indices = np.random.default_rng(seed).integers(0, constraints.latest[-1], 11)
        return tabulate_demand(scenario), constraints, repair_path(constraints, np.sort(indices))

    return create_instance


def optimize_path(demand, constraints, path):
    search = LocalSearch((demand,), create_precedence(constraints), (path,), Deadline())
    return search.optimize_departures()[0]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{"max_headway_min": 25}, {"fleet": 3, "round_trip_min": 33}])
def test_result_is_feasible_and_locally_optimal(create_case, options, seed):
    demand, constraints, start = create_case(seed, **options)
    path = optimize_path(demand, constraints, start)
    cost = compute_path_cost(demand, path)
    assert (repair_path(constraints, path) == path).all()
    assert cost < compute_path_cost(demand, start)
    for shift in np.vstack([np.eye(11, dtype=int), -np.eye(11, dtype=int)]):
        if (repair_path(constraints, neighbor := path + shift) == neighbor).all():
            assert compute_path_cost(demand, neighbor) >= cost * (1 - 1e-9)


def test_independent_directions_match_separate_searches(create_case):
    cases = [create_case(0), create_case(1)]
    demands, constraints, starts = zip(*cases, strict=True)
    search = LocalSearch(demands, create_independent(*constraints), starts, Deadline())
    for case, path in zip(cases, search.optimize_departures(), strict=True):
        assert path.tolist() == optimize_path(*case).tolist()


def test_wagon_move_delta_matches_full_simulation(create_case):
    demand, constraints, path = create_case(0)
    demand = demand._replace(capacity=10.0)
    wagons = np.array([0, 3, *[2] * 9])
    limits = WagonLimits(min_wagons=1, max_wagons=3, budget=22, wagon_cost=7.0)
    search = LocalSearch(
        (demand,), create_precedence(constraints), (path,), Deadline(), wagons, limits
    )
    additions = np.array([[(train, 0, 0, 1), (0, 0, 0, 0)] for train in (1, 5, 6)])
    deltas = search.apply_moves(additions, threshold=np.inf)
    # Train 1 is at max_wagons, and train 5 exhausts the budget
    assert search.wagons.tolist() == [0, 3, 2, 2, 2, 3, 2, 2, 2, 2, 2]
    added_wait = compute_path_cost(demand, path, search.wagons) - compute_path_cost(
        demand, path, wagons
    )
    assert deltas[:2] == pytest.approx([np.inf, added_wait + 7])
