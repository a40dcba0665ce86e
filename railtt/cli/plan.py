"""``railtt plan``."""

from typing import Annotated

from typer import Option

from railtt.cli import options
from railtt.cli.console import print_message, print_notes, print_result
from railtt.errors import RailttError
lazy from railtt.cli import plan_output
lazy from railtt.io import files
lazy from railtt.io.gtfs.writer import resolve_feed_details
lazy from railtt.io.scenario_file import build_scenario, list_input_files, open_scenario
lazy from railtt.solution import Status
lazy from railtt.solve.plan import plan

_SOLVER_HELP = (
    "search (the planner); design (which also optimises the train count and consists); "
    "even, newell, load or path (baselines); "
    "apopt, ipopt, bonmin, pounce or scip (the paper's model). "
    "By default, the fastest solver that supports the scenario's model."
)


def plan_timetable(
    scenario: options.ScenarioArgument,
    output_directory: options.OutputOption,
    solver: Annotated[str | None, Option(metavar="NAME", help=_SOLVER_HELP)] = None,
    seed: options.SeedOption = 0,
    time_limit: Annotated[
        float | None, Option(metavar="SECONDS", help="The solver's time limit, in seconds.")
    ] = None,
    bound: Annotated[bool, Option(help="Compute a lower bound and the optimality gap.")] = True,
    gtfs: Annotated[bool, Option("--gtfs", help="Also write gtfs.zip.")] = False,
    printable: Annotated[
        bool, Option("--printable", help="Also write timetable.html and time_space.pdf, for A4.")
    ] = False,
    assignments: options.SetOption = None,
    data_directory: options.DataOption = None,
) -> None:
    """Plan a timetable, and write timetable.csv, summary.json, and time_space.png and .svg."""
    overrides = options.parse_overrides(assignments)
    scenario_file = open_scenario(scenario, data_dir=data_directory, overrides=overrides)
    loaded_scenario = build_scenario(scenario_file)
    print_notes(loaded_scenario.notes)
    file_names = plan_output.list_output_files(loaded_scenario, gtfs=gtfs, printable=printable)
    plan_output.validate_output_directory(
        output_directory, file_names, list_input_files(scenario_file)
    )
    with files.prefix_errors(scenario_file.path):
        feed = resolve_feed_details(loaded_scenario, scenario_file.keys.feed) if gtfs else None
    result = plan(
        loaded_scenario,
        solver=solver,
        seed=seed,
        time_limit_s=time_limit,
        bound=bound,
        progress=True,
    )
    if result.status in (Status.SOLVER_FAILURE, Status.INFEASIBLE):
        raise RailttError(f"no plan was written ({result.status}): {result.message}")
    plan_output.write_plan(result, output_directory, file_names, seed=seed, feed=feed)
    print_message(f"Wrote {', '.join(str(output_directory / name) for name in file_names)}")
    print_result(result)
