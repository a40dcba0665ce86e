"""Synthetic surveys, generated from a known demand."""

import numpy as np
import pandas as pd

from railtt.clock import Floats, parse_horizon
from railtt.demand.base import Demand
from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.limits import MAX_ROWS


def simulate_survey(
    demand: Demand,
    start_min: float | str,
    end_min: float | str,
    *,
    interval_min: float = 30,
    volume_sd: float = 0.0,
    shift_sd_min: float = 0.0,
    seed: int = 0,
) -> ObservedDemand:
    """Sample one day's passenger counts by OD pair and interval from a Poisson process.

    Parameters
    ----------
    demand
        The expected arrivals.
    start_min, end_min, interval_min
        The planning horizon, and the duration of each interval; the last may be shorter.
    volume_sd
        The day-to-day variation in volume: the standard deviation of the logarithm of a
        lognormal factor, with mean 1, that scales all counts.
    shift_sd_min
        The day-to-day variation in timing: the standard deviation of a shift of all arrivals.
    seed
        The random seed.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> day = railtt.simulate_survey(scenario.demand, "05:00", "24:00", seed=1)
    >>> list(day.to_frame().columns), day.source
    (['origin', 'destination', 'start', 'end', 'passengers'], 'simulated')
    """
    for name, value in (("volume_sd", volume_sd), ("shift_sd_min", shift_sd_min)):
        if not 0 <= value < np.inf:
            raise InputError(f"{name} must be finite and non-negative; got {value}")
    if not 0 < interval_min < np.inf:
        raise InputError(f"interval_min must be finite and positive; got {interval_min}")
    start_min, end_min = parse_horizon(start_min, end_min)
    if (end_min - start_min) / interval_min * len(demand.stations) ** 2 > 2 * MAX_ROWS:
        raise InputError(f"interval_min={interval_min:g} exceeds the limit of {MAX_ROWS:,} rows")
    edges_min = np.append(np.arange(start_min, end_min - 1e-9, interval_min, dtype=float), end_min)
    rng = np.random.default_rng(seed)
    volume_factor = rng.lognormal(-(volume_sd**2) / 2, volume_sd)
    shift_min = rng.normal(0, shift_sd_min)
    counts = rng.poisson(volume_factor * count_trips_by_interval(demand, edges_min - shift_min))
    origin, destination, interval = np.nonzero(counts)
    station_names = np.array(demand.stations, dtype=object)
    rows = pd.DataFrame(
        {
            "origin": station_names[origin],
            "destination": station_names[destination],
            "start": edges_min[interval],
            "end": edges_min[interval + 1],
            "passengers": counts[origin, destination, interval],
        }
    )
    return ObservedDemand(rows, demand.stations, source="simulated")


def count_trips_by_interval(demand: Demand, edges_min: Floats) -> Floats:
    """Return the arrivals between ``edges_min``, shape ``(origins, destinations, intervals)``."""
    cumulative = [demand.cumulative(origin, edges_min).T for origin in range(len(demand.stations))]
    return np.maximum(np.diff(cumulative), 0)
