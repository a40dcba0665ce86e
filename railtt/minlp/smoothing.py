"""Approximation of observed demand by sigmoids, because the solvers require derivatives."""

import math
import time
from contextlib import suppress
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy.optimize import nnls
from scipy.special import expit
from threadpoolctl import threadpool_limits

from railtt import solver_failures
from railtt.clock import Floats
from railtt.demand.fit import fit_demand
from railtt.demand.sigmoid import TERM_COLUMNS, SigmoidDemand
from railtt.errors import TimeLimitError
from railtt.minlp.problem import count_boarding_variables
from railtt.scenario import Scenario

COARSE_FIT_MESSAGE = "the demand fit is coarse because it reached the time limit"

_TERM_BUDGET = 6000  # over all trains and pairs; APOPT then takes a few seconds
_MIN_TERMS, _MAX_TERMS, _COARSE_TERMS = 24, 60, 3  # per pair
_GRID_SIZES = (160, 80, 40, 20, 10, 5)  # intervals between the midpoints of candidate sigmoids
_SLOPE_TIMES_SPACING = 3.0  # steeper sigmoids would make a constant arrival rate oscillate
_FIT_TOLERANCE = 5e-4  # relative to an OD pair's total demand


def smooth_demand(scenario: Scenario, seed: int, deadline_s: float = math.inf) -> Scenario:
    """Return ``scenario`` with sigmoid demand.

    ``fit_demand`` uses too few terms to resolve short demand peaks, so a small model uses a sparse
    approximation with more terms. After ``deadline_s``, each pair is limited to ``_COARSE_TERMS``.
    """
    if isinstance(scenario.demand, SigmoidDemand):
        return scenario
    terms_per_pair = _TERM_BUDGET // count_boarding_variables(scenario)
    if terms_per_pair < _MIN_TERMS:
        horizon = scenario.service.start_min, scenario.service.end_min
        time_limit_s = deadline_s - time.monotonic()
        with suppress(TimeLimitError):
            fit = fit_demand(
                scenario.demand, *horizon, tails=True, seed=seed, time_limit_s=time_limit_s
            )
            return replace(scenario, demand=fit.demand)
    with threadpool_limits(1):  # BLAS threads are slower on matrices this small
        max_terms = min(max(terms_per_pair, _MIN_TERMS), _MAX_TERMS)
        return replace(scenario, demand=_fit_sparse_demand(scenario, max_terms, deadline_s))


def _fit_sparse_demand(scenario: Scenario, max_terms: int, deadline_s: float) -> SigmoidDemand:
    """Solve equation 4 for the amplitudes only, over a grid of midpoints and slopes."""
    service, stations = scenario.service, scenario.line.stations
    horizon = service.start_min, service.end_min
    midpoints = np.concatenate(
        [np.linspace(*horizon, interval_count + 1) for interval_count in _GRID_SIZES]
    )
    slopes = np.concatenate(
        [
            np.full(interval_count + 1, _SLOPE_TIMES_SPACING * interval_count)
            for interval_count in _GRID_SIZES
        ]
    )
    slopes /= service.span_min
    times_min = np.linspace(*horizon, 3 * max(_GRID_SIZES) + 1)
    candidates = expit(slopes * (times_min[:, None] - midpoints))
    candidates -= candidates[0]
    term_rows = []
    for i in np.flatnonzero(scenario.trips.any(axis=1)):
        arrivals = scenario.arrived(int(i), times_min)
        for j in np.flatnonzero(scenario.trips[i]):
            if time.monotonic() > deadline_s:
                max_terms = _COARSE_TERMS
                solver_failures.report_failure(COARSE_FIT_MESSAGE)
            for column, amplitude in _select_terms(candidates, arrivals[:, j], max_terms).items():
                term_rows.append(
                    (stations[i], stations[j], amplitude, slopes[column], midpoints[column])
                )
    term_table = pd.DataFrame(term_rows, columns=["origin", "destination", *TERM_COLUMNS])
    return SigmoidDemand(term_table, stations, source=scenario.demand.source)


def _select_terms(candidates: Floats, arrivals: Floats, max_terms: int) -> dict[int, float]:
    """Return amplitudes by column of ``candidates``, by non-negative forward selection."""
    columns, residual, basis = np.zeros(0, dtype=int), arrivals, candidates[:, :0]
    squared_norms = (candidates**2).sum(axis=0)
    for _ in range(max_terms):
        # The norm of each candidate's component orthogonal to the selected columns
        norms = np.sqrt(np.maximum(squared_norms - ((basis.T @ candidates) ** 2).sum(axis=0), 0))
        columns = np.append(columns, np.argmax(residual @ candidates / np.maximum(norms, 1e-4)))
        amplitudes, _ = nnls(candidates[:, columns], arrivals, maxiter=100 * max_terms)
        columns, amplitudes = columns[amplitudes > 0], amplitudes[amplitudes > 0]
        residual = arrivals - candidates[:, columns] @ amplitudes
        basis = np.linalg.qr(candidates[:, columns])[0]
        if np.abs(residual).max() < _FIT_TOLERANCE * arrivals[-1]:
            break
    amplitudes *= arrivals[-1] / (arrivals[-1] - residual[-1])
    return dict(zip(columns.tolist(), amplitudes.tolist(), strict=True))
