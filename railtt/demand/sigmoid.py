"""Smooth cumulative demand: a sum of sigmoids for each OD pair (the paper's equation 3).

F(t) = Σ K / (1 + exp(-β (t - x)))
∫ F  = Σ K / β · log(1 + exp(β (t - x)))
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import expit

from railtt import frames
from railtt.clock import Floats
from railtt.demand.base import Demand, Source

TERM_COLUMNS = ("passengers", "slope_per_min", "midpoint_min")


class SigmoidDemand(Demand):
    """Cumulative demand with one sigmoid term for each demand peak.

    Parameters
    ----------
    frame
        One row per term: ``origin``, ``destination``, ``passengers`` (the paper's K),
        ``slope_per_min`` (β) and ``midpoint_min`` (x). An OD pair without rows has zero demand.
    stations
        Station names in line order.
    source
        The provenance of the underlying data.
    """

    def __init__(
        self, frame: pd.DataFrame, stations: Sequence[str], *, source: Source = "observed"
    ) -> None:
        frames.require_columns(frame, "origin", "destination", *TERM_COLUMNS)
        self.stations = tuple(stations)
        self.source = source
        self._origin = frames.parse_station_indices(frame, "origin", stations)
        self._destination = frames.parse_station_indices(frame, "destination", stations)
        is_reversed = self._destination <= self._origin
        frames.reject_rows(frame, is_reversed, "destination", "must follow its origin")
        self._terms = np.column_stack([frames.parse_amounts(frame, name) for name in TERM_COLUMNS])
        frames.reject_rows(frame, self._terms[:, 1] == 0, "slope_per_min", "must be positive")
        self._terms_by_origin = [self._select_terms(origin) for origin in range(len(stations))]

    def _select_terms(self, origin: int) -> tuple[Floats, Floats, Floats]:
        """Return one origin's β and x, shape ``(terms,)``, and K, ``(terms, destinations)``."""
        is_selected = self._origin == origin
        passengers, slope, midpoint = self._terms[is_selected].T
        one_hot = np.eye(len(self.stations))[self._destination[is_selected]]
        return slope, midpoint, passengers[:, None] * one_hot

    def terms(self, origin: int, destination: int) -> Floats:
        """Return one OD pair's passengers, slopes and midpoints, shape ``(terms, 3)``."""
        return self._terms[(self._origin == origin) & (self._destination == destination)]

    def cumulative(self, origin: int, times_min: ArrayLike) -> Floats:
        slope, midpoint, passengers = self._terms_by_origin[origin]
        return expit(slope * (np.asarray(times_min)[..., None] - midpoint)) @ passengers

    def integral(self, origin: int, times_min: ArrayLike) -> Floats:
        slope, midpoint, passengers = self._terms_by_origin[origin]
        logit = slope * (np.asarray(times_min)[..., None] - midpoint)
        softplus = np.maximum(logit, 0) + np.log1p(np.exp(-abs(logit)))  # cannot overflow
        return (softplus / slope) @ passengers

    def to_frame(self) -> pd.DataFrame:
        """Return one row per term."""
        station_names = np.array(self.stations, dtype=object)
        pair_columns = {
            "origin": station_names[self._origin],
            "destination": station_names[self._destination],
        }
        return pd.DataFrame(pair_columns | dict(zip(TERM_COLUMNS, self._terms.T, strict=True)))
