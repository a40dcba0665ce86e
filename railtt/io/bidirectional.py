"""The ``[both_ways]`` table: a scenario file is loaded once per direction, then joined."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

from railtt.errors import InputError
from railtt.evaluation.constraints import DIRECTION_LABELS
from railtt.io import files
from railtt.io import scenario_keys as keys
from railtt.io.demand.reader import OPPOSITE_DIRECTION
from railtt.io.names import NameIndex
from railtt.io.scenario_source import ScenarioFile
from railtt.scenario import Scenario
from railtt.service import BothWays
from railtt.timetable import Timetable

BOTH_WAYS_KEYS = keys.map_keys_to_fields(BothWays)
_RETURN_KEYS = {*keys.ReturnKeys.model_fields, *keys.SERVICE_KEYS}


def split_directions(file: ScenarioFile) -> list[ScenarioFile]:
    """Return an equivalent unidirectional file for each direction."""
    if file.keys.both_ways is None:
        return [file]
    with files.prefix_errors(file.path):
        return_keys, return_service = _parse_return_table(file.keys.both_ways.get("back", {}))
        if "fleet" in file.keys.service | return_service:
            raise InputError("both directions share one fleet: move fleet to [both_ways]")
    service, demand, operator = dict(file.keys.service), file.keys.demand, file.keys.operator
    service.pop("round_trip", None)
    return_service.pop("round_trip", None)
    outbound = replace(
        file, keys=file.keys.replace(service=service, both_ways=None), is_bidirectional=True
    )
    # A file named for the return direction replaces the outbound file
    if return_keys.demand.keys() & set(keys.DEMAND_FORMS):
        demand = {key: value for key, value in demand.items() if key not in keys.DEMAND_FORMS}
    if operator is None or return_keys.operator.keys() & {"timetable", "gtfs"}:
        operator = {}
    merged_keys = outbound.keys.replace(
        service=service | return_service,
        demand=demand | return_keys.demand,
        operator=(operator | return_keys.operator) or None,
    )
    return [outbound, replace(outbound, keys=merged_keys, return_keys=return_keys)]


def build_bidirectional(file: ScenarioFile, build: Callable[[ScenarioFile], Scenario]) -> Scenario:
    """Load each direction with ``build``, and join them."""
    with files.prefix_errors(file.path):
        both_ways = _parse_both_ways(file.keys.both_ways or {})
    outbound_file, return_file = split_directions(file)
    outbound = build(outbound_file)
    has_return_passengers = any(entry.what == OPPOSITE_DIRECTION for entry in outbound.account)
    if return_file.keys.demand == outbound_file.keys.demand and not has_return_passengers:
        raise InputError(
            f"{file.path}: [both_ways] requires passengers in both directions, and the demand has "
            f"none towards {outbound.line.stations[0]!r}; set a file in [both_ways.back.demand]"
        )
    with files.prefix_errors(DIRECTION_LABELS[1]):
        inbound = build(return_file)
    with files.prefix_errors(file.path):
        operator = None
        if outbound.operator and inbound.operator:
            operator = Timetable.from_directions(outbound.operator, inbound.operator)
        elif outbound.operator or inbound.operator:
            raise InputError("[both_ways.back.operator] requires an outbound [operator]")
        if both_ways.depot is not None:
            depot = NameIndex(outbound.line.stations).find_name(both_ways.depot)
            both_ways = both_ways.replace(depot=depot or both_ways.depot)
        notes = _merge_notes(outbound, inbound)
        if "round_trip" in file.keys.service:
            notes.append("round_trip is ignored: [both_ways] uses turnaround instead.")
        return replace(
            outbound,
            back=replace(inbound, operator=None),
            each_day=outbound.each_day or inbound.each_day,
            both_ways=both_ways,
            operator=operator,
            notes=tuple(notes),
        )


def _parse_both_ways(table: dict[str, Any]) -> BothWays:
    values = {key: value for key, value in table.items() if key != "back"}
    hint = "; a setting of the return direction belongs in [both_ways.back]"
    keys.reject_unknown_keys("both_ways", values.keys() & _RETURN_KEYS, BOTH_WAYS_KEYS, hint)
    if type(values.get("depot")) is int:
        values["depot"] = str(values["depot"])
    return keys.parse_unitless_table(BothWays, "both_ways", values)


def _parse_return_table(table: object) -> tuple[keys.ReturnKeys, dict[str, Any]]:
    """Split ``[both_ways.back]`` into its specific keys and its overrides of ``[service]``."""
    if not isinstance(table, dict):
        raise InputError(f"[both_ways] back must be a table, [both_ways.back]; got {table!r}")
    keys.reject_unknown_keys("both_ways.back", table, _RETURN_KEYS)
    if "run_min" in table and "stop_to_stop" in table:
        raise InputError("[both_ways.back] set run_min or stop_to_stop, not both")
    service_overrides = {key: value for key, value in table.items() if key in keys.SERVICE_KEYS}
    values = {key: value for key, value in table.items() if key not in service_overrides}
    return keys.parse_table(keys.ReturnKeys, "both_ways.back", values), service_overrides


def _merge_notes(outbound: Scenario, inbound: Scenario) -> list[str]:
    """List the common notes once, and label the others with their direction."""
    notes = [note for note in outbound.notes if note in inbound.notes]
    for label, scenario in zip(DIRECTION_LABELS, (outbound, inbound), strict=True):
        notes += [f"{label.capitalize()}: {note}" for note in scenario.notes if note not in notes]
    return [note for note in notes if OPPOSITE_DIRECTION not in note]
