"""Lagrange multipliers of the capacity constraints when a limited fleet causes long queues.

They are dual values of the linear programme of :mod:`..fluid`, with a balance of units at each
terminal, and a weaker limit on their rate of decrease.

Under first come, first served boarding, the passengers left behind are the latest arrivals,
whatever their destination. If at most share[g, e] of a group g of them use segment e, the queue
terms can be dropped from the Lagrangian of :mod:`..shortest_path` provided that, at every time,

    sum over e of share[g, e] * (decrease of λ[e] per minute) <= 1    for every group g.

Shares of 1 give the usual condition, and smaller shares give a tighter bound.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse
from scipy.ndimage import maximum_filter1d

from railtt.clock import Floats
from railtt.jit import jit
from railtt.planner.constraints import GridConstraints
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.deadline import Deadline
from railtt.planner.fleet.constraints import FleetConstraints
from railtt.planner.fluid import MIN_PERIOD_TIMES, FluidProgramme, compute_periods, solve_duals

_MAX_SHARE_CELLS = 10_000_000
_TOLERANCE = 1e-9  # passengers
_STAGE = "computing capacity multipliers"


def compute_fleet_multipliers(
    demands: Sequence[CumulativeDemand],
    constraints: FleetConstraints,
    legs_min: Sequence[float],
    deadline: Deadline,
) -> list[Floats]:
    """Return each direction's capacity multipliers, (times, segments); zero after ``deadline``.

    ``legs_min`` is, by direction, the time from a departure until its unit can depart again.
    """
    max_shares = []
    programmes = []
    for demand, grid_constraints in zip(demands, constraints.directions, strict=True):
        if len(demand.time_min) < MIN_PERIOD_TIMES or not deadline.has_time(_STAGE):
            return [np.zeros_like(demand.segment_flow) for demand in demands]
        max_shares.append(_compute_max_shares(demand, grid_constraints))
        period_min, _ = compute_periods(demand, sum(legs_min))
        programmes.append(FluidProgramme(demand, grid_constraints, period_min, max_shares[-1]))
    balance_rows = _build_balance_rows(programmes, constraints, legs_min)
    right_hand_sides = np.append(np.zeros(balance_rows.shape[0] - 1), constraints.fleet)
    duals, _ = solve_duals(programmes, balance_rows, right_hand_sides, deadline.remaining_s)
    multipliers = map(FluidProgramme.extract_capacity_multipliers, programmes, duals, strict=True)
    return list(map(_limit_decrease, multipliers, demands, max_shares, strict=True))


def _build_balance_rows(
    programmes: Sequence[FluidProgramme], constraints: FleetConstraints, legs_min: Sequence[float]
) -> sparse.csr_array:
    """Return a row for each terminal's unit balance in each period, and one for the fleet size.

    The columns are each programme's, then each terminal's inventory: initial, and by period.
    """
    direction_count = len(programmes)
    blocks: list[list[Any]] = [[None] * 2 * direction_count for _ in range(direction_count + 1)]
    for direction, programme in enumerate(programmes):
        feeder_programme = programmes[direction - 1]
        period_count = len(programme.period_ends_min)
        ready_min = (
            feeder_programme.period_ends_min
            - feeder_programme.period_widths_min
            + legs_min[direction - 1]
        )
        ready_fraction = np.clip(
            (programme.period_ends_min[:, None] - ready_min) / feeder_programme.period_widths_min,
            0,
            1,
        )
        inflow = np.diff(ready_fraction, axis=0, prepend=0)
        if direction_count == 1:
            blocks[0][0] = programme.build_train_rows(np.eye(period_count) - inflow)
        else:
            blocks[direction][direction] = programme.build_train_rows(np.eye(period_count))
            blocks[direction][1 - direction] = feeder_programme.build_train_rows(-inflow)
        inventory_column = direction_count + direction
        blocks[direction][inventory_column] = np.diff(np.eye(period_count + 1), axis=0)
        inventory_weight = 1 if constraints.depot in (None, direction) else constraints.fleet
        blocks[-1][inventory_column] = inventory_weight * np.eye(1, period_count + 1)
    return sparse.block_array(blocks, format="csr")


def _limit_decrease(multipliers: Floats, demand: CumulativeDemand, shares: Floats) -> Floats:
    """Lower ``multipliers`` in place to satisfy the module's condition exactly, and return them."""
    decrease = -np.diff(multipliers, axis=0)
    for day_slice in demand.day_slices:
        day_decrease = decrease[:, day_slice]
        weighted_decrease_min = np.einsum(
            "tgs,ts->tg", shares[:-1, :, day_slice], day_decrease.clip(0)
        ).max(axis=1)
        scale = np.minimum(np.diff(demand.time_min) / np.maximum(weighted_decrease_min, 1e-12), 1)
        decrease[:, day_slice] = np.where(
            day_decrease > 0, day_decrease * scale[:, None], day_decrease
        )
    for time_index in reversed(range(len(decrease))):
        multipliers[time_index] = np.maximum(multipliers[time_index + 1] + decrease[time_index], 0)
    return multipliers


def _compute_max_shares(demand: CumulativeDemand, constraints: GridConstraints) -> Floats:
    """Bound the share of waiting passengers who use each segment: (times, groups, segments).

    A group is the queue at one station, on the segment's day. The last group is one time step's
    arrivals at all stations, which keeps the waiting time convex in the cumulative train counts.
    """
    time_count, column_count = demand.segment_flow.shape
    max_cells = _MAX_SHARE_CELLS * min(len(demand.day_slices), 2)
    if demand.segment_flow.size * demand.segment_count > max_cells:
        return np.ones((time_count, 1, column_count))
    shares = np.zeros((time_count, demand.segment_count + 1, column_count))
    for day_slice in demand.day_slices:
        flow = demand.segment_flow[:, day_slice]
        arrivals = demand.station_arrivals[:, day_slice]
        for station, destination_flow in enumerate(demand.destination_mix[day_slice]):
            knot_shares = np.zeros_like(destination_flow)
            _fill_hull_slopes(destination_flow, station, knot_shares)
            # Use the knots on both sides of each time. Rounding can make the counts non-monotonic
            knot_arrivals = np.maximum.accumulate(destination_flow[1:, station])
            knot_indices = np.searchsorted(
                knot_arrivals, np.maximum.accumulate(arrivals[:, station])
            )
            knot_indices = knot_indices.clip(max=len(destination_flow) - 2)
            shares[:, station, day_slice] = np.maximum(
                knot_shares[knot_indices], knot_shares[knot_indices + 1]
            )
        step_arrivals = np.maximum(np.diff(arrivals.sum(axis=1), append=0), _TOLERANCE)
        shares[:, -1, day_slice] = np.diff(flow, axis=0, append=flow[-1:]) / step_arrivals[:, None]
    # A queue originates at the previous departure, at most one maximum headway earlier
    window_size = int((constraints.max_successor - np.arange(time_count)).max()) + 1
    return maximum_filter1d(
        shares.clip(0, 1), window_size, 0, mode="nearest", origin=(window_size - 1) // 2
    )


@jit
def _fill_hull_slopes(destination_flow: Floats, station: int, slopes: Floats) -> None:
    """Fill ``slopes`` with each segment's maximum share of the latest n arrivals, over all n.

    ``destination_flow`` is the cumulative flow from ``station``; both arrays are (knots, segments).
    The share is the slope of the last edge of that flow's lower convex hull against total arrivals.
    """
    arrivals = destination_flow[:, station]
    hull = np.zeros(len(destination_flow), np.int64)
    for segment in range(station, destination_flow.shape[1]):
        stack_top = 0
        for knot in range(1, len(destination_flow)):
            if arrivals[knot] <= arrivals[hull[stack_top]] + _TOLERANCE:
                slopes[knot, segment] = slopes[knot - 1, segment]
                continue
            while True:
                vertex = hull[stack_top]
                flow_increase = destination_flow[knot, segment] - destination_flow[vertex, segment]
                slopes[knot, segment] = flow_increase / (arrivals[knot] - arrivals[vertex])
                if stack_top == 0 or slopes[knot, segment] > slopes[vertex, segment]:
                    break
                stack_top -= 1
            stack_top += 1
            hull[stack_top] = knot
