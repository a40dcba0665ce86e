"""Validation of the speeds that distances and times imply."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from railtt.clock import Floats
from railtt.errors import InputError

MAX_SPEED_KMH = 600
MIN_SPEED_KMH = 20
ROUNDING_MIN = 1  # added to a duration before MAX_SPEED_KMH applies: feeds round to minutes
MAX_HOLD_MIN = 8 * 60  # subtracted before MIN_SPEED_KMH applies: night trains wait en route
DISTANCE_ADVICE = "km and segment_km are in kilometres, so divide metres by 1,000"
_MAX_LISTED_TRAINS = 8


def validate_speeds(
    stations: Sequence[str],
    km: ArrayLike,
    arrival_min: Floats,
    departure_min: Floats,
    *,
    trains: Sequence[str] = (),
    distance_advice: str = DISTANCE_ADVICE,
) -> None:
    """Reject a run between consecutive timed stations whose speed is outside the limits.

    Times have the shape ``(trains, stations)``, in running order, with ``nan`` for no time.
    ``trains`` and ``distance_advice`` are used only in the error message.
    """
    train, station = np.nonzero(np.isfinite(departure_min))
    distance_km = np.abs(np.diff(np.asarray(km)[station]))
    duration_min = arrival_min[train, station][1:] - departure_min[train, station][:-1]
    is_too_fast = distance_km > MAX_SPEED_KMH * (duration_min + ROUNDING_MIN) / 60
    is_too_slow = distance_km < MIN_SPEED_KMH * (duration_min - MAX_HOLD_MIN) / 60
    fast_advice = f"above {MAX_SPEED_KMH} km/h. Correct the time or the distance: {distance_advice}"
    slow_advice = (
        f"below {MIN_SPEED_KMH} km/h even with a hold of {MAX_HOLD_MIN // 60} hours. "
        "Correct the times: durations are in minutes, and 2 pm is 14:00"
    )
    for is_invalid, advice in ((is_too_fast, fast_advice), (is_too_slow, slow_advice)):
        invalid_runs = np.flatnonzero(is_invalid & (np.diff(train) == 0))
        if len(invalid_runs):
            first_invalid_run = invalid_runs[0]
            train_names = (
                [trains[index] for index in np.unique(train[invalid_runs])] if trains else []
            )
            raise InputError(
                f"{_format_trains(train_names)}{stations[station[first_invalid_run]]!r} to "
                f"{stations[station[first_invalid_run + 1]]!r} is "
                f"{distance_km[first_invalid_run]:,.5g} km in "
                f"{duration_min[first_invalid_run]:,.4g} min, which is {advice}"
            )


def _format_trains(train_names: Sequence[str]) -> str:
    """Format a message prefix that lists ``train_names``; empty if there are no names."""
    if len(train_names) < 2:
        return "".join(f"on train {name!r}, " for name in train_names)
    names_text = ", ".join(map(repr, train_names[:_MAX_LISTED_TRAINS]))
    if len(train_names) > _MAX_LISTED_TRAINS:
        names_text += f" and {len(train_names) - _MAX_LISTED_TRAINS:,} more"
    return f"{len(train_names):,} trains have impossible speeds ({names_text}). On the first, "
