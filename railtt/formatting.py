"""Text formatting for messages and summaries."""

import textwrap
from collections.abc import Sequence

_LABEL_WIDTH = 13


def append_note(message: str, note: str) -> str:
    """Append ``note`` as a new sentence. Either argument may be empty."""
    return f"{message.rstrip('.')}. {note}" if message and note else message or note


def join_words(items: Sequence[str]) -> str:
    """Join as ``"a, b and c"``."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def format_summary_row(label: str, text: str) -> str:
    """Wrap ``text`` to 80 columns, with ``label`` in the left margin."""
    return textwrap.fill(
        text,
        width=80,
        initial_indent=label.ljust(_LABEL_WIDTH),
        subsequent_indent=" " * _LABEL_WIDTH,
        break_on_hyphens=False,
    )


def format_comparison(value: float, reference: float) -> str:
    """Format a relative difference as ``"12.5% less than"`` or ``"the same as"``."""
    if abs(value - reference) <= 0.0005 * reference:
        return "the same as"
    if not reference:
        return "more than"
    if value > 2 * reference:
        return f"{value / reference:,.1f} times as much as"
    return f"{abs(value / reference - 1):.1%} {'less' if value < reference else 'more'} than"


def format_count(number: float, noun: str) -> str:
    """Round and format as ``"no trains"``, ``"1 train"`` or ``"1,200 trains"``."""
    rounded_count = round(number)
    if rounded_count == 0:
        return f"no {noun}s"
    return f"1 {noun}" if rounded_count == 1 else f"{rounded_count:,} {noun}s"


def format_required_service(capacity: int | None, trains: int | None) -> str:
    """Format a minimum capacity and an alternative minimum train count; ``None`` is infeasible."""
    if capacity is None:
        return "" if trains is None else f"{trains:,} trains"
    if trains is None:
        return (
            f"capacity {capacity:,} per train; adding enough trains would violate the constraints"
        )
    return f"capacity {capacity:,} per train, or {trains:,} trains"
