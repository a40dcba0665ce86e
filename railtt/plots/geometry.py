"""The geometry of a time-space diagram. A path has shape ``(points, 2)``: minutes and km."""

from itertools import pairwise

import numpy as np
from numpy.typing import ArrayLike

from railtt.clock import Floats
from railtt.evaluation.rolling_stock import duties
from railtt.evaluation.supply import get_start_times_min
from railtt.scenario import Scenario
from railtt.timetable import Timetable


def compute_time_range(scenario: Scenario, timetable: Timetable) -> tuple[float, float]:
    """Return the shortest interval that contains the planning horizon and every train."""
    times_min = np.hstack([timetable.arrival_min, timetable.departure_min])
    return (
        float(np.nanmin(times_min, initial=scenario.service.start_min)),
        float(np.nanmax(times_min, initial=scenario.service.end_min)),
    )


def compute_min_headway(timetable: Timetable) -> float:
    """Return the minimum interval between starts in one direction; infinity if there is none."""
    headways_min = [
        np.diff(np.sort(get_start_times_min(direction))) for direction in timetable.directions
    ]
    return float(np.nanmin(np.concatenate(headways_min), initial=np.inf))


def compute_train_paths(scenario: Scenario, timetable: Timetable) -> list[Floats]:
    """Return each train's arrivals and departures in chronological order."""
    station_km = np.array(scenario.line.km)
    times_min = np.stack([timetable.arrival_min, timetable.departure_min], axis=2)
    points = np.stack(np.broadcast_arrays(times_min, station_km[:, None]), axis=3)
    points[timetable.runs_back] = points[timetable.runs_back, ::-1]
    return [path[np.isfinite(path[:, 0])] for path in points.reshape(len(times_min), -1, 2)]


def locate_skipped_stops(scenario: Scenario, path: Floats, stops: np.ndarray) -> Floats:
    """Return the points at which a train skips a station between its first and last stops."""
    station_km = np.array(scenario.line.km)
    if stops.all() or not stops.any():
        return np.empty((0, 2))
    return _interpolate_path(
        path,
        station_km[
            ~stops & (station_km > station_km[stops][0]) & (station_km < station_km[stops][-1])
        ],
    )


def compute_label_chords(path: Floats, fractions: ArrayLike) -> Floats:
    """Return label baselines centred at ``fractions`` of the distance: ``(labels, 2, 2)``."""
    end_fractions = np.add.outer(fractions, [-0.06, 0.06]).ravel()
    positions_km = path[0, 1] + end_fractions * (path[-1, 1] - path[0, 1])
    return _interpolate_path(path, positions_km).reshape(-1, 2, 2)


def compute_angles(chords: Floats) -> Floats:
    """Return the angle from the x axis to each chord, in radians."""
    dx, dy = (chords[:, 1] - chords[:, 0]).T
    return np.arctan2(dy, dx)


def compute_turnaround_arcs(
    scenario: Scenario, timetable: Timetable, height_km: float
) -> dict[str, Floats]:
    """Return, by arriving train, a half-ellipse from its arrival to its unit's next departure."""
    station_km = dict(zip(scenario.line.stations, scenario.line.km, strict=True))
    angles, arcs = np.linspace(0, np.pi, 15), {}
    for arriving_train, departing_train in pairwise(duties(scenario, timetable).to_dict("records")):
        if (
            arriving_train["unit"] == departing_train["unit"]
            and arriving_train["destination"] == departing_train["origin"]
        ):
            layover_min = departing_train["departure_min"] - arriving_train["arrival_min"]
            times_min = arriving_train["arrival_min"] + layover_min * (1 - np.cos(angles)) / 2
            offsets_km = (-1) ** arriving_train["direction"] * height_km * np.sin(angles)
            positions_km = station_km[departing_train["origin"]] + offsets_km
            arcs[arriving_train["train"]] = np.column_stack([times_min, positions_km])
    return arcs


def list_train_units(scenario: Scenario, timetable: Timetable) -> list[str]:
    """Return the unit assigned to each train."""
    return duties(scenario, timetable).set_index("train")["unit"][list(timetable.trains)].tolist()


def format_train_labels(scenario: Scenario, timetable: Timetable) -> list[str]:
    """Return each train's name, followed in a bidirectional scenario by its unit."""
    if scenario.back is None:
        return list(timetable.trains)
    units = list_train_units(scenario, timetable)
    return [f"{train} ({unit})" for train, unit in zip(timetable.trains, units, strict=True)]


def _interpolate_path(path: Floats, positions_km: Floats) -> Floats:
    times_min, path_km = (path if path[0, 1] < path[-1, 1] else path[::-1]).T
    positions_km = positions_km.clip(path_km[0], path_km[-1])
    return np.column_stack([np.interp(positions_km, path_km, times_min), positions_km])
