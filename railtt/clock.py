"""Clock times, represented as minutes after the service day's midnight."""

import datetime
import re
from numbers import Real

import numpy as np
from numpy.typing import ArrayLike, NDArray

from railtt.errors import InputError
from railtt.limits import MAX_TIME_MIN

Floats = NDArray[np.float64]

SECOND_MIN = 1 / 60
_CLOCK_PATTERN = re.compile(r"(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?")


def parse_minutes(time: object) -> float:
    """Parse ``"7:05"``, ``"25:10:30"``, a ``time``, a ``timedelta`` or a number of minutes.

    Examples
    --------
    >>> import railtt
    >>> railtt.parse_minutes("25:10:30")
    1510.5
    """
    if isinstance(time, str) and (match := _CLOCK_PATTERN.fullmatch(time.strip())):
        minutes = 60 * int(match[1]) + int(match[2]) + float(match[3] or 0) / 60
    elif isinstance(time, datetime.time):
        minutes = 60 * time.hour + time.minute + (time.second + time.microsecond / 1e6) / 60
    elif isinstance(time, datetime.timedelta):
        minutes = time.total_seconds() / 60
    elif isinstance(time, Real) and not isinstance(time, bool):
        minutes = float(time)
    else:
        raise InputError(f"{time!r} is not a time such as 07:05 or 25:10:30")
    if not 0 <= minutes <= MAX_TIME_MIN:
        raise InputError(f"{time!r} is not between 00:00 and {MAX_TIME_MIN // 60}:00")
    return minutes


def parse_horizon(start: float | str, end: float | str) -> tuple[float, float]:
    """Parse the bounds of a non-empty planning horizon."""
    start_min, end_min = parse_minutes(start), parse_minutes(end)
    if end_min <= start_min:
        raise InputError(
            f"end_min ({format_clock(end_min)}) must be after start_min "
            f"({format_clock(start_min)}); write times after midnight as 24:30"
        )
    return start_min, end_min


def format_clock(time_min: float, *, seconds: bool = False) -> str:
    """Format as ``HH:MM`` or ``HH:MM:SS``. Hours may exceed 24.

    Examples
    --------
    >>> import railtt
    >>> railtt.format_clock(1510)
    '25:10'
    """
    total_s = round(abs(time_min) * 60) if seconds else 60 * round(abs(time_min))
    sign = "-" if time_min < 0 < total_s else ""
    hours_minutes_text = f"{sign}{total_s // 3600:02d}:{total_s // 60 % 60:02d}"
    return f"{hours_minutes_text}:{total_s % 60:02d}" if seconds else hours_minutes_text


def round_to_seconds(times_min: ArrayLike) -> Floats:
    """Round minutes to the nearest second, the resolution of a timetable file."""
    return np.floor(np.asarray(times_min, dtype=float) * 60 + 0.5) / 60
