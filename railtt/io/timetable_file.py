"""Read and write timetables as tables with one row per train and station."""

import warnings
from itertools import compress
from pathlib import Path

import numpy as np
import pandas as pd

from railtt import frames
from railtt.errors import InputError, require_type
from railtt.io import cells, files
from railtt.io.names import NameIndex, format_names
from railtt.io.tables import read_table, serialize_table
from railtt.line import Line
from railtt.speed import validate_speeds
from railtt.timetable import Timetable

_COLUMNS = ("train", "station", "arrival", "departure")
_RESTRICTION_COLUMNS = ("pickup_type", "drop_off_type")
_FLAGS = {"1": 1, "true": 1, "yes": 1, "0": 0, "false": 0, "no": 0}


def read_timetable(
    path: files.PathLike, line: Line, *, sheet: str | None = None, dwell_min: float | None = None
) -> Timetable:
    """Read a timetable from CSV, a workbook or Parquet.

    Parameters
    ----------
    path
        A table with the columns ``train``, ``station``, and ``arrival`` or ``departure`` or both.
        Optional columns are ``stops``, ``pickup_type``, ``drop_off_type`` and ``capacity``.
        A train skips the stations for which it has no row. The suffix determines the format.
        A table of both directions has ``direction``, 0 or 1, and may have ``unit``.
    line
        The line that the trains run on.
    sheet
        The workbook's sheet, if several contain a timetable.
    dwell_min
        The time from arrival to departure in a row that has only one of them. Required if no
        row has a departure, and otherwise 0 by default.

    Examples
    --------
    >>> import pathlib, railtt
    >>> rows = "train,station,departure\\nfirst,Móstoles,07:00\\nfirst,Alcorcón,07:05"
    >>> _ = pathlib.Path("trains.csv").write_text(rows)
    >>> railtt.read_timetable("trains.csv", railtt.load_scenario("c5").line).departure_min
    array([[ nan, 420.,  nan, 425.,  nan,  nan]])
    """
    require_type("line", line, Line)
    timetable = read_aliased_timetable(
        path, line, NameIndex(line.stations), sheet=sheet, dwell_min=dwell_min
    )
    for note in warn_single_stop_trains(timetable):
        warnings.warn(f"{path}: {note}", stacklevel=2)
    return timetable


def warn_single_stop_trains(timetable: Timetable) -> list[str]:
    """Return a note on any trains with one stop, which usually result from a mistyped name."""
    train_names = list(compress(timetable.trains, timetable.stops.sum(axis=1) < 2))
    note = (
        f"Trains with a single stop carry no passengers: {format_names(train_names)}. "
        "Check the names."
    )
    return [note] if train_names else []


def read_aliased_timetable(
    path: files.PathLike,
    line: Line,
    names: NameIndex,
    *,
    sheet: str | None = None,
    dwell_min: float | None = None,
    direction: int = 0,
) -> Timetable:
    """Read a timetable, and resolve its stations through ``names``.

    In a table with both directions, the trains of ``direction`` run in the order of ``line``.
    """
    optional_columns = ("time", "stops", *_RESTRICTION_COLUMNS, "capacity", "direction", "unit")
    table = read_table(path, (*_COLUMNS, *optional_columns), sheet=sheet)
    with files.prefix_errors(path):
        if table.empty:
            raise InputError("has no rows")
        frames.require_columns(table, "train", "station")
        cells.reject_error_values("train", table["train"])
        table = _complete_time_columns(table.dropna(axis="columns", how="all"))
        directions = table.get("direction", pd.Series()).map(cells.normalize_code)
        if not {"0", "1"} <= set(directions):
            return _parse_direction(table, line.stations, line.km, names, dwell_min)
        is_invalid = ~directions.isin(["0", "1"]).to_numpy()
        frames.reject_rows(table, is_invalid, "direction", "must be 0 or 1")
        timetables = []
        for direction_id, station_slice in ((direction, np.s_[:]), (1 - direction, np.s_[::-1])):
            rows = table[directions == str(direction_id)]
            timetable = _parse_direction(
                rows, line.stations[station_slice], line.km[station_slice], names, dwell_min
            )
            timetables.append(
                timetable.replace(units=_parse_units(rows)) if "unit" in rows else timetable
            )
        return Timetable.from_directions(*timetables)


def _complete_time_columns(table: pd.DataFrame) -> pd.DataFrame:
    """Return ``table`` with the columns ``arrival`` and ``departure``; one may be empty."""
    if "departure" not in table and "arrival" not in table:
        table = table.rename(columns={"time": "departure"})
    # Departures under an unknown header must not be replaced by arrival plus dwell
    if "departure" not in table:
        for column in table.columns.difference(list(_COLUMNS)):
            if table[column].astype(str).str.contains(r"\d:\d\d").any():
                raise InputError(
                    f"no column 'departure' has times, but {column!r} does; "
                    "rename it to 'departure' if it contains the departures, or else delete it"
                )
    if "arrival" not in table:
        frames.require_columns(table, "departure")
    return table.assign(**{column: None for column in _COLUMNS if column not in table})


def _parse_units(table: pd.DataFrame) -> list[str]:
    """Return the unit of each train, which any of the train's rows may specify."""
    units = cells.convert_cells(table, "unit", cells.normalize_code)
    units_by_train = units.groupby(
        cells.convert_cells(table, "train", cells.normalize_code), sort=False
    )
    first_unit = units_by_train.transform("first")
    frames.reject_rows(table, first_unit.isna().to_numpy(), "unit", "is empty")
    has_unit_mismatch = (units.notna() & (units != first_unit)).to_numpy()
    frames.reject_rows(table, has_unit_mismatch, "unit", "must be the same in all rows of a train")
    return units_by_train.first().tolist()


def _parse_direction(
    table: pd.DataFrame,
    stations: tuple[str, ...],
    km: tuple[float, ...],
    names: NameIndex,
    dwell_min: float | None,
) -> Timetable:
    rows = cells.parse_number_columns(
        table, large_columns=["capacity"], small_columns=_RESTRICTION_COLUMNS
    ).assign(
        train=cells.require_column(table, "train", cells.normalize_code),
        station=cells.parse_stations(table, "station", names),
        arrival=cells.parse_times_min(table, "arrival"),
        departure=cells.parse_times_min(table, "departure"),
    )
    if "stops" in table:
        rows["stops"] = cells.convert_cells(table, "stops", _parse_flag)
    _validate_time_order(rows, stations)
    timetable = Timetable.from_frame(rows, stations, dwell_min=dwell_min)
    validate_speeds(
        stations, km, timetable.arrival_min, timetable.departure_min, trains=timetable.trains
    )
    return timetable


def _parse_flag(cell: object) -> int:
    if (text := cells.normalize_code(cell).lower()) not in _FLAGS:
        raise InputError("must be 0 or 1")
    return _FLAGS[text]


def _validate_time_order(rows: pd.DataFrame, stations: tuple[str, ...]) -> None:
    """Reject decreasing times with their row number, which ``Timetable`` cannot report."""
    rows = rows.assign(position=frames.parse_station_indices(rows, "station", stations))
    rows = rows.drop_duplicates(["train", "position"]).sort_values("position", kind="stable")
    arrival_min = rows["arrival"].fillna(rows["departure"])
    departure_min = rows["departure"].fillna(arrival_min)
    decrease_min = (departure_min.groupby(rows["train"]).shift() - arrival_min).fillna(0)
    decrease_min = decrease_min.where(decrease_min > 0, arrival_min - departure_min).sort_index()
    invalid_row_numbers = decrease_min.index[decrease_min > 1e-6]
    if invalid_row_numbers.empty:
        return
    row_number, advice = invalid_row_numbers[0], ""
    train, station = rows.loc[row_number, ["train", "station"]]
    if decrease_min[row_number] > 12 * 60:
        advice = "; write times after midnight as 24:05"
    elif (
        len(invalid_row_numbers) > 1
        and departure_min[rows["train"] == train].is_monotonic_decreasing
    ):
        advice = "; a bidirectional table needs a direction: 0 in the line's order, 1 in reverse"
    raise InputError(
        f"row {row_number}: train {train!r} has decreasing times at {station!r}{advice}"
    )


def write_timetable(timetable: Timetable, path: files.PathLike) -> None:
    """Write a timetable as CSV, to the second. The file is replaced atomically.

    Examples
    --------
    >>> import railtt
    >>> line = railtt.load_scenario("c5").line
    >>> trains = railtt.Timetable.from_departures(line, ["07:00", "07:30"], 0.5)
    >>> railtt.write_timetable(trains, "trains.csv")
    >>> railtt.read_timetable("trains.csv", line)
    <Timetable: 2 trains, Móstoles-El Soto to Cuatro Vientos>
    """
    require_type("timetable", timetable, Timetable)
    if Path(path).suffix.lower() != ".csv":
        raise InputError(f"path must have the suffix .csv; got {str(path)!r}")
    files.write_files({Path(path): serialize_table(timetable.rounded().to_frame())})
