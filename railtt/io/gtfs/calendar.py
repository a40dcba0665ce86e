"""Select the trips of a date, a typical weekday or a service id."""

import datetime
from collections import Counter

import pandas as pd

from railtt import frames
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.cells import WEEKDAYS
from railtt.io.gtfs.feed import ID_PREFIX, Feed
from railtt.io.names import fold_name, format_names

_MAX_LOOKAHEAD = datetime.timedelta(days=366)  # bounds an open-ended calendar


class Calendar:
    """The active dates of ``services``, from calendar.txt and calendar_dates.txt."""

    def __init__(self, feed: Feed, services: set[str]) -> None:
        period_columns = ("start_date", "end_date")
        weekly_calendar = feed.read_table(
            "calendar.txt", "service_id", *WEEKDAYS, *period_columns, missing_ok=True
        )
        weekly_calendar = weekly_calendar[weekly_calendar["service_id"].isin(services)]
        with files.prefix_errors("calendar.txt"):
            start_dates, end_dates = (
                cells.require_column(weekly_calendar, column, _parse_date)
                for column in period_columns
            )
            for day in WEEKDAYS:
                is_invalid = (
                    weekly_calendar[day].notna() & ~weekly_calendar[day].isin(["0", "1"])
                ).to_numpy()
                frames.reject_rows(weekly_calendar, is_invalid, day, "must be 0 or 1")
        weekday_flags = (weekly_calendar[list(WEEKDAYS)] == "1").to_numpy()
        self._weekly = list(
            zip(weekly_calendar["service_id"], start_dates, end_dates, weekday_flags, strict=True)
        )
        exception_columns = ("service_id", "date", "exception_type")
        exceptions = feed.read_table("calendar_dates.txt", *exception_columns, missing_ok=True)
        exceptions = exceptions[exceptions["service_id"].isin(services)]
        with files.prefix_errors("calendar_dates.txt"):
            exception_dates = cells.require_column(exceptions, "date", _parse_date)
            exception_types = exceptions["exception_type"]
            is_invalid = ~exception_types.isin(["1", "2"]).to_numpy()
            frames.reject_rows(exceptions, is_invalid, "exception_type", "must be 1 or 2")
        self._exceptions = (
            exceptions["service_id"].groupby([exception_dates, exception_types]).agg(set).to_dict()
        )
        self._latest_change = max([*start_dates, *exception_dates], default=datetime.date.min)
        self.undated_services = services - {
            *weekly_calendar["service_id"],
            *exceptions["service_id"],
        }
        self.listed_dates = sorted([*start_dates, *end_dates, *exception_dates])

    def get_services(self, date: datetime.date) -> frozenset[str]:
        weekly_services = {
            service
            for service, start_date, end_date, weekday_flags in self._weekly
            if start_date <= date <= end_date and weekday_flags[date.weekday()]
        }
        added_services, removed_services = (
            self._exceptions.get((date, exception_type), set()) for exception_type in "12"
        )
        return frozenset((weekly_services | added_services) - removed_services)

    def list_dates(self, weekdays: tuple[str, ...]) -> list[datetime.date]:
        """List the dates in the feed's period that fall on ``weekdays``."""
        if not self.listed_dates:
            return []
        first_date, last_date = self.listed_dates[0], self.listed_dates[-1]
        duration = min(last_date - first_date, self._latest_change - first_date + _MAX_LOOKAHEAD)
        dates = (first_date + datetime.timedelta(offset) for offset in range(duration.days + 1))
        return [date for date in dates if WEEKDAYS[date.weekday()] in weekdays]


def select_day(feed: Feed, trips: pd.DataFrame, day: str | None, notes: list[str]) -> pd.DataFrame:
    """Return the trips of ``day``. For a weekday, append the selected date to ``notes``."""
    with files.prefix_errors("trips.txt"):
        trip_counts = cells.require_column(trips, "service_id").value_counts().to_dict()
    services = set(map(str, trip_counts))
    if day is None and len(services) == 1:
        return trips
    choices_text = (
        f"a date such as 2025-08-04, a weekday, or a service ({format_names(sorted(services))})"
    )
    if day is None:
        raise InputError(f"day is required: {choices_text}")
    weekday, service = fold_name(day).removesuffix("s"), day.removeprefix(ID_PREFIX)
    if service in services and weekday not in WEEKDAYS:
        return trips[trips["service_id"] == service]
    calendar = Calendar(feed, services)
    if undated_services := sorted(calendar.undated_services - {service}):
        notes.append(
            f"Excluded: the services {format_names(undated_services)}, which are in no calendar."
        )
    listed_dates = calendar.listed_dates
    date_range_hint = (
        f"; the feed covers {listed_dates[0]} to {listed_dates[-1]}" if listed_dates else ""
    )
    if weekday in (*WEEKDAYS, "weekday"):
        dates = calendar.list_dates(WEEKDAYS[:5] if weekday == "weekday" else (weekday,))
        services_by_date = {
            date: service_ids for date in dates if (service_ids := calendar.get_services(date))
        }
        if not services_by_date and service in services:
            return trips[trips["service_id"] == service]
        if not services_by_date:
            raise InputError(f"the route has no trips on any {weekday}{date_range_hint}")
        # Some feeds define one service per date, so rank by the modal trip count first
        trip_count_by_date = {
            date: sum(trip_counts[service_id] for service_id in service_ids)
            for date, service_ids in services_by_date.items()
        }
        trip_count_frequencies, service_set_frequencies = (
            Counter(trip_count_by_date.values()),
            Counter(services_by_date.values()),
        )
        date = max(
            services_by_date,
            key=lambda candidate_date: (
                trip_count_frequencies[trip_count_by_date[candidate_date]],
                trip_count_by_date[candidate_date],
                service_set_frequencies[services_by_date[candidate_date]],
            ),
        )
        notes.append(
            f"The operator's {weekday.title()} is {date}: the route's trip count is the same on "
            f"{trip_count_frequencies[trip_count_by_date[date]]} "
            f"of the feed's {len(dates)} matching dates."
        )
    else:
        try:
            date = _parse_date(day)
        except InputError:
            raise InputError(f"day must be {choices_text}; got {day!r}") from None
    if not (active_services := calendar.get_services(date)):
        raise InputError(f"the route has no trips on {date}{date_range_hint}")
    return trips[trips["service_id"].isin(active_services)]


def _parse_date(text: str) -> datetime.date:
    try:
        return datetime.date.fromisoformat(text)
    except ValueError:
        raise InputError("is not a date such as 20250804") from None
