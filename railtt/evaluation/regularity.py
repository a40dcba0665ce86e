"""Headway statistics: bands of equal headway, and the longest gap in service."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from railtt.clock import SECOND_MIN, format_clock
from railtt.errors import InputError, require_type
from railtt.formatting import format_count
from railtt.scenario import Scenario
from railtt.timetable import Timetable


@dataclass(frozen=True)
class Band:
    """Consecutive trains at one headway. The last train of a band is the first of the next.

    Attributes
    ----------
    first_min, last_min
        Departure times of its first and last train at the first station.
    headway_min
        The interval between its trains.
    """

    first_min: float
    last_min: float
    headway_min: float

    def __str__(self) -> str:
        minutes, seconds = divmod(round(60 * self.headway_min), 60)
        duration_parts = [format_count(minutes, "minute")] if minutes else []
        duration_parts += [format_count(seconds, "second")] if seconds else []
        headway_text = " ".join(duration_parts) or "0 minutes"
        times_min = (self.first_min, self.last_min)
        has_seconds = any(round(60 * time_min) % 60 for time_min in times_min)
        first_time_text, last_time_text = (
            format_clock(time_min, seconds=has_seconds) for time_min in times_min
        )
        if self.last_min - self.first_min < 1.5 * self.headway_min:
            return f"{first_time_text}, then {last_time_text} ({headway_text} later)"
        return (
            f"{first_time_text} to {last_time_text}, "
            f"every {'minute' if headway_text == '1 minute' else headway_text}"
        )


def bands(timetable: Timetable) -> list[Band]:
    """Split the departures at the first station into bands of headways equal to within a second.

    For a bidirectional timetable, pass one of its ``directions``.

    Examples
    --------
    >>> import railtt
    >>> line = railtt.load_scenario("c5").line
    >>> timetable = railtt.Timetable.from_departures(line, [420, 430, 440, 460, 480], 0.5)
    >>> [band.headway_min for band in railtt.bands(timetable)]
    [10.0, 20.0]
    """
    require_type("timetable", timetable, Timetable)
    if timetable.runs_back.any():
        raise InputError("timetable must be of one direction; got both. Use timetable.directions")
    departures_min = np.sort(timetable.departure_min[timetable.stops[:, 0], 0]).tolist()
    headway_bands: list[Band] = []
    for previous_min, departure_min in pairwise(departures_min):
        headway_min = departure_min - previous_min
        if headway_bands and abs(headway_min - headway_bands[-1].headway_min) <= SECOND_MIN + 1e-6:
            headway_bands[-1] = replace(headway_bands[-1], last_min=departure_min)
        else:
            headway_bands.append(Band(previous_min, departure_min, headway_min))
    return headway_bands


@dataclass(frozen=True)
class Gap:
    """An interval in which no train can be boarded at ``station`` for the terminal ``towards``."""

    length_min: float
    station: str
    towards: str
    start_min: float

    def __str__(self) -> str:
        return (
            f"{self.length_min:.4g} min: {self.station} has no train towards {self.towards} from "
            f"{format_clock(self.start_min)} to {format_clock(self.start_min + self.length_min)}"
        )


def find_longest_gap(scenario: Scenario, timetable: Timetable) -> Gap:
    """Return the longest gap at any station of one direction.

    At each station, the horizon is shifted by an all-stop train's time from the first station.
    """
    service, stations, gaps = scenario.service, timetable.stations, []
    can_board, can_alight = timetable.can_board, timetable.can_alight
    for station, offset_min in enumerate(scenario.offsets_min[:-1]):
        is_usable = can_board[:, station] & can_alight[:, station + 1 :].any(axis=1)
        horizon_min = offset_min + np.array([service.start_min, service.end_min])
        departures_min = timetable.departure_min[is_usable, station].clip(*horizon_min)
        times_min = np.sort([*horizon_min, *departures_min])
        lengths_min = np.diff(times_min).round(6)
        longest_index = lengths_min.argmax()
        gaps.append(
            Gap(
                float(lengths_min[longest_index]),
                stations[station],
                stations[-1],
                float(times_min[longest_index]),
            )
        )
    return select_longest_gap(gaps)


def select_longest_gap(gaps: Sequence[Gap]) -> Gap:
    """Return the first gap of maximum length, ignoring differences due to rounding to seconds."""
    max_length_min = max(gap.length_min for gap in gaps)
    return next(gap for gap in gaps if gap.length_min > max_length_min - 1.5 * SECOND_MIN)
