"""``railtt calibrate``."""

from railtt.cli import options
from railtt.cli.console import print_message
lazy from railtt.book import calibration


def calibrate_demand(output_directory: options.OutputOption, seed: options.SeedOption = 0) -> None:
    """Calibrate the demand of the bundled paper scenario to Table 2 and Figure 6."""
    calibration.calibrate_scenario(output_directory, seed=seed)
    print_message(f"Wrote {output_directory}")
