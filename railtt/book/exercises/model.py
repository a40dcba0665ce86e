"""Cases for the chapter on the paper's model."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pyomo.environ as pyo

from railtt import Formulation, build_model, load_scenario
from railtt.book.exercises.marking import Answer, Case


def compute_residual_capacities(answer: Answer) -> Iterator[Case]:
    yield Case(
        "capacity 100, with 30 passengers from A to B, 20 from A to C and 40 from B to C",
        lambda: answer(np.array([[0, 30, 20], [0, 0, 40], [0, 0, 0]]), 100),
        [50, 40],
        "Passengers release capacity at the station where they alight.",
    )
    boardings = [[0, 10, 20, 30], [0, 0, 5, 5], [0, 0, 0, 15], [0, 0, 0, 0]]
    yield Case(
        "four stations, and a train of capacity 60 that leaves the first two full",
        lambda: answer(np.array(boardings), 60),
        [0, 0, 10],
        "Passengers from every earlier station can alight.",
    )


def add_crowding_cost(answer: Answer) -> Iterator[Case]:
    for weight, capacity in ((1.0, 20_000), (3.0, 5_000)):
        scenario = load_scenario("c5").with_service(
            trains=2, capacity=capacity, max_headway_min=None
        )
        formulation = build_model(scenario, backend="pyomo")
        loads = np.vectorize(pyo.value, otypes=[float])(formulation.load)
        yield Case(
            f"the objective's increase with weight {weight:g} and capacity {capacity:,}",
            partial(_compute_objective_increase, answer, formulation, weight),
            weight * (loads**2).sum() / capacity,
            "Call formulation.add_objective_term for every train and segment.",
        )


def _compute_objective_increase(
    answer: Answer, formulation: Formulation, weight: float
) -> float | None:
    objective = formulation.backend_model.objective
    initial_objective = pyo.value(objective)
    answer(formulation, weight)
    return pyo.value(objective) - initial_objective or None
