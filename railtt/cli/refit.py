"""``railtt refit``."""

from railtt.cli import options
from railtt.cli.console import print_message
from railtt.errors import InputError
lazy from railtt.book import c5


def refit_scenarios(
    output_directory: options.OutputOption,
    seed: options.SeedOption = 0,
    data_directory: options.DataOption = None,
) -> None:
    """Refit the demand curves of the bundled c5, c5-line and c5-both to Renfe's counts."""
    if data_directory is None:
        raise InputError("refit requires the public data directory; set --data DIR or RAILTT_DATA")
    c5.refit_scenarios(data_directory, output_directory, seed=seed)
    print_message(f"Wrote {output_directory}")
