"""The paths of the public data files within the data directory, and their availability."""

import os
from dataclasses import dataclass
from pathlib import Path

from railtt.errors import InputError

RENFE = "renfe/madrid_viajeros_por_franja_csv.csv"
CRTM = "crtm/gtfs_cercanias_2020.zip"
BENGALURU = "bengaluru/stationpair-hourly.parquet"
PURPLE_TRIPS = "bengaluru/purple_od_2025-08-04_to_08.csv.gz"
PURPLE_STATIONS = "bengaluru/purple_stations.csv"


@dataclass(frozen=True)
class DataFiles:
    """The availability of each public data file in ``directory``. Every file is optional."""

    directory: Path | None
    renfe: bool  # Renfe's counts at Madrid's stations
    crtm: bool  # CRTM's GTFS feed of 2020, with the operator's timetable
    bengaluru: bool  # all 18 days of Bengaluru's trips, for the scenario purple-all
    purple: bool  # the five-day extract, for the scenario purple

    @classmethod
    def from_directory(cls, directory: str | os.PathLike[str] | None) -> DataFiles:
        """Inspect ``directory``. If it is ``None`` or empty, no file is available."""
        path = Path(directory).expanduser() if directory else None
        if path and not path.is_dir():
            raise InputError(f"the data directory {str(directory)!r} does not exist")

        def has_files(*names: str) -> bool:
            return path is not None and all((path / name).is_file() for name in names)

        has_extract = has_files(PURPLE_TRIPS, PURPLE_STATIONS)
        return cls(path, has_files(RENFE), has_files(CRTM), has_files(BENGALURU), has_extract)

    @classmethod
    def from_environment(cls, directory: str | os.PathLike[str] | None = None) -> DataFiles:
        """Inspect ``directory``, which defaults to ``$RAILTT_DATA``."""
        return cls.from_directory(directory or os.environ.get("RAILTT_DATA"))


def format_download_hint(name: str) -> str:
    """Return the suffix of a missing-file error, or ``""`` if ``name`` is not a public file."""
    if name == CRTM:
        return "; no public copy of that feed is known"
    if name in (RENFE, BENGALURU, PURPLE_TRIPS, PURPLE_STATIONS):
        return "; railtt data --out DIR downloads it"
    return ""


def find_fallback_scenario(scenario_path: Path, data_directory: Path | None) -> Path:
    """Return a bundled scenario's variant without an operator, if CRTM's feed is missing."""
    fallback_path = scenario_path.with_name("without-feed.toml")
    if data_directory and fallback_path.is_file() and not (data_directory / CRTM).exists():
        return fallback_path
    return scenario_path
