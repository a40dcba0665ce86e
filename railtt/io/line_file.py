"""Read the station table, and select the section of the line that a scenario covers."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from railtt import frames, limits
from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.names import NameIndex, fold_name, normalize_cell
from railtt.io.scenario_keys import LineKeys
from railtt.io.tables import read_table
from railtt.line import Line
from railtt.timetable import Timetable

_TIME_COLUMNS = ("run_min", "stop_to_stop_min")
_SMALL_COLUMNS = ("km", "segment_km", *_TIME_COLUMNS, "lat", "lon")
COLUMNS = ("station", *_SMALL_COLUMNS, "segment_m", "code", "stop_id")


def read_stations(path: Path, keys: LineKeys, dwell_min: float) -> pd.DataFrame:
    """Return the stations in running order, with ``km`` and ``run_min`` if they are given.

    The column ``spelling`` contains the names before ``[line.names]`` is applied.
    """
    table = read_table(
        path, COLUMNS, headers=keys.columns, sheet=keys.sheet, encoding=keys.encoding
    )
    with files.prefix_errors(path):
        stations = _parse_station_table(table, keys)
        lengths_km = _compute_lengths_km(stations, keys)
        run_times_min = _compute_run_times_min(stations, keys, dwell_min)
    start_km = stations["km"].iloc[0] if "km" in stations and not keys.reverse else 0
    row_slice = slice(None, None, -1 if keys.reverse else 1)
    stations = stations.iloc[row_slice].copy()
    if lengths_km is not None:
        stations["km"] = np.cumsum([start_km, *lengths_km[row_slice]]).round(9)
    if run_times_min is not None:
        stations["run_min"] = [np.nan, *run_times_min[row_slice]]
    return stations


def _parse_station_table(table: pd.DataFrame, keys: LineKeys) -> pd.DataFrame:
    frames.require_columns(table, "station")
    if not 2 <= len(table) <= limits.MAX_STATIONS:
        raise InputError(f"a line must have 2 to {limits.MAX_STATIONS} stations; got {len(table)}")
    time_column = next((column for column in _TIME_COLUMNS if column in table), "station")
    if normalize_cell(table[time_column].iloc[0]) in cells.DASHES:
        table.loc[table.index[0], time_column] = None
    stations = cells.parse_number_columns(
        table, large_columns=["segment_m"], small_columns=_SMALL_COLUMNS, decimal=keys.decimal
    )
    spellings = cells.require_column(table, "station", normalize_cell)
    cells.reject_error_values("station", spellings)
    stations = stations.assign(spelling=spellings, station=rename_stations(spellings, keys))
    reject_duplicates(stations, "station")
    is_total = spellings.map(fold_name).isin(["total", "totals", "grand total", "sum"]).to_numpy()
    frames.reject_rows(stations, is_total, "station", "is the label of a total; delete that row")
    for column, max_degrees in (("lat", 90), ("lon", 180)):
        if column in stations:
            is_invalid = (stations[column].abs() > max_degrees).to_numpy()
            frames.reject_rows(
                stations, is_invalid, column, f"is not within ±{max_degrees} degrees"
            )
    if "lat" in stations and "lon" in stations and stations[["lat", "lon"]].isna().any(axis=None):
        return stations.drop(columns=["lat", "lon"])  # only GTFS export requires them
    return stations


def reject_duplicates(table: pd.DataFrame, column: str) -> None:
    """Reject empty and duplicate values in a key column."""
    is_duplicate = cells.require_column(table, column).duplicated().to_numpy()
    frames.reject_rows(table, is_duplicate, column, "is duplicated")


def rename_stations(spellings: Iterable[str], keys: LineKeys) -> list[str]:
    """Apply ``[line.names]`` to ``spellings``."""
    name_by_spelling = {
        fold_name(spelling): normalize_cell(name) for spelling, name in keys.names.items()
    }
    return [name_by_spelling.get(fold_name(spelling), spelling) for spelling in spellings]


def _parse_segment_column(stations: pd.DataFrame, column: str) -> Floats:
    """Return one positive value per segment, from the row of the segment's end station."""
    first_row = stations.iloc[:1]
    # A value in the first row implies that rows refer to the next station: an off-by-one error
    message = "must be empty at the first station: it is measured from the previous station"
    frames.reject_rows(first_row, first_row[column].fillna(0).to_numpy() != 0, column, message)
    values = frames.parse_amounts(stations.iloc[1:], column)
    frames.reject_rows(stations.iloc[1:], values == 0, column, "must be above zero")
    return values


def expand_segment_values(values: tuple[float, ...], key: str, stations: pd.DataFrame) -> Floats:
    """Broadcast the ``values`` of ``key`` to shape ``(segments,)``."""
    if len(values) not in (1, len(stations) - 1):
        raise InputError(f"{key} has {len(values)} values, for {len(stations) - 1} segments")
    return np.broadcast_to(values, len(stations) - 1)


def _compute_lengths_km(stations: pd.DataFrame, keys: LineKeys) -> Floats | None:
    if keys.segment_km:
        return expand_segment_values(keys.segment_km, "[line] segment_km", stations)
    if "km" in stations:
        lengths_km = np.diff(cells.require_column(stations, "km"))
        if (lengths_km < 0).all():  # descending kilometre positions
            lengths_km = -lengths_km
        frames.reject_rows(stations.iloc[1:], lengths_km <= 0, "km", "must increase along the line")
        return lengths_km
    if "segment_km" in stations:
        return _parse_segment_column(stations, "segment_km")
    return _parse_segment_column(stations, "segment_m") / 1000 if "segment_m" in stations else None


def _compute_run_times_min(
    stations: pd.DataFrame, keys: LineKeys, dwell_min: float
) -> Floats | None:
    if keys.stop_to_stop:
        stop_to_stop_min = expand_segment_values(keys.stop_to_stop, "[line] stop_to_stop", stations)
    elif "run_min" in stations:
        return _parse_segment_column(stations, "run_min")
    elif "stop_to_stop_min" in stations:
        stop_to_stop_min = _parse_segment_column(stations, "stop_to_stop_min")
    else:
        return None
    message = f"must have a stop-to-stop time above the dwell of {dwell_min:g} minutes"
    frames.reject_rows(stations.iloc[1:], stop_to_stop_min <= dwell_min, "station", message)
    return (stop_to_stop_min - dwell_min).round(9)


def build_line(stations: pd.DataFrame) -> Line:
    for column, key in (("km", "segment_km"), ("run_min", "stop_to_stop")):
        if column not in stations:
            raise InputError(
                f"no column {column!r}; add it, map it in [line.columns], or set [line] {key}"
            )
    return Line(
        stations=tuple(stations["station"]),
        km=tuple(stations["km"]),
        run_min=tuple(stations["run_min"].iloc[1:]),
        **{column: tuple(stations[column]) for column in ("lat", "lon") if column in stations},
    )


def build_station_index(stations: pd.DataFrame, keys: LineKeys) -> NameIndex:
    """Index the stations by name, code, stop id and the spellings in ``[line.names]``."""
    aliases: dict[str, str] = {}
    for column in ("parent", "stop_id", "code", "parent_name", "spelling"):
        if column in stations:
            rows = stations.dropna(subset=column)
            spellings = rows[column].map(normalize_cell)
            if column == "code":
                frames.reject_rows(rows, spellings.duplicated().to_numpy(), column, "is duplicated")
            is_unique = ~spellings.duplicated(keep=False)
            aliases |= dict(zip(spellings[is_unique], rows["station"][is_unique], strict=True))
    name_index = NameIndex(stations["station"], aliases)
    name_by_spelling = {
        spelling: name_index.require_name(name, "[line.names]", "a station of the line")
        for spelling, name in keys.names.items()
    }
    return NameIndex(stations["station"], name_by_spelling | aliases)


def reverse_stations(stations: pd.DataFrame) -> pd.DataFrame:
    """Return the station table of the return direction, with equal lengths and running times."""
    stations = stations.iloc[::-1].drop(columns="platform", errors="ignore")
    km = (stations["km"].iloc[0] - stations["km"]).round(9)
    return stations.assign(km=km, run_min=stations["run_min"].shift())


def get_stop_ids(stations: pd.DataFrame) -> dict[str, str] | None:
    """Map each station to its platform in the feed, or else to its ``stop_id`` in the table."""
    stop_ids = stations.get("platform", stations.get("stop_id"))
    if stop_ids is None or stop_ids.isna().any():
        return None
    return dict(zip(stations["station"], map(normalize_cell, stop_ids), strict=True))


def find_section(stations: pd.DataFrame, keys: LineKeys) -> slice:
    """Return the station indices from ``keys.first`` to ``keys.last``; by default, all."""
    station_names, name_index = list(stations["station"]), build_station_index(stations, keys)
    first_index = (
        station_names.index(name_index.require_name(keys.first, "first =")) if keys.first else 0
    )
    last_index = (
        station_names.index(name_index.require_name(keys.last, "last ="))
        if keys.last
        else len(station_names) - 1
    )
    if first_index >= last_index:
        raise InputError(
            f"last = {station_names[last_index]!r} must follow "
            f"first = {station_names[first_index]!r} in this direction"
        )
    return slice(first_index, last_index + 1)


def slice_timetable(timetable: Timetable, section: slice) -> Timetable:
    """Restrict ``timetable`` to ``section``, and to the trains with at least two stops in it."""
    is_included = timetable.stops[:, section].sum(axis=1) > 1
    if not is_included.any():
        raise InputError("no train stops at two stations between first and last")
    return timetable.part(is_included, section)
