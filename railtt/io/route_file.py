"""A scenario's line and operator timetable, from a station table, a GTFS feed, or both."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from railtt.clock import format_clock
from railtt.demand.base import Demand
from railtt.errors import InputError
from railtt.evaluation.supply import compute_train_km, get_start_times_min, mask_trains_in_horizon
from railtt.io import files, line_file
from railtt.io import scenario_keys as keys
from railtt.io.cells import DAY_MIN
from railtt.io.gtfs.reader import read_route
from railtt.io.names import NameIndex
from railtt.io.scenario_source import ScenarioFile
from railtt.io.timetable_file import read_aliased_timetable, warn_single_stop_trains
from railtt.line import Line
from railtt.timetable import Timetable

_NIGHT_END_MIN = 4 * 60
_MIN_NIGHT_GAP_MIN = 2 * 60


@dataclass(frozen=True, kw_only=True)
class RouteData:
    """One direction of a line, and the section of it that the scenario covers."""

    full_line: Line
    section_slice: slice  # the section's station indices on the full line
    line: Line  # the section
    names: NameIndex
    dwell_min: float  # for a timetable that lacks arrivals or departures
    full_operator: Timetable | None
    operator: Timetable | None  # on the section
    timezone: str | None
    stop_ids: dict[str, str] | None
    notes: tuple[str, ...]

    def load_timetable(self, path: Path, sheet: str | None, is_return: bool) -> RouteData:
        """Return a copy whose operator timetable is read from the table at ``path``."""
        timetable, *other_directions = read_aliased_timetable(
            path,
            self.full_line,
            self.names,
            sheet=sheet,
            dwell_min=self.dwell_min,
            direction=int(is_return),
        ).directions
        notes = [*self.notes, *warn_single_stop_trains(timetable)]
        notes += [
            f"Excluded: {len(direction):,} trains in the other direction."
            for direction in other_directions
        ]
        with files.prefix_errors(path):
            operator = line_file.slice_timetable(timetable, self.section_slice)
        return replace(self, operator=operator, full_operator=timetable, notes=tuple(notes))


def read_route_data(file: ScenarioFile) -> RouteData:
    """Read the line and the operator's timetable, in the direction of ``file``."""
    with files.prefix_errors(file.path):
        line_keys = keys.parse_table(keys.LineKeys, "line", file.keys.line)
        line_keys.validate_columns(line_file.COLUMNS)
        operator_keys = None
        if file.keys.operator is not None:
            operator_keys = keys.parse_table(keys.OperatorKeys, "operator", file.keys.operator)
        # Only dwell_min is used here; the operator's timetable may supply the required keys later
        placeholders = {"start": "00:00", "end": "48:00", "trains": 1, "capacity": 1}
        dwell_min = keys.parse_service(placeholders | file.keys.service).dwell_min
    stations, operator, notes = _read_stations(file, line_keys, operator_keys, dwell_min)
    stations_path = file.resolve_path(line_keys.stations) if line_keys.stations else file.path
    with files.prefix_errors(stations_path):
        full_line = line_file.build_line(stations)
        names = line_file.build_station_index(stations, line_keys)
    if file.return_keys:
        line_keys = line_keys.replace(first=line_keys.last, last=line_keys.first)
        with files.prefix_errors(file.path):
            stations = _build_return_stations(stations, file.return_keys, dwell_min)
        if operator_keys and operator_keys.gtfs:
            feed_path = file.resolve_path(operator_keys.gtfs)
            stations, operator, notes = read_route(
                feed_path, operator_keys.replace(direction=None), line_keys, stations, dwell_min
            )
        full_line = line_file.build_line(stations)
    with files.prefix_errors(file.path):
        section = line_file.find_section(stations, line_keys)
        route = RouteData(
            full_line=full_line,
            section_slice=section,
            line=line_file.build_line(stations.iloc[section]),
            names=names,
            dwell_min=dwell_min,
            full_operator=operator,
            operator=operator and line_file.slice_timetable(operator, section),
            timezone=stations.attrs.get("timezone"),
            stop_ids=line_file.get_stop_ids(stations.iloc[section]),
            notes=tuple(notes),
        )
    if operator_keys and operator_keys.timetable:
        path = file.resolve_path(operator_keys.timetable)
        return route.load_timetable(path, operator_keys.sheet, bool(file.return_keys))
    return route


def _read_stations(
    file: ScenarioFile,
    line_keys: keys.LineKeys,
    operator_keys: keys.OperatorKeys | None,
    dwell_min: float,
) -> tuple[pd.DataFrame, Timetable | None, list[str]]:
    """Return the outbound stations, any GTFS feed's timetable, and notes."""
    stations, notes = None, []
    if line_keys.stations:
        path = file.resolve_path(line_keys.stations)
        stations = line_file.read_stations(path, line_keys, dwell_min)
        if stations.attrs.get("encoding") == "cp1252" and not line_keys.encoding:
            notes.append(
                "The stations are read as Windows-1252; "
                "if station names are decoded incorrectly, set encoding."
            )
    if not (operator_keys and operator_keys.gtfs):
        if stations is None:
            raise InputError(f"{file.path}: set stations in [line], or gtfs in [operator]")
        return stations, None, notes
    table_keys = line_keys.model_fields_set - {"first", "last", "names", "segment_km"}
    if stations is None and table_keys:
        raise InputError(f"{file.path}: [line] {min(table_keys)} requires a table of stations")
    feed_path = file.resolve_path(operator_keys.gtfs)
    stations, timetable, feed_notes = read_route(
        feed_path, operator_keys, line_keys, stations, dwell_min, file.is_bidirectional
    )
    return stations, timetable, notes + feed_notes


def _build_return_stations(
    outbound_stations: pd.DataFrame, return_keys: keys.ReturnKeys, dwell_min: float
) -> pd.DataFrame:
    """Reverse the station table, and apply any running times in ``[both_ways.back]``."""
    stations = line_file.reverse_stations(outbound_stations)
    if segment_times_min := return_keys.run_min or return_keys.stop_to_stop:
        key = f"[both_ways.back] {'run_min' if return_keys.run_min else 'stop_to_stop'}"
        run_min = line_file.expand_segment_values(segment_times_min, key, stations)
        run_min = run_min if return_keys.run_min else run_min - dwell_min
        if run_min.min() <= 0:
            raise InputError(
                f"{key} must be longer than the dwell of {dwell_min:g} minutes; "
                f"got {min(segment_times_min):g}"
            )
        return stations.assign(run_min=[np.nan, *run_min.round(9)])
    if stations.attrs.get("timed_by_feed"):
        # A feed's outbound times are only a fallback for segments without return times
        fallback_min = stations["run_min"] + dwell_min
        return stations.drop(columns="run_min").assign(reverse_time_min=fallback_min)
    return stations


def infer_service(route: RouteData, table: Mapping[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """Default ``start``, ``end`` and ``trains`` in ``[service]`` to the operator's; add notes."""
    operator = route.operator
    if operator is None:
        return dict(table), []
    departures_min = get_start_times_min(operator)
    service_table: dict[str, Any] = {"trains": len(operator)}
    if np.ptp(departures_min) > 0:
        service_table["start"] = format_clock(departures_min.min(), seconds=True)
        service_table["end"] = format_clock(departures_min.max(), seconds=True)
    service_table |= table
    if "trains" in table or not {"start", "end"} <= service_table.keys():
        return service_table, []
    start_min, end_min = (
        keys.parse_clock(service_table["start"]),
        keys.parse_clock(service_table["end"]),
    )
    is_in_horizon = mask_trains_in_horizon(operator, start_min, end_min)
    train_count = int(is_in_horizon.sum())
    if not train_count:
        return service_table, ["None of the operator's trains starts within the planning horizon."]
    notes = []
    if train_count < len(operator):
        notes.append(
            f"{train_count:,} of the operator's {len(operator):,} trains start within the "
            "planning horizon, and a plan has the same number."
        )
    train_km = compute_train_km(route.line, operator)[is_in_horizon]
    line_km = route.line.segment_km.sum()
    if short_turn_count := int((train_km < line_km - 1e-6).sum()):
        notes.append(
            f"{short_turn_count:,} of the operator's trains cover only part of the line, and a "
            f"plan's cover all: {line_km * train_count:,.0f} train-km against "
            f"{train_km.sum():,.0f}."
        )
    return service_table | {"trains": train_count}, notes


def check_running_times(route: RouteData) -> list[str]:
    """Return a note if the operator's median trip time exceeds a plan's by 10% plus a minute."""
    if not (operator := route.operator):
        return []
    operator_min = pd.Series(operator.arrival_min[:, -1] - operator.departure_min[:, 0]).median()
    planned_min = route.line.offsets_min(route.dwell_min)[-1]
    note = (
        f"The operator's trains take {operator_min:.3g} minutes over the line, and a plan's take "
        f"{planned_min - route.dwell_min:.3g}; check the running times."
    )
    return [note] if operator_min > 1.1 * planned_min + 1 else []


def check_through_passengers(
    route: RouteData, read_demand: Callable[[RouteData], Demand], is_return: bool
) -> list[str]:
    """Reject a section whose end has a restriction that would apply to through passengers.

    Return a note for each end that trains skip. ``read_demand`` is called only if an end has a
    restriction or is skipped.
    """
    if (timetable := route.full_operator) is None:
        return []
    stations, notes = timetable.stations, []
    can_board, can_alight = timetable.can_board, timetable.can_alight
    has_earlier_pickup = can_board.cumsum(axis=1) > can_board
    has_later_drop_off = can_alight[:, ::-1].cumsum(axis=1)[:, ::-1] > can_alight
    first_key, last_key = ("last", "first") if is_return else ("first", "last")
    for key, end_index, outward_step, is_allowed, restriction in (
        (first_key, route.section_slice.start, -1, can_board, "pickup"),
        (last_key, route.section_slice.stop - 1, 1, can_alight, "drop-off"),
    ):
        is_blocked = has_earlier_pickup & has_later_drop_off & ~is_allowed
        blocked_trains = np.flatnonzero(is_blocked[:, end_index])
        if not len(blocked_trains):
            continue
        full_route = replace(route, line=route.full_line, section_slice=slice(0, len(stations)))
        rows = read_demand(full_route).to_frame()
        is_through = rows["origin"].isin(stations[:end_index])
        is_through &= rows["destination"].isin(stations[end_index + 1 :])
        if not rows["passengers"][is_through].any():
            continue
        suggested_index = end_index
        while is_blocked[:, suggested_index].any():
            suggested_index += outward_step
        message = (
            f"{len(blocked_trains):,} of the trains have no {restriction} at "
            f"{stations[end_index]!r}, an end of the section, so through passengers could "
            f'not use them; set {key} = "{stations[suggested_index]}" in [line]'
        )
        if np.isfinite(timetable.departure_min[blocked_trains, end_index]).any():
            raise InputError(message)
        notes.append(f"{message}.")
    return notes


def validate_night_trains(timetable: Timetable, start_min: float | None) -> None:
    """Reject a first departure such as 00:30 if the following gap implies it is 24:30."""
    departures_min = get_start_times_min(timetable)
    sorted_starts_min = np.sort(departures_min)
    if len(sorted_starts_min) < 2 or (start_min is not None and start_min <= sorted_starts_min[0]):
        return
    overnight_gap_min = max(
        sorted_starts_min[0] + DAY_MIN - sorted_starts_min[-1], _MIN_NIGHT_GAP_MIN
    )
    if (
        (sorted_starts_min[:-1] < _NIGHT_END_MIN) & (np.diff(sorted_starts_min) > overnight_gap_min)
    ).any():
        raise InputError(
            f"train {timetable.trains[departures_min.argmin()]!r} leaves at "
            f"{format_clock(sorted_starts_min[0])}, hours before the other trains; "
            f"if it ends the service day, write {format_clock(sorted_starts_min[0] + DAY_MIN)}, "
            "and if it begins the service day, set [service] start no later than that train"
        )
