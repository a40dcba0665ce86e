"""The benchmarks of the paper's model."""

import statistics
import sys
from collections.abc import Iterator
from functools import partial
from typing import Any

from cases import PAPER_TRAIN_COUNTS, PAPER_WAGON_TOTALS, create_paper_case, get_paper_model
from timing import Row, timed

from railtt import Model, RailttError, Scenario, evaluate, load_scenario, plan
from railtt.minlp.backends.solvers import choose_default_solver, list_installed_solvers
from railtt.planner.solvers import search_timetable, solve_baseline
from railtt.solve.warm_start import solve_with_warm_start

NLP_SOLVERS = [name for name in ("apopt", "pounce", "ipopt") if name in list_installed_solvers()]


def nlp_runs(scenario: Scenario) -> list[tuple[str, Any, float]]:
    """Solve the paper's model with each solver and objective, from even headways."""
    even, runs = solve_baseline(scenario, "even").timetable, []
    for name in NLP_SOLVERS:
        for objective, words in (("exact", "exact waits"), ("paper", "equation 31")):
            attempt = partial(
                solve_with_warm_start,
                model=Model(objective=objective),
                solver=name,
                time_limit_s=30,
            )
            try:
                attempt(scenario.with_service(trains=2, max_headway_min=None))  # its imports
                runs.append((f"{name}, {words}", *timed(partial(attempt, scenario, start=even))))
            except RailttError as error:
                print(f"{name} did not run: {error}", file=sys.stderr)
    return runs


def rivals() -> Iterator[Row]:
    """The planner against the paper's model, on C5.

    The solvers get the corrected model under the same service rules, start from even headways, and
    have 30 seconds. The last two columns refer to the fastest that converged. They may send a train
    at any instant, while the planner keeps to its grid. A whole `plan` is the search, the
    evaluation and the bound, for which it tabulates all of a fine grid. The settings that refine
    the grid were chosen on these two cases. The search's time is the median of 25 runs, and a
    plan's of five.
    """
    for capacity, steps_s in ((1200, [60, 5]), (800, [60, 5, 3])):
        scenario = load_scenario("c5").with_service(capacity=capacity)
        theirs = nlp_runs(scenario)
        _, fastest, fastest_s = min(
            (each for each in theirs if each[1].status in ("optimal", "local_optimum")),
            key=lambda each: each[2],
        )
        its_cost_min = evaluate(scenario, fastest.timetable).cost_min
        ours = [
            (
                f"{label}, {step_s} s grid",
                *timed(partial(call, gridded), repeats=repeats),
            )
            for step_s in steps_s
            for gridded in [scenario.with_service(step_min=step_s / 60)]
            for label, call, repeats in (
                ("search", search_timetable, 25),
                ("whole `plan`", plan, 5),
            )
        ]
        for label, run, seconds in theirs + ours:
            found = evaluate(scenario, run.timetable)
            speed, excess = fastest_s / seconds, found.cost_min / its_cost_min - 1
            yield {
                "Places": f"{capacity:,}",
                "Solver": label,
                "Status": run.status.replace("_", " "),
                "Cost (min)": f"{found.cost_min:.3f}",
                "Unserved": f"{found.unserved:,.0f}",
                "CPU (s)": f"{seconds:.3f}",
                "Speed ratio": f"{speed:.1f}",
                "Cost above": f"{excess:+.2%}",
            }


def paper_cases() -> Iterator[Row]:
    """The 25 cases of the paper's Table 2, on the reconstructed demand.

    APOPT is set against POUNCE, and Ipopt if it is on the `PATH`, from the same start. Times
    include finding that start and checking the answer.
    """
    default = choose_default_solver()
    paper = load_scenario("paper")
    solve_with_warm_start(
        create_paper_case(paper, 50, 5), get_paper_model(paper)
    )  # compiles the start's search
    for trains in PAPER_TRAIN_COUNTS:
        cases = [create_paper_case(paper, wagons, trains) for wagons in PAPER_WAGON_TOTALS]
        rivals = {
            name: [
                timed(partial(solve_with_warm_start, case, get_paper_model(paper), solver=name))
                for case in cases
            ]
            for name in NLP_SOLVERS
        }
        medians_s = {name: statistics.median(s for _, s in runs) for name, runs in rivals.items()}
        default_runs, median_s = rivals.pop(default), medians_s.pop(default)
        solved = sum(
            (run.solver, run.status) == (default, "local_optimum") for run, _ in default_runs
        )
        differences = [
            abs(one.objective_min / other.objective_min - 1)
            for runs in rivals.values()
            for (one, _), (other, _) in zip(default_runs, runs, strict=True)
        ]
        yield {
            "Trains": str(trains),
            f"Solved by {default.upper()}": f"{solved} of {len(cases)}",
            "Median (s)": f"{median_s:.2f}",
            "Longest (s)": f"{max(seconds for _, seconds in default_runs):.2f}",
            **{f"Median over {name}'s": f"{median_s / s:.1f}" for name, s in medians_s.items()},
            "Objectives apart": f"{max(differences):.3%}" if differences else "no second solver",
        }


PARTS = (rivals, paper_cases)
