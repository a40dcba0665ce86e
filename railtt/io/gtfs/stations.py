"""Group a feed's stops into stations, order the stations, and map trips onto the line.

A pattern is the sequence of stations of one trip. ``position`` is a station's index on the line.
"""

from collections.abc import Callable
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, pairwise

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from railtt import limits
from railtt.clock import Floats
from railtt.errors import InputError
from railtt.io import cells, line_file
from railtt.io.names import NameIndex, fold_name, format_names, normalize_cell
from railtt.io.scenario_keys import LineKeys

_EARTH_RADIUS_KM = 6371.0
# Stops with equal names are one station within this distance
_MERGE_RADIUS_KM = 1.0
_SAME_TRIP_MERGE_RADIUS_KM = 0.25  # if one trip serves both
_MAX_LAYOVER_MIN = 15  # between consecutive laps of a loop
# Merges the events of one train at one station
_EVENT_AGGREGATIONS = {"departure": "max", "stops": "any", "no_pickup": "all", "no_drop_off": "all"}

Pattern = tuple[str, ...]


def _compute_haversine_km(origin: ArrayLike, destination: ArrayLike) -> Floats:
    """Return great-circle distances between points of shape ``(..., 2)``, in degrees."""
    origin_lat, origin_lon = np.radians(np.asarray(origin, float)).T
    destination_lat, destination_lon = np.radians(np.asarray(destination, float)).T
    haversine = np.sin((destination_lat - origin_lat) / 2) ** 2
    haversine += (
        np.cos(origin_lat)
        * np.cos(destination_lat)
        * np.sin((destination_lon - origin_lon) / 2) ** 2
    )
    return 2 * _EARTH_RADIUS_KM * np.arcsin(np.sqrt(haversine))


def compute_distances_km(points: pd.DataFrame) -> Floats:
    """Return the great-circle distances between consecutive rows of ``points``."""
    coordinates = points[["lat", "lon"]].to_numpy(float)
    return _compute_haversine_km(coordinates[:-1], coordinates[1:])


def estimate_times(events: pd.DataFrame) -> pd.DataFrame:
    """Add ``estimated_time``, interpolated by distance between the adjacent timed events."""
    cumulative_km = np.cumsum([0, *np.nan_to_num(compute_distances_km(events), nan=1) + 1e-3])
    times_min = events[["arrival", "departure"]].to_numpy(float).ravel()
    is_timed = np.isfinite(times_min)
    return events.assign(
        estimated_time=np.interp(
            cumulative_km, cumulative_km.repeat(2)[is_timed], times_min[is_timed]
        )
    )


def assign_stations(events: pd.DataFrame, keys: LineKeys) -> pd.DataFrame:
    """Add the columns ``station`` and ``is_homonym``. The names of homonyms include their ids."""
    # Platforms with different names use the parent's name, unless renamed in [line.names]
    platforms = events.dropna(subset="parent_name").drop_duplicates("stop_id")
    is_renamed = platforms["spelling"].map(fold_name).isin(list(map(fold_name, keys.names)))
    name_by_parent = dict(platforms.loc[is_renamed, ["parent", "spelling"]].to_numpy())
    parent_names = _coalesce(events["parent"].map(name_by_parent), events["parent_name"])
    spellings = _coalesce(parent_names.where(events["platform_names_differ"]), events["spelling"])
    unique_spellings = spellings.unique()
    station_names = spellings.map(
        dict(zip(unique_spellings, line_file.rename_stations(unique_spellings, keys), strict=True))
    )
    cluster_ids = _cluster_stops(events, station_names)
    is_homonym = cluster_ids.groupby(station_names).transform("nunique") > 1
    qualified_names = station_names[is_homonym] + " (" + cluster_ids[is_homonym] + ")"
    station_names[is_homonym] = line_file.rename_stations(qualified_names, keys)
    events = events.assign(station=station_names, is_homonym=is_homonym)
    # An arrival at one platform and a departure from another are one event
    is_first_of_visit = (station_names != station_names.shift()) | (
        events["trip_id"] != events["trip_id"].shift()
    )
    merged_events = events.groupby(is_first_of_visit.cumsum()).agg(_EVENT_AGGREGATIONS)
    return events[is_first_of_visit].assign(
        **{str(column): merged_events[column].to_numpy() for column in merged_events}
    )


def _cluster_stops(events: pd.DataFrame, names: pd.Series) -> pd.Series:
    """Return for each event a stop id that represents the nearby stops with the same name."""
    stop_ids = events["parent"].fillna(events["stop_id"])
    representatives: dict[str, str] = {}
    for _, same_name_events in events.assign(stop_id=stop_ids).groupby(names):
        coordinates = same_name_events.groupby("stop_id")[["lat", "lon"]].first()
        trip_ids = same_name_events.groupby("stop_id")["trip_id"].agg(set)
        representatives |= {stop_id: stop_id for stop_id in coordinates.index}
        for first_stop_id, second_stop_id in combinations(coordinates.index, 2):
            shares_trip = bool(trip_ids[first_stop_id] & trip_ids[second_stop_id])
            radius_km = _SAME_TRIP_MERGE_RADIUS_KM if shares_trip else _MERGE_RADIUS_KM
            distance_km = _compute_haversine_km(
                coordinates.loc[first_stop_id], coordinates.loc[second_stop_id]
            )
            if distance_km < radius_km or (np.isnan(distance_km) and not shares_trip):
                representatives[second_stop_id] = representatives[first_stop_id]
    return stop_ids.map(representatives)


def _coalesce(values: pd.Series, defaults: pd.Series) -> pd.Series:
    """Fill missing ``values`` by position. The dtype is object, even if all are missing."""
    return pd.Series(np.where(values.isna(), defaults, values), values.index, object)


def _list_patterns(events: pd.DataFrame) -> pd.Series:
    return events.groupby("trip_id")["station"].agg(tuple)


def _resolve_section(events: pd.DataFrame, keys: LineKeys) -> tuple[str | None, str | None]:
    """Return the station names in ``events`` that ``keys.first`` and ``keys.last`` match."""
    aliases: dict[str, str] = {}
    for column in ("parent", "stop_id", "parent_name", "spelling"):
        rows = events if column in ("parent", "stop_id") else events[~events["is_homonym"]]
        aliases |= dict(rows[[column, "station"]].dropna().to_numpy())
    name_index = NameIndex(events["station"].unique(), aliases)
    first_station = keys.first and name_index.require_name(keys.first, "first =", "on the route")
    return first_station, keys.last and name_index.require_name(keys.last, "last =", "on the route")


def _slice_pattern(
    pattern: Pattern, first_station: str | None, last_station: str | None
) -> Pattern:
    """Return the shortest slice of ``pattern`` between the two stations. Loops wrap around."""
    if pattern[0] == pattern[-1] and pattern[1:2] != pattern[-2:-1]:
        pattern += pattern[1:]
    endpoint_indices = [
        index for index, name in enumerate(pattern) if name in (first_station, last_station)
    ]
    slices = [pattern[start : end + 1] for start, end in pairwise(endpoint_indices)]
    matching_slices = [
        section for section in slices if (section[0], section[-1]) == (first_station, last_station)
    ]
    return min(matching_slices, key=len, default=())


def filter_by_stop_order(events: pd.DataFrame, keys: LineKeys, has_table: bool) -> pd.DataFrame:
    """Select the reference trips, and the other trips with a consistent stop order."""
    selected_trip_ids = set(events["trip_id"][events["is_reference"]])
    if events["is_reference"].all() or (has_table and not selected_trip_ids):
        return events
    labelled_trips = (
        set(events["trip_id"][events["matches_direction_id"]]) if selected_trip_ids else set()
    )
    station_events = assign_stations(events, keys)
    patterns = _list_patterns(station_events)
    if not selected_trip_ids:
        first_station, last_station = _resolve_section(station_events, keys)
        selected_trip_ids = {
            trip_id
            for trip_id, pattern in patterns.items()
            if _slice_pattern(pattern, first_station, last_station)
        }
        if not selected_trip_ids:
            raise InputError(f"no trip runs from {first_station!r} to {last_station!r} that day")
    # On a loop every station precedes every other, so only adjacent pairs give the direction
    precedences = {
        pair
        for pattern in set(patterns[list(selected_trip_ids)])
        for pair in (combinations(pattern, 2) if pattern[0] != pattern[-1] else pairwise(pattern))
    }
    reference_stations = {name for pair in precedences for name in pair}
    for trip_id, pattern in patterns.items():
        edges = list(pairwise(name for name in pattern if name in reference_stations))
        agreement_score = sum((edge in precedences) - (edge[::-1] in precedences) for edge in edges)
        if agreement_score > 0 or (not edges and trip_id in labelled_trips):
            selected_trip_ids.add(trip_id)
    return events[events["trip_id"].isin(selected_trip_ids)]


def infer_stations(events: pd.DataFrame, keys: LineKeys, notes: list[str]) -> pd.DataFrame:
    """Return a table of the stations at which any train stops, in running order."""
    is_served = events.groupby("station")["stops"].transform("any")
    if unserved_names_text := format_names(events["station"][~is_served].unique()):
        notes.append(f"No train stops at {unserved_names_text}: excluded from the line.")
    station_order = _infer_order(events[is_served], keys)
    homonyms = set(events["station"][events["is_homonym"]])
    if len(ordered_homonyms := [name for name in station_order if name in homonyms]) > 1:
        notes.append(
            f"Stations that share a name are distinguished as {format_names(ordered_homonyms)}."
        )
    return _tabulate_stations(events, station_order)


def _tabulate_stations(events: pd.DataFrame, station_order: list[str]) -> pd.DataFrame:
    stations = events.drop_duplicates("station").set_index("station").loc[station_order]
    return stations[["spelling", "parent_name", "stop_id", "parent"]].reset_index()


def _infer_order(events: pd.DataFrame, keys: LineKeys) -> list[str]:
    """Order the stations of the route or, if it branches or loops, only of the section."""
    patterns = set(_list_patterns(events))
    try:
        return _sort_stations(patterns, "set first and last, or give a table of stations")
    except InputError:
        if not (keys.first and keys.last):
            raise
    first_station, last_station = _resolve_section(events, keys)
    if first_station == last_station:
        raise InputError("a section cannot close a loop; set last to the station before first")
    if not (
        slices := {_slice_pattern(pattern, first_station, last_station) for pattern in patterns}
        - {()}
    ):
        raise InputError(f"no trip runs from {first_station!r} to {last_station!r}")
    return _sort_stations(slices, "set direction or a shorter section, or give a table of stations")


def _sort_stations(patterns: set[Pattern], advice: str) -> list[str]:
    """Return the topological order of the stations in ``patterns``, which must be unique."""
    edges = {edge for pattern in patterns for edge in pairwise(pattern)}
    sorter: TopologicalSorter[str] = TopologicalSorter()
    for predecessor, successor in sorted(edges):
        sorter.add(successor, predecessor)
    try:
        station_order = list(sorter.static_order())
    except CycleError as error:
        station = error.args[1][0]
        raise InputError(f"trips loop or run in both directions at {station!r}; {advice}") from None
    for edge in pairwise(station_order):
        if edge not in edges:
            raise InputError(f"the route branches: no trip links {format_names(edge)}; {advice}")
    return station_order


def add_return_stations(
    stations: pd.DataFrame, events: pd.DataFrame, keys: LineKeys
) -> pd.DataFrame:
    """Insert the stations that only the return direction serves, at minimum added distance.

    A station beyond a terminal is added only if most return trips serve it, and ``keys`` does
    not set both ``first`` and ``last``.
    """
    events, station_order = (
        assign_stations(events[events["stops"]], keys),
        list(stations["station"]),
    )
    events["station"] = _coalesce(_match_stations(events, stations, keys), events["station"])
    coordinates = events.groupby("station")[["lat", "lon"]].first()

    def find_positions(pattern: Pattern) -> list[int]:
        return [station_order.index(name) for name in pattern if name in station_order]

    def is_reversed(pattern: Pattern) -> bool:
        return set(np.sign(np.diff(find_positions(pattern)))) == {-1}

    def compute_length_km(names: list[str]) -> float:
        return compute_distances_km(coordinates.reindex(names)).sum()

    patterns = list(filter(is_reversed, _list_patterns(events)))
    for pattern in sorted(set(patterns), key=lambda pattern: (-len(pattern), pattern)):
        for index, name in enumerate(pattern):
            successor_positions, predecessor_positions = (
                find_positions(pattern[:index]),
                find_positions(pattern[index:]),
            )
            is_served_by_majority = (
                sum(name in other_pattern for other_pattern in patterns) > len(patterns) / 2
            )
            can_extend = is_served_by_majority and not (keys.first and keys.last)
            if name not in station_order and (
                (predecessor_positions and successor_positions) or can_extend
            ):
                positions = range(
                    min(successor_positions, default=len(station_order)),
                    max(predecessor_positions, default=-1),
                    -1,
                )
                candidate_orders = [
                    [*station_order[:position], name, *station_order[position:]]
                    for position in positions
                ]
                station_order = min(candidate_orders, key=compute_length_km, default=station_order)
    return _tabulate_stations(pd.concat([stations, events]), station_order)


def _match_stations(events: pd.DataFrame, stations: pd.DataFrame, keys: LineKeys) -> pd.Series:
    """Return each event's station in the table ``stations``, matched by stop id or else by name."""
    station_by_stop_id = {
        normalize_cell(stop_id): name
        for column in ("parent", "stop_id")
        for stop_id, name in zip(stations.get(column, []), stations["station"], strict=False)
        if pd.notna(stop_id)
    }
    name_index = line_file.build_station_index(stations, keys)
    matched_stations = _coalesce(
        events["stop_id"].map(station_by_stop_id), events["parent"].map(station_by_stop_id)
    )
    matched_stations = _coalesce(
        matched_stations, matched_stations.groupby(events["station"]).transform("first")
    )
    matched_stations = _coalesce(
        matched_stations, cells.convert_cells(events, "station", name_index.find_name)
    )
    for column in ("spelling", "parent_name"):
        name_matches = cells.convert_cells(events, column, name_index.find_name)
        is_unassigned = (
            matched_stations.isna()
            & name_matches.notna()
            & ~name_matches.isin(matched_stations.dropna())
        )
        for name, homonyms in events["station"][events["is_homonym"] & is_unassigned].groupby(
            name_matches
        ):
            if homonyms.nunique() > 1:
                raise InputError(
                    f"{name!r} is ambiguous: {format_names(homonyms.unique())}; "
                    "use one of these names in the table of stations, or give its stop_id there"
                )
        matched_stations = _coalesce(
            matched_stations, name_matches.where(~events["is_homonym"] | is_unassigned)
        )
    return _coalesce(
        matched_stations, matched_stations.groupby(events["station"]).transform("first")
    )


def map_events_to_line(
    events: pd.DataFrame,
    stations: pd.DataFrame,
    read_both_directions: Callable[[], pd.DataFrame],
    keys: LineKeys,
    notes: list[str],
    has_table: bool,
) -> pd.DataFrame:
    """Return the events on the line, with ``position`` and ``train``.

    Adds ``platform`` and any missing coordinates to ``stations`` in place.
    """
    if len(stations) > limits.MAX_STATIONS:
        raise InputError(f"{len(stations):,} stations; the limit is {limits.MAX_STATIONS}")
    station_names = stations["station"]
    if has_table:
        events = events.assign(station=_match_stations(events, stations, keys))
    positions = pd.Index(station_names).get_indexer(pd.Index(events["station"]))
    events = all_events = _assign_trains(events.assign(position=positions), len(stations))
    if unserved_names_text := format_names(station_names[~station_names.isin(events["station"])]):
        bidirectional_events = assign_stations(read_both_directions(), keys)
        bidirectional_events["station"] = _match_stations(bidirectional_events, stations, keys)
        all_events = pd.concat([events, bidirectional_events])
        if "reverse_time_min" not in stations:
            stations["reverse_time_min"] = _compute_reverse_times_min(
                bidirectional_events, station_names
            )
        notes.append(
            f"The operator serves {unserved_names_text} only in the opposite direction; "
            "planned trains stop there in both."
        )
    if missing_names_text := format_names(
        station_names[~station_names.isin(all_events["station"])]
    ):
        raise InputError(
            f"no trip stops at {missing_names_text}; map other spellings in [line.names], "
            "or remove these stations from the table"
        )
    coordinates = all_events.groupby("station")[["lat", "lon"]].first().loc[station_names]
    if "lat" not in stations and coordinates.notna().all(axis=None):
        stations[["lat", "lon"]] = coordinates.to_numpy(float)
    # The most frequent platform in this direction, or else in either
    platform_counts = [table.value_counts(["station", "stop_id"]) for table in (events, all_events)]
    platforms = pd.concat(platform_counts).reset_index().groupby("station")["stop_id"].first()
    stations["platform"] = station_names.map(platforms)
    return events


def _compute_reverse_times_min(events: pd.DataFrame, station_names: pd.Series) -> list[float]:
    """Return the median stop-to-stop time from each station to its predecessor on the line."""
    trips = events.groupby("trip_id")
    # The larger of the two differences may include a layover
    times_min = trips[["arrival", "departure"]].diff().min(axis=1)
    medians_min = times_min.groupby([events["station"], trips["station"].shift()]).median()
    return [np.nan, *(medians_min.get(pair, np.nan) for pair in pairwise(station_names))]


def _assign_trains(events: pd.DataFrame, station_count: int) -> pd.DataFrame:
    """Select the trips that follow the station order, and make each lap of a loop one train."""
    events = events.assign(sequence=np.arange(len(events)))
    is_revisit = events["station"].notna() & events.duplicated(["trip_id", "station"])
    loop_trips = set(events["trip_id"][is_revisit])
    events = events[events["position"] >= 0]
    is_spur_return = _mask_spur_returns(events)
    spur_trips, events = events["trip_id"][is_spur_return], events[~is_spur_return]
    trip_ids, differences = (
        events["trip_id"],
        events.groupby("trip_id")[["position", "sequence"]].diff(),
    )
    position_step = differences["position"]
    # Exclude the steps that close a loop: via stations off the line, or from the last to the first
    is_direct_step = (differences["sequence"] == 1) & (
        position_step.abs() < max(station_count - 1, 2)
    )
    forward_trips, backward_trips = (
        set(trip_ids[is_direct_step & (position_step > 0)]),
        set(trip_ids[is_direct_step & (position_step < 0)]),
    )
    if invalid_trips := (forward_trips & backward_trips) - loop_trips:
        raise InputError(
            f"trip {min(invalid_trips)!r} must visit each station once, in the line's order"
        )
    forward_trips |= set(trip_ids[position_step > 0]) - set(trip_ids[position_step <= 0])
    lap_ids = (~(position_step > 0)).cumsum()
    is_selected = trip_ids.isin(forward_trips) & lap_ids.duplicated(keep=False)
    if not is_selected.any():
        raise InputError(
            "no trip runs in the order of the stations that day; try another day or direction"
        )
    events, trip_ids = events[is_selected], trip_ids[is_selected]
    lap_numbers = lap_ids[is_selected].groupby(trip_ids).rank(method="dense").astype(int)
    trains = trip_ids.where(lap_numbers == 1, trip_ids + " lap " + lap_numbers.astype(str))
    # Missing times at a train's interior stops are interpolated later, from the running times
    is_interior = trains.duplicated() & trains.duplicated(keep="last") & ~trip_ids.isin(spur_trips)
    is_estimated = events["departure"].isna() & ~is_interior
    for column in ("arrival", "departure"):
        events[column] = events[column].mask(is_estimated, events["estimated_time"])
    return events.assign(train=trains, is_loop=trip_ids.isin(loop_trips), is_estimated=is_estimated)


def _mask_spur_returns(events: pd.DataFrame) -> pd.Series:
    """Mask repeated visits by a trip that backtracks from a spur and then continues forward."""
    trips = events.groupby("trip_id")
    is_backtracking = (trips["position"].diff() == -1) & (trips["sequence"].diff() == 1)
    continues_forward = trips["position"].transform("last") > trips["position"].cummax()
    return is_backtracking & continues_forward & events.duplicated(["trip_id", "position"])


def join_laps(events: pd.DataFrame, notes: list[str]) -> pd.DataFrame:
    """Join each loop trip that ends inside the line to the next trip that starts there."""
    laps = events[events["is_loop"]].groupby("train")
    first_events, last_events = (
        laps.head(1).sort_values("departure"),
        laps.tail(1).sort_values("arrival"),
    )
    joined_train_names: dict[str, str] = {}
    for train, position, arrival_min in last_events[["train", "position", "arrival"]].to_numpy():
        is_in_window = (first_events["departure"] - arrival_min).between(0, _MAX_LAYOVER_MIN)
        for successor in first_events["train"][
            is_in_window & (first_events["position"] == position)
        ]:
            if successor not in joined_train_names:
                joined_train_names[successor] = joined_train_names.get(train, train)
                break
    if not joined_train_names:
        return events
    notes.append(
        f"{len(joined_train_names):,} loop trips are joined to the next trip from their terminal."
    )
    events, key_columns = (
        events.assign(train=events["train"].replace(joined_train_names)),
        ["train", "position"],
    )
    merged_events = events.groupby(key_columns).agg(_EVENT_AGGREGATIONS | {"arrival": "min"})
    return (
        events.drop(columns=merged_events.columns)
        .join(merged_events, on=key_columns)
        .drop_duplicates(key_columns)
    )
