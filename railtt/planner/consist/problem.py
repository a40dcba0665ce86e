"""The limits and costs of the consist problem, and its solution type."""

from typing import NamedTuple

from railtt.errors import InfeasibleError
from railtt.model import Model
from railtt.planner.constraints import Indices
from railtt.planner.grid import create_constraints, find_train_counts
from railtt.service import Service

NO_BUDGET = 2**40


class ConsistParameters(NamedTuple):
    """The limits, in wagons, and the costs, in passenger-minutes."""

    wagon_capacity: float
    min_wagons: int
    max_wagons: int
    budget: int
    train_cost: float
    wagon_cost: float


class ConsistPlan(NamedTuple):
    """Each train's time index and wagon count. Entry 0, the start of the horizon, is zero."""

    path: Indices  # (trains + 1,)
    wagons: Indices  # (trains + 1,)

    @property
    def train_count(self) -> int:
        return len(self.path) - 1


def create_consist_parameters(service: Service, model: Model) -> ConsistParameters:
    """Read the parameters from ``model``. ``service.capacity`` limits the wagons per train."""
    return ConsistParameters(
        float(model.wagon_places),
        model.min_wagons,
        model.most_wagons(service.capacity),
        model.wagon_budget or NO_BUDGET,
        float(model.train_cost_min),
        float(model.wagon_cost_min),
    )


def list_train_counts(service: Service, model: Model) -> list[int]:
    """Return the train counts that ``service`` and ``model`` allow, in ascending order."""
    train_counts = (
        list(find_train_counts(service, service.trains)) if model.launch == "free" else []
    )
    if not train_counts:
        create_constraints(service)  # raises InfeasibleError if service.trains is infeasible
    return train_counts or [service.trains]


def validate_wagon_budget(model: Model, min_trains: int, min_total_wagons: float) -> None:
    """Reject a ``wagon_budget`` below the wagons of the minimum feasible train count."""
    if model.wagon_budget is not None and min_total_wagons > model.wagon_budget + 1e-9:
        raise InfeasibleError(
            f"wagon_budget must be at least {min_total_wagons:g}, because the service constraints "
            f"require {min_trains} trains; got {model.wagon_budget}"
        )
