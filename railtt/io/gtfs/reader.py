"""Read a line and the operator's timetable from a GTFS feed."""

import datetime
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import files, line_file
from railtt.io.gtfs import stations as topology
from railtt.io.gtfs.calendar import select_day
from railtt.io.gtfs.feed import Feed, select_direction, select_routes
from railtt.io.gtfs.stop_times import expand_frequencies, read_stop_events
from railtt.io.gtfs.timing import build_timetable, pivot_events
from railtt.io.names import format_names
from railtt.io.scenario_keys import LineKeys, OperatorKeys
from railtt.line import Line
from railtt.timetable import Timetable, validate_dwell

_KM_PER_UNIT = (1, 1e-3, 1.609344, 0.0003048)  # kilometres, metres, miles and feet
_COORDINATE_ADVICE = "check stop_lat and stop_lon in stops.txt, or set [line] segment_km"


@dataclass(frozen=True, kw_only=True)
class Route:
    """One direction of a GTFS route on one service day.

    Attributes
    ----------
    line, timetable
        The stations with their median running times, and the operator's trains.
    timezone
        The feed's time zone.
    notes
        The assumptions made while reading the feed.
    """

    line: Line
    timetable: Timetable
    timezone: str | None
    notes: tuple[str, ...]


def read_gtfs(
    path: files.PathLike,
    *,
    route: str | Sequence[str] | None = None,
    direction: int | None = None,
    day: datetime.date | str | None = None,
    first: str | None = None,
    last: str | None = None,
    shift_min: float = 0,
    dwell_min: float | None = None,
    missing_stops: Literal["skipped", "served"] = "skipped",
) -> Route:
    """Read one direction of a route, on one day, from a GTFS feed.

    Parameters
    ----------
    path
        The feed, as a zip or a directory.
    route, direction, day
        The route's name or id, or several that share the line; 0 or 1; and a date, a weekday
        or a service id. Each is optional if the feed has only one value for it.
    first, last
        The first and last station of a section; by default, the route's terminals.
    shift_min
        An offset added to every time.
    dwell_min
        The dwell time to subtract from each stop-to-stop time; by default, the feed's median.
    missing_stops
        Whether a train skips or serves the stations that its trip omits.

    Returns
    -------
    Route
        With the attributes ``line``, ``timetable``, ``timezone`` and ``notes``.

    Examples
    --------
    >>> import dataclasses, railtt
    >>> c5 = railtt.load_scenario("c5")
    >>> line = c5.line.replace(lat=[40 + km / 111 for km in c5.line.km], lon=[0] * 6)  # synthetic
    >>> trains = railtt.Timetable.from_departures(line, ["07:00", "07:30"], 0.5)
    >>> feed = dict(agency="Example", url="https://example.org", timezone="Europe/Madrid")
    >>> feed |= dict(start_date="2027-01-04", end_date="2027-06-30", days=["monday"])
    >>> railtt.write_gtfs(dataclasses.replace(c5, line=line), trains, "feed.zip", **feed)
    >>> railtt.read_gtfs("feed.zip", day="monday", last="Alcorcón").timetable
    <Timetable: 2 trains, Móstoles-El Soto to Alcorcón>
    """
    validate_dwell(dwell_min)
    operator = OperatorKeys(
        gtfs=str(path),
        route=route,  # type: ignore[arg-type]
        direction=direction,
        day=None if day is None else str(day),
        shift=shift_min,
        missing_stops=missing_stops,
    )
    keys = LineKeys(first=first, last=last)
    stations, timetable, notes = read_route(Path(path), operator, keys, None, dwell_min)
    with files.prefix_errors(path):
        section = line_file.find_section(stations, keys)
        return Route(
            line=line_file.build_line(stations.iloc[section]),
            timetable=line_file.slice_timetable(timetable, section),
            timezone=stations.attrs["timezone"],
            notes=tuple(notes),
        )


def read_route(
    path: Path,
    operator: OperatorKeys,
    keys: LineKeys,
    station_table: pd.DataFrame | None,
    dwell_min: float | None,
    bidirectional: bool = False,
) -> tuple[pd.DataFrame, Timetable, list[str]]:
    """Return ``station_table`` completed from the feed, the operator's timetable, and notes.

    Without a table, ``bidirectional`` adds the stations that only the return direction serves.
    """
    feed, has_table = Feed(path), station_table is not None
    notes: list[str] = []
    with files.prefix_errors(path):
        events, day_trips = _select_events(feed, operator, keys, has_table, notes)
        day_trips = day_trips.assign(is_reference=False, matches_direction_id=False)
        read_both_directions = partial(read_stop_events, feed, day_trips)
        if station_table is not None:
            stations = station_table.copy()
        else:
            stations = topology.infer_stations(events, keys, notes)
            if bidirectional:
                stations = topology.add_return_stations(stations, read_both_directions(), keys)
        events = topology.map_events_to_line(
            events, stations, read_both_directions, keys, notes, has_table
        )
        if keys.segment_km and not has_table:
            segment_lengths_km = line_file.expand_segment_values(
                keys.segment_km, "[line] segment_km", stations
            )
            stations["km"] = np.cumsum([0, *segment_lengths_km]).round(9)
        elif "km" not in stations:
            stations["km"] = _infer_positions_km(events, stations, notes)
            stations.attrs["distance_advice"] = _COORDINATE_ADVICE
        events = topology.join_laps(expand_frequencies(feed, events, notes), notes)
        timetable = build_timetable(events, stations, operator, dwell_min, notes)
        agencies = feed.read_table("agency.txt", optional=("agency_timezone",), missing_ok=True)
    stations.attrs["timezone"] = next(iter(agencies["agency_timezone"].dropna()), None)
    return stations, timetable, notes


def _select_events(
    feed: Feed, operator: OperatorKeys, keys: LineKeys, has_table: bool, notes: list[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the selected day's events in the selected direction, and its trips in both."""
    route_trips = select_routes(feed, operator.route, notes)
    day, direction = operator.day, operator.direction
    # Select the day first, so that a weekday resolves to the same date in both directions
    day_trips = route_trips if day is None else select_day(feed, route_trips, day, notes)
    has_station_order = has_table or bool(keys.first and keys.last)
    trips = select_direction(
        day_trips if direction is None else route_trips, direction, has_station_order
    )
    if day is None:  # the selected direction may have only one service
        trips = select_day(feed, trips, None, notes)
    is_included, is_reference = trips["trip_id"].isin(day_trips["trip_id"]), trips["is_reference"]
    if not (is_included & is_reference).any():
        is_included |= is_reference  # the reference trips of other days define the stop order
    events = read_stop_events(feed, trips[is_included])
    events = topology.filter_by_stop_order(events, keys, has_table)
    events = events[events["trip_id"].isin(day_trips["trip_id"])]
    if events.empty:
        service_ids_text = format_names(trips["service_id"][is_reference].unique())
        raise InputError(
            f"no trip runs in direction {direction} on the day {day!r}; choose "
            f"another day, such as one of that direction's services: {service_ids_text}"
        )
    return topology.estimate_times(topology.assign_stations(events, keys)), day_trips


def _infer_positions_km(events: pd.DataFrame, stations: pd.DataFrame, notes: list[str]) -> Floats:
    """Use ``shape_dist_traveled`` if its unit is identifiable, or else great-circle distances."""
    if "lat" not in stations:
        raise InputError("stops.txt lacks coordinates; give km in a table of stations")
    great_circle_km = topology.compute_distances_km(stations)
    shape_lengths = (
        pivot_events(events, "distance", len(stations)).diff(axis=1).median().to_numpy()[1:]
    )
    # GTFS does not specify the unit: select the first unit with a detour ratio in [0.95, 1.5)
    for km_per_unit in _KM_PER_UNIT:
        detour_ratio = km_per_unit * shape_lengths.sum() / max(great_circle_km.sum(), 1e-9)
        if (shape_lengths > 0).all() and 0.95 <= detour_ratio < 1.5:
            return np.cumsum([0, *shape_lengths * km_per_unit]).round(6)
    if (is_coincident := great_circle_km < 1e-3).any():
        station_name = stations["station"].iloc[is_coincident.argmax() + 1]
        raise InputError(
            f"{station_name!r} has the coordinates of the station before it; {_COORDINATE_ADVICE}"
        )
    notes.append("Distances are straight lines between the feed's stops.")
    return np.cumsum([0, *great_circle_km]).round(3)
