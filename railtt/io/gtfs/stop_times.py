"""Read stop_times.txt as stop events: one row per trip and stop, with times in minutes."""

import numpy as np
import pandas as pd

from railtt import frames, limits
from railtt.clock import Floats, format_clock
from railtt.errors import InputError
from railtt.io import cells, files
from railtt.io.cells import DAY_MIN
from railtt.io.gtfs.feed import Feed
from railtt.io.line_file import reject_duplicates
from railtt.timetable import parse_restriction

_TIME_COLUMNS = ("arrival_time", "departure_time")


def read_stop_events(feed: Feed, trips: pd.DataFrame) -> pd.DataFrame:
    """Return the events of ``trips`` in stop order, joined with the attributes of their stops."""
    with files.prefix_errors("trips.txt"):
        reject_duplicates(trips, "trip_id")
    required_columns = ("trip_id", "stop_id", "stop_sequence", *_TIME_COLUMNS)
    optional_columns = ("pickup_type", "drop_off_type", "shape_dist_traveled")
    table = feed.read_table(
        "stop_times.txt", *required_columns, optional=optional_columns, trip_ids=trips["trip_id"]
    )
    stops = _read_stops(feed)
    with files.prefix_errors("stop_times.txt"):
        if table.empty:
            raise InputError("has no rows for the selected trips")
        is_unknown = ~table["stop_id"].isin(stops.index).to_numpy()
        frames.reject_rows(table, is_unknown, "stop_id", "is not in stops.txt")
        table = cells.parse_number_columns(
            table, small_columns=["stop_sequence", "shape_dist_traveled"]
        )
        cells.require_column(table, "stop_sequence")
        is_duplicate = table.duplicated(["trip_id", "stop_sequence"]).to_numpy()
        frames.reject_rows(table, is_duplicate, "stop_sequence", "is duplicated for this trip")
        table = table.sort_values(["trip_id", "stop_sequence"])
        times_min = _parse_event_times_min(table)
        no_pickup = parse_restriction(table, "pickup_type")
        no_drop_off = parse_restriction(table, "drop_off_type")
    events = table[["trip_id", "stop_id"]].assign(
        arrival=times_min[:, 0],
        departure=times_min[:, 1],
        stops=~(no_pickup & no_drop_off),
        no_pickup=no_pickup,
        no_drop_off=no_drop_off,
        distance=table["shape_dist_traveled"],
    )
    events["trip_start"] = events.groupby("trip_id")["departure"].transform("first")
    for flag_column in ("is_reference", "matches_direction_id"):
        events[flag_column] = events["trip_id"].isin(trips["trip_id"][trips[flag_column]])
    return events.join(stops, on="stop_id")


def _parse_event_times_min(table: pd.DataFrame) -> Floats:
    """Return arrivals and departures, shape ``(events, 2)``, non-decreasing within each trip."""
    arrival, departure = (cells.parse_times_min(table, column) for column in _TIME_COLUMNS)
    times_min = np.column_stack([arrival.fillna(departure), departure.fillna(arrival)])
    is_terminal = ~table["trip_id"].duplicated() | ~table["trip_id"].duplicated(keep="last")
    frames.reject_rows(
        table, is_terminal.to_numpy() & np.isnan(times_min[:, 0]), "departure_time", ""
    )
    flat_times_min, trip_ids = pd.Series(times_min.ravel()), table["trip_id"].to_numpy().repeat(2)
    step_min = flat_times_min.groupby(trip_ids).ffill().groupby(trip_ids).diff()
    # Some feeds wrap from 23:59 to 00:01, although GTFS requires 24:01
    is_wraparound = step_min < -DAY_MIN / 2
    is_decreasing = ((step_min < 0) & ~is_wraparound).to_numpy().reshape(-1, 2).sum(axis=1) > 0
    frames.reject_rows(table, is_decreasing, "trip_id", "has decreasing times")
    day_offsets = is_wraparound.groupby(trip_ids).cumsum()
    return (flat_times_min + DAY_MIN * day_offsets).to_numpy().reshape(-1, 2)


def _read_stops(feed: Feed) -> pd.DataFrame:
    optional_columns = ("stop_name", "stop_lat", "stop_lon", "parent_station", "location_type")
    table = feed.read_table("stops.txt", "stop_id", optional=optional_columns)
    with files.prefix_errors("stops.txt"):
        reject_duplicates(table, "stop_id")
        table = cells.parse_number_columns(table, small_columns=["stop_lat", "stop_lon"])
    table = table.set_index("stop_id")
    platforms = table[table["location_type"].fillna("0") == "0"]
    name_counts = platforms.groupby("parent_station")["stop_name"].nunique()
    return pd.DataFrame(
        {
            "spelling": table["stop_name"].fillna(table.index.to_series()),
            "parent": table["parent_station"],
            "parent_name": table["parent_station"].map(table["stop_name"]),
            "platform_names_differ": table["parent_station"].map(name_counts) > 1,
            "lat": table["stop_lat"],
            "lon": table["stop_lon"],
        }
    )


def list_routes(feed: Feed) -> pd.DataFrame:
    """Return one row per route and direction, with its trip count and most frequent terminals."""
    events = feed.read_table("stop_times.txt", "trip_id", "stop_id", "stop_sequence")
    with files.prefix_errors("stop_times.txt"):
        events = cells.parse_number_columns(events, small_columns=["stop_sequence"])
    events, stops = events.sort_values("stop_sequence"), _read_stops(feed)
    station_names = events["stop_id"].map(stops["parent_name"].fillna(stops["spelling"]))
    terminals = station_names.groupby(events["trip_id"]).agg(["first", "last"])
    trips = feed.read_trips().fillna({"direction_id": ""}).join(terminals, "trip_id", how="inner")
    key_columns = ["route_id", "direction_id"]
    trip_counts = trips.value_counts([*key_columns, "first", "last"]).reset_index(name="trips")
    trip_counts["trips"] = trip_counts.groupby(key_columns)["trips"].transform("sum")
    return feed.read_routes().merge(
        trip_counts.drop_duplicates(key_columns).sort_values(key_columns), on="route_id"
    )


def expand_frequencies(feed: Feed, events: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Replace each trip in frequencies.txt with one train per headway."""
    period_columns = ("start_time", "end_time")
    table = feed.read_table(
        "frequencies.txt", "trip_id", *period_columns, "headway_secs", missing_ok=True
    )
    table = table[table["trip_id"].isin(events["trip_id"])]
    if table.empty:
        return events
    with files.prefix_errors("frequencies.txt"):
        start_min, end_min = (
            cells.parse_times_min(table, column).to_numpy() for column in period_columns
        )
        frames.reject_rows(table, np.isnan(start_min), "start_time", "")
        frames.reject_rows(table, ~(end_min > start_min), "end_time", "is not after start_time")
        table = cells.parse_number_columns(table, large_columns=["headway_secs"])
        headway_min = frames.parse_amounts(table, "headway_secs") / 60
        frames.reject_rows(table, headway_min == 0, "headway_secs", "must be above zero")
        train_counts = np.ceil((end_min - start_min) / headway_min - 1e-9)
        if (total_train_count := train_counts.sum()) > limits.MAX_TRAINS:
            raise InputError(
                f"defines {total_train_count:,.0f} trains; the limit is {limits.MAX_TRAINS:,}"
            )
    rows = [
        (trip_id, start_min[row] + index * headway_min[row])
        for row, trip_id in enumerate(table["trip_id"])
        for index in range(int(train_counts[row]))
    ]
    train_starts = pd.DataFrame(rows, columns=["trip_id", "start"]).drop_duplicates()
    expanded_events = train_starts.merge(events)
    for column in ("arrival", "departure"):
        expanded_events[column] += expanded_events["start"] - expanded_events["trip_start"]
    expanded_events["train"] += [
        f" {format_clock(time_min, seconds=True)}" for time_min in expanded_events["start"]
    ]
    notes.append(
        f"{len(train_starts):,} of the operator's trains run at exact headways (frequencies.txt)."
    )
    return pd.concat(
        [events[~events["trip_id"].isin(table["trip_id"])], expanded_events], ignore_index=True
    )
