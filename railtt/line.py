"""One direction of a railway line: stations, distances and running times."""

from typing import Any, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from railtt import frames
from railtt.clock import Floats, round_to_seconds
from railtt.limits import MAX_STATIONS
from railtt.settings import Number, Settings
from railtt.speed import validate_speeds


class Line(Settings):
    """A sequence of stations in running order.

    Attributes
    ----------
    stations
        Unique station names.
    km
        The position of each station along the line, strictly increasing.
    run_min
        For each segment, the time from departure at one station to arrival at the next. An
        impossible speed, such as one above 600 km/h, is rejected.
    lat, lon
        Station coordinates in degrees. Required only to write a GTFS feed.
    """

    stations: tuple[str, ...]
    km: tuple[Number, ...]
    run_min: tuple[Number, ...]
    lat: tuple[Number, ...] | None = None
    lon: tuple[Number, ...] | None = None

    @model_validator(mode="after")
    def _validate_fields(self) -> Self:
        station_count = len(self.stations)
        if not 2 <= station_count <= MAX_STATIONS:
            raise ValueError(f"a line has 2 to {MAX_STATIONS} stations, not {station_count}")
        if (len(self.km), len(self.run_min)) != (station_count, station_count - 1):
            raise ValueError(
                f"{station_count} stations require {station_count} km and {station_count - 1} "
                f"run_min values; got {len(self.km)} and {len(self.run_min)}"
            )
        for index, name in enumerate(self.stations):
            if not name.strip():
                raise ValueError(f"station {index + 1} has no name")
            if name in self.stations[:index]:
                raise ValueError(f"station {name!r} is duplicated")
        for name, length_km, run_min in zip(
            self.stations[1:], self.segment_km, self.run_min, strict=True
        ):
            if length_km <= 0:
                raise ValueError(
                    f"km must increase along the line; it does not increase at {name!r}"
                )
            if run_min <= 0:
                raise ValueError(f"run_min to {name!r} must be positive; got {run_min:g}")
        for name, degrees, max_degrees in (("lat", self.lat, 90), ("lon", self.lon, 180)):
            if degrees is None:
                continue
            if len(degrees) != station_count or max(map(abs, degrees)) > max_degrees:
                raise ValueError(
                    f"{name} must have {station_count} values within ±{max_degrees} degrees"
                )
        times_min = np.cumsum([[0, *self.run_min]], axis=1)
        validate_speeds(self.stations, self.km, times_min, times_min)
        return self

    @classmethod
    def from_frame(cls, frame: pd.DataFrame) -> Self:
        """Build from columns ``station``, ``km``, ``run_min`` and optionally ``lat``, ``lon``.

        ``run_min`` is the time from the previous station, so it is empty or zero in the first row.
        """
        frames.require_columns(frame, "station", "km", "run_min")
        frames.reject_rows(frame, frame["station"].isna(), "station", "is empty")
        # A value in the first row implies times to the next station, which would be off by one
        has_time = pd.to_numeric(frame["run_min"].iloc[:1], errors="coerce").fillna(0) != 0
        frames.reject_rows(frame, has_time, "run_min", "must be empty at the first station")
        coordinates: dict[str, Any] = {
            name: pd.to_numeric(frame[name], errors="coerce").tolist()
            for name in ("lat", "lon")
            if name in frame and frame[name].notna().any()
        }
        return cls(
            stations=tuple(frame["station"].astype(str)),
            km=tuple(frames.parse_amounts(frame, "km").tolist()),
            run_min=tuple(frames.parse_amounts(frame.iloc[1:], "run_min").tolist()),
            **coordinates,
        )

    def to_frame(self) -> pd.DataFrame:
        """Return the table that :meth:`from_frame` reads."""
        columns = {"station": self.stations, "km": self.km, "run_min": (np.nan, *self.run_min)}
        return pd.DataFrame(columns | self.model_dump(include={"lat", "lon"}, exclude_none=True))

    @property
    def segment_km(self) -> Floats:
        """The length of each segment."""
        return np.diff(self.km)

    def offsets_min(self, dwell_min: float) -> Floats:
        """Return all-stop departure offsets from the first station, rounded to seconds."""
        return round_to_seconds(np.cumsum([0, *np.add(self.run_min, dwell_min)]))
