"""Assign each row to a day, and select the days that the key ``date`` names.

A day is an ISO date, an ISO month or a label such as "Weekday". Unmapped columns are searched
for days too, so that different days are never summed unintentionally.
"""

import datetime
import re
from typing import Any

import numpy as np
import pandas as pd

from railtt import frames
from railtt.errors import InputError
from railtt.io import cells
from railtt.io.cells import Mask
from railtt.io.demand import coverage, duplicates, keywords
from railtt.io.demand.columns import COUNT_COLUMNS, OD_COLUMNS, TIME_COLUMNS, has_variation
from railtt.io.demand.context import FAULTY_ROWS_ADVICE, ParseContext
from railtt.io.demand.intervals import Intervals
from railtt.io.demand.keywords import ISO_DATE, ISO_MONTH, is_iso_date, parse_weekdays
from railtt.io.demand.stations import StationMapping
from railtt.io.names import NameIndex, format_names
from railtt.io.scenario_keys import DemandKeys
from railtt.io.tables import normalize_header

_MIN_TYPICAL_ROW_COUNT = 20  # days are checked for outliers only if one has this many rows
_STANDARD_COLUMNS = ["station", *OD_COLUMNS, *COUNT_COLUMNS, *TIME_COLUMNS]


def select_days(
    table: pd.DataFrame,
    intervals: Intervals,
    rows: pd.DataFrame,
    stations: StationMapping,
    context: ParseContext,
) -> tuple[list[str], np.ndarray]:
    """Return the selected days, and each row's index into them, or -1."""
    keys, has_time = context.keys, rows["end"].notna().to_numpy()
    raw_labels = _find_candidate_columns(table, intervals, rows)
    parsed_labels = raw_labels.copy()
    for name in raw_labels.columns:
        parsed_labels[name] = cells.parse_days(
            raw_labels, name, keys.day_first, required_rows=False
        ).astype("category")
    # Rows with one invalid station are included, so that a day with only such rows is detected
    is_used = (
        stations.find_partly_invalid_rows()
        & has_time
        & parsed_labels.notna().all(axis=1).to_numpy()
    )
    is_used[is_used] = ~parsed_labels[is_used].astype(object).map(keywords.is_total).any(axis=1)
    is_used |= stations.is_on_line & (has_time | (intervals.dates is None))
    # Dates with an ambiguous order of day and month are missing only in parsed_labels
    date_columns = {
        name
        for name in raw_labels.columns
        if _has_match(ISO_DATE, parsed_labels[name]) or keywords.has_dates(raw_labels[name])
    }
    columns = _select_day_columns(
        parsed_labels[is_used], date_columns, rows[is_used], intervals, keys
    )
    headers = [keys.columns.get(name, name) for name in columns]
    row_days = _join_labels(raw_labels, parsed_labels[columns], is_used, keys)

    is_daytime = is_used & ~intervals.is_after_midnight
    labels = parsed_labels.assign(**{"<day>": row_days})[
        is_daytime if is_daytime.any() else is_used
    ]
    labels = labels.drop_duplicates().astype(object).set_index("<day>")
    days = _resolve_date_key(labels, columns, headers, context)
    file_days = sorted(set(labels.index))

    service_days = row_days
    if row_days[is_used].nunique() > 1 and not keywords.is_service_day_header(headers[0]):
        service_days = _compute_service_days(row_days, parsed_labels, intervals)
    if columns and columns[0] in intervals.columns:  # an invalid timestamp has no date either
        service_days = service_days.mask(~has_time, days[0])
    valid_rows = rows.assign(day=_get_day_indices(service_days, days))
    valid_rows = valid_rows[stations.is_on_line & has_time & (valid_rows["day"] >= 0).to_numpy()]
    exclusions = _find_invalid_days(days, file_days, valid_rows, row_days[is_used], context)
    is_orphan = row_days.isin(set(days) - set(exclusions)) & ~service_days.isin(file_days)
    reason = "after midnight, whose service day is not in the file"
    exclusions |= dict.fromkeys(service_days[is_orphan], reason)
    days = [day for day in days if day not in exclusions]

    if len(file_days) > 1:
        aggregation_text = "each" if keys.days == "each" else f"the {keys.days}"
        selection_text = days[0] if len(days) == 1 else f"{aggregation_text} of {len(days)} days"
        context.account.add_note(
            f"The file has {len(file_days)} days in {format_names(headers)}; "
            f"using {selection_text}."
        )
    passengers_by_day = (
        rows["passengers"].groupby(service_days.array, dropna=False, observed=True).sum()
    )
    _record_selection(passengers_by_day, days, exclusions, context)
    if not is_iso_date(days[0]):  # other labels describe the period too, but export dates do not
        columns = [
            name for name in parsed_labels.columns if name in columns or name not in date_columns
        ]
    labels = labels.loc[labels.index.isin(days), columns]
    coverage.require_daily_scale(labels, file_days, table, row_days.where(is_used), context)
    day_indices = _get_day_indices(service_days, days)
    return (["sum"], np.minimum(day_indices, 0)) if keys.days == "sum" else (days, day_indices)


def _has_match(pattern: str | re.Pattern[str], labels: pd.Series) -> bool:
    return any(re.fullmatch(pattern, label) for label in labels.dropna().unique())


def _get_day_indices(row_days: pd.Series, days: list[str]) -> np.ndarray:
    return row_days.cat.set_categories(days).cat.codes.to_numpy(int)


def _find_candidate_columns(
    table: pd.DataFrame, intervals: Intervals, rows: pd.DataFrame
) -> pd.DataFrame:
    """Return the columns that may identify days or longer periods."""
    candidates = table.filter(["date"])
    if intervals.dates is not None:
        candidates[intervals.dates.name] = intervals.dates.to_numpy()
    has_dates = any(keywords.has_dates(candidates[name]) for name in candidates)
    date_components = (
        table.rename(columns=normalize_header).filter(["year", "month", "day"]).astype(object)
    )
    if not has_dates and date_components.shape[1] == 3:
        dates = pd.to_datetime(
            date_components.apply(pd.to_numeric, errors="coerce"), errors="coerce"
        )
        if dates.notna().any():
            return candidates.assign(day=dates.to_numpy())
    for name, column in table.drop(columns=_STANDARD_COLUMNS, errors="ignore").items():
        # If the dates are known, only labels such as the day type add information
        is_day = keywords.is_day_column(column) and not (has_dates and keywords.has_dates(column))
        if is_day or (not has_dates and keywords.is_period_column(column)):
            # A station attribute, such as its opening date, is constant at each location
            is_attribute = column.nunique() != 1 and not has_variation(column, rows["location"])
            is_inconclusive = is_day and (column.nunique() < 3 or rows["location"].is_unique)
            if not is_attribute or is_inconclusive or keywords.is_calendar_header(name):
                candidates[name] = column.to_numpy()
    return candidates


def _select_day_columns(
    parsed_labels: pd.DataFrame,
    date_columns: set[str],
    rows: pd.DataFrame,
    intervals: Intervals,
    keys: DemandKeys,
) -> list[str]:
    """Return the column of travel dates, or else all the columns that distinguish days."""
    if "date" in date_columns:
        return ["date"]
    # Exports store a time without a date on 1 January of an arbitrary year
    if intervals.dates is not None:
        name = str(intervals.dates.name)
        if _has_match(r"(?!.*-01-01).*", parsed_labels[name]):
            return [name]

    def get_priority(name: str) -> tuple[int, ...]:
        is_mapped, is_date = name == "date" and name in keys.columns, name in date_columns
        is_export = is_date and any(
            _is_export_date(parsed_labels[name], parsed_labels[column], rows)
            for column in parsed_labels
        )
        value_count = parsed_labels[name].nunique()
        return is_mapped, not is_export, is_date and value_count > 1, value_count, is_date

    columns: list[str] = []
    for name in sorted(parsed_labels.columns, key=get_priority, reverse=True):
        labels, is_date = parsed_labels[name], name in date_columns
        if is_date and not columns:
            return [name]
        # Sparse rows of different months may never share a location and time, yet differ in day
        is_calendar = not is_date and (
            keywords.is_calendar_header(name)
            or keywords.is_day_column(labels)
            or _has_match(ISO_MONTH, labels)
        )
        group_columns: list[Any] = (
            [np.zeros(len(rows))] if is_calendar else [rows["location"], rows["start"]]
        )
        group_columns += [parsed_labels[column] for column in columns]
        if (name == "date" and not columns) or has_variation(labels, *group_columns):
            columns.append(name)
    return columns


def _is_export_date(dates: pd.Series, travel_days: pd.Series, rows: pd.DataFrame) -> bool:
    """Return whether ``dates`` exceed ``travel_days`` in over 80% of rows, and split no group."""
    has_days = _has_match(ISO_DATE, travel_days) or _has_match(ISO_MONTH, travel_days)
    if dates.name == travel_days.name or not has_days:
        return False
    is_valid = travel_days.notna().to_numpy() & ~_find_invalid_labels(travel_days)
    dates, travel_days, rows = dates[is_valid], travel_days[is_valid], rows[is_valid]
    pair_counts = pd.DataFrame({"date": dates.array, "travel": travel_days.array}).value_counts()
    later_row_count = pair_counts[[date > f"{day}-99" for date, day in pair_counts.index]].sum()
    return later_row_count > 0.8 * pair_counts.sum() and not has_variation(
        dates, rows["location"], rows["start"], travel_days
    )


def _join_labels(
    raw_labels: pd.DataFrame, parsed_labels: pd.DataFrame, is_used: Mask, keys: DemandKeys
) -> pd.Series:
    """Join ``parsed_labels`` into one label per row; reject invalid ``is_used`` cells."""
    if parsed_labels.columns.empty:
        return pd.Series("", parsed_labels.index, "category")
    first_column, *other_columns = parsed_labels.columns
    labels = parsed_labels[first_column]
    if (is_missing := labels.isna().to_numpy() & is_used).any():
        cells.parse_days(
            raw_labels, first_column, keys.day_first, is_used
        )  # raises a more specific error
        raise InputError(
            f"row {parsed_labels.index[is_missing][0]}: {first_column} has no date, "
            "unlike other rows"
        )
    for name in parsed_labels.columns:
        is_invalid = _find_invalid_labels(parsed_labels[name].where(is_used))
        frames.reject_rows(raw_labels, is_invalid, name, "is not a date")
    for name in other_columns:
        labels = (
            labels.astype(object) + " " + parsed_labels[name].astype(object).fillna("").to_numpy()
        )
    return labels.astype("category")


def _find_invalid_labels(labels: pd.Series) -> Mask:
    """Mark null values such as "N/A", and other text in a column of dates or months."""
    has_dates, has_months = _has_match(ISO_DATE, labels), _has_match(ISO_MONTH, labels)

    def is_invalid(label: str) -> bool:
        if has_dates:
            return not is_iso_date(label)
        # A month in an unknown language still contains its year
        lacks_year = has_months and not (
            re.search(r"\b\d{4}\b", label) or keywords.has_total(label)
        )
        return lacks_year or bool(keywords.NULL_VALUE.fullmatch(label))

    return labels.isin(list(filter(is_invalid, labels.dropna().unique()))).to_numpy()


def _get_previous_day(day: str) -> str:
    """Return the date before ``day``. A label such as "Monday" is already a service day."""
    if not is_iso_date(day):
        return day
    return str(datetime.date.fromisoformat(day) - datetime.timedelta(days=1))


def _compute_service_days(
    row_days: pd.Series, parsed_labels: pd.DataFrame, intervals: Intervals
) -> pd.Series:
    """Move rows after midnight to the previous date, unless ``row_days`` already has that date."""
    is_shifted = intervals.is_after_midnight.copy()
    if intervals.dates is not None:
        dates = parsed_labels[intervals.dates.name][is_shifted].astype(object)
        expected_days = dates.map(_get_previous_day, na_action="ignore")
        is_shifted[is_shifted] = expected_days.to_numpy() != row_days[is_shifted].to_numpy()
    previous_days = cells.convert_cells(
        row_days[is_shifted].to_frame("day"), "day", _get_previous_day
    )
    new_days = sorted(set(previous_days.dropna()) - set(row_days.cat.categories))
    service_days = row_days.cat.add_categories(new_days)
    service_days[is_shifted] = previous_days.to_numpy()
    return service_days


def _resolve_date_key(
    labels: pd.DataFrame, columns: list[str], headers: list[str], context: ParseContext
) -> list[str]:
    """Return the days that the key ``date`` selects. ``labels`` is indexed by day."""
    keys, file_days = context.keys, sorted(set(labels.index))
    if not is_iso_date(file_days[0]):  # any dates are export dates, whose weekday is irrelevant
        columns = [name for name in labels.columns if not _has_match(ISO_DATE, labels[name])]
    weekdays_by_day: dict[Any, set[int]] = {
        day: set().union(*map(parse_weekdays, row.dropna()))
        for day, row in labels[columns].iterrows()
    }
    if keys.date is None and len(file_days) > 1 and "days" not in keys.model_fields_set:
        weekday_advice = (
            ' the weekdays with date = "weekdays",' if any(weekdays_by_day.values()) else ""
        )
        raise InputError(
            f"contains {len(file_days)} days ({format_names(file_days)}) in "
            f'{format_names(headers)}; in [demand], select one with date = "{file_days[0]}",'
            f'{weekday_advice} or all with date = "all"'
        )
    if keys.date is None or keys.date == ("all",):
        return file_days
    if labels.columns.empty:
        raise InputError("has no dates to select from; map their column, or remove the key date")
    try:
        queries = cells.parse_days(pd.DataFrame({"date": keys.date}), "date", keys.day_first)
    except InputError:
        raise InputError(
            f"date must be written as in {file_days[0]}; got {format_names(keys.date)}"
        ) from None
    days = sorted({day for query in queries for day in _match_days(query, labels, weekdays_by_day)})
    requested_weekdays = set().union(
        *(parse_weekdays(query) for query in queries if not is_iso_date(query))
    )
    omitted_days = [
        day
        for day in file_days
        if set() < weekdays_by_day[day] <= requested_weekdays and day not in days
    ]
    if omitted_days:
        context.account.add_note(
            f"The file's labels exclude {format_names(omitted_days)}, "
            "regardless of the day of the week."
        )
    return days


def _match_days(
    query: str, labels: pd.DataFrame, weekdays_by_day: dict[Any, set[int]]
) -> list[str]:
    """Return the days that match ``query`` as a day, a month, a label or a day of the week."""
    if day := NameIndex(weekdays_by_day).find_name(query):
        return [day]
    if ISO_MONTH.fullmatch(query) and (
        days := [day for day in weekdays_by_day if day.startswith(query)]
    ):
        return days
    for name, column in labels.items():
        if days := list(
            column.index[column == NameIndex(column.dropna().unique()).find_name(query)]
        ):
            for day in column.index.difference(column.index[~_find_invalid_labels(column)])[:1]:
                raise InputError(
                    f"{name!r} has no valid value on {day!r} to compare with {query!r}; correct it"
                )
            return days
    requested_weekdays = set() if is_iso_date(query) else parse_weekdays(query)
    if days := [
        day for day in weekdays_by_day if set() < weekdays_by_day[day] <= requested_weekdays
    ]:
        return days
    raise InputError(
        f"has no rows for {query!r}; its days are {format_names(sorted(weekdays_by_day))}"
    )


def _find_invalid_days(
    days: list[str],
    file_days: list[str],
    rows: pd.DataFrame,
    row_days: pd.Series,
    context: ParseContext,
) -> dict[str, str]:
    """Map each day that would bias the mean to the reason for excluding it."""
    keys = context.keys
    if len(days) > 1:
        coverage.validate_survey_parts(rows, days, keys)
    if keys.days == "sum":
        return {}
    exclusions = {}
    if len(days) > 1 and is_iso_date(days[0]):
        partial_dates = coverage.find_partial_dates(days, file_days, rows, context)
        exclusions = dict.fromkeys(partial_dates, "on dates that the file covers only in part")
    elif len(days) > 1:
        exclusions = dict.fromkeys(duplicates.find_total_days(days, rows, context), "in totals")
    outliers = _find_outlier_days(row_days, set(days) - set(exclusions), keys)
    return exclusions | dict.fromkeys(outliers, "on days with too few rows")


def _find_outlier_days(row_days: pd.Series, days: set[str], keys: DemandKeys) -> list[str]:
    """List or reject the ``days`` whose row count is a low outlier, which indicates a typo."""
    row_counts = row_days[~row_days.index.duplicated()].value_counts()
    outliers = [
        day
        for day in row_counts.index[row_counts.between(1, np.clip(row_counts.max() / 100, 1, 3))]
        if (day in days or not is_iso_date(day))
        and day not in (keys.date or ())
        and not keywords.is_day_label(day)
    ]
    if row_counts.max() < _MIN_TYPICAL_ROW_COUNT or days <= set(outliers):
        return []
    if outliers and keys.faulty_rows == "refuse":
        day = outliers[0]
        raise InputError(
            f"row {row_days.index[row_days == day][0]}: the day {day!r} has too few rows "
            f"({row_counts[day]}, against {row_counts.max():,} on another){FAULTY_ROWS_ADVICE}"
        )
    return outliers


def _record_selection(
    passengers_by_day: pd.Series, days: list[str], exclusions: dict[str, str], context: ParseContext
) -> None:
    """Record in the account the passengers of unselected days, and the averaging over ``days``."""
    account = context.account
    is_unselected = ~passengers_by_day.index.isin([*days, *exclusions])
    account.add_entry("filtered", "on other days", -passengers_by_day[is_unselected].sum())
    for reason in dict.fromkeys(exclusions.values()):
        excluded_days = [day for day in exclusions if exclusions[day] == reason]
        passengers = passengers_by_day.reindex(excluded_days).sum()
        account.record_exclusion(
            f"{reason} ({format_names(excluded_days)})", passengers, step="filtered"
        )
    if context.keys.days != "sum":
        selected_passengers = passengers_by_day.reindex(days, fill_value=0)
        if low_demand_days_text := format_names(
            selected_passengers.index[selected_passengers < selected_passengers.median() / 2]
        ):
            account.add_note(
                f"Some selected days have under half the median passengers: {low_demand_days_text}."
            )
        account.record_average(selected_passengers.sum(), days)
