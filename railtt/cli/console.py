"""Terminal output. Control characters are replaced, since the text includes names from files."""

import re
import sys
from collections.abc import Iterable

_CONTROL_CHARACTERS = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def print_result(value: object) -> None:
    print(_CONTROL_CHARACTERS.sub("?", str(value)), flush=True)


def print_message(value: object) -> None:
    print(_CONTROL_CHARACTERS.sub("?", str(value)), file=sys.stderr)


def print_notes(notes: Iterable[str]) -> None:
    for note in notes:
        print_message(f"Note: {note}")
