"""OD demand estimated from boardings only."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from railtt import frames
from railtt.demand.estimation.direction import drop_impossible_boardings, is_bidirectional
from railtt.demand.estimation.tables import (
    compute_prior,
    create_demand,
    parse_counts,
    validate_size,
)
from railtt.demand.observed import ObservedDemand
from railtt.line import Line

_MIN_STAY_MIN = 4 * 60  # between a trip and its return trip


def estimate_from_entries(
    counts: pd.DataFrame,
    line: Line,
    *,
    shares: Mapping[str, float] | None = None,
    both_directions: bool | None = None,
    decay_per_km: float = 0.0,
) -> tuple[ObservedDemand, str]:
    """Estimate OD demand from boardings only, and describe the assumed destinations.

    A return trip starts at the outbound trip's destination, so a station attracts trips in
    proportion to its boardings at least four hours earlier or later. Counts of one direction have
    no return trips, so destinations are uniform over the downstream stations.
    """
    station_count = len(line.stations)
    validate_size(len(counts), station_count)
    frames.require_columns(counts, "station", "start", "end", "boardings")
    if both_directions is None:
        both_directions = is_bidirectional(counts, line)
    if not both_directions:
        counts = drop_impossible_boardings(counts, line)
    bins = parse_counts(counts, line, shares, ("boardings",))
    station, boardings = bins["station"].to_numpy(), bins["boardings"].to_numpy()
    weights = compute_prior(line, decay_per_km, both_directions)[station]
    destination_assumption = "uniformly at the downstream stations"
    if both_directions:
        midpoints_min = ((bins["start"] + bins["end"]) / 2).round().to_numpy()
        times_min, time_index = np.unique(midpoints_min, return_inverse=True)
        entry_counts = np.zeros((len(times_min), station_count))
        np.add.at(entry_counts, (time_index, station), boardings)
        attraction = np.zeros_like(entry_counts)
        destination_assumption = "in proportion to each station's entries"
        if np.ptp(times_min) >= 2 * _MIN_STAY_MIN:
            attraction = (np.abs(times_min - times_min[:, None]) >= _MIN_STAY_MIN) @ entry_counts
            destination_assumption = (
                "in proportion to each station's entries at least four hours earlier or later"
            )
        # The daily totals are a fallback for zero attraction
        weights *= (attraction + 1e-9 * entry_counts.sum(axis=0) + 1e-18)[time_index]
    trips = weights * (boardings / np.maximum(weights.sum(axis=1), 1e-300))[:, None]
    return create_demand(bins, np.where(trips > 1e-9, trips, 0), line), destination_assumption
