"""Validated station counts, the prior OD matrix, and the conversion of trips to demand."""

from collections.abc import Mapping
from numbers import Real

import numpy as np
import pandas as pd

from railtt import frames
from railtt.clock import Floats
from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError, suggest_name
from railtt.limits import MAX_ROWS
from railtt.line import Line

_COUNT_COLUMNS = ("boardings", "alightings")


def parse_counts(
    counts: pd.DataFrame, line: Line, shares: Mapping[str, float] | None, columns: tuple[str, ...]
) -> pd.DataFrame:
    """Parse the stations and intervals, and the count ``columns`` multiplied by ``shares``."""
    station_shares = np.ones(len(line.stations))
    for name, share in (shares or {}).items():
        if name not in line.stations:
            suggestion = suggest_name(str(name), line.stations)
            raise InputError(f"shares: {name!r} is not a station of the line{suggestion}")
        if isinstance(share, bool) or not isinstance(share, Real) or not 0 <= float(share) <= 1:
            raise InputError(f"shares: {name!r} must be a number from 0 to 1; got {share!r}")
        station_shares[line.stations.index(name)] = share
    frames.require_columns(counts, "station", "start", "end", *columns)
    station = frames.parse_station_indices(counts, "station", line.stations)
    start_min, end_min = frames.parse_intervals_min(counts)
    scaled_counts = {
        name: station_shares[station] * frames.parse_amounts(counts, name) for name in columns
    }
    return pd.DataFrame({"station": station, "start": start_min, "end": end_min, **scaled_counts})


def aggregate_counts(
    counts: pd.DataFrame, line: Line, shares: Mapping[str, float] | None
) -> pd.DataFrame:
    """Return ``bins``, sorted by station and time."""
    bins = (
        parse_counts(counts, line, shares, _COUNT_COLUMNS)
        .reset_index(names="row")
        .groupby(["station", "start", "end"], as_index=False)
        .agg({"row": "first"} | dict.fromkeys(_COUNT_COLUMNS, "sum"))
    )
    has_overlap = bins["start"] < bins.groupby("station")["end"].shift() - 1e-9
    is_invalid = np.isin(np.arange(len(counts)), bins.loc[has_overlap, "row"])
    frames.reject_rows(counts, is_invalid, "start", "falls within another interval of its station")
    validate_size(len(bins), len(line.stations))
    for name in _COUNT_COLUMNS:
        if not bins[name].any():
            raise InputError(f"counts must have both boardings and alightings; got 0 {name}")
    return bins


def validate_size(bin_count: int, station_count: int) -> None:
    """Reject counts whose estimate could have more than ``MAX_ROWS`` rows."""
    if bin_count * station_count > MAX_ROWS:
        raise InputError(
            f"{bin_count:,} counts on {station_count} stations exceed the limit of {MAX_ROWS:,} "
            "demand rows; aggregate them over longer intervals"
        )


def compute_prior(line: Line, decay_per_km: float, both_directions: bool) -> Floats:
    """Return the distance-decay weights, shape ``(origins, destinations)``."""
    km = np.array(line.km)
    prior = np.exp(-decay_per_km * np.abs(km - km[:, None])) * (1 - np.eye(len(km)))
    return prior if both_directions else np.triu(prior)


def create_demand(bins: pd.DataFrame, trips: Floats, line: Line) -> ObservedDemand:
    """Return the non-zero ``trips`` as demand, in the intervals of their boardings."""
    bin_index, destination = np.nonzero(trips)
    station_names = np.array(line.stations, dtype=object)
    rows = bins.loc[bin_index, ["start", "end"]].assign(
        origin=station_names[bins.loc[bin_index, "station"]],
        destination=station_names[destination],
        passengers=trips[bin_index, destination],
    )
    return ObservedDemand(rows, line.stations, source="estimated")
