"""``railtt book``."""

from itertools import batched, islice
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from railtt.cli import options
from railtt.errors import InputError
lazy from railtt.book import build_book


class ParameterPairCommand(TyperCommand):
    """Parses ``-p NAME VALUE`` as ``-p NAME -p VALUE``: Typer has no repeatable pair option."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        tokens, expanded_args = iter(args), []
        for token in tokens:
            expanded_args.append(token)
            if token in ("-p", "--parameter"):
                name_and_value = list(islice(tokens, 2))
                expanded_args += [*name_and_value[:1], token, *name_and_value[1:]]
        return super().parse_args(ctx, expanded_args)


def run_build(
    output_directory: options.OutputOption,
    parameter_tokens: Annotated[
        list[str] | None,
        Option(
            "--parameter",
            "-p",
            metavar="NAME VALUE",
            help="Set a parameter in every chapter that declares it.",
        ),
    ] = None,
    scenario: Annotated[
        str | None, Option(metavar="S", help="Build the study of this scenario instead.")
    ] = None,
    experiment: Annotated[
        bool, Option("--experiment", help="With --scenario, run the paper's experiment on it.")
    ] = False,
    pages: Annotated[
        list[str] | None, Option("--page", metavar="NAME", help="Build only these pages.")
    ] = None,
    jobs: Annotated[int, Option(min=1, help="The number of parallel notebooks.")] = 2,
    data_directory: options.DataOption = None,
) -> None:
    """Run the notebooks and build the book: DIR/html, and its tables in DIR/results."""
    index_path = build_book(
        output_directory,
        parameters=_parse_parameters(parameter_tokens or []),
        scenario=scenario,
        experiment=experiment,
        data_dir=data_directory,
        pages=pages,
        jobs=jobs,
    )
    print(index_path)


def _parse_parameters(tokens: list[str]) -> dict[str, str]:
    if len(tokens) % 2:
        raise InputError(f"each parameter must have the form -p NAME VALUE; got {tokens}")
    parameters: dict[str, str] = {}
    for name, value in batched(tokens, 2, strict=True):
        if parameters.setdefault(name, value) != value:
            raise InputError(f"-p {name} must have one value; got {parameters[name]} and {value}")
    return parameters
