"""``railtt init``."""

import os
import shlex
from pathlib import Path
from typing import Annotated

from typer import Argument

from railtt.cli.console import print_message
from railtt.errors import InputError
lazy from railtt.cli.plan_output import validate_writable
lazy from railtt.io import files

_STARTER_DIRECTORY = Path(__file__).parent / "starter"
_STARTER_FILES = ("scenario.toml", "stations.csv", "od.csv")


def write_scenario_template(
    folder: Annotated[Path, Argument(metavar="DIR", help="The output directory.")],
) -> None:
    """Write a commented starter scenario. Existing files are never overwritten."""
    validate_writable(folder)  # the argument's name is part of the released interface
    contents = {folder / name: (_STARTER_DIRECTORY / name).read_bytes() for name in _STARTER_FILES}
    for path in contents:
        if os.path.lexists(path):
            raise InputError(f"{path} already exists; nothing was written")
    files.write_files(contents)
    print_message(f"Wrote {', '.join(map(str, contents))}")
    next_command = ["railtt", "plan", str(folder / "scenario.toml"), "--out", str(folder / "plan")]
    print_message(f"Next: {shlex.join(next_command)}")
