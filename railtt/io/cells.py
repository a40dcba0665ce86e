"""Parse table cells as numbers, times, dates and stations, and reject ambiguous values."""

import datetime
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from dateutil import parser
from numpy.typing import NDArray

from railtt import frames
from railtt.clock import parse_minutes
from railtt.errors import InputError
from railtt.io.names import NameIndex, fold_name, normalize_cell

Mask = NDArray[np.bool_]

DAY_MIN = 24 * 60
DASHES = ("-", "–", "—")  # placeholders for an empty cell
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
MONTH_PATTERN = "(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
UNCALCULATED = "#UNCALCULATED!"  # placeholder for a workbook formula without a stored result
ERROR_VALUE = re.compile(r"#(?:N/A|[A-Z/0_]+[!?])(?: \(cell \w+\))?|#\w+ \(cell \w+\)")
_UTC_MESSAGE = (
    "is in UTC; give the local time. For ISO timestamps of demand, you can instead name the "
    'line\'s time zone in [demand], such as timezone = "Europe/London"'
)
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)

_GROUPED_NUMBER = r"[+-]?[1-9]\d{{0,2}}(?:[{1}]\d{{2,3}})*[{1}]\d{{3}}(?:[{0}]\d*)?"
_PLAIN_NUMBER = r"[+-]?(?:\d+[{0}]?\d*|[{0}]\d+)(?:[eE][+-]?\d+)?"
_NUMBER_BY_MARK = {
    mark: re.compile(f"{_PLAIN_NUMBER}|{_GROUPED_NUMBER}".format(mark, thousands_separators))
    for mark, thousands_separators in ((".", ", '’"), (",", ". '’"))
}
_WEEKDAY_PREFIX = re.compile(r"(?i)^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? (?=.*\d)")
_DATE = re.compile(
    r"(\d{4}([-/.])\d\d?\2\d\d?"  # 2025-08-04
    r"|(?!00)\d\d?([-/. ])(?!00)(\d\d?|[A-Za-z]{3,9})\3\d{2,4}"  # 4/8/25, 4 Aug 2025
    rf"|(?i:{MONTH_PATTERN})\.? \d\d?,? \d{{4}}"  # Aug 4, 2025
    r"|20\d\d[01]\d[0-3]\d)(,?[ T].*)?"  # 20250804
)
_YEAR_MONTH = re.compile(
    rf"((?:19|20)\d\d) ?(0[1-9]|1[0-2])|(0?[1-9]|1[0-2]|{MONTH_PATTERN}) (20\d\d)"
)
_TIME = re.compile(
    r"(?:(?P<date>.*\d)(?:,? |T))??(?P<hour>\d{1,2})"
    r"(?:[:h](?P<minutes>\d\d(?::\d\d(?:[.,]\d+)?)?))? ?(?:(?P<meridiem>[ap])\.? ?m\.?|h)?"
    r"(?P<zone>Z| ?UTC| ?[+-]\d\d:?\d\d)?",
    re.IGNORECASE,
)


def convert_cells(
    frame: pd.DataFrame, column: str, parse: Callable[[Any], Any], required_rows: Mask | bool = True
) -> pd.Series:
    """Apply ``parse`` once per distinct cell of ``column``. Empty cells become ``None``.

    An ``InputError`` is re-raised with its row number if the row is in ``required_rows``.
    In any other row the invalid cell becomes ``None``.
    """
    codes, unique_cells = pd.factorize(frame[column])
    values = np.full(len(unique_cells) + 1, None, dtype=object)
    errors = {}
    for code, cell in enumerate(unique_cells.tolist()):
        try:
            values[code] = parse(cell)
        except InputError as error:
            errors[code] = f"{column} {normalize_cell(cell)!r} {error}"
    if (is_invalid := np.isin(codes, list(errors)) & required_rows).any():
        index = int(is_invalid.argmax())
        raise InputError(f"row {frame.index[index]}: {errors[codes[index]]}")
    return pd.Series(values[codes], index=frame.index, dtype=object)


def convert_to_objects(frame: pd.DataFrame) -> pd.DataFrame:
    """Return ``frame`` with object columns, in which equal cells share one Python object."""
    columns = {name: convert_cells(frame, name, lambda cell: cell) for name in frame.columns}
    return frame.assign(**columns)


def require_column(
    frame: pd.DataFrame, column: str, parse: Callable[[Any], Any] | None = None
) -> pd.Series:
    """Return ``column``, converted by ``parse`` if given, and reject empty cells."""
    values = frame[column] if parse is None else convert_cells(frame, column, parse)
    frames.reject_rows(frame, frame[column].isna().to_numpy(), column, "")
    return values


def normalize_code(cell: object) -> str:
    """Return an identifier as text. 202704.0, 202,704 and 2.02704E+05 all become "202704"."""
    text = normalize_cell(cell)
    if re.fullmatch(r"\d([.,]\d+)?[eE]\+\d\d", text):
        return normalize_cell(float(text.replace(",", ".")))
    integer_match = re.fullmatch(r"(\d{1,3}(?:[,. '’]\d{3})+|\d+)(?:[.,]00?)?", text)
    return (
        unicodedata.normalize("NFKC", re.sub(r"\D", "", integer_match[1]))
        if integer_match
        else text
    )


def is_number(cell: object) -> bool:
    return bool(_parse_number_candidates(normalize_cell(cell)))


def is_count_cell(cell: object) -> bool:
    """Return whether ``cell`` is a number, empty, a dash or a spreadsheet error value."""
    text = normalize_cell(cell)
    return text in ("", *DASHES) or is_number(text) or bool(ERROR_VALUE.fullmatch(text))


def is_ambiguous_number(cell: object) -> bool:
    """Return whether the value of ``cell`` depends on the decimal mark."""
    return len(set(_parse_number_candidates(normalize_cell(cell)).values())) > 1


def reject_error_values(name: str, values: Iterable[object]) -> None:
    """Reject spreadsheet error values among the ``values`` of the row or column ``name``."""
    for value in values:
        if isinstance(value, str) and ERROR_VALUE.fullmatch(value):
            raise InputError(f"{name} contains {value!r}; correct it and recalculate the workbook")


def _parse_number_candidates(text: str) -> dict[str, float]:
    """Return the value of ``text`` for each decimal mark under which it is a valid number."""
    if text.isascii() and text.isdigit():
        return dict.fromkeys(_NUMBER_BY_MARK, float(text))
    text = unicodedata.normalize("NFKC", text).replace("−", "-")
    return {
        mark: float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER_BY_MARK.items()
        if pattern.fullmatch(text)
    }


def parse_number_columns(
    frame: pd.DataFrame,
    *,
    large_columns: Sequence[str] = (),
    small_columns: Sequence[str] = (),
    decimal: str | None = None,
    required_rows: Mask | bool = True,
) -> pd.DataFrame:
    """Return ``frame`` with the listed columns, where present, converted to floats.

    The decimal mark of ``1.234`` or ``1,234`` is ``decimal``, or else that of the unambiguous
    numbers. Without either, the mark is decimal in ``small_columns``, whose values are far below
    1,000, and a point is decimal in a comma-separated file.
    """
    columns = [column for column in (*large_columns, *small_columns) if column in frame]
    cell_texts = {
        cell for column in columns for cell in frame[column].unique() if isinstance(cell, str)
    }
    values_by_text = {text: _parse_number_candidates(text) for text in cell_texts}
    observed_marks = {next(iter(values)) for values in values_by_text.values() if len(values) == 1}
    is_csv = frame.attrs.get("delimiter") == ","

    def parse_number(cell: Any, is_small: bool) -> float:
        if isinstance(cell, str):
            values = {
                mark: value
                for mark, value in values_by_text[cell].items()
                if decimal in (None, mark)
            }
            if values:
                return _select_number(cell, values, observed_marks, is_small, is_csv)
            if cell.startswith(UNCALCULATED):
                raise InputError("has no stored result; recalculate and save the workbook")
        elif hasattr(cell, "__float__") and not isinstance(cell, bool):
            return float(cell)
        raise InputError("is not a number" + (f" with decimal = {decimal!r}" if decimal else ""))

    parsed_frame = frame.copy(deep=False)
    for column in columns:
        parse = partial(parse_number, is_small=column in small_columns)
        parsed_frame[column] = convert_cells(frame, column, parse, required_rows).astype(float)
    return parsed_frame


def _select_number(
    text: str,
    values_by_mark: dict[str, float],
    observed_marks: set[str],
    is_small: bool,
    is_csv: bool,
) -> float:
    """Select the value of ``text`` from ``values_by_mark``, keyed by decimal mark."""
    min_value, max_value = min(values_by_mark.values()), max(values_by_mark.values())
    decimal_mark = "." if "." in text else ","
    if min_value == max_value:
        return min_value
    if observed_marks <= {decimal_mark} and (
        observed_marks or is_small or (is_csv and decimal_mark == ".")
    ):
        return values_by_mark[decimal_mark]
    if len(observed_marks) == 1 and not is_small:
        return values_by_mark[next(iter(observed_marks))]
    raise InputError(
        f"is ambiguous: {min_value:g} or {max_value:g}; "
        "save the file without thousands separators. "
        'The files of [line] and [demand] can instead take decimal = "." or ","'
    )


def parse_counts(
    frame: pd.DataFrame, decimal: str | None, required_rows: Mask | bool
) -> pd.DataFrame:
    """Parse every column as non-negative floats. Invalid cells in optional rows become NaN."""
    count_frame = parse_number_columns(
        frame, large_columns=list(frame.columns), decimal=decimal, required_rows=required_rows
    )
    if np.any(required_rows):
        for column in count_frame:
            frames.parse_amounts(
                count_frame[np.broadcast_to(required_rows, len(frame))], str(column)
            )
    return count_frame.where(np.isfinite(count_frame) & (count_frame >= 0))


def parse_timestamp(cell: object) -> tuple[object, float]:
    """Split ``cell`` into an unparsed date, or ``None``, and minutes after midnight."""
    if isinstance(cell, datetime.date):
        timestamp = pd.Timestamp(cell)
        if not timestamp.utcoffset() and timestamp.tzname() in ("UTC", "UTC+00:00"):
            raise InputError(_UTC_MESSAGE)
        minutes = parse_minutes(timestamp.time())
        if timestamp.year > 1904:
            return timestamp.date(), minutes
        # A spreadsheet stores 25:10 as 01:10 on day 1 of its 1900 or 1904 date system
        return None, minutes + DAY_MIN * (str(timestamp.date()) in ("1900-01-01", "1904-01-02"))
    is_time = isinstance(cell, datetime.time | datetime.timedelta)
    date, time = (None, cell) if is_time else _split_timestamp(normalize_cell(cell))
    try:
        # Spreadsheet times are fractions of a day, with rounding errors below 0.01 s
        return date, round(parse_minutes(time) * 60, 2) / 60
    except InputError:
        raise InputError("is not a time between 00:00 and 48:00") from None


def _split_timestamp(text: str) -> tuple[str | None, str]:
    """Split ``text`` into its date, or ``None``, and its time on the 24-hour clock."""
    match = _TIME.fullmatch(text.strip("()"))
    has_time = match and (match["minutes"] or match["meridiem"])
    if not has_time and is_number(text):
        raise InputError("is a bare number; write a time such as 07:05")
    if not match or not has_time or (match["zone"] and not match["date"]):
        raise InputError("is not a time such as 07:05 or 25:10:30")
    if (match["zone"] or "").strip().upper() in ("Z", "UTC", "+00:00", "+0000", "-00:00"):
        raise InputError(_UTC_MESSAGE)
    hour = int(match["hour"])
    if match["meridiem"] and hour <= 12:
        hour = hour % 12 + 12 * (match["meridiem"].lower() == "p")
    return match["date"], f"{hour}:{(match['minutes'] or '00').replace(',', '.')}"


def parse_times_min(frame: pd.DataFrame, column: str) -> pd.Series:
    """Parse ``column`` as minutes after midnight, ignoring any dates."""
    reject_date_column(frame, column, frame[column].dropna())
    return convert_cells(frame, column, lambda cell: parse_timestamp(cell)[1]).astype(float)


def reject_date_column(frame: pd.DataFrame, column: str, values: Iterable[object]) -> None:
    """Reject a time column whose ``values`` are all dates. Among times, a date is midnight."""
    if all(type(cell) is datetime.date for cell in values):
        frames.reject_rows(frame, frame[column].notna().to_numpy(), column, "is not a time")


def is_date(cell: object) -> bool:
    """Return whether ``cell`` is a date, with or without a time."""
    if isinstance(cell, datetime.date) and cell.year > 1904:
        return True
    return bool(_DATE.fullmatch(_WEEKDAY_PREFIX.sub("", normalize_code(cell))))


def _parse_date_candidates(cell: object) -> dict[bool, datetime.date]:
    """Return the date for each value of ``day_first`` under which ``cell`` is valid."""
    text = _WEEKDAY_PREFIX.sub("", normalize_code(cell))
    if re.fullmatch(r"[45]\d{4}", text):  # a spreadsheet serial date
        return dict.fromkeys((True, False), _SPREADSHEET_EPOCH + datetime.timedelta(int(text)))
    if not (is_date(cell) or re.search(r"[A-Za-z]{3}.*\d{4}$", text)):
        return {}
    return _parse_date_text(match[1] if (match := _DATE.fullmatch(text)) else text)


@lru_cache(4096)
def _parse_date_text(text: str) -> dict[bool, datetime.date]:
    match = re.match(r"(\d\d?)([-/. ])(\d\d?)\2", text)
    try:
        if not match:
            return dict.fromkeys((True, False), parser.parse(text, ignoretz=True).date())
        dates = {
            day_first: parser.parse(text, dayfirst=day_first).date() for day_first in (True, False)
        }
    except ValueError, OverflowError:
        return {}
    # dateutil swaps the day and the month if the requested order is invalid
    expected_days = {True: int(match[1]), False: int(match[3])}
    return {
        day_first: date for day_first, date in dates.items() if date.day == expected_days[day_first]
    }


def parse_month(cell: object) -> str | None:
    """Convert a month such as 202504, 04/2025 or April 2025 to ISO format."""
    if not (match := _YEAR_MONTH.fullmatch(fold_name(normalize_code(cell)))):
        return None
    month = match[2] or parser.parserinfo().month(match[3][:3]) or match[3]
    return f"{match[1] or match[4]}-{int(month):02}"


def parse_days(
    frame: pd.DataFrame,
    column: str,
    day_first: bool | None = None,
    required_rows: Mask | bool = True,
) -> pd.Series:
    """Convert dates and months to ISO format. Labels such as "Monday" are unchanged."""
    dates_by_cell = {cell: _parse_date_candidates(cell) for cell in frame[column].dropna().unique()}
    day_first_options = {True, False} if day_first is None else {day_first}
    for dates in dates_by_cell.values():
        if day_first_options & dates.keys():
            day_first_options &= dates.keys()
    # With a single distinct date, the order of day and month does not affect the result
    is_single_date = len({tuple(dates.values()) for dates in dates_by_cell.values()}) == 1
    labels: dict[str, str] = {}  # the first spelling of each case-folded label

    def parse_day(cell: object) -> str:
        if month := parse_month(cell):
            return month
        if not dates_by_cell[cell]:
            if is_date(cell) and not normalize_code(cell).isdigit():
                raise InputError("is not a date")
            return labels.setdefault(fold_name(cell), normalize_cell(cell))
        dates = [
            date
            for is_day_first, date in dates_by_cell[cell].items()
            if is_day_first in day_first_options
        ]
        if not dates:
            raise InputError(
                "has a day-month order that conflicts with day_first or with other rows"
            )
        is_dotted = re.search(r"^\D*\d+\.", normalize_cell(cell))  # 4.8.2025 is day-first
        if len(set(dates)) > 1 and not is_single_date and not is_dotted:
            raise InputError(
                f"is ambiguous: {dates[0]} or {dates[1]}; set day_first to true or false"
            )
        return dates[0].isoformat()

    return convert_cells(frame, column, parse_day, required_rows)


def parse_stations(
    frame: pd.DataFrame, column: str, names: NameIndex, *, advice: str = ""
) -> pd.Series:
    """Convert ``column`` to canonical station names. ``advice`` is appended to the error."""

    def parse_station(cell: object) -> str:
        if (name := names.find_name(cell)) is None:
            raise InputError(f"is not a station of the line{names.format_hint(cell)}{advice}")
        return name

    return require_column(frame, column, parse_station)
