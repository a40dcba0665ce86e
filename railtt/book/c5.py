"""Madrid's line C5: its operator's timetable, and the refit of its bundled scenarios."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from railtt.cache import cached
from railtt.clock import Floats
from railtt.demand.fit import fit_demand
from railtt.errors import InputError
from railtt.evaluation.constraints import fleet_needed
from railtt.io import files, load_scenario
from railtt.io.public_data import DataFiles
from railtt.io.scenario_file import BUNDLED_DIRECTORY
from railtt.io.tables import serialize_table
from railtt.scenario import Scenario
from railtt.timetable import Timetable

# By direction: the operator's trains per clock hour, as if all started at the first station
_FREQUENCY_FILES = ("c5-line/trains_per_hour.csv", "c5-both/trains_per_hour_back.csv")
_DECIMALS = {"passengers": 3, "slope_per_min": 6, "midpoint_min": 2}


def load_with_operator(data_directory: Path | None, *, bidirectional: bool = False) -> Scenario:
    """Return all of C5 with an ``operator``, from the files that ``data_directory`` contains.

    Bundled curves replace Renfe's counts, and a reconstructed timetable CRTM's feed, if missing.
    """
    available = DataFiles.from_directory(data_directory)
    scenario = load_scenario("c5-both" if bidirectional else "c5-line")
    overrides: dict[str, Any] = {"both_ways": {"turnaround": 10}} if bidirectional else {}
    if not available.renfe:
        curves = {"curves": "../c5-line/curves.csv", "source": "estimated"}
        overrides["demand"] = dict.fromkeys(["counts", "columns", "shares"]) | curves
        if bidirectional:
            overrides["both_ways"]["back"] = {"demand": {"curves": "../c5-both/curves_back.csv"}}
    if available.renfe or available.crtm:
        scenario = cached(load_scenario)("c5-counts", data_dir=data_directory, overrides=overrides)
    if available.crtm:
        return scenario
    timetables = list(
        map(_reconstruct_timetable, scenario.directions, _FREQUENCY_FILES, strict=False)
    )
    return replace(scenario, operator=_join_directions(timetables))


def match_operator(scenario: Scenario) -> Scenario:
    """Return ``scenario`` with the train count, horizon, headway range and fleet of its operator.

    The new ``operator`` has all-stop trains over the whole line, like a plan. The fleet is the
    smaller of those that the original and the extended trains require.
    """
    if scenario.operator is None:
        raise InputError("match_operator requires scenario.operator; got None")
    directions, timetables = [], []
    for direction, original in zip(scenario.directions, scenario.operator.directions, strict=True):
        departures_min = _project_departures_min(direction, original)
        headways_min = np.diff(departures_min)
        directions.append(
            replace(direction, operator=None).with_service(
                trains=len(departures_min),
                start_min=departures_min[0],
                first_train_min=departures_min[0],
                end_min=departures_min[-1],
                min_headway_min=headways_min.min(),
                max_headway_min=headways_min.max(),
            )
        )
        dwell_min = direction.service.dwell_min
        timetables.append(Timetable.from_departures(direction.line, departures_min, dwell_min))
    extended = _join_directions(timetables)
    fleet = min(fleet_needed(scenario, timetable) for timetable in (scenario.operator, extended))
    back = directions[1] if scenario.back else None
    matched = replace(scenario, service=directions[0].service, back=back, operator=extended)
    return matched.with_service(fleet=fleet)


def refit_scenarios(data_directory: Path, output_directory: Path, *, seed: int = 0) -> None:
    """Write ``c5``, ``c5-line`` and ``c5-both``, with curves fitted to Renfe's counts.

    The operator's trains per hour are written only if ``data_directory`` contains CRTM's feed.
    """
    contents = {}
    for name in ("c5", "c5-line", "c5-both"):
        for source_path in (BUNDLED_DIRECTORY / name).iterdir():
            if source_path.name in ("scenario.toml", "stations.csv"):
                path = output_directory / name / source_path.name
                contents[path] = source_path.read_bytes()
                if path.exists() and path.read_bytes() != contents[path]:
                    raise InputError(f"{path} differs from the bundled file and would be replaced")

    def load_counts(name: files.PathLike, **overrides: Any) -> Scenario:
        return load_scenario(name, data_dir=data_directory, overrides=overrides)

    # c5-both has the outbound running times in both directions, so its counts exclude the feed
    without_feed_path = BUNDLED_DIRECTORY / "c5-counts" / "without-feed.toml"
    estimated_by_file = {
        "c5/curves.csv": load_counts("c5-counts", line={"last": "Cuatro Vientos"}),
        "c5-line/curves.csv": load_counts("c5-counts"),
        "c5-both/curves_back.csv": load_counts(without_feed_path, both_ways={"turnaround": 0}),
    }
    for file_name, estimated in estimated_by_file.items():
        name, demand = Path(file_name).parent.name, estimated.directions[-1].demand
        service = load_scenario(BUNDLED_DIRECTORY / name).service
        # The whole line's horizon ends with its last train, while passengers are still arriving
        fit = fit_demand(demand, service.start_min, service.end_min, tails=name != "c5", seed=seed)
        curves = fit.demand.to_frame().round(_DECIMALS)
        contents[output_directory / file_name] = serialize_table(curves)
    if DataFiles.from_directory(data_directory).crtm:
        directions = load_counts("c5-counts", both_ways={"turnaround": 0}).directions
        for file_name, direction in zip(_FREQUENCY_FILES, directions, strict=True):
            assert direction.operator is not None
            departures_min = _project_departures_min(direction, direction.operator)
            hours, train_counts = np.unique(departures_min // 60, return_counts=True)
            frequencies = pd.DataFrame({"hour": hours.astype(int), "trains": train_counts})
            contents[output_directory / file_name] = serialize_table(frequencies)
    files.write_files(contents)


def _project_departures_min(direction: Scenario, timetable: Timetable) -> Floats:
    """Return the departures on the time grid that keep each train's time at a reference station.

    That is the first station if all trains stop there, and otherwise the one with the most stops,
    with ties broken by demand. Trains that do not stop there are omitted.
    """
    station_ranking = np.lexsort([direction.trips.sum(axis=1), timetable.stops.sum(axis=0)])
    station = 0 if timetable.stops[:, 0].all() else station_ranking[-1]
    times_min = timetable.departure_min[timetable.stops[:, station], station]
    step_min = direction.service.step_min
    return step_min * np.unique(np.rint((times_min - direction.offsets_min[station]) / step_min))


def _reconstruct_timetable(direction: Scenario, file_name: str) -> Timetable:
    """Space each hour's trains evenly. The first and last depart at the ends of the horizon."""
    start_min, end_min = direction.service.start_min, direction.service.end_min
    hourly_departures_min = [
        np.linspace(max(60 * hour, start_min), min(60 * hour + 60, end_min), count, endpoint=False)
        for hour, count in pd.read_csv(BUNDLED_DIRECTORY / file_name).to_numpy()
    ]
    departures_min = np.concatenate(hourly_departures_min).round()
    departures_min[[0, -1]] = start_min, end_min
    return Timetable.from_departures(direction.line, departures_min, direction.service.dwell_min)


def _join_directions(timetables: list[Timetable]) -> Timetable:
    return Timetable.from_directions(*timetables) if len(timetables) == 2 else timetables[0]
