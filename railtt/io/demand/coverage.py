"""Detect counts that cover less than one day, or more."""

import re
from collections.abc import Iterator

import numpy as np
import pandas as pd

from railtt.errors import InputError
from railtt.io import cells
from railtt.io.demand import keywords
from railtt.io.demand.columns import OD_COLUMNS, START_COLUMNS, compute_group_ids
from railtt.io.demand.context import ParseContext
from railtt.io.names import fold_name, format_names, normalize_cell
from railtt.io.scenario_keys import DemandKeys
from railtt.io.tables import normalize_header
from railtt.limits import MAX_TIME_MIN
from railtt.service import Service

_HOUR_COUNT = MAX_TIME_MIN // 60
_RANGE_HEADERS = [
    re.compile(rf"(period|survey|count|report)?(date)?({words})(date|day)?")
    for words in ("from|start|begin|first", "to|end|until|through|last")
]
_TITLE_PERIOD = re.compile(
    rf"\b(?:{cells.MONTH_PATTERN}(?: 20\d\d)?|\w*days?|week\w*|year|annual|quarter)"
)


def validate_survey_parts(rows: pd.DataFrame, days: list[str], keys: DemandKeys) -> None:
    """Require ``keys.days`` if ``days`` cover different hours or stations, and validate a sum."""
    if keys.days == "sum":
        group_ids = compute_group_ids(rows["location"], rows["start"])
        is_repeated = rows["day"].groupby(group_ids).transform("nunique").to_numpy() > 1
        if is_repeated.any():
            day_indices = rows["day"][group_ids == group_ids[is_repeated][0]].unique()
            raise InputError(
                f'days is "sum", but {format_names(days[index] for index in day_indices)} count '
                "the same station and time; list in date only the days that do not overlap"
            )
    elif "days" not in keys.model_fields_set:
        origin_hour_ids = (
            rows["origin"].to_numpy(int) * _HOUR_COUNT + rows["start"].to_numpy(int) // 60
        )
        passengers = np.zeros((len(days), origin_hour_ids.max(initial=0) + 1))
        np.add.at(
            passengers, (rows["day"].to_numpy(), origin_hour_ids), rows["passengers"].to_numpy()
        )
        exclusive_passengers = passengers[:, np.count_nonzero(passengers, axis=0) == 1].sum(axis=1)
        if (
            len(day_indices := np.flatnonzero(exclusive_passengers > passengers.sum(axis=1) / 2))
            > 1
        ):
            raise InputError(
                f"the days {format_names(days[index] for index in day_indices)} cover different "
                "hours or "
                'stations. If they are parts of one survey, set days = "sum" in [demand]; if each '
                'is a complete day, set days = "each"'
            )


def find_partial_dates(
    days: list[str], file_days: list[str], rows: pd.DataFrame, context: ParseContext
) -> list[str]:
    """List the ``days`` truncated by the file's start or end; empty if all are truncated."""
    first_day, last_day = file_days[0], file_days[-1]
    # The threshold is higher on a weekend, when service often starts later
    max_shares = {
        first_day: 0.5 if keywords.parse_weekdays(first_day) <= {5, 6} else 0.1,
        last_day: 0.1,
    }
    partial_dates = [
        day
        for day, max_share in max_shares.items()
        if day in days
        and day not in (context.keys.date or ())
        and _estimate_missing_share(rows, days.index(day), context.service, day == last_day)
        > max_share
    ]
    return partial_dates if len(partial_dates) < len(days) else []


def _estimate_missing_share(
    rows: pd.DataFrame, day_index: int, service: Service, at_end: bool
) -> float:
    """Return the share of median demand missing at the start or end of day ``day_index``."""
    hourly_passengers = (
        rows["passengers"].groupby([rows["start"] // 60 * 60, rows["day"]]).sum().unstack()
    )
    actual_counts = hourly_passengers.reindex(columns=[day_index]).fillna(0)[day_index]
    median_counts = (
        hourly_passengers.drop(columns=day_index, errors="ignore").fillna(0).median(axis=1)
    )
    # A holiday has a lower demand level at every hour, and is complete
    demand_ratio = min(((actual_counts - 1) / median_counts.clip(lower=1)).max(), 1)
    has_passengers = actual_counts.any()
    horizon = slice(service.start_min - 59, service.end_min - 1)
    actual_counts, median_counts = actual_counts.loc[horizon], median_counts.loc[horizon]
    if has_passengers and actual_counts.sum() < median_counts.sum() / 100:
        return 1
    is_empty = actual_counts <= (0.05 * demand_ratio * median_counts).clip(lower=1)
    missing_passengers = median_counts[
        is_empty.iloc[:: -1 if at_end else 1].cummin().sort_index()
    ].sum()
    # A small deficit may be random, and a day may have different operating hours
    has_deficit = (
        demand_ratio * missing_passengers >= 20
        and actual_counts.sum() < median_counts.sum() - missing_passengers / 2
    )
    has_same_hours = actual_counts[median_counts == 0].sum() < actual_counts.sum() / 2
    return missing_passengers / median_counts.sum() if has_deficit and has_same_hours else 0


def require_daily_scale(
    labels: pd.DataFrame,
    file_days: list[str],
    table: pd.DataFrame,
    row_days: pd.Series,
    context: ParseContext,
) -> None:
    """Require ``scale`` if the counts are labelled with a period longer than a day.

    ``labels`` has the columns that identify the selected days, and is indexed by day.
    ``row_days`` has the day of each used row of ``table``.
    """
    keys = context.keys
    count_headers = [keys.columns.get(name, "") for name in ("passengers", "boardings")]
    if "scale" in keys.model_fields_set or any(map(keywords.is_daily_count, count_headers)):
        return
    labels = labels.rename(columns=keys.columns)
    period_sources = [name for name, column in labels.items() if keywords.is_period_column(column)]
    period_sources += filter(keywords.is_period_total, count_headers)
    title_words: list[str] = []
    date_ranges: dict[str, pd.DatetimeIndex] = {}
    dates = pd.to_datetime(pd.Index(file_days), format="%Y-%m-%d", errors="coerce")
    min_gap = dates.to_series().diff().min()
    if not min_gap < pd.Timedelta(days=7):  # a gap under 7 days implies daily counts
        is_selected = row_days.isin(labels.index).to_numpy()
        columns = table.columns.difference([*START_COLUMNS, "end", *OD_COLUMNS], sort=False)
        selected_rows = table.loc[is_selected, columns].rename(columns=keys.columns)
        captions = selected_rows["title"].dropna().unique() if "title" in selected_rows else ()
        title = normalize_cell(" ".join([*context.titles, *map(normalize_cell, captions)]))
        if keywords.is_period_total(title):
            period_sources.append(title)
            title_words = _TITLE_PERIOD.findall(fold_name(title))
        if len(dates) > 1 and (dates.is_month_start.all() or dates.is_month_end.all()):
            period_sources += list(labels.columns)
            if min_gap.days <= 31:
                date_ranges = {day: _list_month_dates(day[:7]) for day in labels.index}
        for headers, day, date_range in _find_date_ranges(
            selected_rows, row_days[is_selected], keys
        ):
            period_sources += headers
            date_ranges[day] = date_range
    if not period_sources:
        return
    day_counts = {
        day: _count_days(row.dropna(), title_words, date_ranges.get(str(day)))
        for day, row in labels.iterrows()
    }
    first_day, day_count = min(day_counts.items())
    # If there are dates, a weekday label is ambiguous: it may describe them or filter the period
    has_weekdays = dates.notna().any() and any(
        keywords.has_matches(keywords.is_day_label, column, 0) for _, column in table.items()
    )
    if day_count is None or has_weekdays:
        advice = "set scale to 1/N, in quotes, where N is the number of days in the period"
    elif set(day_counts.values()) == {day_count}:
        advice = f'set scale = "1/{day_count}"'
    else:
        advice = f'select one period, as with date = "{first_day}" and scale = "1/{day_count}"'
    raise InputError(
        "the counts are labelled with a period longer than a day, in "
        f"{format_names(dict.fromkeys(period_sources))}. In [demand], if they are its totals, "
        f"{advice}; if they are of one day or an average day, set scale = 1"
    )


def _find_date_ranges(
    table: pd.DataFrame, row_days: pd.Series, keys: DemandKeys
) -> Iterator[tuple[list[str], str, pd.DatetimeIndex]]:
    """Yield the headers, the day and the dates of each from-to range longer than 24 hours."""
    matching_columns = [
        column
        for pattern in _RANGE_HEADERS
        for column in table
        if pattern.fullmatch(normalize_header(column))
    ]
    headers = [str(name) for name in matching_columns if keywords.has_dates(table[name])]
    if len(headers) != 2:
        return
    rows = table[headers].set_axis(row_days.to_numpy()).astype(object)
    rows = rows.reset_index().drop_duplicates()
    # Both columns are parsed together, since either may determine the order of day and month
    date_texts = cells.parse_days(
        rows[headers].melt(), "value", keys.day_first, required_rows=False
    )
    date_bounds = (
        pd.to_datetime(date_texts, format="%Y-%m-%d", errors="coerce").to_numpy().reshape(2, -1)
    )
    for day, start, end in zip(rows.iloc[:, 0], *date_bounds, strict=True):
        if end - start > np.timedelta64(1, "D"):
            dates = pd.date_range(start, end)
            yield headers, day, dates[:-1] if dates[0].day == dates[-1].day == 1 else dates


def _list_month_dates(month: str) -> pd.DatetimeIndex:
    return pd.date_range(month, periods=pd.Period(month).days_in_month)


def _count_days(
    labels: pd.Series, title_words: list[str], dates: pd.DatetimeIndex | None
) -> int | None:
    """Count the ``dates`` on the days of the week that ``labels`` or ``title_words`` name.

    ``dates`` defaults to the month that they name.
    """
    labels = labels.rename(normalize_header)
    if {"year", "month"} <= set(labels.index) and not cells.parse_month(labels["month"]):
        labels["month"] = f"{labels['month']} {labels.pop('year')}"
    texts = [text for text in (*labels, *title_words) if not cells.is_date(text)]
    months = {month for text in texts if (month := cells.parse_month(text))}
    weekdays = [keywords.parse_weekdays(text) for text in texts if not cells.parse_month(text)]
    if dates is None and len(months) == 1:
        dates = _list_month_dates(months.pop())
    if dates is None or not all(weekdays):
        return None
    return int(dates.day_of_week.isin(set(range(7)).intersection(*weekdays)).sum()) or None
