"""The rival for a shared fleet: a plain time-indexed linear programme, solved by HiGHS."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from railtt import Scenario
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.fleet.constraints import create_fleet_constraints


def solve(scenario: Scenario) -> tuple[float, bool]:
    """Return the least mean wait if no train fills, and whether the answer is in whole trains.

    Each direction has a column for every pair of successive departures, and one for the stock of
    units at its first station after each slot.
    """
    pool, costs, limits = create_fleet_constraints(scenario), [], []
    rows: list[list] = [[None] * 4 for _ in range(6)]
    for d, (one_way, rules) in enumerate(zip(scenario.directions, pool.directions, strict=True)):
        flows, slots = tabulate_demand(one_way), len(rules.min_successor)
        pairs = [
            (s, t)
            for s in range(slots)
            for t in range(rules.min_successor[s], rules.max_successor[s] + 1)
        ]
        before, after = np.array(pairs).T
        gap_min = flows.time_min[after] - flows.time_min[before]
        costs.append(
            flows.arrived_integral[after]
            - flows.arrived_integral[before]
            - flows.arrived[before] * gap_min
        )
        others = len(pool.unit_ready[1 - d])
        rows[3 * d][d] = _at(before, slots) - _at(after, slots)  # one path through the day
        rows[3 * d + 1][d] = sparse.csr_array(np.ones((1, len(pairs))))  # of so many trains
        rows[3 * d + 2][d] = _at(after, slots)[1:]  # each takes a unit
        rows[5 - 3 * d][d] = -_at(pool.unit_ready[d][after], others + 1)[1:-1]  # and brings it on
        rows[3 * d + 2][2 + d] = sparse.csr_array(np.diff(np.eye(slots), axis=0))
        limits += [np.eye(1, slots)[0] - np.eye(1, slots, slots - 1)[0], [one_way.service.trains]]
        limits.append(np.zeros(slots - 1))
    arcs, stocks = sum(map(len, costs)), [len(ready) for ready in pool.unit_ready]
    at_first = np.zeros(arcs + sum(stocks))
    at_first[[arcs, arcs + stocks[0]]] = 1
    solved = linprog(
        np.concatenate([*costs, np.zeros(sum(stocks))]),
        [at_first],
        [pool.fleet],
        sparse.block_array(rows),
        np.concatenate(limits),
    )
    used = solved.x[:arcs]
    return solved.fun / scenario.passengers, bool(abs(used - used.round()).max() < 1e-6)


def _at(slots: np.ndarray, count: int) -> sparse.csr_array:
    columns = np.arange(len(slots))
    return sparse.csr_array((np.ones(len(slots)), (slots, columns)), (count, len(slots)))
