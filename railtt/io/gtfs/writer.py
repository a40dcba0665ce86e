"""Write a timetable as a GTFS feed."""

import datetime
import io
import re
import zipfile
import zoneinfo
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
import pandas as pd
from pydantic import BeforeValidator, Field, field_validator, model_validator

from railtt.errors import InputError, suggest_name
from railtt.evaluation.constraints import validate_timetable_match
from railtt.evaluation.rolling_stock import assign_units, duties, tabulate_journeys
from railtt.io import files
from railtt.io.cells import WEEKDAYS
from railtt.io.gtfs.stations import compute_distances_km
from railtt.io.names import fold_name, normalize_cell
from railtt.io.scenario_keys import Text, ensure_list
from railtt.scenario import Scenario
from railtt.settings import Count, Settings
from railtt.speed import validate_speeds
from railtt.timetable import Timetable

_RAIL_ROUTE_TYPE = 2
# pydantic would read 20270104 as seconds since 1970
Date = Annotated[datetime.date, BeforeValidator(lambda day: datetime.date.fromisoformat(str(day)))]


class FeedKeys(Settings):
    """The ``[feed]`` table of a scenario file: the arguments of :func:`write_gtfs`."""

    agency: Text = Field(pattern=r"\S")
    url: str
    timezone: str
    start_date: Date
    end_date: Date
    days: Annotated[tuple[str, ...], BeforeValidator(ensure_list)]
    route: Text = Field(pattern=r"\S")
    route_type: Count = _RAIL_ROUTE_TYPE

    @field_validator("days")
    @classmethod
    def _validate_days(cls, days: tuple[str, ...]) -> tuple[str, ...]:
        for day in days:
            if fold_name(day) not in WEEKDAYS:
                raise ValueError(f"{day!r} is not a day of the week{suggest_name(day, WEEKDAYS)}")
        return tuple(map(fold_name, days))

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        if not re.fullmatch(r"https?://[^\s/]+\.[^\s/]+\S*", self.url):
            raise ValueError(f"url must be absolute, such as https://example.org; got {self.url!r}")
        if self.timezone not in (timezone_names := zoneinfo.available_timezones()):
            hint = suggest_name(self.timezone, timezone_names)
            raise ValueError(f"timezone must be an IANA time zone; got {self.timezone!r}{hint}")
        if self.route_type not in (*range(8), 11, 12):
            raise ValueError(
                "route_type must be a GTFS route type, such as 0 (tram), 1 (metro) or 2 (rail); "
                f"got {self.route_type}"
            )
        day_offsets = range(min((self.end_date - self.start_date).days + 1, 7))
        weekdays = {WEEKDAYS[(self.start_date.weekday() + offset) % 7] for offset in day_offsets}
        if weekdays.isdisjoint(self.days):
            raise ValueError(
                f"none of the days {list(self.days)} is between start_date = {self.start_date} "
                f"and end_date = {self.end_date}"
            )
        return self


def resolve_feed_details(scenario: Scenario, arguments: dict[str, Any]) -> FeedKeys:
    """Validate ``arguments`` with defaults from ``scenario``; one error lists all missing keys."""
    line, missing_inputs = scenario.line, []
    defaults = {"timezone": scenario.timezone, "route": scenario.name}
    values: dict[str, Any] = {key: value for key, value in defaults.items() if value}
    values |= {key: value for key, value in arguments.items() if value is not None}
    if line.lat is None or line.lon is None:
        missing_inputs.append("lat and lon for every station")
    fields = FeedKeys.model_fields
    if missing_keys := [key for key in fields if fields[key].is_required() and key not in values]:
        missing_inputs.append(f"{', '.join(missing_keys)} (in a scenario file, under [feed])")
    if missing_inputs:
        raise InputError(f"a GTFS feed needs {', and '.join(missing_inputs)}")
    great_circle_km = np.cumsum([0, *compute_distances_km(line.to_frame())])
    times_min = scenario.offsets_min[np.newaxis]
    advice = "a GTFS feed needs valid lat and lon of both stations"
    validate_speeds(line.stations, great_circle_km, times_min, times_min, distance_advice=advice)
    return FeedKeys(**values)


def write_gtfs(
    scenario: Scenario,
    timetable: Timetable,
    path: files.PathLike,
    *,
    agency: str,
    url: str,
    start_date: datetime.date | str,
    end_date: datetime.date | str,
    days: Sequence[str],
    timezone: str | None = None,
    route: str | None = None,
    route_type: int = _RAIL_ROUTE_TYPE,
) -> None:
    """Write a timetable as a GTFS feed. The file is replaced atomically.

    Parameters
    ----------
    scenario, timetable
        The line needs ``lat`` and ``lon``. GTFS has no field for train capacity. If
        bidirectional, each trip has a ``direction_id``, and its unit as its ``block_id``.
    path
        The zip file.
    agency, url
        The operator's name and URL.
    start_date, end_date, days
        The period in which the timetable is valid, and its weekdays, such as ``["monday"]``.
    timezone
        Such as ``"Europe/Madrid"``; by default, that of the scenario's source feed.
    route, route_type
        The route's name, by default the scenario's; and 0 for a tram, 1 metro or 2 rail.

    Examples
    --------
    >>> import dataclasses, railtt
    >>> c5 = railtt.load_scenario("c5")
    >>> line = c5.line.replace(lat=[40 + km / 111 for km in c5.line.km], lon=[0] * 6)  # synthetic
    >>> trains = railtt.Timetable.from_departures(line, ["07:00", "07:30"], 0.5)
    >>> feed = dict(agency="Example", url="https://example.org", timezone="Europe/Madrid")
    >>> feed |= dict(start_date="2027-01-04", end_date="2027-06-30", days=["monday"])
    >>> railtt.write_gtfs(dataclasses.replace(c5, line=line), trains, "feed.zip", **feed)
    >>> railtt.read_gtfs("feed.zip").line == line
    True
    """
    arguments = {"agency": agency, "url": url, "timezone": timezone, "days": days, "route": route}
    arguments |= {"start_date": str(start_date), "end_date": str(end_date)}
    details = resolve_feed_details(scenario, {**arguments, "route_type": route_type})
    files.write_files({Path(path): serialize_feed(scenario, timetable, details)})


def serialize_feed(scenario: Scenario, timetable: Timetable, details: FeedKeys) -> bytes:
    """Return the zip that :func:`write_gtfs` writes. The bytes are deterministic."""
    validate_timetable_match(scenario, timetable)
    if (is_invalid := timetable.stops.sum(axis=1) < 2).any():
        train = timetable.trains[is_invalid.argmax()]
        raise InputError(f"train {train!r} needs two stops to be a GTFS trip")
    tables = _build_metadata_tables(details) | _build_trip_tables(scenario, timetable.rounded())
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, columns in tables.items():
            member = zipfile.ZipInfo(f"{name}.txt")  # has a constant modification time
            member.external_attr = 0o644 << 16
            text = pd.DataFrame(columns).to_csv(index=False, lineterminator="\n")
            archive.writestr(member, text, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()


def _build_metadata_tables(details: FeedKeys) -> dict[str, dict[str, Any]]:
    route_name = normalize_cell(details.route)
    return {
        "agency": {
            "agency_id": ["1"],
            "agency_name": normalize_cell(details.agency),
            "agency_url": details.url,
            "agency_timezone": details.timezone,
        },
        "routes": {
            "route_id": ["1"],
            "agency_id": "1",
            "route_short_name" if len(route_name) <= 12 else "route_long_name": route_name,
            "route_type": details.route_type,
        },
        "calendar": {
            "service_id": ["1"],
            **{day: int(day in details.days) for day in WEEKDAYS},
            "start_date": f"{details.start_date:%Y%m%d}",
            "end_date": f"{details.end_date:%Y%m%d}",
        },
    }


def _build_trip_tables(scenario: Scenario, timetable: Timetable) -> dict[str, dict[str, Any]]:
    trips: dict[str, Any] = {"route_id": "1", "service_id": "1", "trip_id": timetable.trains}
    if scenario.back is not None:
        timetable = _assign_blocks(scenario, timetable)
        destinations = tabulate_journeys(scenario, timetable)["destination"]
        trips["direction_id"] = timetable.runs_back.astype(int)
        trips["trip_headsign"] = list(map(normalize_cell, destinations))
        trips["block_id"] = timetable.units
    line, stop_ids, events = scenario.line, _select_stop_ids(scenario), timetable.to_frame()
    station_count, km = len(line.stations), np.array(line.km)
    first_indices = np.sort(np.unique(stop_ids, return_index=True)[1])
    stop_station_indices = first_indices % station_count
    train_indices, station_indices = timetable.timed_calls()
    is_return = timetable.runs_back[train_indices]
    return {
        "stops": {
            "stop_id": stop_ids.flat[first_indices],
            "stop_name": [normalize_cell(line.stations[index]) for index in stop_station_indices],
            "stop_lat": np.array(line.lat)[stop_station_indices],
            "stop_lon": np.array(line.lon)[stop_station_indices],
        },
        "trips": trips,
        "stop_times": {
            "trip_id": events["train"],
            "arrival_time": events["arrival"],
            "departure_time": events["departure"],
            "stop_id": stop_ids[is_return.astype(int), station_indices],
            "stop_sequence": np.where(
                is_return, station_count - station_indices, station_indices + 1
            ),
            "pickup_type": (~timetable.can_board[train_indices, station_indices]).astype(int),
            "drop_off_type": (~timetable.can_alight[train_indices, station_indices]).astype(int),
            "shape_dist_traveled": abs(
                km[station_indices] - np.where(is_return, km[-1], km[0])
            ).round(6),
        },
    }


def _assign_blocks(scenario: Scenario, timetable: Timetable) -> Timetable:
    """Assign units, and shorten terminal dwells so that the trips of a block do not overlap."""
    timetable = timetable.replace() if timetable.units else assign_units(scenario, timetable)
    arrival, departure = timetable.arrival_min, timetable.departure_min
    index_by_train = {train: index for index, train in enumerate(timetable.trains)}
    for previous_trip, next_trip in pairwise(duties(scenario, timetable).to_dict("records")):
        if (
            previous_trip["unit"] == next_trip["unit"]
            and previous_trip["arrival_min"] <= next_trip["departure_min"]
        ):
            last_stop_index = (
                index_by_train[previous_trip["train"]],
                timetable.stations.index(previous_trip["destination"]),
            )
            first_stop_index = (
                index_by_train[next_trip["train"]],
                timetable.stations.index(next_trip["origin"]),
            )
            departure[last_stop_index] = min(departure[last_stop_index], next_trip["departure_min"])
            arrival[first_stop_index] = max(arrival[first_stop_index], departure[last_stop_index])
    return timetable


def _select_stop_ids(scenario: Scenario) -> np.ndarray:
    """Return ids of shape ``(directions, stations)``: the operator's, if complete and unique."""
    stations = scenario.line.stations
    stop_ids = [
        list(map((direction.stop_ids or {}).get, stations)) for direction in scenario.directions
    ]
    id_station_pairs = {pair for row in stop_ids for pair in zip(row, stations, strict=True)}
    distinct_ids = {stop_id for stop_id, _ in id_station_pairs}
    if None in distinct_ids or len(distinct_ids) < len(id_station_pairs):
        stop_ids = [[str(index + 1) for index in range(len(stations))]] * len(stop_ids)
    return np.array(stop_ids)
