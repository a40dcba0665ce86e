"""Infer from the counts at the terminals whether they include the return direction."""

import numpy as np
import pandas as pd

from railtt import frames
from railtt.errors import InputError
from railtt.line import Line

# Thresholds on reverse counts at the terminals, relative to forward counts
_NOISE_RATIO = 0.03
_AMBIGUOUS_RATIO = 0.1
_MAX_ONE_WAY_RATIO = 1 / 3


def is_bidirectional(counts: pd.DataFrame, line: Line, *, strict: bool = False) -> bool:
    """Infer from the terminals whether ``counts`` includes the return direction.

    In one direction, alightings at the first station and boardings at the last are only
    measurement noise. In strict mode, ambiguous or reversed counts raise :class:`InputError`.
    """
    reverse_counts, forward_total = _split_terminal_counts(counts, line)
    reverse_total = float(reverse_counts.to_numpy().sum())
    has_alightings = "alightings" in counts
    # Without alightings, noise is indistinguishable from the boardings of a low-demand terminal
    noise_ratio, ambiguous_ratio = (
        (_NOISE_RATIO, _AMBIGUOUS_RATIO) if has_alightings else (0, _NOISE_RATIO)
    )
    if strict and noise_ratio * forward_total < reverse_total <= ambiguous_ratio * forward_total:
        raise InputError(
            f"only {reverse_total:,.4g} passengers at the terminals travel against the line's "
            "direction. If they are noise in counts of one direction, set both_directions = false "
            "in [demand]; if the counts are of both, set both_directions = true"
        )
    if strict and has_alightings and forward_total < _NOISE_RATIO * reverse_total:
        raise InputError(
            f"the counts indicate travel from {line.stations[-1]!r} to {line.stations[0]!r}. "
            "Select the other direction's rows, or reverse the line; if the counts are of both "
            "directions, set both_directions = true in [demand]"
        )
    return reverse_total > noise_ratio * forward_total


def find_impossible_counts(counts: pd.DataFrame, line: Line) -> pd.DataFrame:
    """Return each row's boardings at the last station and alightings at the first."""
    reverse_counts, forward_total = _split_terminal_counts(counts, line)
    last_station_boardings = reverse_counts["boardings"].sum()
    if last_station_boardings > _MAX_ONE_WAY_RATIO * forward_total:
        raise InputError(
            f"{last_station_boardings:,.0f} passengers board at {line.stations[-1]!r}, "
            "the last station, so the counts are of both directions; set both_directions = true"
        )
    return reverse_counts


def drop_impossible_boardings(counts: pd.DataFrame, line: Line) -> pd.DataFrame:
    """Return one direction's ``counts`` without boardings at the last station."""
    impossible_boardings = find_impossible_counts(counts, line)["boardings"].to_numpy()
    return counts.assign(boardings=frames.parse_amounts(counts, "boardings") - impossible_boardings)


def _split_terminal_counts(counts: pd.DataFrame, line: Line) -> tuple[pd.DataFrame, float]:
    """Return the terminals' reverse counts by row, and the forward total as a reference."""
    station = frames.parse_station_indices(counts, "station", line.stations)
    segment_count = len(line.stations) - 1
    is_first_station, is_last_station = station == 0, station == segment_count
    boardings = frames.parse_amounts(counts, "boardings")
    if "alightings" in counts:
        alightings = frames.parse_amounts(counts, "alightings")
        forward_total = boardings[is_first_station].sum() + alightings[is_last_station].sum()
    else:
        alightings = np.zeros(len(counts))
        forward_total = boardings[~is_last_station].sum() / segment_count
    reverse_counts = {
        "boardings": boardings * is_last_station,
        "alightings": alightings * is_first_station,
    }
    return pd.DataFrame(reverse_counts, counts.index), float(forward_total)
