"""The public estimator, and the calibration of its distance decay."""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import pairwise
from numbers import Real
from typing import Literal

import numpy as np
import pandas as pd
lazy from scipy.optimize import brentq

from railtt.clock import Floats
from railtt.demand.estimation.direction import drop_impossible_boardings, is_bidirectional
from railtt.demand.estimation.entries import estimate_from_entries
from railtt.demand.estimation.ipf import fit_trips
from railtt.demand.estimation.tables import aggregate_counts, compute_prior, create_demand
from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.line import Line

_DECAY_BRACKETS = (2, 8, 32)  # decay × line length; the estimate saturates at the last value


def estimate_demand(
    counts: pd.DataFrame,
    line: Line,
    *,
    dwell_min: float = 0.5,
    shares: Mapping[str, float] | None = None,
    both_directions: bool | None = None,
    decay_per_km: float = 0.0,
    mean_ride_min: float | Literal["counts"] | None = None,
) -> ObservedDemand:
    """Estimate OD demand from boardings and alightings, by iterative proportional fitting.

    Passengers alight one in-vehicle time after they board. The estimate is the most uniform
    distribution of such trips that matches the boardings exactly, and the alightings, scaled to
    the same total, as closely as possible.

    Parameters
    ----------
    counts
        Columns ``station``, ``start``, ``end``, ``boardings`` and ``alightings``. Duplicate rows
        are summed, and a missing interval counts as zero. Without ``alightings``, a station
        attracts trips in proportion to its boardings at other times of day, or uniformly if the
        counts are of one direction.
    line, dwell_min
        These define the in-vehicle times, assumed equal in both directions.
    shares
        This line's share of the counts, for stations whose counts include other lines.
    both_directions
        Whether the counts include the return direction. Defaults to true unless alightings at
        the first station and boardings at the last are negligible. If false, boardings at the
        last station are excluded.
    decay_per_km
        The distance decay: an OD pair has the prior weight ``exp(-decay_per_km * km)``.
    mean_ride_min
        Calibrate the decay to this mean in-vehicle time over both directions. ``"counts"`` uses
        the mean alighting time minus the mean boarding time. A value that is infeasible for the
        counts raises :class:`InputError`.

    Returns
    -------
    ObservedDemand
        The trips in the line's direction. Its ``set_aside`` has the return direction's total.

    Examples
    --------
    >>> import railtt
    >>> import pandas as pd
    >>> line = railtt.Line(stations=["A", "B", "C"], km=[0, 2, 4], run_min=[3, 3])
    >>> counted = {"boardings": [100, 50, 0], "alightings": [0, 40, 110]}
    >>> counts = pd.DataFrame({"station": line.stations, "start": 420, "end": 480, **counted})
    >>> trips = railtt.estimate_demand(counts, line).to_frame()
    >>> trips.groupby(["origin", "destination"])["passengers"].sum().round().to_dict()
    {('A', 'B'): 40.0, ('A', 'C'): 60.0, ('B', 'C'): 50.0}
    """
    if not 0 <= decay_per_km <= 1:
        raise InputError(f"decay_per_km must be between 0 and 1; got {decay_per_km!r}")
    if mean_ride_min is not None and decay_per_km:
        raise InputError("pass decay_per_km or mean_ride_min, not both: each determines the other")
    if "alightings" not in counts:
        if mean_ride_min is not None:
            raise InputError("mean_ride_min requires a column 'alightings'; use decay_per_km")
        return estimate_from_entries(
            counts, line, shares=shares, both_directions=both_directions, decay_per_km=decay_per_km
        )[0]
    bins = aggregate_counts(counts, line, shares)
    if both_directions is None:
        both_directions = is_bidirectional(counts, line)
    if not both_directions:
        bins = aggregate_counts(drop_impossible_boardings(counts, line), line, shares)
    offsets_min = line.offsets_min(dwell_min)
    in_vehicle_min = np.abs(offsets_min - offsets_min[:, None])[bins["station"]]

    @cache
    def estimate_trips(candidate_decay_per_km: float) -> Floats:
        prior = compute_prior(line, candidate_decay_per_km, both_directions)
        return fit_trips(bins, line, in_vehicle_min, prior)

    def compute_mean_min(candidate_decay_per_km: float) -> float:
        return float(np.average(in_vehicle_min, weights=estimate_trips(candidate_decay_per_km)))

    if mean_ride_min is not None:
        if not both_directions:
            raise InputError(
                "omit mean_ride_min: counts of one direction determine the mean in-vehicle time"
            )
        decay_per_km = _calibrate_decay(compute_mean_min, mean_ride_min, bins, line, offsets_min)
    return create_demand(bins, estimate_trips(decay_per_km), line)


def compute_lag_min(bins: pd.DataFrame) -> float:
    """Return the mean alighting time minus the mean boarding time.

    If both columns count the same passengers, this is their mean in-vehicle time for any OD
    matrix. Gate counts add walking and waiting time. Counts that include other lines or omit part
    of the day can give any value.
    """
    midpoints_min = (bins["start"] + bins["end"]) / 2
    mean_boarding_min = np.average(midpoints_min, weights=bins["boardings"])
    return float(np.average(midpoints_min, weights=bins["alightings"]) - mean_boarding_min)


def _calibrate_decay(
    compute_mean_min: Callable[[float], float],
    mean_ride_min: object,
    bins: pd.DataFrame,
    line: Line,
    offsets_min: Floats,
) -> float:
    """Return the decay whose mean in-vehicle time is ``mean_ride_min``. It may be negative."""
    if isinstance(mean_ride_min, str) and mean_ride_min == "counts":
        target_min = compute_lag_min(bins)
        error_prefix = (
            "the counts do not determine the mean in-vehicle time (they may include other lines, "
            f"or omit part of the day): alightings lag boardings by {target_min:.1f} min"
        )
    elif isinstance(mean_ride_min, Real) and not isinstance(mean_ride_min, bool):
        target_min = float(mean_ride_min)
        error_prefix = f"the mean in-vehicle time cannot be {target_min:g} min"
    else:
        raise InputError(
            f'mean_ride_min must be a number of minutes or "counts"; got {mean_ride_min!r}'
        )
    shortest_trip_min, longest_trip_min = np.diff(offsets_min).min(), offsets_min[-1]
    if not shortest_trip_min <= target_min <= longest_trip_min:
        raise InputError(
            f"{error_prefix}, and trips on this line take "
            f"{shortest_trip_min:.1f} to {longest_trip_min:.1f} min"
        )

    def compute_error_min(decay_per_km: float) -> float:
        return compute_mean_min(decay_per_km) - target_min

    initial_error_min = compute_error_min(0.0)
    if abs(initial_error_min) < 1e-3 * target_min:
        return 0.0
    length_km = line.km[-1] - line.km[0]
    bracket_decays = np.append(
        0.0, np.sign(initial_error_min) * np.array(_DECAY_BRACKETS) / length_km
    )
    for bracket_start, bracket_end in pairwise(bracket_decays):
        if compute_error_min(bracket_end) * initial_error_min <= 0:
            return float(
                brentq(compute_error_min, bracket_start, bracket_end, xtol=0.01 / length_km)
            )
    bound_text = "at least" if initial_error_min > 0 else "at most"
    raise InputError(
        f"{error_prefix}, and estimates from these counts average {bound_text} "
        f"{compute_mean_min(bracket_decays[-1]):.1f} min"
    )
