"""``railtt evaluate``."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from railtt.cli import options
from railtt.cli.console import print_notes, print_result
from railtt.errors import InputError
lazy from railtt.cli.plan_output import format_json
lazy from railtt.evaluation.evaluator import evaluate
lazy from railtt.io.scenario_file import build_scenario, open_scenario
lazy from railtt.solve.shortage import find_shortages


def evaluate_timetable(
    scenario: options.ScenarioArgument,
    timetable: Annotated[
        Path | None, Argument(help="A timetable file; by default, the operator's timetable.")
    ] = None,
    json: Annotated[bool, Option("--json", help="Print the metrics as JSON.")] = False,
    sheet: Annotated[str | None, Option(metavar="NAME", help="The workbook's sheet.")] = None,
    assignments: options.SetOption = None,
    data_directory: options.DataOption = None,
) -> None:
    """Evaluate a timetable, and list its constraint violations."""
    overrides = options.parse_overrides(assignments)
    scenario_file = open_scenario(scenario, data_dir=data_directory, overrides=overrides)
    loaded_scenario = build_scenario(scenario_file, timetable=timetable, sheet=sheet)
    print_notes(loaded_scenario.notes)
    if loaded_scenario.operator is None:
        raise InputError("TIMETABLE is required, because the scenario has no operator's timetable")
    evaluation = evaluate(loaded_scenario, loaded_scenario.operator)
    shortages = find_shortages(loaded_scenario, loaded_scenario.operator, evaluation)
    if json:
        shortage_records = [shortage.to_dict() for shortage in shortages]
        print(format_json(evaluation.to_dict() | {"shortages": shortage_records}))
    else:
        print_result("\n\n".join(map(str, [evaluation, *shortages])))
