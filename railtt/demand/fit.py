"""Fit a sum of sigmoids to each OD pair's cumulative demand (the paper's equations 1-4)."""

import time
from dataclasses import dataclass, field
from itertools import combinations, islice
from numbers import Integral
from typing import NamedTuple

import numpy as np
import pandas as pd

from railtt.clock import Floats, parse_horizon
from railtt.demand.base import Demand
from railtt.demand.least_squares import evaluate_sigmoids, generate_fits
from railtt.demand.sigmoid import TERM_COLUMNS, SigmoidDemand
from railtt.errors import InputError, TimeLimitError

MAX_TERMS = 30
_MAX_SELECTED_TERMS = 8  # each term enlarges the timetabling model
_MIN_INTERVALS, _MAX_INTERVALS = 24, 120
# Thresholds, as shares of an OD pair's passengers
_TARGET_ERROR = 0.002  # no term is added below this cumulative error
_MAX_ERROR = 0.1  # on the cumulative error, independent of the noise level
_MAX_TAIL_LOSS = 0.015  # on passengers outside the planning horizon
_MIN_NOISE = 0.08  # relative to a typical count; without it, smooth data would always add terms
_MEDIAN_PER_SIGMA = 0.6745 * np.sqrt(6)  # median absolute second difference of unit normal noise
_PAIR_COLUMNS = ["origin", "destination"]
_COUNT_COLUMNS = ["passengers", "fitted"]
_FIT_COLUMNS = ["terms", "cumulative_error", "interval_error"]


@dataclass(frozen=True, kw_only=True, eq=False)
class Fit:
    """Fitted sigmoid demand, with its goodness of fit.

    Attributes
    ----------
    demand
        The fitted demand.
    errors
        One row per OD pair: the observed ``passengers`` and the ``fitted`` total within the
        planning horizon, the number of ``terms``, and two errors as shares of ``passengers``.
        ``cumulative_error`` is the maximum absolute difference between the cumulative curves.
        ``interval_error``, the stricter measure, is the sum of absolute differences between the
        counts by interval. A pair without passengers has no terms and zero error.
    intervals
        One row per OD pair and interval: ``start``, ``end``, ``passengers`` and ``fitted``.
    candidates
        One row per OD pair and candidate number of ``terms``, with both errors and the ``bic``.
    """

    demand: SigmoidDemand
    errors: pd.DataFrame = field(repr=False)
    intervals: pd.DataFrame = field(repr=False)
    candidates: pd.DataFrame = field(repr=False)

    @property
    def cumulative_error(self) -> float:
        """The passenger-weighted mean of the cumulative errors."""
        return self._average_errors("cumulative_error")

    @property
    def interval_error(self) -> float:
        """The passenger-weighted mean of the interval errors."""
        return self._average_errors("interval_error")

    def _average_errors(self, column: str) -> float:
        passengers = self.errors["passengers"].to_numpy()
        return float(passengers @ self.errors[column].to_numpy() / (passengers.sum() or 1))

    def __str__(self) -> str:
        column_totals = self.errors[["terms", "passengers", "fitted"]].sum()
        return (
            f"Terms       {column_totals['terms']:,.0f} for {len(self.errors)} pairs\n"
            f"Passengers  {column_totals['fitted']:,.0f} fitted, "
            f"of {column_totals['passengers']:,.0f}\n"
            f"Error       {self.cumulative_error:.1%} cumulative, "
            f"{self.interval_error:.1%} by interval"
        )


def fit_demand(
    demand: Demand,
    start_min: float | str,
    end_min: float | str,
    *,
    terms: int | None = None,
    tails: bool = False,
    seed: int = 0,
    time_limit_s: float | None = None,
) -> Fit:
    """Fit sigmoids to each OD pair's cumulative arrivals, by least squares.

    Parameters
    ----------
    demand
        The demand to fit.
    start_min, end_min
        The planning horizon, as minutes after midnight or as ``"07:05"``.
    terms
        The number of sigmoids for each OD pair with passengers. By default, up to eight are
        selected per pair by the Bayesian information criterion (BIC) on its counts by interval,
        among the fits with 98.5% of its passengers within the horizon and a cumulative error
        below 10%.
    tails
        The paper bounds the sum of a pair's asymptotes by its passengers, so the arrival rate
        must vanish at both ends of the horizon. ``True`` allows arrivals outside the horizon and
        matches the total within it exactly, which suits a horizon that starts or ends in a peak.
    seed
        The random seed for the initial guesses.
    time_limit_s
        Raise a ``RailttError`` if OD pairs remain to be fitted after this time.

    Examples
    --------
    >>> import railtt
    >>> import pandas as pd
    >>> hours = {"start": [420, 480, 540], "end": [480, 540, 600], "passengers": [100, 400, 100]}
    >>> rows = pd.DataFrame({"origin": "A", "destination": "B", **hours})
    >>> fit = railtt.fit_demand(railtt.ObservedDemand(rows, ["A", "B"]), "07:00", "10:00", terms=1)
    >>> fit.demand.to_frame()["midpoint_min"].round().tolist()
    [509.0]
    """
    start_time_s = time.monotonic()
    start_min, end_min = parse_horizon(start_min, end_min)
    if terms is not None and (
        isinstance(terms, bool) or not isinstance(terms, Integral) or not 1 <= terms <= MAX_TERMS
    ):
        raise InputError(f"terms must be an integer from 1 to {MAX_TERMS}; got {terms!r}")
    intervals_by_pair = _group_intervals(demand, start_min, end_min)
    term_rows, error_rows, interval_rows, candidate_rows = [], [], [], []
    for origin, destination in combinations(range(len(demand.stations)), 2):
        if time_limit_s is not None and time.monotonic() - start_time_s > time_limit_s:
            raise TimeLimitError(f"fit_demand exceeded time_limit_s={time_limit_s:g}")
        od_pair = demand.stations[origin], demand.stations[destination]
        intervals_min = intervals_by_pair.get(od_pair, np.empty((0, 2)))
        fitter = _PairFitter(demand, origin, destination, intervals_min, start_min, end_min)
        rng = np.random.default_rng([seed, origin, destination])
        candidates = fitter.fit_candidates(terms, tails, rng)
        best = candidates[-1] if terms else min(candidates, key=_rank_candidate)
        counts = fitter.tabulate_counts(best.terms)
        term_rows += [(*od_pair, *term) for term in fitter.denormalize_terms(best.terms)]
        error_rows.append((*od_pair, *counts[:, 2:].sum(axis=0), len(best.terms), *best.errors))
        interval_rows += [(*od_pair, *row) for row in counts.tolist()]
        candidate_rows += [(*od_pair, len(fit.terms), *fit.errors, fit.bic) for fit in candidates]
    term_frame = pd.DataFrame(term_rows, columns=[*_PAIR_COLUMNS, *TERM_COLUMNS])
    return Fit(
        demand=SigmoidDemand(term_frame, demand.stations, source=demand.source),
        errors=pd.DataFrame(error_rows, columns=[*_PAIR_COLUMNS, *_COUNT_COLUMNS, *_FIT_COLUMNS]),
        intervals=pd.DataFrame(
            interval_rows, columns=[*_PAIR_COLUMNS, "start", "end", *_COUNT_COLUMNS]
        ),
        candidates=pd.DataFrame(candidate_rows, columns=[*_PAIR_COLUMNS, *_FIT_COLUMNS, "bic"]),
    )


def _group_intervals(demand: Demand, start_min: float, end_min: float) -> dict[object, Floats]:
    """Return each OD pair's non-empty intervals that overlap the horizon, shape ``(rows, 2)``."""
    rows = demand.to_frame()
    if "start" not in rows:  # sigmoid demand has no intervals
        return {}
    rows = rows[(rows["end"] > start_min) & (rows["start"] < end_min) & (rows["passengers"] > 0)]
    intervals_min = rows[["start", "end"]].to_numpy(float)
    return {pair: intervals_min[row] for pair, row in rows.groupby(_PAIR_COLUMNS).indices.items()}


class _Candidate(NamedTuple):
    terms: Floats
    errors: tuple[float, float]  # cumulative, and by interval
    violation: float  # of _MAX_TAIL_LOSS and _MAX_ERROR
    bic: float


def _rank_candidate(candidate: _Candidate) -> tuple[float, float]:
    return candidate.violation, candidate.bic


class _PairFitter:
    """Model selection for one OD pair, with times and cumulative counts normalised to [0, 1]."""

    def __init__(
        self,
        demand: Demand,
        origin: int,
        destination: int,
        intervals_min: Floats,
        start_min: float,
        end_min: float,
    ) -> None:
        self.start_min, self.span_min = start_min, end_min - start_min
        intervals = (intervals_min - start_min) / self.span_min
        self.edges = _compute_bin_edges(intervals)
        # Sampling between the knots prevents oscillation of the fit where the data is linear
        self.times = np.linspace(0, 1, 97)
        if len(np.unique(intervals)) <= _MAX_INTERVALS:
            self.times = np.union1d(self.times.round(9), intervals.clip(0, 1).round(9))
        cumulative, cumulative_at_edges = (
            demand.cumulative(origin, start_min + self.span_min * times)[:, destination]
            for times in (self.times, self.edges)
        )
        self.passengers = float(cumulative[-1] - cumulative[0])
        self.counts = (cumulative - cumulative[0]) / (self.passengers or 1)
        self.shares = np.maximum(np.diff(cumulative_at_edges), 0) / (self.passengers or 1)
        # The time resolution of the data limits the slope
        time_resolution = np.diff(intervals).min(initial=1 / _MIN_INTERVALS)
        self.max_slope = 8 / max(time_resolution, 1e-5)
        # The median of the second differences is a noise estimate that is robust to demand peaks
        self.root_shares = self._stabilize_variance(self.shares)
        median_second_difference = np.median(np.abs(np.diff(self.root_shares, 2)))
        self.noise = max(
            median_second_difference / _MEDIAN_PER_SIGMA, _MIN_NOISE / 2 / np.sqrt(len(self.shares))
        )

    def fit_candidates(
        self, term_count: int | None, tails: bool, rng: np.random.Generator
    ) -> list[_Candidate]:
        """Fit 1 to ``term_count`` terms; if ``None``, stop on convergence or a stalled BIC."""
        if self.passengers <= 1e-9:
            return [self.score_fit(np.empty((0, 3)))]
        candidates = []
        fits = generate_fits(self.times, self.counts, self.max_slope, tails, rng)
        for terms in islice(fits, term_count or _MAX_SELECTED_TERMS):
            candidates.append(self.score_fit(terms))
            best = min(candidates, key=_rank_candidate)
            has_stalled = best.violation == 0 and len(best.terms) <= len(terms) - 2
            if term_count is None and (has_stalled or candidates[-1].errors[0] < _TARGET_ERROR):
                break
        return candidates

    def score_fit(self, terms: Floats) -> _Candidate:
        fitted_counts = evaluate_sigmoids(terms, self.times)
        fitted_shares = np.maximum(np.diff(evaluate_sigmoids(terms, self.edges)), 0)
        cumulative_error = np.abs(fitted_counts - self.counts).max()
        excess_tail_loss = max(1 - fitted_counts[-1] - _MAX_TAIL_LOSS, 0)
        # Cumulative residuals are correlated, so the BIC uses counts by interval
        residuals = (self._stabilize_variance(fitted_shares) - self.root_shares) / self.noise
        return _Candidate(
            terms,
            errors=(cumulative_error, np.abs(fitted_shares - self.shares).sum()),
            violation=excess_tail_loss + max(cumulative_error - _MAX_ERROR, 0),
            bic=residuals @ residuals + terms.size * np.log(len(residuals)),
        )

    def tabulate_counts(self, terms: Floats) -> Floats:
        """Return each interval's start, end, observed passengers and fitted passengers."""
        edges_min = (self.start_min + self.span_min * self.edges).round(6)
        shares = np.array([self.shares, np.diff(evaluate_sigmoids(terms, self.edges))])
        return np.column_stack([edges_min[:-1], edges_min[1:], *self.passengers * shares])

    def denormalize_terms(self, terms: Floats) -> Floats:
        """Convert to passengers and minutes, with a margin for rounding in the paper's bound."""
        scale_factors = [self.passengers * (1 - 1e-12), 1 / self.span_min, self.span_min]
        return terms * scale_factors + [0, 0, self.start_min]

    def _stabilize_variance(self, shares: Floats) -> Floats:
        """Apply the square-root transform, which equalises the variance of Poisson counts."""
        return np.sqrt(shares + 0.25 * np.diff(self.edges))


def _compute_bin_edges(intervals: Floats) -> Floats:
    """Return bin edges on [0, 1] from ``intervals``, split or merged to bound the bin count."""
    bin_width, reference_edge = (
        (np.median(np.diff(intervals)), intervals[0, 0]) if len(intervals) else (1.0, 0)
    )
    bin_width /= np.ceil(bin_width * _MIN_INTERVALS - 1e-6)
    bin_width *= np.ceil(1 / (bin_width * _MAX_INTERVALS) - 1e-6)
    edges = np.arange(reference_edge % bin_width, 1, bin_width)
    return np.concatenate([[0], edges[(edges > 1e-6) & (edges < 1 - 1e-6)], [1]])
