"""The Typer application. Results go to standard output, and all other text to standard error."""

import atexit
import gc
import sys
from typing import Annotated

import typer

from railtt import __version__, signals
from railtt.cli import book, calibrate, check, data, evaluate, init, plan, refit
from railtt.cli.console import print_message
from railtt.errors import RailttError

app = typer.Typer(
    help="Plan and evaluate demand-adapted railway timetables.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
app.command("init")(init.write_scenario_template)
app.command("check")(check.check_scenario)
app.command("plan")(plan.plan_timetable)
app.command("evaluate")(evaluate.evaluate_timetable)
app.command("book", cls=book.ParameterPairCommand)(book.run_build)
app.command("data")(data.run_download)
app.command("refit")(refit.refit_scenarios)
app.command("calibrate")(calibrate.calibrate_demand)


def _show_version(is_requested: bool) -> None:
    if is_requested:
        print(f"railtt {__version__}")
        raise typer.Exit


@app.callback()
def _declare_global_options(
    _: Annotated[
        bool,
        typer.Option("--version", callback=_show_version, is_eager=True, help="Show the version."),
    ] = False,
) -> None:
    pass


def main() -> None:
    """Run the application, and report an expected error as one message without a traceback."""
    # Imports allocate many long-lived objects. Collection takes a quarter of a short command.
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # the encoding may not be Unicode
    try:
        app(prog_name="railtt")
    except (RailttError, OSError) as error:
        signals.raise_if_interrupted()
        print_message(f"Error: {error}")
        sys.exit(1)
    except MemoryError:
        print_message(
            "Error: out of memory; use a shorter horizon, a longer step or fewer stations"
        )
        sys.exit(1)
