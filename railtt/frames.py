"""Validation and parsing of DataFrame columns. Errors identify a row by its index label."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from railtt import limits
from railtt.clock import Floats, parse_minutes
from railtt.errors import InputError, suggest_name


def validate_shape(row_count: int, column_count: int) -> None:
    """Reject a table that exceeds the limit on rows, columns or cells."""
    cell_count = row_count * column_count
    for count, max_count, unit in (
        (row_count, limits.MAX_ROWS, "rows"),
        (column_count, limits.MAX_COLUMNS, "columns"),
        (cell_count, limits.MAX_CELLS, f"cells ({row_count:,} rows of {column_count:,})"),
    ):
        if count > max_count:
            raise InputError(f"has {count:,} {unit}; the limit is {max_count:,}")


def require_columns(frame: pd.DataFrame, *names: str) -> None:
    """Require exactly one column for each of ``names``."""
    column_names = [str(column) for column in frame.columns]
    for name in names:
        if name not in column_names:
            raise InputError(f"no column {name!r}; the columns are {', '.join(column_names)}")
        if column_names.count(name) > 1:
            raise InputError(f"column {name!r} must be unique; it is duplicated")


def reject_rows(frame: pd.DataFrame, is_invalid: ArrayLike, column: str, reason: str) -> None:
    """Raise :class:`InputError` for the first row in the mask ``is_invalid``, if any."""
    if np.any(is_invalid):
        row_index = int(np.argmax(is_invalid))
        value = frame[column].iloc[row_index]
        value_text = f"{value:.15g}" if isinstance(value, float) else str(value)
        description = "is empty" if pd.isna(value) or value == "" else f"{value_text!r} {reason}"
        raise InputError(f"row {frame.index[row_index]}: {column} {description}")


def parse_amounts(frame: pd.DataFrame, column: str) -> Floats:
    """Parse a column of finite, non-negative numbers."""
    values = pd.to_numeric(frame[column], errors="coerce").to_numpy(float, na_value=np.nan)
    reject_rows(frame, ~np.isfinite(values), column, "is not a number")
    reject_rows(frame, values < 0, column, "is negative")
    return values


def parse_times_min(frame: pd.DataFrame, column: str) -> Floats:
    """Parse a column of clock times or minutes after midnight."""
    codes, unique_times = pd.factorize(frame[column])
    reject_rows(frame, codes < 0, column, "is empty")
    if (
        unique_times.dtype.kind == "f"
        and ((unique_times >= 0) & (unique_times <= limits.MAX_TIME_MIN)).all()
    ):
        return unique_times.to_numpy(float)[codes]  # fast path: gate records have many unique times
    unique_times_min = np.empty(len(unique_times))
    for code, time in enumerate(unique_times):
        try:
            unique_times_min[code] = parse_minutes(time)
        except InputError as error:
            row_label = frame.index[int(np.argmax(codes == code))]
            raise InputError(f"row {row_label}: {column} {error}") from None
    return unique_times_min[codes]


def parse_intervals_min(frame: pd.DataFrame) -> tuple[Floats, Floats]:
    """Parse the columns ``start`` and ``end`` as non-empty intervals."""
    start_min, end_min = parse_times_min(frame, "start"), parse_times_min(frame, "end")
    reject_rows(frame, end_min <= start_min, "end", "is not after the start of its interval")
    return start_min, end_min


def parse_station_indices(
    frame: pd.DataFrame, column: str, stations: Sequence[str]
) -> NDArray[np.intp]:
    """Convert a column of station names to indices into ``stations``."""
    if not all(isinstance(name, str) for name in stations):
        raise InputError(
            f"stations must be names, such as Line.stations; got {type(stations).__name__}"
        )
    codes, unique_names = pd.factorize(frame[column], use_na_sentinel=False)
    station_indices = pd.Index(list(stations)).get_indexer(pd.Index(list(map(str, unique_names))))[
        codes
    ]
    is_unknown = station_indices < 0
    if is_unknown.any():
        suggestion = suggest_name(str(frame[column][is_unknown].iloc[0]), stations)
        reject_rows(frame, is_unknown, column, f"is not a station of the line{suggestion}")
    return station_indices
