"""Compatibility of solvers with the options of ``scenario.model``."""

import numpy as np

from railtt.errors import InputError
from railtt.evaluation.model_limits import find_model_violations
from railtt.formatting import join_words
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.service import Service
from railtt.timetable import Timetable
lazy from railtt.minlp.backends.solvers import choose_default_solver


def choose_solver(scenario: Scenario, start: Timetable | None) -> str:
    """Return the fastest solver that supports all options of ``scenario.model``, and ``start``."""
    if start is not None or list_minlp_options(scenario):
        return choose_default_solver()
    return "design" if _list_consist_options(scenario) else "search"


def list_minlp_options(scenario: Scenario) -> list[str]:
    """Return the keys of ``scenario.model`` whose values only the MINLP supports."""
    model, service = scenario.model or Model(), scenario.service
    requires_minlp = {
        "variant": not model.is_corrected,
        "objective": model.objective == "paper",
        "service_rules": not model.service_rules,
        "bound_trains": model.bound_trains,
        "stops": model.stops != "all",
        "wagons": isinstance(model.wagons, tuple),
        "max_dwell_min": model.max_dwell_min not in (None, service.dwell_min),
        "max_run_factor": model.max_run_factor > 1,
        "boarding_rate_per_min": is_boarding_rate_binding(model, service),
        "safety_min": model.safety_min is not None
        and model.safety_min + service.dwell_min > service.min_headway_min,
        "periodic": model.periodic,
    }
    return [key for key, is_required in requires_minlp.items() if is_required]


def _list_consist_options(scenario: Scenario) -> list[str]:
    return [key for key in ("launch", "wagons") if getattr(scenario.model, key, None) == "free"]


def is_boarding_rate_binding(model: Model, service: Service) -> bool:
    """Return whether ``boarding_rate_per_min`` admits less than a train's capacity in one dwell."""
    rate_per_min = model.boarding_rate_per_min
    return rate_per_min is not None and rate_per_min * service.dwell_min < service.capacity


def describe_unused_options(scenario: Scenario, solver: str) -> str:
    """Return a warning with the keys of ``scenario.model`` that a non-MINLP ``solver`` ignores."""
    unused_keys = list_minlp_options(scenario)
    if solver != "design":
        unused_keys += _list_consist_options(scenario)
    return (
        f"The solver {solver} does not use {join_words(unused_keys)} of [model]."
        if unused_keys
        else ""
    )


def validate_consists(scenario: Scenario, solver: str) -> None:
    """Before a solve, reject a ``solver`` whose fixed consists or stops violate the model."""
    timetables = []
    for direction in scenario.directions:
        service = direction.service
        times_min = np.linspace(service.start_min, service.end_min, service.trains)
        timetables.append(Timetable.from_departures(direction.line, times_min, service.dwell_min))
    timetable = Timetable.from_directions(*timetables) if scenario.back else timetables[0]
    validate_model_limits(scenario, solver, timetable)


def validate_model_limits(scenario: Scenario, solver: str, timetable: Timetable) -> None:
    """Reject a ``solver`` whose ``timetable`` violates a limit of ``scenario.model``."""
    for key, message in find_model_violations(scenario, timetable):
        if key == "balanced" and key not in (scenario.model or Model()).model_fields_set:
            continue  # by default, the services may force unequal train counts
        default_solver = choose_solver(scenario, None)
        hint = (
            f"use the solver {default_solver}" if default_solver != solver else "change the service"
        )
        raise InputError(
            f"solver {solver!r} would violate {key} of [model] ({message}): "
            f"{hint}, or remove that limit"
        )
