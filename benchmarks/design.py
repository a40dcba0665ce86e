"""The benchmarks of the number of trains and their lengths."""

from collections.abc import Iterator
from functools import cache, partial
from itertools import combinations

import numpy as np
from cases import both_ways, create_toy_scenario, long_line
from timing import Row, timed

from railtt import Model, Result, Scenario, Status, load_scenario, plan

COUNT = Model(launch="free", wagon_places=200, train_cost_min=8000, wagon_cost_min=1000)
COUNT_AND_LENGTHS = COUNT.replace(wagons="free")
TINY_CASES = 30


@cache
def warm_up() -> None:
    """Load, or compile, every loop that these benchmarks use."""
    short = load_scenario("c5").with_service(end_min="09:00", trains=8, step_min=5)
    both = load_scenario("c5-both").with_service(end_min="09:00", trains=14, step_min=3, fleet=12)
    for scenario, model in ((short, COUNT_AND_LENGTHS), (both.with_service(bands=2), COUNT)):
        plan(scenario, solver="design", model=model)
    plan(both, solver="design", model=COUNT)


def _measures(result: Result, seconds: float) -> Row:
    wagons = result.timetable.capacity.sum() / COUNT.wagon_places
    gap = result.objective_gap
    return {
        "Trains": " + ".join(str(len(each)) for each in result.timetable.directions),
        "Wagons": f"{wagons:,.0f}",
        "Cost (min)": f"{result.evaluation.cost_min:.3f}",
        "Objective (min)": f"{result.objective_min:.3f}",
        "Gap": "" if gap is None else f"{gap:.2%}",
        "CPU (s)": f"{seconds:.1f}",
    }


def designs() -> Iterator[Row]:
    """The number of trains and their lengths, on the long line.

    Wagons have 200 places. Unless a budget is named, a train costs 8,000 passenger-minutes and a
    wagon 1,000. The gap is on the objective.
    """
    warm_up()
    line = long_line().with_service(trains=200, capacity=1200, min_headway_min=3)
    both = both_ways().with_service(trains=200, capacity=1200, min_headway_min=3)
    budget = Model(wagons="free", wagon_places=200, wagon_budget=450)
    for case, scenario, model in (
        ("Up to 200 trains of 1 to 6 wagons", line, COUNT_AND_LENGTHS),
        ("The same, a train at 2,000", line, COUNT_AND_LENGTHS.replace(train_cost_min=2000)),
        ("The same, a wagon at 4,000", line, COUNT_AND_LENGTHS.replace(wagon_cost_min=4000)),
        ("120 trains, 450 wagons", line.with_service(trains=120), budget),
        ("Up to 200 trains, 400 wagons", line, budget.replace(launch="free", wagon_budget=400)),
        ("Six wagons each", line, COUNT),
        ("Six each, in 8 bands", line.with_service(bands=8), COUNT),
        ("Six each, both ways on 28 units", both.with_service(fleet=28), COUNT),
    ):
        result, seconds = timed(partial(plan, scenario, solver="design", model=model))
        yield {"Case": case, **_measures(result, seconds)}


def apopt_from_design() -> Iterator[Row]:
    """APOPT, started from the design, on C5.

    The costs of trains and wagons are those of `designs`.
    """
    warm_up()
    solve = partial(plan, load_scenario("c5"), model=COUNT_AND_LENGTHS)
    design, seconds = timed(partial(solve, solver="design"))
    yield {"Solver": "design", **_measures(design, seconds)}
    result, seconds = timed(partial(solve, solver="apopt"))
    yield {"Solver": result.solver, **_measures(result, seconds)}


def tiny_case(seed: int) -> tuple[str, Scenario, Model]:
    """Draw three or four trains on three stations, with their number, lengths or both free."""
    rng = np.random.default_rng(seed)
    waves = [
        (a + b, rng.uniform(20, 150), rng.uniform(0.15, 0.8), rng.uniform(8, 52))
        for a, b in combinations("ABC", 2)
    ]
    trains = 3 + seed % 2
    places = round(sum(wave[1] for wave in waves) * rng.uniform(0.6, 1.3) / (2 * trains))
    costs = {"train_cost_min": rng.uniform(100, 800), "wagon_cost_min": rng.uniform(0, 200)}
    kind, options = (
        ("The number of trains", {"launch": "free", **costs}),
        ("Their lengths", {"wagons": "free", "wagon_budget": 2 * trains - int(rng.integers(2))}),
        ("Both", {"launch": "free", "wagons": "free", **costs}),
    )[seed % 3]
    return (
        kind,
        create_toy_scenario(waves, trains=trains, capacity=3 * places),
        Model(wagon_places=places, **options),
    )


def apopt_misses() -> Iterator[Row]:
    """APOPT against the global solver SCIP.

    The cases are simulated, with three or four trains on three stations. SCIP has 15 seconds for
    each.
    """
    shortfalls: dict[str, list[float]] = {}
    proofs: dict[str, int] = {}
    for seed in range(TINY_CASES):
        kind, scenario, model = tiny_case(seed)
        solve = partial(plan, scenario, model=model, bound=False)
        local, proof = solve(solver="apopt"), solve(solver="scip", time_limit_s=15)
        shortfalls.setdefault(kind, []).append(local.objective_min / proof.objective_min - 1)
        is_proved = proof.status in (Status.OPTIMAL, Status.MODEL_OPTIMUM)
        proofs[kind] = proofs.get(kind, 0) + is_proved
    for kind, each in shortfalls.items():
        yield {
            "Case": kind,
            "Cases": str(len(each)),
            "Proved by SCIP": str(proofs[kind]),
            "APOPT above it by over 0.1%": str(sum(share > 0.001 for share in each)),
            "At worst": f"{max(*each, 0):.2%}",
        }


PARTS = (designs, apopt_from_design, apopt_misses)
