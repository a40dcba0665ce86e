"""Service constraints: violations by a timetable, and necessary conditions for feasibility."""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from railtt.clock import SECOND_MIN, format_clock
from railtt.errors import InfeasibleError, InputError
from railtt.evaluation import rolling_stock
from railtt.evaluation.model_limits import Violations, find_model_violations
from railtt.evaluation.regularity import bands
from railtt.scenario import Scenario
from railtt.service import Service
from railtt.timetable import Timetable

TOLERANCE_MIN = SECOND_MIN + 1e-6  # timetable files are rounded to seconds
DIRECTION_LABELS = ("in the outbound direction", "in the return direction")


@dataclass(frozen=True)
class BrokenRule:
    """A constraint violation: the constraint's key in the scenario file, and a description."""

    rule: str
    message: str


def validate_timetable_match(scenario: Scenario, timetable: Timetable) -> None:
    """Validate that ``timetable`` has the stations and directions of ``scenario``."""
    rolling_stock.validate_stations(scenario, timetable)
    if scenario.back is None and timetable.runs_back.any():
        raise InputError("timetable is bidirectional, but the scenario has no [both_ways]")
    if scenario.back is not None and not timetable.runs_back.any():
        raise InputError("scenario has [both_ways], but timetable has no train with direction 1")


def fleet_needed(scenario: Scenario, timetable: Timetable) -> int:
    """Return the number of units that a timetable requires.

    For both directions, this is the minimum number of :func:`duties`. For one direction, a train
    occupies a unit for the round-trip time from its first departure. For a short working, that time
    is reduced by twice the time of the section that it omits.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5").with_service(round_trip_min=45)
    >>> timetable = railtt.Timetable.from_departures(scenario.line, range(420, 600, 10), 0.5)
    >>> railtt.fleet_needed(scenario, timetable)
    5
    """
    validate_timetable_match(scenario, timetable)
    if scenario.both_ways is not None:
        return sum(rolling_stock.count_initial_units(scenario, timetable).values())
    round_trip_min, offsets_min = scenario.service.round_trip_min, scenario.offsets_min
    if round_trip_min is None:
        raise InputError("fleet_needed requires service.round_trip_min for one direction; got None")
    has_time = np.isfinite(timetable.departure_min)
    first_stations, last_stations = has_time.argmax(axis=1), -1 - has_time[:, ::-1].argmax(axis=1)
    omitted_min = 2 * (offsets_min[-1] - offsets_min[last_stations] + offsets_min[first_stations])
    starts_min = timetable.departure_min[np.arange(len(timetable)), first_stations]
    ends_min = starts_min + np.maximum(round_trip_min - omitted_min - TOLERANCE_MIN, 1e-6)
    return rolling_stock.count_max_overlap(starts_min, ends_min)


def find_violations(scenario: Scenario, timetable: Timetable) -> tuple[BrokenRule, ...]:
    """Return every violation of the service constraints, running times and ``scenario.model``."""
    is_launch_free = scenario.model is not None and scenario.model.launch == "free"
    violations = []
    for index, direction in enumerate(scenario.directions):
        prefix = f"{DIRECTION_LABELS[index]}, " if scenario.back else ""
        for key, message in _check_direction(
            direction, timetable.directions[index], is_launch_free
        ):
            violations.append((key, prefix + message))
    if scenario.back:
        violations += _check_duties(scenario, timetable)
        violations += _check_unit_capacities(scenario, timetable)
    violations += find_model_violations(scenario, timetable)
    return tuple(BrokenRule(key, message) for key, message in violations)


def _check_direction(scenario: Scenario, timetable: Timetable, is_launch_free: bool) -> Violations:
    service, train_count = scenario.service, len(timetable)
    if train_count > service.trains or (train_count < service.trains and not is_launch_free):
        expected_count = f"at most {service.trains}" if is_launch_free else service.trains
        yield "trains", f"the train count is {train_count}; expected {expected_count}"
    yield from _check_first_station(service, timetable)
    yield from _check_min_headways(service, timetable)
    yield from _check_journey_times(scenario, timetable)
    if (
        service.fleet is not None
        and (required_units := fleet_needed(scenario, timetable)) > service.fleet
    ):
        yield "fleet", f"{required_units} units are required; the fleet is {service.fleet}"


def _check_first_station(service: Service, timetable: Timetable) -> Violations:
    station = timetable.stations[0]
    times_min = np.sort(timetable.departure_min[timetable.stops[:, 0], 0])
    if not len(times_min):
        yield "end", f"no train leaves {station}"
        return
    if times_min[0] < service.start_min - TOLERANCE_MIN:
        departure_text = format_clock(times_min[0], seconds=True)
        yield "start", f"a train leaves {station} at {departure_text}, before the start"
    for key, ordinal, actual_min, expected_min in (
        ("first_train", "first", times_min[0], service.first_train_min),
        ("end", "last", times_min[-1], service.end_min),
    ):
        if expected_min is not None and abs(actual_min - expected_min) > TOLERANCE_MIN:
            actual_text, expected_text = (
                format_clock(time_min, seconds=True) for time_min in (actual_min, expected_min)
            )
            yield (
                key,
                f"the {ordinal} train leaves {station} at {actual_text}; expected {expected_text}",
            )
    headways_min = np.diff(times_min, prepend=service.start_min)
    for index in np.flatnonzero(headways_min > (service.max_headway_min or np.inf) + TOLERANCE_MIN):
        gap_end_text = format_clock(times_min[index])
        yield (
            "max_headway",
            f"{headways_min[index]:.4g} min without a train at {station}, until {gap_end_text}",
        )
    if service.bands is not None and (band_count := len(bands(timetable))) > service.bands:
        yield "bands", f"{band_count} headway bands at {station}; expected at most {service.bands}"
    if service.headways_min is not None:
        for band in bands(timetable):
            if abs(np.array(service.headways_min) - band.headway_min).min() > TOLERANCE_MIN:
                yield "headways", f"not an allowed headway at {station}: {band}"


def _check_min_headways(service: Service, timetable: Timetable) -> Violations:
    for station, departures_min in zip(timetable.stations, timetable.departure_min.T, strict=True):
        departure_order = np.argsort(departures_min)
        headways_min = np.diff(departures_min[departure_order])
        for index in np.flatnonzero(headways_min < service.min_headway_min - TOLERANCE_MIN):
            train_pair_text = (
                f"trains {timetable.trains[departure_order[index]]} and "
                f"{timetable.trains[departure_order[index + 1]]}"
            )
            yield (
                "min_headway",
                f"{train_pair_text} leave {station} {headways_min[index]:.3g} min apart",
            )


def _check_journey_times(scenario: Scenario, timetable: Timetable) -> Violations:
    """Check the minimum dwell at intermediate stops, and the minimum running times."""
    service, stations = scenario.service, timetable.stations
    cumulative_run_min = np.cumsum([0, *scenario.line.run_min])
    for train_index, train in enumerate(timetable.trains):
        stops = np.flatnonzero(timetable.stops[train_index])
        arrivals_min = timetable.arrival_min[train_index, stops]
        departures_min = timetable.departure_min[train_index, stops]
        dwells_min = departures_min - arrivals_min
        for index in 1 + np.flatnonzero(dwells_min[1:-1] < service.dwell_min - TOLERANCE_MIN):
            yield (
                "dwell",
                f"train {train} stops {dwells_min[index]:.3g} min at {stations[stops[index]]}",
            )
        runs_min = arrivals_min[1:] - departures_min[:-1]
        skip_saving_min = service.stop_loss_min * (np.diff(stops) - 1)
        minimum_runs_min = np.diff(cumulative_run_min[stops]) - skip_saving_min
        for index in np.flatnonzero(runs_min < minimum_runs_min - TOLERANCE_MIN):
            station = stations[stops[index + 1]]
            yield "run_min", f"train {train} runs {runs_min[index]:.3g} min to {station}"


def _check_duties(scenario: Scenario, timetable: Timetable) -> Violations:
    """Check the duties in ``timetable.units``, or by default those of the minimum fleet."""
    assert scenario.both_ways
    fleet, depot = scenario.both_ways.fleet, scenario.both_ways.depot
    duties = rolling_stock.duties(scenario, timetable)
    for previous_journey, journey in pairwise(duties.to_dict("records")):
        if previous_journey["unit"] != journey["unit"]:
            continue
        arrival_text = (
            f"unit {journey['unit']} ends train {previous_journey['train']} "
            f"at {previous_journey['destination']}"
        )
        train, delay_min = (
            journey["train"],
            previous_journey["ready_min"] - journey["departure_min"],
        )
        if previous_journey["destination"] != journey["origin"]:
            yield "turnaround", f"{arrival_text}, and starts train {train} at {journey['origin']}"
        elif delay_min > 1e-6:
            yield "turnaround", f"{arrival_text}, {delay_min:.3g} min too late for train {train}"
    origins = duties.drop_duplicates("unit")["origin"]
    if fleet is not None and len(origins) > fleet:
        verb = "assigned" if timetable.units else "required"
        yield "fleet", f"{len(origins)} units are {verb}; the fleet is {fleet}"
    if depot is not None and (non_depot_count := int((origins != depot).sum())):
        yield (
            "depot",
            f"{non_depot_count} of {len(origins)} units start at a station other than {depot}",
        )


def _check_unit_capacities(scenario: Scenario, timetable: Timetable) -> Violations:
    """Check that all trains of a unit have the same capacity."""
    if (capacities := rolling_stock.get_custom_capacities(scenario, timetable)) is None:
        return
    if timetable.units is None:
        journeys = rolling_stock.tabulate_journeys(scenario, timetable)
        unit_count = max(rolling_stock.chain_journeys(journeys, capacities))
        if unit_count > (minimum_fleet := fleet_needed(scenario, timetable)):
            yield (
                "capacity",
                f"fixed consists require {unit_count} units; the minimum fleet is {minimum_fleet}",
            )
        return
    capacity_by_train = dict(zip(timetable.trains, capacities, strict=True))
    duties = rolling_stock.duties(scenario, timetable)
    for (unit, train), (next_unit, next_train) in pairwise(duties[["unit", "train"]].to_numpy()):
        if unit == next_unit and capacity_by_train[train] != capacity_by_train[next_train]:
            capacity_text, next_capacity_text = (
                f"{capacity_by_train[name]:,g} on train {name}" for name in (train, next_train)
            )
            yield "capacity", f"unit {unit} has capacity {capacity_text}, but {next_capacity_text}"


def validate_service_feasibility(service: Service) -> None:
    """Raise :class:`InfeasibleError` if ``service`` fails a necessary condition for feasibility."""
    train_count, span_min, tolerance = service.trains, service.span_min, 1e-9
    min_headway, max_headway = service.min_headway_min, service.max_headway_min or np.inf
    if train_count > 1 and min_headway > max_headway:
        raise InfeasibleError(
            f"min_headway ({min_headway:g}) exceeds max_headway ({max_headway:g})"
        )
    headway_count, start_key = train_count, "start"
    if service.first_train_min is not None:
        first_train_text = f"first_train {format_clock(service.first_train_min)}"
        if train_count == 1 and service.first_train_min < service.end_min:
            raise InfeasibleError(f"one train cannot leave both at {first_train_text} and at end")
        if service.first_train_min - service.start_min > max_headway + tolerance:
            raise InfeasibleError(
                f"{first_train_text} is more than max_headway {max_headway:g} after "
                f"start {format_clock(service.start_min)}: set a later start"
            )
        span_min = service.end_min - service.first_train_min
        headway_count, start_key = train_count - 1, "first_train"
    horizon_text = f"{start_key} to end is {span_min:g} minutes"
    if (train_count - 1) * min_headway > span_min + tolerance:
        max_trains = int(span_min / min_headway + tolerance) + 1
        raise InfeasibleError(
            f"{train_count} trains at min_headway {min_headway:g} span "
            f"{(train_count - 1) * min_headway:g} minutes, but {horizon_text}: "
            f"at most {max_trains} trains are feasible"
        )
    if headway_count and headway_count * max_headway < span_min - tolerance:
        required_trains = (
            int(np.ceil(span_min / max_headway - tolerance)) + train_count - headway_count
        )
        raise InfeasibleError(
            f"{train_count} trains at max_headway {max_headway:g} cover "
            f"{headway_count * max_headway:g} minutes, but {horizon_text}: "
            f"at least {required_trains} trains are required"
        )
    fleet, round_trip_min = service.fleet, service.round_trip_min
    if fleet is not None and round_trip_min and train_count > fleet:
        fleet_text = f"a fleet of {fleet} with a round trip of {round_trip_min:g} minutes"
        if fleet * max_headway < round_trip_min - tolerance:
            raise InfeasibleError(f"{fleet_text} cannot satisfy max_headway {max_headway:g}")
        cycle_count, remainder = divmod(train_count - 1, fleet)
        if cycle_count * round_trip_min + remainder * min_headway > span_min + tolerance:
            raise InfeasibleError(
                f"{fleet_text} cannot run {train_count} trains in {span_min:g} minutes"
            )
