"""The benchmarks of the planner in one direction, with no limit on the fleet."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from cases import long_line, spiky, split_rows
from timing import Row, in_new_process, peak_memory_mb, timed

from railtt import Scenario, evaluate, load_scenario, lower_bound, plan
from railtt.planner.solvers import search_timetable


def warm_up() -> tuple[float, float]:
    """Plan one crowded case twice, and return both times."""
    scenario = load_scenario("c5").with_service(capacity=750)
    return timed(partial(plan, scenario))[1], timed(partial(plan, scenario))[1]


def measure(scenario: Scenario) -> dict[str, Any]:
    """Search and bound one case."""
    solution, search_s = timed(partial(search_timetable, scenario))
    bound_min, bound_s = timed(partial(lower_bound, scenario))
    found = evaluate(scenario, solution.timetable)
    gap = 1 - bound_min / found.cost_min
    cells = {
        "Cost (min)": f"{found.cost_min:.3f}",
        "Unserved": f"{found.unserved:,.0f}",
        "Gap": f"{round(gap, 6) + 0:.2%}",
        "Search (s)": f"{search_s:.2f}",
        "Bound (s)": f"{bound_s:.2f}",
    }
    return {"cells": cells, "found": found, "search_s": search_s, "bound_s": bound_s}


def measure_with_memory(scenario: Scenario) -> dict[str, Any]:
    """Search and bound one case, with the compiled code already loaded."""
    warm_up()
    return measure(scenario) | {"memory_mb": peak_memory_mb()}


def whole_line() -> Iterator[Row]:
    """The long line in one direction.

    The plan is set against a search with another seed and 50 times the effort, which stops early
    only if it proves its timetable optimal or comes within 0.004% of its bound.
    """
    line = long_line()
    for capacity in (1200, 900, 700):
        scenario = line.with_service(capacity=capacity)
        run = in_new_process(measure_with_memory, scenario)
        longer, longer_s = timed(partial(search_timetable, scenario, effort=50, seed=1))
        excess = run["found"].cost_min / evaluate(scenario, longer.timetable).cost_min - 1
        yield {
            "Places": f"{capacity:,}",
            **run["cells"],
            "Memory (MB)": f"{run['memory_mb']:.0f}",
            "Above effort 50": f"{excess:.2%}",
            "Effort 50 (s)": f"{longer_s:.1f}" + ", optimal" * (longer.status == "optimal"),
        }


def gaps() -> Iterator[Row]:
    """The gap, from crowded lines to overloaded ones.

    The cases include extremes, chosen to find where the bound is loose. Spiky demand is simulated:
    its parent's, redrawn minute by minute in random bursts.
    """
    c5, line = load_scenario("c5"), long_line()
    spiky_c5, spiky_line = spiky(c5), spiky(line)
    cases = [
        *((c5, "C5", {"capacity": places}) for places in (900, 750, 680, 500)),
        *((spiky_c5, "C5, spiky", {"capacity": places}) for places in (1200, 900, 750)),
        *((line, line.name, {"capacity": places}) for places in (600, 550, 450)),
        (line, f"{line.name}, 4 min apart", {"min_headway_min": 4}),
        *(
            (spiky_line, f"{line.name}, spiky", {"capacity": places})
            for places in (1200, 700, 600, 550)
        ),
    ]
    for scenario, label, rules in cases:
        scenario = scenario.with_service(**rules)
        run = measure(scenario)
        yield {
            "Case": label,
            "Places": f"{scenario.service.capacity:,.0f}",
            **run["cells"],
        }


def scaling() -> Iterator[Row]:
    """The long line at ten times the size.

    Ten times the rows is the same demand in shorter intervals. Ten times the trains needs the finer
    grid, and comes with a tenth of the places and of the headways. The shortest path grows with
    trains times grid points. The labels grow with the square of the grid, so their work is capped.
    """
    line = long_line()
    many = {"step_min": 0.1, "trains": 1600, "capacity": 70, "min_headway_min": 0.2}
    first: dict[str, Any] = {}
    for label, scenario in (
        ("700 places", line),
        ("Rows × 10", split_rows(line, 10)),
        ("Grid × 10", line.with_service(step_min=0.1)),
        ("Grid and trains × 10", line.with_service(**many, max_headway_min=2)),
    ):
        run = in_new_process(measure_with_memory, scenario)
        first = first or run
        total_s, first_s = (each["search_s"] + each["bound_s"] for each in (run, first))
        yield {
            "Case": label,
            **run["cells"],
            "Time ratio": f"{total_s / first_s:.1f}",
            "Memory (MB)": f"{run['memory_mb']:.0f}",
            "Memory ratio": f"{run['memory_mb'] / first['memory_mb']:.1f}",
        }


PARTS = (whole_line, gaps, scaling)
