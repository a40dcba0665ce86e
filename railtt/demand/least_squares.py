"""The least-squares fit of one OD pair's sum of sigmoids (the paper's equation 4).

Times and cumulative counts are normalised to [0, 1]. ``terms`` has the shape ``(terms, 3)``, with
the columns amplitude, slope and midpoint.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from railtt.clock import Floats
from railtt.jit import jit

_MIN_SLOPE = 0.5  # such a sigmoid is nearly linear on [0, 1]
_MAX_ITERATIONS = 50
_COST_TOLERANCE = 5e-4  # on the relative decrease in one iteration


def evaluate_sigmoids(terms: Floats, times: Floats) -> Floats:
    """Evaluate equation 3 at ``times``, minus its value at time 0."""
    amplitude, slope, midpoint = terms.T
    return (expit(slope * (times[:, None] - midpoint)) - expit(-slope * midpoint)) @ amplitude


def generate_fits(
    times: Floats, counts: Floats, max_slope: float, tails: bool, rng: np.random.Generator
) -> Iterator[Floats]:
    """Yield the lowest-cost fit for each term count 1, 2, 3, ...

    The problem has many local minima, so each fit uses two initial guesses: terms of equal
    amplitude at quantiles of the data, and the previous fit plus a term for its residual.
    """
    best_terms = np.empty((0, 3))
    while True:
        initial_guesses = [_guess_quantile_terms(times, counts, len(best_terms) + 1, rng)]
        if len(best_terms):
            residuals = counts - evaluate_sigmoids(best_terms, times)
            initial_guesses.append(np.vstack([best_terms, _guess_residual_term(times, residuals)]))
        fits = [
            _optimize_terms(guess, times, counts, max_slope, tails) for guess in initial_guesses
        ]
        _, best_terms = min(fits, key=lambda fit: fit[0])
        yield best_terms[np.argsort(best_terms[:, 2])]


def _guess_quantile_terms(
    times: Floats, counts: Floats, term_count: int, rng: np.random.Generator
) -> Floats:
    """Return terms of equal amplitude, centred on jittered quantiles of the arrival times."""
    ranks = np.arange(term_count) + rng.uniform(0.4, 0.6, term_count)
    levels = (ranks + [[-0.3], [0], [0.3]]) / term_count
    lower_quantile, midpoint, upper_quantile = np.interp(levels, counts, times)
    return np.column_stack(
        [np.full(term_count, 1 / term_count), 2.5 / (upper_quantile - lower_quantile), midpoint]
    )


def _guess_residual_term(times: Floats, residuals: Floats) -> Floats:
    """Return a term for the interval over which ``residuals`` increases most."""
    end_index = int(np.argmax(residuals - np.minimum.accumulate(residuals)))
    start_index = int(np.argmin(residuals[: end_index + 1]))
    duration = max(times[end_index] - times[start_index], 1e-6)
    amplitude = residuals[end_index] - residuals[start_index]
    return np.array([amplitude, 6 / duration, times[start_index] + duration / 2])


def _optimize_terms(
    initial_terms: Floats, times: Floats, counts: Floats, max_slope: float, tails: bool
) -> tuple[float, Floats]:
    """Return the cost and the terms at a local minimum near ``initial_terms``."""
    bounds = np.array([[-15, np.log(_MIN_SLOPE), 0], [5, np.log(max_slope), 1]])
    terms = initial_terms.copy()
    terms[:, :2] = np.log(np.maximum(terms[:, :2], 1e-4))
    terms = terms.clip(*bounds)
    cost = _minimize_cost(terms.reshape(-1), bounds, times, counts, tails)
    terms[:, :2] = np.exp(terms[:, :2])
    terms[:, 0] /= evaluate_sigmoids(terms, times[-1:])[0] if tails else terms[:, 0].sum()
    return cost, terms


@jit
def _minimize_cost(
    parameters: Floats, bounds: Floats, times: Floats, counts: Floats, tails: bool
) -> float:
    """Update ``parameters`` by projected Levenberg-Marquardt steps, and return the final cost."""
    size, trial = len(parameters), parameters.copy()
    cost, damping = np.inf, 0.01
    for _ in range(_MAX_ITERATIONS):
        rows = _linearize_residuals(trial, times, counts, tails)
        trial_products = rows @ rows.T  # JᵀJ, bordered by the gradient Jᵀr and the cost rᵀr
        if trial_products[size, size] < cost:
            previous_cost, cost = cost, trial_products[size, size]
            products, damping = trial_products, max(damping / 4, 1e-9)
            for k in range(size):
                parameters[k] = trial[k]
            if cost > (1 - _COST_TOLERANCE) * previous_cost:
                break
        else:
            damping *= 8
        system = products.copy()
        for k in range(size):
            system[k, k] += damping * (100 if k % 3 == 2 else 1)  # midpoints have a smaller scale
            if parameters[k] == bounds[int(system[k, size] < 0), k % 3]:
                system[k, k] = 1e20  # fixes a parameter whose bound is active
        # Gauss-Jordan elimination, because np.linalg.solve is slow to compile
        for k in range(size):
            for row in range(size):
                factor = 0.0 if row == k else system[row, k] / system[k, k]
                for column in range(k, size + 1):
                    system[row, column] -= factor * system[k, column]
        for k in range(size):
            value = parameters[k] - system[k, size] / system[k, k]
            trial[k] = min(max(value, bounds[0, k % 3]), bounds[1, k % 3])
    return cost


@jit
def _linearize_residuals(parameters: Floats, times: Floats, counts: Floats, tails: bool) -> Floats:
    """Return the weighted residuals' derivative by each parameter, and the residuals as a last row.

    ``parameters`` holds each term's log amplitude, log slope and midpoint. Amplitudes are
    normalised to sum to 1, which makes the paper's constraint active; with ``tails``, the curve's
    increase over [0, 1] is normalised to 1 instead.
    """
    rows, total = np.zeros((len(parameters) + 1, len(times))), 0.0
    curve = rows[-1]
    for k in range(0, len(parameters), 3):
        amplitude, slope = np.exp(parameters[k]), np.exp(parameters[k + 1])
        total += amplitude
        for t in range(len(times)):
            offset = times[t] - parameters[k + 2]
            sigmoid = 1 / (1 + np.exp(min(-slope * offset, 50.0)))
            rate = amplitude * slope * sigmoid * (1 - sigmoid)
            rows[k, t], rows[k + 1, t], rows[k + 2, t] = amplitude * sigmoid, rate * offset, -rate
            curve[t] += rows[k, t] - rows[k, 0]
    scale = 1 / (curve[-1] if tails else total)
    for k in range(len(parameters)):
        initial_value = rows[k, 0]
        norm_rate = rows[k, -1] - initial_value if tails else np.exp(parameters[k]) * (k % 3 == 0)
        for t in range(len(times)):  # the quotient rule
            rows[k, t] = (rows[k, t] - initial_value - curve[t] * scale * norm_rate) * scale
    for t in range(len(times)):
        curve[t] = curve[t] * scale - counts[t]
    for k in range(len(rows)):  # the last sample's weight preserves the total
        rows[k, -1] *= np.sqrt(len(times))
    return rows
