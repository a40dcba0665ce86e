"""The solver ``"design"``: validation of the model's options, and selection of the search."""

from railtt.errors import InputError
from railtt.model import Model
from railtt.planner.consist.search import ConsistSearch
from railtt.planner.consist.train_count import TrainCountSearch
from railtt.planner.deadline import Deadline
from railtt.scenario import Scenario

SUPPORTED_OPTIONS = (
    *("launch", "balanced", "train_cost_min", "wagon_cost_min", "wagon_budget"),
    *("wagons", "wagon_places", "min_wagons", "max_wagons"),
)
# These configure the MINLP's boarding and branching, and do not change the feasible timetables
_IGNORED_OPTIONS = ("boarding", "boarding_rate_per_min", "max_nodes")
_IMPLIED_VALUES = {"objective": "exact", "closing": True}


def create_consist_solver(
    scenario: Scenario, model: Model, deadline: Deadline
) -> TrainCountSearch | ConsistSearch:
    """Return the search for the free variables of ``model``, or reject an unsupported option.

    The scenario's ``trains`` and ``capacity`` are upper limits. With free wagons, it must have the
    demand of a single day.
    """
    unsupported_options = [
        name
        for name, value in model.model_dump(exclude_defaults=True).items()
        if name not in (*SUPPORTED_OPTIONS, *_IGNORED_OPTIONS)
        and value != _IMPLIED_VALUES.get(name)
    ]
    if unsupported_options:
        raise InputError(
            "solver 'design' optimises the count, consists and times of all-stop trains, and does "
            f"not support {' or '.join(unsupported_options)} in [model]; "
            "remove that, or use solver apopt"
        )
    if isinstance(model.wagons, tuple):
        raise InputError(
            f"solver 'design' does not support a list of wagons; got {list(model.wagons)}. "
            "Set wagons = 'free' with min_wagons and max_wagons, or use solver apopt"
        )
    if model.wagons is None:
        return TrainCountSearch(scenario, model, deadline)
    if scenario.back is not None:
        raise InputError(
            "solver 'design' supports wagons = 'free' in one direction only, because a unit has "
            "the same consist in both directions; remove wagons = 'free' or [both_ways]"
        )
    return ConsistSearch(scenario, model, deadline)
