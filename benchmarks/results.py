"""Write and read results.md, which has a section for each benchmark."""

import inspect
import re
from collections.abc import Callable
from pathlib import Path

from timing import Row

FILE = Path(__file__).with_name("results.md")
_WORDED = ("Case", "Solver", "Status", "Call of `plan`", "Rules", "Start", "Task")


def markdown(rows: list[Row]) -> str:
    lines = [list(rows[0]), ["---" if name in _WORDED else "--:" for name in rows[0]]]
    lines += [list(row.values()) for row in rows]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def write(part: Callable[..., object], rows: list[Row], *, when: str, where: str) -> None:
    """Replace a benchmark's section, or add it. Its docstring is its method."""
    sections = _sections()
    sections[part.__name__] = (
        f"{inspect.getdoc(part)}\n\n{markdown(rows)}\n\nMeasured: {when}.\\\nMachine: {where}.\n"
    )
    opening = sections.pop("")
    text = opening + "".join(f"\n## {name}\n\n{body}" for name, body in sections.items())
    FILE.write_text(text)


def table(name: str) -> list[Row]:
    """Return a benchmark's rows, as they were last written."""
    lines = re.findall(r"^\|(.*)\|$", _sections()[name], re.M)
    head, _, *rows = ([cell.strip() for cell in line.split("|")] for line in lines)
    return [dict(zip(head, row, strict=True)) for row in rows]


def machines() -> list[str]:
    """Return every machine that a table names."""
    return sorted(set(re.findall(r"^Machine: (.*)\.$", FILE.read_text(), re.M)))


def _sections() -> dict[str, str]:
    opening, *rest = re.split(r"\n## (\w+)\n\n", FILE.read_text())
    return {"": opening, **dict(zip(rest[::2], rest[1::2], strict=True))}
