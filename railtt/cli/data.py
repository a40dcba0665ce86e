"""``railtt data``."""

import shlex

from railtt.cli import options
from railtt.cli.console import print_message
lazy from railtt.io.download import download_data


def run_download(output_directory: options.OutputOption) -> None:
    """Download Renfe's counts and Bengaluru's trips (2 MB), and verify their checksums.

    The source is GitHub, or the mirror in RAILTT_DATA_URL. No other command uses the network.
    """
    download_data(output_directory, log=print_message)
    print_message(f"Next: railtt book --out site --data {shlex.quote(str(output_directory))}")
