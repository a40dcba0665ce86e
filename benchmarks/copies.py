"""What each simulation of boarding, and the second search, buys."""

import statistics
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from cases import PAPER_WAGON_TOTALS, create_paper_case, get_paper_model, long_line
from timing import Row, timed

from railtt import Result, Scenario, evaluate, load_scenario
from railtt.evaluation.boarding import compute_fcfs_boardings
from railtt.experiments.warm_starts import evaluate_warm_start, search_timetables
from railtt.minlp.initial_timetables import InitialDepartures
from railtt.minlp.instance import solve_minlp
from railtt.minlp.problem import Problem
from railtt.minlp.variables import compute_initial_values, extract_timetable
from railtt.planner.constraints import repair_path
from railtt.planner.cumulative_demand import tabulate_demand
from railtt.planner.grid import create_constraints, create_timetable
from railtt.planner.simulation import compute_path_cost, simulate_path
from railtt.planner.solvers import search_timetable
from railtt.solution import Solution
from railtt.solve.warm_start import solve_with_warm_start

# Table 2 without the single train, and without the 50 trains that would take most of the time
PAPER_ROWS = [(wagons, trains) for wagons in PAPER_WAGON_TOTALS for trains in (5, 10, 25)]
TIME_LIMIT_S = 15


def compiled_boarding() -> Iterator[Row]:
    """Why the planner has its own simulation of boarding.

    The evaluator boards any timetable exactly. The compiled simulation knows only all-stop trains
    on the grid, but the search calls it for every move. Both board five seeded variations of a
    plan. Tabulating the demand, once for a search, is not counted.
    """
    c5, line = load_scenario("c5"), long_line()
    for label, scenario in (
        ("C5, 1,200 places", c5.with_service(capacity=1200)),
        ("C5, 750 places", c5.with_service(capacity=750)),
        (f"{line.name}, 700 places", line),
    ):
        flows, rules = tabulate_demand(scenario), create_constraints(scenario.service)
        planned_min = search_timetable(scenario, effort=0.01).timetable.departure_min[:, 0]
        planned = np.append(0, np.searchsorted(flows.time_min, planned_min - 1e-6))
        rng, exact_s, compiled_s, apart = np.random.default_rng(0), [], [], []
        for _ in range(5):
            path = repair_path(rules, planned + rng.integers(-2, 3, len(planned)))
            timetable = create_timetable(scenario, path)
            exact_s.append(timed(partial(compute_fcfs_boardings, scenario, timetable))[1])
            compiled_s.append(timed(partial(simulate_path, flows, path), repeats=25)[1])
            cost = evaluate(scenario, timetable).cost_min * scenario.passengers
            apart.append(abs(compute_path_cost(flows, path) / cost - 1))
        yield {
            "Case": label,
            "Evaluator's boarding (ms)": f"{1e3 * statistics.median(exact_s):.1f}",
            "Compiled (ms)": f"{1e3 * statistics.median(compiled_s):.3f}",
            "Speed ratio": f"{statistics.median(exact_s) / statistics.median(compiled_s):,.0f}",
            "Costs apart, at most": f"{max(apart):.0e}",
        }


def _search_pattern(case: Scenario) -> Result:
    case = replace(case, model=get_paper_model(case))
    return evaluate_warm_start(case, search_timetables([case], [], seed=0)[0])


def _from_pattern(case: Scenario, solver: str) -> Solution:
    return solve_with_warm_start(
        case, get_paper_model(case), solver=solver, time_limit_s=TIME_LIMIT_S
    )


def _from_even(case: Scenario, solver: str) -> Solution:
    return solve_minlp(case, get_paper_model(case), solver=solver, time_limit_s=TIME_LIMIT_S)


def _from_planner(case: Scenario, solver: str, day_shares: tuple[float, ...] = (1,)) -> Solution:
    """Start from the best plan for the day, or for its first part.

    The planner's last train leaves at the end of its day, and the paper's may leave sooner.
    """

    def plans(*_: object) -> InitialDepartures:
        for share in day_shares:
            end_min = case.service.start_min + round(share * case.service.span_min)
            found = search_timetable(case.with_service(end_min=end_min, step_min=2), effort=0.1)
            yield "search", found.timetable.departure_min[:, 0]

    model = get_paper_model(case)
    return solve_minlp(case, model, solver=solver, search=plans, time_limit_s=TIME_LIMIT_S)


def nlp_starts() -> Iterator[Row]:
    """Why the paper's model has its own search for a start.

    It has continuous times, boarding that the solver chooses, and no service rules. The 15 cases of
    Table 2 with 5, 10 and 25 trains are judged by the paper's objective, against the best that any
    row finds. Times include making the start. The planner runs on a two-minute grid at an effort of
    0.1. Its last train must leave at the end of the day, so it is also tried with shorter days.
    """
    from_four_plans = partial(_from_planner, day_shares=(0.4, 0.6, 0.8, 1))
    methods = {
        ("Pattern search", "none"): lambda case, _: _search_pattern(case),
        ("Pattern search", "apopt"): _from_pattern,
        ("Even headways", "apopt"): _from_even,
        ("Pattern search", "pounce"): _from_pattern,
        ("Even headways", "pounce"): _from_even,
        ("Planner's search", "pounce"): _from_planner,
        ("Planner's search, best of four closing times", "pounce"): from_four_plans,
    }
    paper, runs = load_scenario("paper"), {}
    cases = [create_paper_case(paper, wagons, trains) for wagons, trains in PAPER_ROWS]
    for (start, solver), method in methods.items():
        method(create_paper_case(paper, 50, 5), solver)  # loads the compiled code and the solver
        runs[start, solver] = [timed(partial(method, case, solver)) for case in cases]
    best_min = np.min([[run.objective_min for run, _ in each] for each in runs.values()], axis=0)
    for (start, solver), each in runs.items():
        solutions, seconds = zip(*each, strict=True)
        excess = np.array([run.objective_min for run in solutions]) / best_min - 1
        converged = sum((run.solver, run.status) == (solver, "local_optimum") for run in solutions)
        yield {
            "Start": start,
            "Solver": solver,
            "Converged": "" if solver == "none" else f"{converged} of {len(cases)}",
            "Within 0.1% of the best": f"{(excess <= 0.001).sum()} of {len(cases)}",
            "Most above": f"{excess.max():.2%}",
            "CPU in all (s)": f"{sum(seconds):.1f}",
        }


def greedy_boarding() -> Iterator[Row]:
    """Why that search boards greedily.

    Cells give the evaluator's cost of POUNCE's timetables for 25 trains, boarded in three ways.
    When places are scarce the solver favours short trips, which first come, first served cannot
    follow.
    """
    paper = load_scenario("paper")
    for wagons in PAPER_WAGON_TOTALS:
        case = create_paper_case(paper, wagons, 25)
        chosen, problem = _from_pattern(case, "pounce"), Problem(case, get_paper_model(case))
        _, greedy = extract_timetable(problem, compute_initial_values(problem, chosen.timetable))
        ways = {"Solver's choice": chosen.boardings, "Greedy": greedy, "First come": None}
        row = {"Wagons": str(wagons)}
        for name, boardings in ways.items():
            found = evaluate(case, chosen.timetable, boardings=boardings)
            row[name] = f"{found.cost_min:.2f} min, {found.served_share:.1%} carried"
        yield row


PARTS = (compiled_boarding, nlp_starts, greedy_boarding)
