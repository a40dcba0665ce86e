"""Parse the timestamps and intervals of demand files."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pyarrow
import pyarrow.compute

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import cells
from railtt.io.cells import DAY_MIN
from railtt.io.names import fold_name, normalize_cell
from railtt.io.sheets import TEXT_DTYPE
from railtt.limits import MAX_TIME_MIN

HOUR_SUFFIX_PATTERN = r"hrs?\b\.?|h\b|uhr\b|시간대|시|時台|時|时|点"
MERIDIEM_PATTERN = r"[ap]\.? ?m\b\.?"
_RANGE_SEPARATOR = re.compile(
    r"(?i) ?(?:[-–—~～〜_]|\bto\b|\bbis\b| [aà] |(?<=:\d\d) (?=\d\d?:)) ?"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d[ T]")
# As an endpoint of an interval, 7, 0700 and 7.00 are unambiguous times
_ENDPOINT = re.compile(
    rf"(?i)(\d\d?)(?:[:.h시時]? ?([0-5]\d)[분分]?(:\d\d)?)?"
    rf" ?(?:{HOUR_SUFFIX_PATTERN})? ?({MERIDIEM_PATTERN})?"
)
_COMMON_TIMESTAMP = (
    r"^(?:(?P<date>\d{4}[-/]\d\d?[-/]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{4})[ T])?"
    r"(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r"(?: ?(?P<meridiem>[AP]M))?$"
)
_AWARE_TIMESTAMP = re.compile(
    r"(?P<time>\d{4}-\d\d-\d\d[ T][\d:.]+) ?(?P<offset>Z|UTC|[+-]\d\d:?\d\d)"
)
_MINUTES_PER_UNIT = {"hours": 60, "minutes": 1, "seconds": 1 / 60}


def has_meridiem(cell: object) -> bool:
    """Return whether ``cell`` ends in AM or PM."""
    return bool(re.search(f"{MERIDIEM_PATTERN}$", normalize_cell(cell), re.IGNORECASE))


def localize_timestamps(frame: pd.DataFrame, column: str, timezone: ZoneInfo | None) -> pd.Series:
    """Convert the ISO timestamps of ``column`` that have a UTC offset to naive local times.

    Without a ``timezone``, +00:00 is local winter time if the only other offset is +01:00.
    """
    sample_cells = frame[column].iloc[:: len(frame) // 100 + 1]
    if not any(_AWARE_TIMESTAMP.fullmatch(str(cell)) for cell in sample_cells):
        return frame[column]
    unique_cells = frame[column].dropna().unique()
    matches = {cell: _AWARE_TIMESTAMP.fullmatch(str(cell)) for cell in unique_cells}
    utc_offsets = {match["offset"].replace(":", "") for match in matches.values() if match}
    if timezone is None and utc_offsets != {"+0000", "+0100"}:
        return frame[column]

    def localize_cell(cell: object) -> object:
        if match := matches[cell]:
            with suppress(ValueError, OverflowError):
                iso_text = match["time"] + match["offset"].replace("UTC", "Z")
                timestamp = datetime.datetime.fromisoformat(iso_text)
                return (timestamp.astimezone(timezone) if timezone else timestamp).replace(
                    tzinfo=None
                )
        return cell

    return cells.convert_cells(frame, column, localize_cell)


def parse_interval(
    cell: object, periods: Mapping[str, str] | None = None
) -> tuple[object, float, float]:
    """Return the date, or ``None``, and the start and end minutes of an interval or period name."""
    named_intervals = (
        interval for name, interval in (periods or {}).items() if fold_name(name) == fold_name(cell)
    )
    text = normalize_cell(next(named_intervals, cell)).strip("()[]")
    iso_date = _ISO_DATE.match(text)
    endpoints = _RANGE_SEPARATOR.split(_ISO_DATE.sub("", text))
    for index, endpoint in enumerate(endpoints):
        if match := _ENDPOINT.fullmatch(endpoint):
            endpoints[index] = f"{match[1]}:{match[2] or '00'}{match[3] or ''} {match[4] or ''}"
    try:
        (date, start_min), (_, end_min) = map(cells.parse_timestamp, endpoints)
    except ValueError:
        raise InputError("is not an interval such as 06:00 - 06:30") from None
    # In 7:00 - 7:30 PM, the endpoint without AM or PM gives the shortest positive duration
    meridiem_flags = list(map(has_meridiem, endpoints))
    duration_min = (end_min - start_min) % (DAY_MIN / 2) or DAY_MIN / 2
    if meridiem_flags == [False, True] and 60 <= start_min < 13 * 60:
        start_min = (end_min - duration_min) % DAY_MIN
    elif meridiem_flags == [True, False] and 60 <= end_min < 13 * 60:
        end_min = (start_min + duration_min) % DAY_MIN
    return iso_date[0][:-1] if iso_date else date, start_min, end_min


def parse_instant(cell: object, unit: str | None) -> tuple[object, float]:
    """Return the date, or ``None``, and the minutes of a time. Numbers are in ``unit``."""
    text = normalize_cell(cell)
    if not re.fullmatch(r"\d+([.,]\d+)?", text):
        return cells.parse_timestamp(cell)
    if unit is None:
        raise InputError(
            "is a bare number; write a time such as 07:05, or in [demand] set "
            'time_unit = "minutes", "seconds" or "hours" after midnight, or "hhmm"'
        )
    time_value = float(text.replace(",", "."))
    is_hhmm = unit == "hhmm"
    minutes = (
        60 * (time_value // 100) + time_value % 100
        if is_hhmm
        else time_value * _MINUTES_PER_UNIT[unit]
    )
    if minutes > MAX_TIME_MIN or (is_hhmm and time_value % 100 >= 60):
        raise InputError(f"is not a time between 00:00 and 48:00 with time_unit = {unit!r}")
    return None, minutes


def parse_instants(
    frame: pd.DataFrame, column: str, unit: str | None, *, strict: bool
) -> tuple[pd.Series, Floats]:
    """Return the dates and minutes of ``column``. Unless ``strict``, invalid cells are missing."""
    codes, unique_cells = pd.factorize(frame[column])
    dates, minutes = np.full(len(unique_cells) + 1, None), np.full(len(unique_cells) + 1, np.nan)
    if frame[column].dtype == TEXT_DTYPE and len(unique_cells):
        # Vectorised for the common formats: gate records have a distinct time for every second
        regex_groups = pyarrow.compute.extract_regex(
            pyarrow.array(unique_cells.array), _COMMON_TIMESTAMP
        )
        date, *time_fields, meridiem = (
            pd.Series(group, dtype=TEXT_DTYPE) for group in regex_groups.flatten()
        )
        hour, minute, second = (
            field.replace("", "0").astype(float).to_numpy() for field in time_fields
        )
        is_am, is_pm = (meridiem.isin([suffix]).to_numpy() for suffix in ("AM", "PM"))
        hour = np.where((is_am | is_pm) & (hour <= 12), hour % 12 + 12 * is_pm, hour)
        minutes[:-1] = np.round(3600 * hour + 60 * minute + second, 2) / 60
        dates[:-1] = cells.convert_cells(date.to_frame("date"), "date", lambda text: text or None)
    cells.reject_date_column(frame, column, unique_cells)
    # Parse each remaining distinct value at its first row
    first_codes = pd.Series(codes).drop_duplicates()
    unparsed_codes = first_codes[np.isnan(minutes[first_codes]) & (first_codes >= 0)]
    instants = cells.convert_cells(
        frame.iloc[unparsed_codes.index], column, lambda cell: parse_instant(cell, unit), strict
    )
    for code, instant in zip(unparsed_codes, instants, strict=True):
        dates[code], minutes[code] = instant or (None, np.nan)
    return pd.Series(dates[codes], frame.index, object, column), minutes[codes]
