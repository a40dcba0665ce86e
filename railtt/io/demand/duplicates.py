"""Prevent double counting: detect totals of other rows, and validate overlapping rows.

A DataFrame ``labels`` has the columns with no location, time or count, aligned with ``rows``.
"""

import re
from typing import Any

import numpy as np
import pandas as pd

from railtt.clock import format_clock
from railtt.errors import InputError
from railtt.io import cells
from railtt.io.cells import Mask
from railtt.io.demand import intervals, keywords
from railtt.io.demand.columns import COUNT_TYPE_COLUMN, Column, compute_group_ids, has_variation
from railtt.io.demand.context import WILDCARD, ParseContext
from railtt.io.names import format_names, normalize_cell
from railtt.io.tables import normalize_header
from railtt.limits import MAX_TIME_MIN

_MAX_CATEGORY_COUNT = 50  # a column with more distinct values is an id or a quantity
_MINUTE_HEADER = re.compile(r"min(ute|uto)?s?(ofhour)?|quarter(hour|ofhour)|halfhour|qhr")
_CLOCK_TIME = re.compile(r"\d\d?:\d\d.*")
_MIN_MATCH_COUNT = 4  # fewer matching sums may be a coincidence
_MIN_MATCH_SHARE = 0.8
_MIN_PERIOD_RATIO = 4.5  # a weekly total is at least five weekdays
_MAX_INTERVAL_COUNT = 500


def find_total_rows(
    labels: pd.DataFrame, rows: pd.DataFrame, context: ParseContext, *, has_only_boardings: bool
) -> Mask:
    """Mark the rows that are totals, and validate the overlaps among the remaining rows."""
    if context.keys.form == "records":
        require_where(labels[_list_record_categories(labels, rows, context)], rows, context)
        return np.zeros(len(rows), bool)
    count_type = labels.get(COUNT_TYPE_COLUMN, rows["day"])
    group_ids = compute_group_ids(
        rows["location"], rows["day"], rows["start"], rows["end"], count_type
    )
    is_total = _find_total_intervals(rows, context, is_melted="melted" in labels.attrs)
    for name in _list_varying_columns(labels, group_ids):
        if len(keywords.sample_values(labels[name])) <= _MAX_CATEGORY_COUNT:
            passengers = rows["passengers"] * ~is_total
            is_total |= find_total_labels(labels[name], group_ids, passengers, context)
    require_where(labels[~is_total], rows[~is_total], context, has_only_boardings)
    group_row_counts = np.bincount(group_ids[~is_total])
    if duplicate_count := group_row_counts[group_row_counts > 1].sum():
        context.account.add_note(
            f"{duplicate_count:,} rows share their location and time, and are summed."
        )
    return is_total


def _list_record_categories(
    labels: pd.DataFrame, rows: pd.DataFrame, context: ParseContext
) -> list[str]:
    """List the categorical columns under whose values a passenger may have several records."""
    is_aggregated = (rows["passengers"] != 1).any()
    max_category_count = (
        _MAX_CATEGORY_COUNT if is_aggregated else min(_MAX_CATEGORY_COUNT, len(rows) / 2)
    )
    category_columns, id_columns = [], []
    for name, column in labels.items():
        values = keywords.sample_values(column)
        if len(values) > max_category_count:
            if not _CLOCK_TIME.search(str(values[0])):
                id_columns.append(column)
        elif has_variation(column, rows["day"]):
            category_columns.append(str(name))
    if is_aggregated or set(category_columns) <= {
        context.find_column(header, labels) for header in context.keys.where
    }:
        return category_columns
    # If no card id occurs under two values of a column, its values are different passengers
    return [
        name
        for name in category_columns
        if all(has_variation(labels[name], id_column) for id_column in id_columns)
    ]


def _group_overlaps(rows: pd.DataFrame, labels: pd.DataFrame) -> np.ndarray:
    """Return an id per group of rows with overlapping times and equal location, day and labels."""
    group_ids = compute_group_ids(rows["location"], rows["day"], *(labels[name] for name in labels))
    # Offsetting each group to a disjoint range of seconds allows a single sort of all groups
    start_s, end_s = (
        (rows[column].to_numpy() * 60).round().astype(int) + group_ids * 120 * MAX_TIME_MIN
        for column in ("start", "end")
    )
    sort_order = np.argsort(start_s)
    is_group_start = start_s[sort_order][1:] >= np.maximum.accumulate(end_s[sort_order])[:-1]
    group_ids[sort_order] = np.cumsum(np.append(0, is_group_start))
    return group_ids


def _list_varying_columns(labels: pd.DataFrame, group_ids: np.ndarray) -> list[str]:
    is_repeated = np.bincount(group_ids)[group_ids] > 1
    columns = labels[is_repeated].items()
    return [str(name) for name, column in columns if has_variation(column, group_ids[is_repeated])]


def require_where(
    labels: pd.DataFrame,
    rows: pd.DataFrame,
    context: ParseContext,
    has_only_boardings: bool = False,
) -> None:
    """Require the key ``where`` to name each column in which overlapping rows differ."""
    filter_columns = [context.find_column(header, labels) for header in context.keys.where]
    known_columns = [
        name for name in labels.columns if name in (*filter_columns, COUNT_TYPE_COLUMN)
    ]
    if len(known_columns) == labels.shape[1]:
        return
    group_ids = _group_overlaps(rows, labels[known_columns])
    values_by_column = {
        name: list(map(normalize_cell, labels[name].astype(object).fillna("").unique()))
        for name in _list_varying_columns(labels, group_ids)
    }
    # Categorical columns take priority; numeric columns are reported only if overlaps remain
    varying_columns: list[str] = []
    for name in sorted(
        values_by_column,
        key=lambda column: (
            all(map(cells.is_number, values_by_column[column])),
            len(values_by_column[column]),
        ),
    ):
        if has_variation(labels[name], group_ids):
            varying_columns.append(name)
            group_ids = _group_overlaps(rows, labels[known_columns + varying_columns])
    if not varying_columns:
        return
    name, advice = varying_columns[0], ""
    header_type = keywords.parse_count_type(context.keys.columns.get("boardings", "boardings"))
    if time_key := _infer_time_key(labels[name], values_by_column[name], rows):
        advice = f'If {name!r} is part of an hour, set {time_key} = "{name}" in [demand.columns]. '
    elif has_only_boardings and (COUNT_TYPE_COLUMN in labels or not header_type):
        advice = _format_count_type_advice(labels[name], rows, context)
    differences_text = "; ".join(
        f"{column!r} ({format_names(values_by_column[column])})" for column in varying_columns
    )
    raise InputError(
        f"rows with the same location and time differ in {differences_text}. "
        f"{advice}In [demand], if they count different passengers, sum them with "
        f"{context.format_toml('where', dict.fromkeys(varying_columns, WILDCARD))}; if they are "
        "alternatives, such as actual and forecast, select one value, as with "
        f"{context.format_toml('where', {name: values_by_column[name][0]})}"
    )


def _format_count_type_advice(column: pd.Series, rows: pd.DataFrame, context: ParseContext) -> str:
    """Suggest the keys that read the two largest categories as boardings and alightings."""
    category_totals = rows["passengers"].groupby(column.to_numpy(), sort=False).sum()
    if len(category_totals) < 2:
        return ""
    entry_label, exit_label = map(
        normalize_cell,
        category_totals.index[category_totals.index.isin(category_totals.nlargest(2).index)],
    )
    header = context.keys.columns.get("boardings")
    passengers_key = f' and passengers = "{header}"' if header else ""
    return (
        f"If {entry_label!r} marks entries and {exit_label!r} exits (swap them if not), set "
        f'boardings = "{entry_label}" and alightings = "{exit_label}"{passengers_key} in '
        "[demand.columns]. "
    )


def _infer_time_key(column: pd.Series, values: list[str], rows: pd.DataFrame) -> str | None:
    """Return the standard name for ``column`` if its distinct ``values`` subdivide an hour."""
    # One time per date is an artefact of the export; several times per date subdivide it
    clock_times = list(filter(_CLOCK_TIME.search, values))
    if 2 * len(clock_times) > len(values) > len({_CLOCK_TIME.sub("", value) for value in values}):
        return "interval" if "-" in clock_times[0][-9:] else "start"
    numeric_values = pd.to_numeric(column.astype(object), errors="coerce").to_numpy(float)
    value_totals = rows["passengers"].groupby(numeric_values).sum()
    is_minutes = any(
        list(value_totals.index) == list(range(0, 60, step)) for step in (5, 10, 15, 20, 30)
    )
    # Ticket type and gate ids are also integers, usually from 1, but have less uniform totals
    value_totals = value_totals.nlargest(intervals.count_subintervals(numeric_values))
    max_ratio = 8 if 0 in value_totals else 1.5
    is_numbered = (
        len(value_totals) in (4, 6, 12) and value_totals.max() < max_ratio * value_totals.min()
    )
    is_hourly = (rows["end"] - rows["start"]).median() == 60
    has_minute_header = _MINUTE_HEADER.fullmatch(normalize_header(column.name))
    return "minute" if has_minute_header or (is_hourly and (is_numbered or is_minutes)) else None


def is_close(total: pd.Series, expected: pd.Series) -> pd.Series:
    """Compare elementwise, with a tolerance for independently rounded counts."""
    return (total - expected).abs() <= 0.03 * total + 0.6


def _count_sum_matches(
    labels: Column,
    group_ids: np.ndarray,
    passengers: pd.Series,
    is_part: Mask | bool = True,
    *,
    exact: bool = False,
) -> dict[Any, int]:
    """Find the labels whose passengers in most groups equal the other labels' ``is_part`` rows.

    Each label maps to its match count: its number of distinct values that are sums of several
    parts. With ``exact``, the tolerance is a tenth of the standard deviation of a Poisson count.
    """
    actual_sums = passengers.groupby([labels, group_ids]).sum()
    part_sums = (passengers * is_part).groupby([labels, group_ids]).sum()
    actual_sums, part_sums = actual_sums[actual_sums > 0], part_sums[actual_sums > 0]
    expected_sums = part_sums.groupby(level=1).transform("sum") - part_sums
    part_count = (part_sums > 0).groupby(level=1).transform("sum") - (part_sums > 0)
    is_match = (expected_sums > 0) & is_close(actual_sums, expected_sums)
    if exact:
        is_match &= (actual_sums - expected_sums).abs() <= 0.6 + np.sqrt(actual_sums) / 10
    matched_sums = (actual_sums * is_match).groupby(level=0).sum()
    is_consistent = is_match.groupby(level=0).mean() >= _MIN_MATCH_SHARE
    is_consistent |= matched_sums >= _MIN_MATCH_SHARE * actual_sums.groupby(level=0).sum()
    # A rare label may match by coincidence
    is_frequent = 2 * matched_sums >= part_sums.sum() - part_sums.groupby(level=0).sum()
    match_counts = actual_sums.where(is_match & (part_count > 1)).groupby(level=0).nunique()
    return match_counts[is_consistent & is_frequent].to_dict()


def _is_total(
    label: object, match_count: int | None, has_keyword: bool, context: ParseContext
) -> bool:
    """Classify ``label``, or require the key ``totals`` if the evidence is inconclusive.

    ``match_count`` is None if the label's counts are not the sums of the other rows.
    """
    if (override := context.get_total_override(label)) is not None:
        return override
    if match_count is not None and (has_keyword or match_count >= _MIN_MATCH_COUNT):
        return True
    if has_keyword or match_count:
        name = normalize_cell(label)
        reason = "although their sum differs" if match_count is None else "based on its counts"
        raise InputError(
            f"{name!r} may be a total of other rows, {reason}. If so, set "
            f"{context.format_toml('totals', {name: True})} in [demand]; if not, set "
            f"{context.format_toml('totals', {name: False})}"
        )
    return False


def find_total_labels(
    labels: pd.Series,
    group_ids: np.ndarray,
    passengers: pd.Series,
    context: ParseContext,
    is_known_part: Mask | bool = False,
) -> Mask:
    """Mark the rows whose label is the sum of its group's other rows, or of the known parts."""
    codes, values = pd.factorize(labels, use_na_sentinel=False)
    has_keyword = np.array([keywords.has_total(value) for value in values])
    has_keyword &= not has_keyword.all()
    match_counts = _count_sum_matches(codes, group_ids, passengers, is_known_part)
    match_counts |= _count_sum_matches(
        codes, group_ids, passengers * ~np.isin(codes, list(match_counts))
    )
    if is_known_part is False:  # a category may be 50% of the total, so a match is inconclusive
        exact_match_counts = _count_sum_matches(codes, group_ids, passengers, exact=True)
        match_counts = {
            code: min(match_count, 1)
            for code, match_count in match_counts.items()
            if has_keyword[code] or code in exact_match_counts
        }
    # A small category such as "Total Mobility" is not a total
    label_totals = np.bincount(codes, passengers)
    is_keyword = np.array([keywords.is_total(value) for value in values])
    has_keyword &= (
        is_keyword
        | np.isin(range(len(label_totals)), list(match_counts))
        | (label_totals >= label_totals.max())
    )
    total_codes = [
        code
        for code in np.setdiff1d(codes, codes[is_known_part]).tolist()
        if _is_total(values[code], match_counts.get(code), has_keyword[code], context)
    ]
    return np.isin(codes, total_codes)


def _find_total_intervals(rows: pd.DataFrame, context: ParseContext, *, is_melted: bool) -> Mask:
    """Mark the rows whose interval is the sum of the intervals that it contains.

    If ``is_melted``, the intervals are headers of columns or matrices, and must not overlap.
    """
    interval_ids = compute_group_ids(rows["start"], rows["end"])
    group_ids = compute_group_ids(rows["location"], rows["day"])
    start, end = rows[["start", "end"]].drop_duplicates().to_numpy()[:_MAX_INTERVAL_COUNT].T
    containment = (
        (start[:, None] <= start) & (end <= end[:, None]) & ~np.eye(len(start), dtype=bool)
    )
    is_total = np.zeros(len(rows), bool)
    for index in np.flatnonzero(containment.any(axis=1)):
        is_outer = interval_ids == index
        is_inner = (containment[index] & ~containment.any(axis=1)).take(interval_ids, mode="clip")
        if np.isin(group_ids[is_outer], group_ids[is_inner]).any():
            mask = is_outer | is_inner
            match_counts = _count_sum_matches(
                interval_ids[mask], group_ids[mask], rows["passengers"][mask], is_inner[mask]
            )
            # Columns that partition the outer interval replace it, regardless of their sum
            inner_duration_min = (end - start)[np.unique(interval_ids[is_inner])].sum()
            if is_melted and inner_duration_min == end[index] - start[index]:
                match_counts.setdefault(index, 0)
            label = f"{format_clock(start[index])} - {format_clock(end[index])}"
            is_total |= is_outer & _is_total(label, match_counts.get(index), is_melted, context)
    return is_total


def find_total_days(days: list[str], rows: pd.DataFrame, context: ParseContext) -> list[str]:
    """List the sheets or day types that are the sum of the other ``days``, or a multiple."""
    day_totals = np.bincount(rows["day"], rows["passengers"], len(days))
    group_ids = compute_group_ids(rows["location"], rows["start"])
    match_counts = _count_sum_matches(rows["day"], group_ids, rows["passengers"])
    total_days = []
    for index, day in enumerate(days):
        is_multiple = (
            day_totals[index] > _MIN_PERIOD_RATIO * np.median(np.delete(day_totals, index)) > 0
        )
        has_keyword = keywords.has_total(day) and (is_multiple or index in match_counts)
        is_candidate = is_multiple or match_counts.get(index, 0) >= _MIN_MATCH_COUNT
        # A weekday may have the demand of five Sundays, or of a Saturday and a Sunday
        has_total_suffix = any(map(keywords.is_total, day.split()[1:]))
        if keywords.DAY_LABEL.search(day.lower()) and not has_total_suffix:
            has_keyword = is_candidate = False
        if _is_total(day, int(is_candidate), bool(has_keyword), context):
            total_days.append(day)
    return total_days
