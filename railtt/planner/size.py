"""Validation of the planner's size limits, which runs before any demand is tabulated."""

from contextlib import suppress

from railtt.errors import InfeasibleError
from railtt.planner.cumulative_demand import validate_demand_size
from railtt.planner.grid import create_constraints, relax_train_count
from railtt.scenario import Scenario
lazy from railtt.planner.bands.arcs import validate_band_size


def validate_size(scenario: Scenario, *, any_train_count: bool = False) -> None:
    """Raise :class:`InputError` if a direction exceeds one of the planner's size limits.

    With ``any_train_count``, the headways of every smaller train count are included. This function
    suppresses :class:`InfeasibleError`, which the solver raises later.
    """
    for direction in scenario.directions:
        validate_demand_size(direction)
        with suppress(InfeasibleError):
            constraints = create_constraints(direction.service.replace(fleet=None))
            if direction.service.is_regular:
                constraints = relax_train_count(constraints) if any_train_count else constraints
                validate_band_size(direction.service, constraints)
