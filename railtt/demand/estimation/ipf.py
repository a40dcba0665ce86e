"""Iterative proportional fitting (IPF) of trips to boardings and alightings by interval."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.line import Line

_IPF_ITERATIONS = 150
# Measured marginals are inconsistent, so undamped IPF diverges. This exponent damps the factors.
_IPF_DAMPING = 0.8


def fit_trips(bins: pd.DataFrame, line: Line, in_vehicle_min: Floats, prior: Floats) -> Floats:
    """Return ``trips`` that match the boardings exactly, and the alightings approximately."""
    station, boardings, alightings = (
        bins[name].to_numpy() for name in ("station", "boardings", "alightings")
    )
    station_count = len(line.stations)
    # A bin with no linked alightings uses the daily totals as a fallback
    fallback_weights = prior[station] * np.bincount(station, alightings, station_count)
    is_unmatched = (boardings > 0) & ~fallback_weights.any(axis=1)
    if is_unmatched.any():
        station_name = line.stations[station[is_unmatched][0]]
        raise InputError(f"passengers board at {station_name!r}, but no destination has alightings")
    trips = _run_ipf(bins, _link_bins(bins, in_vehicle_min, prior), station_count)
    trips = np.where(trips.any(axis=1, keepdims=True), trips, fallback_weights)
    return trips * _divide_safely(boardings, trips.sum(axis=1))[:, None]


def _link_bins(bins: pd.DataFrame, in_vehicle_min: Floats, prior: Floats) -> pd.DataFrame:
    """Return the feasible (boarding, alighting) pairs of bins, weighted by prior and overlap."""
    station, start_min, end_min = (bins[name].to_numpy() for name in ("station", "start", "end"))
    link_frames = []
    for destination in np.unique(station):
        candidate_bins = np.flatnonzero(station == destination)
        earliest_alighting_min = start_min + in_vehicle_min[:, destination]
        latest_alighting_min = end_min + in_vehicle_min[:, destination]
        # Each source bin links to a contiguous range of candidates
        first_candidate_index = np.searchsorted(
            end_min[candidate_bins], earliest_alighting_min, side="right"
        )
        link_counts = (
            np.searchsorted(start_min[candidate_bins], latest_alighting_min) - first_candidate_index
        )
        source = np.repeat(np.arange(len(bins)), link_counts)
        offset = np.arange(len(source)) - (link_counts.cumsum() - link_counts)[source]
        target = candidate_bins[first_candidate_index[source] + offset]
        overlap_min = np.minimum(latest_alighting_min[source], end_min[target])
        overlap_min -= np.maximum(earliest_alighting_min[source], start_min[target])
        weight = prior[station[source], destination] * overlap_min / (end_min - start_min)[target]
        link_frames.append(pd.DataFrame({"source": source, "target": target, "weight": weight}))
    return pd.concat([frame[frame["weight"] > 0] for frame in link_frames])


def _run_ipf(bins: pd.DataFrame, links: pd.DataFrame, station_count: int) -> Floats:
    """Scale the link flows alternately to the boardings and alightings, and return ``trips``."""
    source, target, weight = (links[name].to_numpy() for name in ("source", "target", "weight"))
    station, boardings = bins["station"].to_numpy(), bins["boardings"].to_numpy()
    alightings = bins["alightings"].to_numpy() * boardings.sum() / bins["alightings"].sum()
    station_totals = np.bincount(station, alightings)
    weight = weight * alightings[target]
    bin_factor, station_factor = np.ones(len(bins)), np.ones(len(station_totals))
    for _ in range(_IPF_ITERATIONS):
        flow = weight * (bin_factor * station_factor[station])[target]
        flow *= _divide_safely(boardings, np.bincount(source, flow, len(bins)))[source]
        inflow = np.bincount(target, flow, len(bins))
        station_update = _divide_safely(station_totals, np.bincount(station, inflow))
        # Clipping prevents overflow if the counts are inconsistent
        station_factor = np.clip(station_factor * station_update, 1e-9, 1e9)
        bin_update = _divide_safely(alightings, inflow * station_update[station])
        bin_factor = (bin_factor * bin_update) ** _IPF_DAMPING
    trips = np.zeros((len(bins), station_count))
    np.add.at(trips, (source, station[target]), flow)
    return trips


def _divide_safely(numerator: NDArray[Any], denominator: NDArray[Any]) -> Floats:
    """Divide element-wise, with the result 1 where ``denominator`` is zero."""
    return np.divide(
        numerator, denominator, out=np.ones(len(numerator)), where=denominator > 1e-200
    )
