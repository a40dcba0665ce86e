"""Lagrange multipliers, as the dual values of a linear programme: a fluid approximation.

Time is divided into periods p of width w[p], in which a real number x[p] of trains depart. With
y[p] for half the headway, and q[e, p] for the queue for segment e, the programme minimises

    sum over p of (arrivals[p] * y[p] + w[p+1] * left_behind[p]),

with the unserved penalty as w[p+1] after the last period, subject to

    q[e, p] + g[e, p] >= q[e, p-1] + g[e, p-1] + flow[e, p] - capacity * x[p]     (λ)
    q[e, p] <= left_behind[p]
    y[p] >= w[p] / (2 x[p]), linearised by tangents
    sum of x over any round trip <= fleet                                         (μ)
    sum of x = trains, and each x[p] is within the headway limits.

Here g[e, p] = y[p] * flow[e, p] / w[p] counts the arrivals since the previous train, and is zero in
the last period. The dual values λ and μ, interpolated onto the grid, are the multipliers of
:mod:`.shortest_path`, so one solve replaces the subgradient method. The bound itself comes from the
shortest path: approximation error can weaken it, but cannot invalidate it.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from railtt.clock import Floats
from railtt.planner.constraints import GridConstraints, Indices
from railtt.planner.cumulative_demand import CumulativeDemand
from railtt.planner.shortest_path import Multipliers, create_zero_multipliers
from railtt.signals import run_interruptibly

MIN_PERIOD_TIMES = 4  # the minimum number of time indices for a division into periods

_PERIOD_COUNT = 180
_MAX_SEGMENTS_PER_DAY = 16
_MAX_SEGMENTS = 40
_TANGENT_HEADWAYS = np.geomspace(1 / 6, 6, 21)  # relative to the mean headway


def compute_fluid_multipliers(
    demand: CumulativeDemand, constraints: GridConstraints, time_limit_s: float | None = None
) -> Multipliers:
    """Return multipliers for the fleet and highest-flow segments; zero after ``time_limit_s``."""
    if len(demand.time_min) < MIN_PERIOD_TIMES:
        return create_zero_multipliers(demand)
    has_fleet_limit = constraints.fleet < len(constraints.earliest) - 1
    round_trip_min = _get_interval_min(demand, constraints.unit_ready) if has_fleet_limit else 0.0
    period_min, round_trip_periods = compute_periods(demand, round_trip_min)
    programme = FluidProgramme(demand, constraints, period_min)
    fleet_rows = programme.build_train_rows(programme.build_fleet_rows(round_trip_periods))
    fleet_limits = np.full(len(programme.period_ends_min), constraints.fleet)
    (capacity_duals,), fleet_duals = solve_duals(
        [programme], fleet_rows, fleet_limits, time_limit_s
    )
    programme.limit_multiplier_decrease(capacity_duals)
    return Multipliers(
        programme.extract_capacity_multipliers(capacity_duals),
        programme.extract_fleet_multipliers(fleet_duals),
    )


def _get_interval_min(demand: CumulativeDemand, successors: Indices) -> float:
    """Return the minutes from the first departure time to its entry in ``successors``."""
    return demand.time_min[min(successors[1], len(successors) - 1)] - demand.time_min[1]


def compute_periods(demand: CumulativeDemand, round_trip_min: float) -> tuple[float, int]:
    """Return the period width in minutes, and the number of periods per round trip.

    The width divides ``round_trip_min``, which is 0 without a fleet limit, so that the capacity and
    fleet multipliers stay aligned.
    """
    times_min = demand.time_min
    period_min = (times_min[-1] - times_min[1]) / min(_PERIOD_COUNT, len(times_min) - 2)
    period_count = round(round_trip_min / period_min)
    return (round_trip_min / period_count if period_count else period_min), period_count


class FluidProgramme:
    """One direction's block: minimise ``costs @ v`` with ``rows @ v <= limits``, within ``bounds``.

    The columns are x, y, left_behind and q, each by period, with q only for the highest-flow
    ``segments``. The rows are the module's first three constraints; the caller adds the others.

    ``shares``, (times, groups, segments), partitions each day's passengers left behind into groups,
    and bounds the share of a group that uses each segment. The default is one group with share 1.
    """

    def __init__(
        self,
        demand: CumulativeDemand,
        constraints: GridConstraints,
        period_min: float,
        shares: Floats | None = None,
    ) -> None:
        times_min = demand.time_min
        period_count = int(np.ceil((times_min[-1] - times_min[1]) / period_min - 1e-6))
        self.demand = demand
        self.period_min = period_min
        self.train_count = len(constraints.earliest) - 1
        self.period_ends_min = times_min[-1] - period_min * np.arange(period_count)[::-1]
        # The first period can be shorter than period_min
        self.period_widths_min = np.diff(self.period_ends_min, prepend=times_min[1])

        flow = np.array([self._sum_by_period(column) for column in demand.segment_flow.T])
        self.segments = _select_busiest_segments(flow, len(demand.day_slices))
        flow = flow[self.segments]  # (selected segments, periods)
        segment_day_indices = self.segments // demand.segment_count
        self.day_masks = [
            segment_day_indices == day_index for day_index in np.unique(segment_day_indices)
        ]

        identity = sparse.eye_array(period_count)
        capacity_matrix = demand.capacity * sparse.vstack([identity] * len(flow))
        difference_matrix = sparse.block_diag(
            [identity - sparse.eye_array(period_count, k=-1)] * len(flow)
        )
        flow_rates = flow / self.period_widths_min
        flow_rates[:, -1] = 0
        recent_arrivals = sparse.vstack([sparse.diags_array(row) for row in flow_rates])

        shares = self._sample_shares(shares)
        group_share_matrix = sparse.block_array(
            [list(map(sparse.diags_array, rows)) for rows in shares.T]
        )

        # The tangent at headway H is y >= H - x * H² / (2 w)
        mean_headway_min = self.period_widths_min.sum() / self.train_count
        headways_min = _TANGENT_HEADWAYS * mean_headway_min
        tangent_slopes = [
            sparse.diags_array(headway_min**2 / (2 * self.period_widths_min))
            for headway_min in headways_min
        ]

        self.rows = sparse.block_array(
            [
                [-capacity_matrix, -difference_matrix @ recent_arrivals, None, -difference_matrix],
                [None, None, -group_share_matrix, sparse.eye_array(flow.size)],
                [
                    -sparse.vstack(tangent_slopes),
                    -sparse.vstack([identity] * len(tangent_slopes)),
                    None,
                    None,
                ],
            ]
        )
        zero_vector = np.zeros(flow.size)
        self.limits = np.concatenate(
            [-flow.ravel(), zero_vector, -headways_min.repeat(period_count)]
        )
        arrivals = self._sum_by_period(demand.arrived)
        waits_min = np.tile(
            np.append(self.period_widths_min[1:], demand.penalty_min), shares.shape[1]
        )
        self.costs = np.concatenate([np.zeros(period_count), arrivals, waits_min, zero_vector])

        max_headway_min = max(
            _get_interval_min(demand, constraints.max_successor), mean_headway_min
        )
        min_headway_min = min(
            _get_interval_min(demand, constraints.min_successor), mean_headway_min
        )
        self.bounds = np.tile([0, np.inf], (len(self.costs), 1))
        self.bounds[:period_count, 0] = self.period_widths_min / max_headway_min
        self.bounds[:period_count, 1] = self.period_widths_min / max(min_headway_min, 1e-3)

    def _sum_by_period(self, cumulative_counts: Floats) -> Floats:
        """Convert a cumulative count, (times,), to its increments, (periods,)."""
        return np.diff(
            np.interp(self.period_ends_min, self.demand.time_min[1:], cumulative_counts[1:]),
            prepend=0,
        )

    def _sample_shares(self, shares: Floats | None) -> Floats:
        """Return ``shares`` as (periods, non-empty groups of all days, selected segments)."""
        if shares is None:
            shares = np.ones_like(self.demand.segment_flow)[:, None]
        time_indices = np.searchsorted(self.demand.time_min, self.period_ends_min - 1e-9)
        shares = shares[time_indices][:, :, self.segments]
        shares = np.concatenate([shares * day_mask for day_mask in self.day_masks], axis=1)
        return shares[:, shares.any(axis=(0, 2))]

    def build_fleet_rows(self, round_trip_periods: int) -> Floats:
        """Return rows, (periods, periods), that each sum x over one round trip."""
        return np.tri(len(self.period_ends_min), k=round_trip_periods - 1) - np.tri(
            len(self.period_ends_min), k=-1
        )

    def build_train_rows(self, rows: Floats) -> sparse.csr_array:
        """Pad ``rows`` over x, (rows, periods), with zeros for the other columns."""
        return sparse.csr_array(rows) @ sparse.eye_array(len(self.period_ends_min), len(self.costs))

    def limit_multiplier_decrease(self, duals: Floats) -> None:
        """Scale ``duals``, (selected segments, periods), to decrease by at most 1 per minute.

        The solver satisfies this only within its tolerance, and the bound requires it exactly.
        """
        for day_mask in self.day_masks:
            dual_decrease = np.maximum(-np.diff(duals[day_mask]), 0).sum(axis=0)
            duals[day_mask] /= max(1.0, dual_decrease.max(initial=0) / self.period_min)

    def extract_capacity_multipliers(self, duals: Floats) -> Floats:
        """Interpolate ``duals``, (selected segments, periods), to (times, segments).

        Each day's rows are first scaled in place, so that their final sum is <= ``penalty_min``.
        """
        for day_mask in self.day_masks:
            if duals[day_mask, -1].sum() > self.demand.penalty_min:
                duals[day_mask] *= self.demand.penalty_min / duals[day_mask, -1].sum()
        multipliers = np.zeros_like(self.demand.segment_flow)
        for segment, segment_duals in zip(self.segments, duals, strict=True):
            multipliers[:, segment] = np.interp(
                self.demand.time_min, self.period_ends_min, segment_duals
            )
        return multipliers

    def extract_fleet_multipliers(self, duals: Floats) -> Floats:
        """Distribute the fleet rows' ``duals``, (periods,), over the grid: (times,)."""
        cumulative_duals = np.interp(self.demand.time_min[1:], self.period_ends_min, duals.cumsum())
        return np.append(0, np.diff(cumulative_duals, prepend=0).clip(0))


def _select_busiest_segments(flow: Floats, day_count: int) -> Indices:
    """Return the segments whose ``flow``, (segments, periods), is most often near the maximum."""
    max_flow = flow.max(axis=0)
    scores = (flow / np.maximum(max_flow, 1e-9)) ** 20 @ max_flow
    return np.argsort(-scores, kind="stable")[
        : min(_MAX_SEGMENTS_PER_DAY * day_count, _MAX_SEGMENTS)
    ]


def solve_duals(
    programmes: Sequence[FluidProgramme],
    fleet_rows: sparse.csr_array,
    fleet_limits: Floats,
    time_limit_s: float | None,
) -> tuple[list[Floats], Floats]:
    """Solve the directions' ``programmes``, coupled by ``fleet_rows @ v <= fleet_limits``.

    Columns of ``fleet_rows`` after those of the programmes are nonnegative and have zero cost.
    Return each direction's capacity duals, (selected segments, periods), and the fleet rows' duals.
    All are zero if the solver fails or exceeds ``time_limit_s``.
    """
    costs = np.concatenate([programme.costs for programme in programmes])
    extra_column_count = fleet_rows.shape[1] - len(costs)
    padding = sparse.csr_array((0, extra_column_count))
    rows = sparse.block_diag([*(programme.rows for programme in programmes), padding])
    train_count_rows = [
        programme.build_train_rows(np.ones((1, len(programme.period_ends_min))))
        for programme in programmes
    ]
    row_limits = np.concatenate([*(programme.limits for programme in programmes), fleet_limits])
    solve_programme = partial(
        linprog,
        np.pad(costs, (0, extra_column_count)),
        A_ub=sparse.vstack([rows, fleet_rows], format="csr"),
        b_ub=row_limits,
        A_eq=sparse.block_diag([*train_count_rows, padding]),
        b_eq=[programme.train_count for programme in programmes],
        bounds=np.vstack(
            [*(programme.bounds for programme in programmes), *[(0, np.inf)] * extra_column_count]
        ),
        options={"time_limit": time_limit_s},
    )
    result = run_interruptibly(solve_programme)
    duals = (
        np.maximum(-result.ineqlin.marginals, 0) if result.success else np.zeros(len(row_limits))
    )
    capacity_duals = []
    for programme in programmes:
        block_duals, duals = np.split(duals, [len(programme.limits)])
        capacity_duals.append(
            block_duals.reshape(-1, len(programme.period_ends_min))[: len(programme.segments)]
        )
    return capacity_duals, duals
