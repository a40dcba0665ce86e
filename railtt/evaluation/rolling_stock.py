"""Assignment of rolling-stock units to the trains of a bidirectional timetable."""

from collections import defaultdict, deque

import numpy as np
import pandas as pd

from railtt.clock import Floats, round_to_seconds
from railtt.errors import InputError, require_type
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_TOLERANCE_MIN = 1e-6


def validate_stations(scenario: Scenario, timetable: Timetable) -> None:
    """Validate the types of both arguments, and that they have the same stations."""
    require_type("scenario", scenario, Scenario)
    require_type("timetable", timetable, Timetable)
    if timetable.stations != scenario.line.stations:
        raise InputError(
            "timetable and scenario.line have different stations: "
            f"got {timetable.stations}, expected {scenario.line.stations}"
        )


def tabulate_journeys(scenario: Scenario, timetable: Timetable) -> pd.DataFrame:
    """Return one row per train, in timetable order: the :func:`duties` columns except ``unit``."""
    validate_stations(scenario, timetable)
    if scenario.both_ways is None:
        raise InputError("duties require both directions, but the scenario has no [both_ways]")
    call_trains, call_stations = timetable.timed_calls()
    trains, station_names = np.arange(len(timetable)), np.array(timetable.stations, dtype=object)
    if len(untimed_trains := np.setdiff1d(trains, call_trains)):
        raise InputError(f"train {timetable.trains[untimed_trains[0]]!r} has no times")
    first_stations = call_stations[np.searchsorted(call_trains, trains)]
    last_stations = call_stations[np.searchsorted(call_trains, trains, side="right") - 1]
    arrival_min = round_to_seconds(timetable.arrival_min[trains, last_stations])
    return pd.DataFrame(
        {
            "train": timetable.trains,
            "direction": timetable.runs_back.astype(int),
            "origin": station_names[first_stations],
            "departure_min": round_to_seconds(timetable.departure_min[trains, first_stations]),
            "destination": station_names[last_stations],
            "arrival_min": arrival_min,
            "ready_min": arrival_min
            + scenario.both_ways.turnarounds_min(len(station_names))[last_stations],
        }
    )


def chain_journeys(journeys: pd.DataFrame, capacities: Floats) -> list[int]:
    """Return the unit of each journey, numbered from 1. A unit's journeys have equal capacities.

    A departure is assigned the first unit in its station's FIFO queue, or a new unit if it is
    empty. This is optimal: at that time the station's departures exceed its arrivals by the number
    of units created there, for any assignment.
    """
    # At equal times, a release (False) sorts before a departure (True)
    events = sorted(
        [(time_min, True, journey) for journey, time_min in enumerate(journeys["departure_min"])]
        + [
            (time_min, False, journey)
            for journey, time_min in enumerate(_compute_release_min(journeys))
        ]
    )
    origins, destinations = journeys["origin"].tolist(), journeys["destination"].tolist()
    ready_units: defaultdict[tuple[str, float], deque[int]] = defaultdict(deque)
    units, unit_count = [0] * len(journeys), 0
    for _, is_departure, journey in events:
        if not is_departure:
            ready_units[destinations[journey], capacities[journey]].append(units[journey])
        elif queue := ready_units[origins[journey], capacities[journey]]:
            units[journey] = queue.popleft()
        else:
            unit_count += 1
            units[journey] = unit_count
    return units


def _compute_release_min(journeys: pd.DataFrame) -> Floats:
    """Return ``ready_min`` minus the tolerance, but strictly after ``departure_min``."""
    release_min = journeys["ready_min"].to_numpy() - _TOLERANCE_MIN
    return np.maximum(release_min, journeys["departure_min"].to_numpy() + 1e-9)


def get_custom_capacities(scenario: Scenario, timetable: Timetable) -> Floats | None:
    """Return ``timetable.capacity``, or ``None`` if it equals each direction's default."""
    default_capacities = np.array([direction.service.capacity for direction in scenario.directions])
    capacities = timetable.capacity
    if capacities is None or np.array_equal(
        capacities, default_capacities[timetable.runs_back.astype(int)]
    ):
        return None
    return capacities


def assign_units(scenario: Scenario, timetable: Timetable) -> Timetable:
    """Return a copy of ``timetable`` that is operated by the minimum fleet, without empty runs.

    Each unit has a constant capacity if that requires no additional unit.
    """
    journeys = tabulate_journeys(scenario, timetable)
    units = chain_journeys(journeys, np.zeros(len(journeys)))
    if (capacities := get_custom_capacities(scenario, timetable)) is not None:
        units = min(chain_journeys(journeys, capacities), units, key=max)
    return timetable.replace(units=[str(unit) for unit in units])


def duties(scenario: Scenario, timetable: Timetable) -> pd.DataFrame:
    """List the trains of each unit, in chronological order.

    Parameters
    ----------
    scenario, timetable
        Both bidirectional. If ``timetable.units`` is ``None``, the minimum fleet is assigned. A
        train that covers part of the line reverses at its last stop.

    Returns
    -------
    pandas.DataFrame
        One row per train: ``unit``, ``train``, ``direction``, ``origin``, ``departure_min``,
        ``destination``, ``arrival_min``, and ``ready_min``, the unit's earliest next departure.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5-both")
    >>> timetable = railtt.plan(scenario, solver="even", bound=False).timetable
    >>> table = railtt.duties(scenario, timetable)
    >>> len(table), table["unit"].nunique()
    (310, 20)
    """
    journeys = tabulate_journeys(scenario, timetable)
    journeys.insert(
        0, "unit", list(timetable.units or assign_units(scenario, timetable).units or ())
    )
    journeys = journeys.sort_values("departure_min", kind="stable")
    unit_order = np.argsort(pd.factorize(journeys["unit"])[0], kind="stable")
    return journeys.iloc[unit_order].reset_index(drop=True)


def count_initial_units(scenario: Scenario, timetable: Timetable) -> dict[str, int]:
    """Count the units of the minimum fleet by the station of their first departure."""
    first_journeys = duties(scenario, assign_units(scenario, timetable)).drop_duplicates("unit")
    unit_counts = first_journeys["origin"].value_counts()
    return {
        station: int(unit_counts[station])
        for station in timetable.stations
        if station in unit_counts
    }


def count_concurrent_units(scenario: Scenario, timetable: Timetable) -> int:
    """Return the peak number of units running or reversing: a lower bound even with empty runs."""
    journeys = tabulate_journeys(scenario, timetable)
    return count_max_overlap(journeys["departure_min"].to_numpy(), _compute_release_min(journeys))


def count_standing_units(scenario: Scenario, timetable: Timetable) -> dict[str, int]:
    """Return the peak number of stationary units at each station where trains start or end."""
    journeys = tabulate_journeys(scenario, timetable)
    initial_units, peak_counts = count_initial_units(scenario, timetable), {}
    for station in timetable.stations:
        arrivals_min = journeys["arrival_min"][journeys["destination"] == station].to_numpy()
        departures_min = journeys["departure_min"][journeys["origin"] == station].to_numpy()
        if len(arrivals_min) or len(departures_min):
            # A simultaneous arrival and departure occupy two tracks
            peak_surplus = count_max_overlap(arrivals_min, departures_min + _TOLERANCE_MIN)
            peak_counts[station] = initial_units.get(station, 0) + peak_surplus
    return peak_counts


def count_max_overlap(starts_min: Floats, ends_min: Floats) -> int:
    """Return the maximum over t of the number of starts minus the number of ends up to time t."""
    start_counts = np.searchsorted(np.sort(starts_min), starts_min, side="right")
    end_counts = np.searchsorted(np.sort(ends_min), starts_min, side="right")
    return int((start_counts - end_counts).max(initial=0))
