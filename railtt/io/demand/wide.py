"""Convert a table with one column per time, or per station, to long format."""

import re
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd

from railtt.clock import format_clock
from railtt.errors import InputError
from railtt.frames import validate_shape
from railtt.io import cells, times
from railtt.io.cells import DASHES, DAY_MIN
from railtt.io.demand import intervals, keywords
from railtt.io.demand.columns import (
    COUNT_COLUMNS,
    COUNT_TYPE_COLUMN,
    COUNT_TYPES,
    START_COLUMNS,
    get_location_columns,
)
from railtt.io.demand.context import ParseContext
from railtt.io.names import fold_name, format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys
from railtt.io.sheets import Rows, Sheet
from railtt.io.tables import ColumnSchema

_LABEL_COLUMN = "heading"  # distinguishes headers with equal times; `where` can name it
_TIME_WITH_LABEL = re.compile(
    rf"(\D*)(\d(?:.*\d)?(?: ?(?:{times.HOUR_SUFFIX_PATTERN}|{times.MERIDIEM_PATTERN}))?)(\D*)",
    re.IGNORECASE,
)
_HOUR = re.compile(rf"(?:h|hr|hour|hora) ?(\d\d?)|(\d\d?) ?(?:{times.HOUR_SUFFIX_PATTERN})")
_BEFORE = re.compile(r"before|until|up to|antes|<|이전|以前", re.IGNORECASE)
_AFTER = re.compile(r"after|last|onwards|despu|>|\+|이후|以降|以后", re.IGNORECASE)


class TimeHeader(NamedTuple):
    """The times in a header cell, and its remaining text as ``label``."""

    date: object
    start_min: float
    end_min: float | None
    label: str = ""
    is_open_ended: bool = False  # such as "before 06:00", which is read as one hour

    def format_interval(self) -> str:
        bounds = (bound for bound in (self.start_min, self.end_min) if bound is not None)
        return " - ".join(format_clock(bound, seconds=True) for bound in bounds)


class WideHeader(NamedTuple):
    """The header of a sheet that has one column per time."""

    sheet: Sheet
    row_count: int  # rows above the data
    row: list[object]
    times: dict[int, TimeHeader]  # by column index


def parse_time_header(cell: object, keys: DemandKeys) -> TimeHeader | None:
    """Parse a header such as ``0700-0715``, ``07:00``, ``7-8 entries`` or a period's name."""
    candidates = [(cell, "")]
    if isinstance(cell, str) and (match := _TIME_WITH_LABEL.fullmatch(normalize_cell(cell))):
        candidates.append((match[2], f"{match[1]} {match[3]}".strip(" _-()[]")))
    for period in keys.periods:
        if period != "all" and f" {fold_name(period)} " in f" {fold_name(cell)} ":
            label = fold_name(cell).replace(fold_name(period), "").strip()
            if keywords.parse_count_type(label, keys.columns):
                candidates.append((period, label))
    for text, label in candidates:
        with suppress(InputError):
            return TimeHeader(*times.parse_interval(text, keys.periods), label)
    for text, label in candidates:
        if isinstance(text, str):
            text = re.sub(r"(?i)(?<=:\d\d) ?(hrs?|uhr)\.?$", "", text)
        hour_match = _HOUR.fullmatch(normalize_cell(text).lower().replace("_", " "))
        clock_text = f"{hour_match[1] or hour_match[2]}:00" if hour_match else text
        try:
            date, start_min = times.parse_instant(clock_text, keys.time_unit)
        except InputError:
            continue
        if cells.is_date(text) and ":" not in normalize_cell(text):
            return None
        type_label = label if keywords.parse_count_type(label) else ""
        if _BEFORE.search(label):
            return TimeHeader(date, max(start_min - 60, 0), start_min, type_label, True)
        if _AFTER.search(label):
            return TimeHeader(date, start_min, start_min + 60, type_label, True)
        return TimeHeader(date, start_min, None, label)
    return None


def find_header(sheet: Sheet, keys: DemandKeys) -> WideHeader | None:
    """Find the first row with the most times, if it has at least two."""
    top_rows = sheet.top_rows
    headers_by_row = [
        _parse_header_row(top_rows, index, keys) for index in range(len(top_rows) - 1)
    ]
    headers = max(headers_by_row, key=len, default={})
    if len(headers) < 2:
        return None
    index = headers_by_row.index(headers)
    row, row_below = list(top_rows[index]), dict(enumerate(top_rows[index + 1]))
    if not any(cells.is_count_cell(row_below.get(column, "")) for column in headers):
        # Two header rows: each time is a merged cell that spans its labels
        row += [""] * (len(row_below) - len(row))
        for column, cell in row_below.items():
            if not normalize_cell(row[column]):
                row[column] = cell
                if column - 1 in headers and normalize_cell(cell):
                    headers[column] = headers[column - 1]
        headers = {
            column: headers[column]._replace(label=normalize_cell(row_below[column]))
            for column in sorted(headers)
        }
        return WideHeader(sheet, index + 2, row, headers)
    if index > 0 and not any(header.label for header in headers.values()):
        # The row above may have labels, each a merged cell that spans its times
        row_above = pd.Series(
            [normalize_cell(cell) or None for cell in top_rows[index - 1]], dtype=object
        )
        labels = row_above.reindex(range(max(headers) + 1)).ffill()[list(headers)]
        has_repeated_times = len(set(headers.values())) < len(headers) and labels.nunique() > 1
        count_types = {keywords.parse_count_type(label, keys.columns) for label in labels}
        if has_repeated_times or count_types == set(COUNT_TYPES):
            headers = {
                column: header._replace(label=labels[column]) for column, header in headers.items()
            }
    return WideHeader(sheet, index + 1, row, headers)


def _parse_header_row(top_rows: Rows, index: int, keys: DemandKeys) -> dict[int, TimeHeader]:
    """Return the times in row ``index`` by column, or an empty dict if it is a data row."""
    row = top_rows[index]
    if index > 0 and all(map(cells.is_count_cell, row)):
        return {}
    unpadded_texts = {normalize_cell(cell).removeprefix("0") or "0" for cell in row}
    has_all_hours = unpadded_texts >= set(map(str, range(24)))
    row_keys = keys.replace(time_unit="hours") if has_all_hours and not keys.time_unit else keys
    headers = {
        column: time
        for column, cell in enumerate(row)
        if (time := parse_time_header(cell, row_keys))
    }
    # Numbers are times only if they have a constant step, modulo one day
    steps_min = set((np.diff([header.start_min for header in headers.values()]) % DAY_MIN).round(6))
    if all(cells.is_number(row[column]) for column in headers) and (
        len(steps_min) != 1 or 0 in steps_min
    ):
        return {}
    # In long format, the neighbouring rows have times in the same columns
    cells_above, cells_below = (
        [
            cell
            for adjacent_row in rows
            for column, cell in enumerate(adjacent_row)
            if column in headers and normalize_cell(cell)
        ]
        for rows in (top_rows[:index][-1:], top_rows[index + 1 : index + 6])
    )
    texts = (cell for cell in cells_above + cells_below if not cells.is_number(cell))
    time_count = sum(bool(parse_time_header(text, keys)) for text in texts)
    return headers if time_count < 2 and any(map(cells.is_count_cell, cells_below)) else {}


def read_time_columns(
    header: WideHeader, schema: ColumnSchema, context: ParseContext
) -> pd.DataFrame:
    keys = context.keys
    names = {column: f"(time {column})" for column in header.times}
    headers = {names[column]: time for column, time in header.times.items()}
    # Columns labelled as totals are counted only if there are no others
    headers = {
        name: time for name, time in headers.items() if not keywords.is_total(time.label)
    } or headers
    row = [names.get(column, cell) for column, cell in enumerate(header.row)]
    table = schema.extract_table(row, context.read_body(header.sheet, header.row_count))
    table = context.filter_rows(table, list(headers), skip=[_LABEL_COLUMN])
    counts, labels = table[list(headers)], table.drop(columns=list(names.values()))
    labels = labels.rename(columns={name: f"{name} (not used)" for name in COUNT_COLUMNS})
    if keys.form == "counts" and "station" not in labels:
        match_counts = {
            name: context.names.count_names(labels[name].dropna().unique()) for name in labels
        }
        if any(match_counts.values()):
            labels = labels.rename(columns={max(labels, key=match_counts.__getitem__): "station"})
    # A row with neither a count nor a station is a footnote
    is_data = counts.notna().any(axis=1).to_numpy(copy=True)
    location_columns = labels.columns.intersection(list(get_location_columns(keys.form)))
    for column in location_columns:
        is_data |= cells.convert_cells(labels, column, context.names.find_name).notna().to_numpy()
    intervals.require_timed_at([time.label for time in headers.values()], keys)
    column_labels = _tabulate_headers(_complete_intervals(list(headers.values()), context), keys)
    first_interval, last_interval = column_labels["interval"].iloc[[0, -1]]
    other_columns = labels.columns.drop(location_columns)
    ignored_columns = [
        column
        for column in other_columns
        if keywords.has_matches(cells.is_number, labels[column], 0.99)
    ]
    context.account.add_note(
        f"Read as {len(headers)} columns of times, "
        f"from {first_interval[:5]} to {last_interval[-8:-3]}"
        + (f"; not counted: {format_names(ignored_columns, 12)}." if ignored_columns else ".")
    )
    table = melt_counts(counts[is_data], labels[is_data], column_labels)
    return context.filter_rows(table, ["passengers"], skip=keys.where.keys() - {_LABEL_COLUMN})


def _complete_intervals(headers: list[TimeHeader], context: ParseContext) -> list[TimeHeader]:
    """Infer each missing ``end_min``, and add 24 hours to columns that continue past midnight."""
    starts_min = np.unique([header.start_min for header in headers])
    step_min = context.keys.interval or float(np.diff(starts_min).min(initial=60))
    completed_headers = []
    previous_end_min: dict[object, float] = {}
    for header in headers:
        start, series_key = header.start_min, (header.date, header.label)
        end = start + step_min if header.end_min is None else header.end_min
        end += DAY_MIN * (end <= start)
        offset_min = DAY_MIN * (
            0 <= start + DAY_MIN - previous_end_min.get(series_key, 0) < DAY_MIN / 4
        )
        previous_end_min[series_key] = end + offset_min
        completed_headers.append(
            header._replace(start_min=start + offset_min, end_min=end + offset_min)
        )
    add_note = context.account.add_note
    if any(header.end_min is None for header in headers) and not context.keys.interval:
        add_note(f"Each column's time is read as the start of a {step_min:g}-minute interval.")
    if assumed_intervals := dict.fromkeys(
        header.format_interval() for header in completed_headers if header.is_open_ended
    ):
        add_note(
            f"Columns with an open end are read as one hour: {format_names(assumed_intervals)}."
        )
    return completed_headers


def _tabulate_headers(headers: list[TimeHeader], keys: DemandKeys) -> pd.DataFrame:
    """Return one row per header: its interval, and any date, count type or label."""
    table = pd.DataFrame({"interval": [header.format_interval() for header in headers]})
    if any(header.date for header in headers):
        table["date"] = pd.Series([header.date for header in headers], dtype=object)
    labels = [header.label for header in headers]
    type_by_label = {label: keywords.parse_count_type(label, keys.columns) for label in labels}
    if keys.form == "counts" and any(type_by_label.values()):
        if unknown_labels_text := format_names(
            label for label in type_by_label if not type_by_label[label]
        ):
            type_order = ["boardings", None, "alightings"]
            entry_label, *_, exit_label = sorted(
                type_by_label, key=lambda label: type_order.index(type_by_label[label])
            )
            raise InputError(
                "the column labels must denote boardings or alightings; "
                f"got {unknown_labels_text}. Map them "
                f'in [demand.columns], as boardings = "{entry_label}" and alightings = '
                f'"{exit_label}"'
            )
        table[COUNT_TYPE_COLUMN] = [type_by_label[label] for label in labels]
    if len(type_by_label) > len(set(type_by_label.values())):
        table[_LABEL_COLUMN] = labels
    return table


def read_station_columns(
    sheets: list[Sheet], schema: ColumnSchema, context: ParseContext
) -> pd.DataFrame | None:
    """Read one row per time and one column per station. Return None for other layouts."""
    sheet, header_index = schema.select_sheet(sheets)
    header, *data_rows = map(list, sheet.top_rows[header_index:])
    if context.names.count_names(header) < 2:
        return None
    if schema.match_headers(header).isdisjoint(START_COLUMNS):
        # The time column's header may describe the other headers, as "Station" does
        for column, cell in enumerate(data_rows[0][: len(header)] if data_rows else ()):
            if not cells.is_number(cell) and (time := parse_time_header(cell, context.keys)):
                header[column] = "start" if time.end_min is None else "interval"
                break
        else:
            return None
    table = schema.extract_table(header, context.read_body(sheet, header_index + 1))
    stations = [column for column in table.columns if context.names.find_name(column)]
    table = context.filter_rows(table, stations)
    context.account.add_note(f"Read as a column for each of {len(stations)} stations.")
    column_labels = pd.DataFrame({"station": stations})
    return melt_counts(table[stations], table.drop(columns=stations), column_labels)


def melt_counts(
    counts: pd.DataFrame, row_labels: pd.DataFrame, column_labels: pd.DataFrame
) -> pd.DataFrame:
    """Return one row per cell of ``counts``, with its labels. Empty cells and dashes become 0."""
    row_count, column_count = counts.shape
    validate_shape(counts.size, row_labels.shape[1] + 2)
    values = np.empty(counts.shape, dtype=object)
    for index, column in enumerate(counts.columns):
        values[:, index] = cells.convert_cells(
            counts, column, lambda cell: 0 if cell in DASHES else cell
        )
    values[pd.isna(values)] = 0
    table = row_labels.astype("category").take(np.arange(row_count).repeat(column_count))
    for name, labels in column_labels.items():
        table[name] = pd.Series(np.tile(labels.to_numpy(object), row_count), table.index, object)
    table.attrs["melted"] = True
    return table.assign(passengers=pd.Series(values.ravel(), table.index, object))
