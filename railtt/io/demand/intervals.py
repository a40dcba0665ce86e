"""Parse each row's time interval, in minutes after the service day's midnight.

An invalid time raises ``InputError`` if ``strict`` is true, and is NaN otherwise.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from railtt import frames
from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import cells, times
from railtt.io.cells import DAY_MIN, Mask
from railtt.io.demand import keywords
from railtt.io.demand.columns import START_COLUMNS
from railtt.io.demand.context import ParseContext
from railtt.io.names import format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys
from railtt.io.sheets import UNSUPPORTED_LAYOUT_HINT

_DEFAULT_DAY_START_MIN = 3 * 60


class Intervals(NamedTuple):
    """The intervals of a table's rows. Arrays have shape ``(rows,)``."""

    start_min: Floats
    end_min: Floats
    is_after_midnight: Mask  # the row ends by day_starts, and 24 hours were added to it
    dates: pd.Series | None  # dates within the time cells, named after their column
    columns: list[str]  # the columns that were parsed


def parse_intervals(table: pd.DataFrame, context: ParseContext, *, strict: bool) -> Intervals:
    keys = context.keys
    candidate_columns = [column for column in START_COLUMNS if column in table]
    if not candidate_columns:
        raise InputError(
            f"no time column; the columns are {format_names(table.columns, 20)}. "
            "Map start and end, or interval, hour or time, in [demand.columns]; or if all rows "
            'cover one period, set it, as periods = { all = "07:00 - 09:00" }'
            + UNSUPPORTED_LAYOUT_HINT
        )
    column, *other_columns = sorted(candidate_columns, key=lambda name: name not in keys.columns)
    columns = [column]
    frames.reject_rows(table, table[column].isna().to_numpy() & strict, column, "")
    if column in ("interval", "hour"):
        dates, start, end = _parse_interval_column(table, column, keys, strict)
        if column == "hour" and "minute" in table:
            columns.append("minute")
            start, end = _add_minutes(table, start, keys, strict)
        end = _extend_inclusive_ends(start, end)
    else:
        dates, start = times.parse_instants(table, column, keys.time_unit, strict=strict)
        # In records, end is the end of the trip, and not of an arrival interval
        if keys.form != "records" and "end" in table and (column == "start" or not keys.interval):
            columns.append("end")
            end = _extend_inclusive_ends(start, _parse_ends(table, column, start, keys, strict))
        else:
            end = start + _infer_duration_min(table, start, keys)
    has_periods = bool(keys.periods) and column == "interval"
    start, end, is_after_midnight = _shift_to_service_day(start, end, context, has_periods)
    end = np.where(np.isnan(start), np.nan, end)
    cause = (
        "is not after the start of its interval" if "end" in columns else "ends before it starts"
    )
    end = _mask_invalid(table, columns[-1], end, end <= start, cause, strict)
    end = _mask_invalid(table, columns[-1], end, end > 2 * DAY_MIN, "ends after 48:00", strict)
    for other_column in other_columns:
        if dates.isna().all():
            dates = cells.convert_cells(
                table, other_column, lambda cell: cells.parse_timestamp(cell)[0], False
            )
            dates.name = other_column
    return Intervals(start, end, is_after_midnight, dates if dates.notna().any() else None, columns)


def _mask_invalid(
    table: pd.DataFrame, column: str, values: Floats, is_invalid: Mask, cause: str, strict: bool
) -> Floats:
    frames.reject_rows(table, is_invalid & strict, column, cause)
    return np.where(is_invalid, np.nan, values)


def require_timed_at(headers: Sequence[str], keys: DemandKeys) -> None:
    """Require ``keys.timed_at`` if all the time ``headers`` match an exit keyword."""
    is_unset = keys.form != "counts" and "timed_at" not in keys.model_fields_set
    if is_unset and all(map(keywords.is_exit_time_header, headers)):
        raise InputError(
            f"the header {headers[0]!r} suggests times of exit. If they are times at the "
            'destination, set timed_at = "exit" in [demand]; if at the origin, timed_at = "entry"'
        )


def _extend_inclusive_ends(start: Floats, end: Floats) -> Floats:
    """Extend ends such as 07:59 to 08:00, if all intervals start on multiples of 5 minutes."""
    if (start % 5 > 0).any():
        return end
    return np.where(end % 5 >= 4, np.ceil(end / 5) * 5, end)


def count_subintervals(minutes: Floats) -> int:
    """Return n if over 80% of ``minutes`` are 0- or 1-based indices of n subintervals, else 0."""
    shares = pd.Series(minutes).value_counts(normalize=True)
    frequent_values = shares.index[shares >= shares.max() / 5]
    sequence = list(
        takewhile(frequent_values.__contains__, range(0 if 0 in frequent_values else 1, 60))
    )
    return len(sequence) if 2 <= len(sequence) <= 12 and shares[sequence].sum() > 0.8 else 0


def _add_minutes(
    table: pd.DataFrame, hour_min: Floats, keys: DemandKeys, strict: bool
) -> tuple[Floats, Floats]:
    """Return starts and ends from the column ``minute``: minutes, or subinterval numbers."""
    minute = cells.parse_number_columns(table, small_columns=["minute"], required_rows=strict)[
        "minute"
    ].to_numpy()
    subinterval_count = count_subintervals(minute)
    if (
        subinterval_count
        and not keys.interval
        and (keys.form != "records" or len(set(hour_min)) > 2)
    ):
        raise InputError(
            f"{keys.columns.get('minute', 'minute')!r} covers only {subinterval_count} minutes "
            "of each hour. If it numbers parts of the hour, "
            f"set interval = {60 / subinterval_count:.4g} in [demand]; "
            "if the values are minutes, set interval = 1"
        )
    if subinterval_count and keys.interval and 1 < keys.interval <= 60.1 / subinterval_count:
        minute = ((minute - (0 not in minute)) * keys.interval).round(9)
    is_invalid = ~((minute >= 0) & (minute < 60)) | ((minute % 1 > 0) & (not subinterval_count))
    cause = "is not a minute from 0 to 59"
    start = _mask_invalid(table, "minute", hour_min + minute, is_invalid, cause, strict)
    step_min = np.gcd.reduce([60, *np.unique(minute[~is_invalid]).astype(int)])
    return start, start + (keys.interval or (1 if keys.form == "records" else step_min))


def _parse_ends(
    table: pd.DataFrame, start_column: str, start: Floats, keys: DemandKeys, strict: bool
) -> Floats:
    frames.reject_rows(table, table["end"].isna().to_numpy() & strict, "end", "")
    _, end = times.parse_instants(table, "end", keys.time_unit, strict=strict)
    start_has_meridiem, end_has_meridiem = (
        cells.convert_cells(table, column, times.has_meridiem).to_numpy(bool)
        for column in (start_column, "end")
    )
    # In "7:00" to "7:30 PM", the start could be 07:00 or 19:00
    is_ambiguous = ((end - start) % DAY_MIN >= DAY_MIN / 2) & (
        start_has_meridiem ^ end_has_meridiem
    )
    cause = "and its start need AM or PM on both, or on neither"
    return _mask_invalid(table, "end", end, is_ambiguous, cause, strict)


def _infer_duration_min(table: pd.DataFrame, start: Floats, keys: DemandKeys) -> float:
    """Return the duration of rows that have only a start."""
    if keys.form == "records" and {"start", "end"} <= set(table) and keys.timed_at == "exit":
        raise InputError('has each trip\'s start and end; remove timed_at = "exit" from [demand]')
    if keys.interval:
        return keys.interval
    if keys.form == "records":  # the resolution of the times: one second or one minute
        return 1 / 60 if (abs(start - start.round()) > 1e-6).any() else 1
    step_min = min(np.diff(np.unique(start[~np.isnan(start)])), default=60)
    raise InputError(
        f"no column 'end'; the columns are {format_names(table.columns, 20)}. Map it in "
        f"[demand.columns], or set the rows' minutes in [demand], as interval = {step_min:.4g}"
    )


def _shift_to_service_day(
    start: Floats, end: Floats, context: ParseContext, has_periods: bool
) -> tuple[Floats, Floats, Mask]:
    """Add 24 hours to ends past midnight, and to intervals that end by ``day_starts``."""
    day_start_min = context.keys.day_starts
    if day_start_min is None:
        day_start_min = min(_DEFAULT_DAY_START_MIN, context.service.start_min)
    # An interval such as 23:30 - 00:30 crosses midnight, as does any named period with end < start
    is_overnight = (end <= max(day_start_min, 0)) & (start - end >= DAY_MIN / 2)
    end = end + DAY_MIN * (end < start if has_periods else is_overnight | (end == 0) & (start > 0))
    # A file with a start such as 24:30 already uses service-day times
    is_after_midnight = (end <= day_start_min) & (not (start >= DAY_MIN).any())
    return start + DAY_MIN * is_after_midnight, end + DAY_MIN * is_after_midnight, is_after_midnight


def _parse_interval_column(
    table: pd.DataFrame, column: str, keys: DemandKeys, strict: bool
) -> tuple[pd.Series, Floats, Floats]:
    """Return the dates, starts and ends in the ``column`` "interval" or "hour"."""
    codes, _ = pd.factorize(table[column], use_na_sentinel=False)
    first_rows = table[~pd.Series(codes).duplicated().to_numpy()]
    parse_cell = partial(_parse_interval if column == "interval" else _parse_hour, keys=keys)
    parsed_cells = cells.convert_cells(first_rows, column, parse_cell, strict)
    interval_array = np.array(
        [interval or (None, np.nan, np.nan) for interval in parsed_cells], dtype=object
    )
    date, start, end = interval_array.reshape(-1, 3).T
    dates = pd.Series(date[codes], table.index, object, column)
    return dates, start.astype(float)[codes], end.astype(float)[codes]


def _parse_interval(cell: object, keys: DemandKeys) -> tuple[object, float, float]:
    try:
        return times.parse_interval(cell, keys.periods)
    except InputError as error:
        try:
            cells.parse_timestamp(cell)
        except InputError:
            example = f'periods = {{ "{normalize_cell(cell)}" = "07:00 - 09:00" }}'
            raise InputError(f"{error}; define a named period in [demand], as {example}") from None
        raise InputError(
            "is a single time; map the column as start, and set [demand] interval to its duration"
        ) from None


def _parse_hour(cell: object, keys: DemandKeys) -> tuple[object, float, float]:
    with suppress(ValueError):
        if (hour := float(normalize_cell(cell).replace(",", "."))).is_integer() and 0 <= hour < 100:
            return None, 60 * hour, 60 * hour + 60
    with suppress(InputError):
        date, start = cells.parse_timestamp(cell)
        return date, start, start + 60
    with suppress(InputError):
        return times.parse_interval(cell, keys.periods)
    raise InputError("is not an hour such as 7 or 07:00")
