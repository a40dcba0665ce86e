"""``railtt check``: a report of a parsed scenario, produced without solving it."""

import re
import textwrap
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Annotated

from typer import Argument
lazy import numpy as np
lazy from rich.cells import cell_len

from railtt.cli import options
from railtt.cli.console import print_result
from railtt.errors import InfeasibleError, InputError
lazy from railtt.clock import format_clock
lazy from railtt.evaluation import supply
lazy from railtt.evaluation.constraints import (
    DIRECTION_LABELS,
    find_violations,
    fleet_needed,
    validate_service_feasibility,
)
lazy from railtt.evaluation.rolling_stock import count_concurrent_units
lazy from railtt.formatting import format_required_service
lazy from railtt.io import files
lazy from railtt.io.bidirectional import split_directions
lazy from railtt.io.gtfs.feed import ID_PREFIX, Feed
lazy from railtt.io.gtfs.stop_times import list_routes
lazy from railtt.io.route_file import read_route_data
lazy from railtt.io.scenario_file import build_scenario, open_scenario
lazy from railtt.io.scenario_source import ScenarioFile
lazy from railtt.line import Line
lazy from railtt.planner.feasibility import require_feasible_paths
lazy from railtt.planner.fleet.constraints import create_fleet_constraints
lazy from railtt.planner.minimum_service import compute_minimum_service
lazy from railtt.planner.size import validate_size
lazy from railtt.scenario import Scenario
lazy from railtt.timetable import Timetable

_ROUTE_SELECTION_ERROR = re.compile(r": ((route|direction) is required|no route|several routes)")
_MAX_BAR_LENGTH = 40
_STEP_LABELS = {"file": "", "filtered": "filtered out,", "rides": "travel"}


def check_scenario(
    scenario: Annotated[str, Argument(help="A scenario, or a GTFS feed to list its routes.")],
    assignments: options.SetOption = None,
    data_directory: options.DataOption = None,
) -> None:
    """Show the parsed input and the excluded data, without solving."""
    if _is_feed(Path(scenario)):
        lines = _describe_routes(Path(scenario))
    else:
        overrides = options.parse_overrides(assignments)
        scenario_file = open_scenario(scenario, data_dir=data_directory, overrides=overrides)
        is_bidirectional = scenario_file.keys.both_ways is not None
        lines = (
            _describe_bidirectional(scenario_file)
            if is_bidirectional
            else _describe_scenario(scenario_file)
        )
    for line in lines:  # a generator, so the sections before an error are still printed
        print_result(line)


def _is_feed(path: Path) -> bool:
    if path.is_dir():
        return (path / "routes.txt").exists() and not (path / "scenario.toml").exists()
    if not zipfile.is_zipfile(path):
        return False
    with files.prefix_errors(path), zipfile.ZipFile(path) as archive:
        return not any(name.endswith(".toml") for name in archive.namelist())


def _describe_routes(path: Path) -> Iterator[str]:
    """List a feed's routes, with the values of ``route`` and ``direction`` that select each."""
    with files.prefix_errors(path):
        routes = list_routes(Feed(path))
    is_ambiguous = routes.groupby("name")["route_id"].transform("nunique") > 1
    selectors = routes["name"].where(~is_ambiguous, ID_PREFIX + routes["route_id"])
    long_names = routes["route_long_name"].fillna(routes["name"])
    yield f"Routes in {path}"
    yield from _format_table(
        {
            "route": selectors,
            "direction": routes["direction_id"],
            "Trips": routes["trips"],
            "Most frequent terminals": routes["first"] + " - " + routes["last"],
            "Name": long_names.where(long_names != selectors, ""),
        }
    )


def _describe_scenario(file: ScenarioFile) -> Iterator[str]:
    operator_keys = file.keys.operator or {}
    try:
        route = read_route_data(file)
    except InputError as error:
        if _ROUTE_SELECTION_ERROR.search(str(error)):
            yield from _describe_routes(file.resolve_path(operator_keys["gtfs"]))
        raise
    yield file.keys.name or file.path.stem
    try:
        scenario = build_scenario(file) if file.keys.demand else None
    except InputError:
        yield from _describe_stations(route.line, None)
        raise
    yield from _describe_direction(route.line, route.operator, scenario)
    yield from _describe_notes(scenario.notes if scenario else route.notes)
    if scenario is None:
        yield "\nThe scenario has no [demand] table."
    else:
        yield from _describe_constraints(scenario)


def _describe_bidirectional(file: ScenarioFile) -> Iterator[str]:
    try:
        scenario = build_scenario(file)
    except InputError:
        yield from _describe_scenario(split_directions(file)[0])
        if file.keys.demand:
            raise
        return
    yield scenario.name
    for label, direction in zip(DIRECTION_LABELS, scenario.directions, strict=True):
        yield f"\n{label.upper()}"
        yield from _describe_direction(direction.line, direction.operator, direction)
        yield from _describe_constraints(direction)
    yield "\nIN BOTH DIRECTIONS"
    yield from _describe_notes(scenario.notes)
    require_feasible_paths(scenario)
    minimum_fleet = create_fleet_constraints(scenario).find_minimum_fleet()
    yield f"\nFleet: these trains need at least {minimum_fleet} units"
    if scenario.operator:
        yield _format_item(
            f"The operator's timetable needs {fleet_needed(scenario, scenario.operator)} without "
            f"empty runs, and uses {count_concurrent_units(scenario, scenario.operator)} "
            "simultaneously."
        )


def _describe_direction(
    line: Line, operator: Timetable | None, scenario: Scenario | None
) -> Iterator[str]:
    yield from _describe_stations(line, scenario)
    if scenario:
        yield from _describe_account(scenario)
        yield from _describe_hourly_demand(scenario)
    if operator:
        yield from _describe_operator(line, operator, scenario)


def _describe_stations(line: Line, scenario: Scenario | None) -> Iterator[str]:
    columns: dict[str, Iterable[object]] = {
        "Station": line.stations,
        "km": [f"{km:.2f}" for km in line.km],
        "Run, min": ["", *(f"{run_min:.2f}" for run_min in line.run_min)],
    }
    if scenario:
        trips = scenario.trips
        columns["Board"] = _format_counts(trips.sum(axis=1))
        columns["Alight"] = _format_counts(trips.sum(axis=0))
        columns["Load"] = _format_counts([*_compute_segment_loads(trips), 0])
    yield f"\n{len(line.stations)} stations"
    yield from _format_table(columns)


def _describe_account(scenario: Scenario) -> Iterator[str]:
    """Reconcile the file's passenger total with the scenario's, and list the total of each day."""
    if scenario.account:
        passenger_counts, descriptions = [], []
        for entry in scenario.account:
            sign = "" if entry.step in ("file", "rides") else "+"
            label = _STEP_LABELS.get(entry.step, f"{entry.step},")
            passenger_counts.append(f"{entry.passengers:{sign},.1f}")
            descriptions.append(f"{label} {entry.what}".strip())
        yield "\nFrom the file to the scenario"
        yield from _format_table({"Passengers": passenger_counts, "": descriptions})
    if days := scenario.by_day:
        days_text = "all of them" if scenario.each_day else "their mean"
        daily_totals = _format_counts(day.passengers for day in days.values())
        yield f"\n{len(days)} days, with one timetable for {days_text}"
        yield from _format_table({"Day": days, "Passengers": daily_totals})


def _describe_hourly_demand(scenario: Scenario) -> Iterator[str]:
    start_min, end_min = scenario.service.start_min, scenario.service.end_min
    stations = scenario.line.stations
    hours = np.arange(start_min // 60, end_min / 60 + 1)
    edges_min = np.unique(np.clip(60 * hours, start_min, end_min))
    clock_times = [format_clock(edge_min) for edge_min in edges_min]
    trips = np.array(  # shape (origins, destinations, hours)
        [np.diff(scenario.arrived(i, edges_min), axis=0).T for i in range(len(stations))]
    )
    arrivals, loads = trips.sum(axis=(0, 1)), _compute_segment_loads(trips)
    yield (
        f"\n{scenario.passengers:,.0f} passengers ({scenario.demand.source}), "
        f"{clock_times[0]} to {clock_times[-1]}"
    )
    bars = ["#" * round(_MAX_BAR_LENGTH * count / arrivals.max()) for count in arrivals]
    yield from _format_table(
        {"From": clock_times[:-1], "Arrivals": _format_counts(arrivals), "": bars}
    )
    segment = int(loads.sum(axis=1).argmax())
    hour = int(loads[segment].argmax())
    yield (
        f"\nBusiest segment: {stations[segment]} to {stations[segment + 1]}, "
        f"{loads[segment].sum():,.0f} passengers; {loads[segment, hour]:,.0f} of them reach "
        f"their origin from {clock_times[hour]} to {clock_times[hour + 1]}"
    )


def _describe_operator(line: Line, operator: Timetable, scenario: Scenario | None) -> Iterator[str]:
    starts_min = supply.get_start_times_min(operator)
    train_km = supply.compute_train_km(line, operator).sum()
    yield (
        f"\nThe operator: {len(operator):,} trains, {format_clock(starts_min.min())} to "
        f"{format_clock(starts_min.max())}, {train_km:,.0f} train-km"
    )
    pattern_counts = Counter(
        (stops[0], stops[-1], stops[-1] - stops[0] >= len(stops))
        for stops in map(np.flatnonzero, operator.stops)
    )
    rows = [
        (
            occurrence_count,
            line.stations[first_stop],
            line.stations[last_stop],
            "some" if skips_stops else "all",
        )
        for (first_stop, last_stop, skips_stops), occurrence_count in pattern_counts.most_common()
    ]
    columns = zip(("Trains", "From", "To", "Stops"), zip(*rows, strict=True), strict=True)
    yield from _format_table(dict(columns))
    if scenario and (violations := find_violations(scenario, operator)):
        violation_counts = Counter(violation.rule for violation in violations)
        summary = ", ".join(
            f"{name} ({occurrence_count:,})" for name, occurrence_count in violation_counts.items()
        )
        yield _format_item(f"Constraint violations: {summary}; railtt evaluate lists them.")


def _describe_notes(notes: tuple[str, ...]) -> Iterator[str]:
    if notes:
        yield "\nExclusions and assumptions"
        yield from map(_format_item, notes)


def _describe_constraints(scenario: Scenario) -> Iterator[str]:
    service = scenario.service
    yield f"\nService: {service.trains} trains of capacity {service.capacity:,g}"
    try:
        validate_service_feasibility(service)
    except InfeasibleError as error:
        raise InfeasibleError(f"the service constraints are infeasible: {error}") from None
    validate_size(scenario)
    max_load = _compute_segment_loads(scenario.trips).max()
    total_capacity = service.trains * service.capacity
    if max_load > total_capacity:
        yield _format_item(
            f"Insufficient capacity: {total_capacity:,.0f} for {max_load:,.0f} passengers on the "
            "busiest segment."
        )
        criteria = ("Serving every passenger", "Leaving no passenger behind")
        for criterion, minimum_service in zip(
            criteria, compute_minimum_service(scenario), strict=True
        ):
            if requirement_text := format_required_service(*minimum_service):
                yield _format_item(f"{criterion} requires at least {requirement_text}.")
    yield _format_item("No conflict was found among the service constraints.")


def _compute_segment_loads(trips: np.ndarray) -> np.ndarray:
    """Convert OD demand, of shape ``(origins, destinations, ...)``, to ``(segments, ...)``."""
    return np.maximum((trips.sum(axis=1) - trips.sum(axis=0)).cumsum(axis=0)[:-1], 0)


def _format_counts(counts: Iterable[float]) -> list[str]:
    return [f"{count:,.0f}" for count in counts]


def _format_item(text: str) -> str:
    return textwrap.fill(
        text, 100, initial_indent="  ", subsequent_indent="    ", break_on_hyphens=False
    )


def _format_table(columns: dict[str, Iterable[object]]) -> Iterator[str]:
    """Align numeric columns right and text columns left, by display width."""
    padded_columns = []
    for header, values in columns.items():
        cells = [header, *map(str, values)]
        is_numeric = not "".join(cells[1:]).strip("0123456789.,+-")
        column_width, pad_cell = max(map(cell_len, cells)), str.rjust if is_numeric else str.ljust
        padded_columns.append(
            [pad_cell(cell, column_width + len(cell) - cell_len(cell)) for cell in cells]
        )
    for row in zip(*padded_columns, strict=True):
        yield f"  {'  '.join(row)}".rstrip()
