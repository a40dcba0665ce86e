"""The arguments and options that several commands share."""

import tomllib
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from railtt.errors import InputError
lazy from railtt.io import bidirectional
lazy from railtt.io import scenario_keys as keys

ScenarioArgument = Annotated[str, Argument(help="A scenario file, or a bundled name such as c5.")]
OutputOption = Annotated[Path, Option("--out", metavar="DIR", help="The output directory.")]
SeedOption = Annotated[int, Option(min=0, max=2**32 - 1, help="The random seed.")]
DataOption = Annotated[
    Path | None,
    Option("--data", envvar="RAILTT_DATA", metavar="DIR", help="The public data directory."),
]
SetOption = Annotated[
    list[str] | None,
    Option("--set", metavar="KEY=VALUE", help="Override a scenario key, as in service.trains=40."),
]


def parse_overrides(assignments: list[str] | None) -> dict[str, Any]:
    """Parse ``table.key=value`` assignments into nested tables. A value is TOML, or else text."""
    keys_by_table: dict[str, Any] = {
        "service": keys.SERVICE_KEYS,
        "demand": keys.DemandKeys.model_fields,
        "line": keys.LineKeys.model_fields,
        "operator": keys.OperatorKeys.model_fields,
        "both_ways": bidirectional.BOTH_WAYS_KEYS,
    }
    overrides: dict[str, Any] = {}
    for assignment in assignments or []:
        key, separator, value_text = (part.strip() for part in assignment.partition("="))
        # The depth is limited because the last component can be a station name with a dot
        *table_names, leaf_key = key.split(".", 4 if key.startswith("both_ways.") else 2)
        table = overrides
        for name in table_names:
            table = table.setdefault(name, {}) if isinstance(table, dict) else table
        if not (separator and leaf_key and isinstance(table, dict)):
            raise InputError(f"--set must have the form service.trains=40; got {assignment!r}")
        if qualified_keys := [
            f"{name}.{key}" for name, known_keys in keys_by_table.items() if key in known_keys
        ]:
            raise InputError(
                f"--set must name the key's table; got {assignment!r}; "
                f"write {' or '.join(qualified_keys)}"
            )
        try:
            table[leaf_key] = tomllib.loads(f"value = {value_text}")["value"]
        except tomllib.TOMLDecodeError:
            table[leaf_key] = value_text or None
    return overrides
