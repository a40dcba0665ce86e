"""Copy the manual's few figures from results.md into book/benchmarks.md.

python benchmarks/excerpts.py
"""

import re
from pathlib import Path

import results
from timing import Row

PAGE = Path(__file__).parents[1] / "book" / "benchmarks.md"


def _row(name: str, *cells: str) -> Row:
    """Return the last row of a benchmark in which each of these patterns matches a cell."""
    return [
        row
        for row in results.table(name)
        if all(any(re.fullmatch(cell, text) for text in row.values()) for cell in cells)
    ][-1]


def _plans(*cases: tuple[str, Row]) -> str:
    """Tabulate plans. A label may name cells of its row, in braces."""
    rows = []
    for label, row in cases:
        seconds = sum(float(row.get(part, 0)) for part in ("CPU (s)", "Search (s)", "Bound (s)"))
        rows.append({"Case": label.format(**row), "CPU (s)": f"{seconds:.1f}", "Gap": row["Gap"]})
    return results.markdown(rows)


def solvers() -> str:
    labels = {
        "whole `plan`, 60 s grid": "`search`, with its bound",
        "search, 5 s grid": "`search`, on a 5-second step, without the bound",
        **{f"{name}, exact waits": f"`{name}`" for name in ("ipopt", "pounce", "apopt")},
    }
    ran = {row["Solver"]: row for row in results.table("rivals") if row["Places"] == "800"}
    columns = ("Cost (min)", "Unserved", "CPU (s)")
    return results.markdown(
        [
            {"Solver": label, **{column: ran[name][column] for column in columns}}
            for name, label in labels.items()
            if name in ran
        ]
    )


def usual() -> str:
    return _plans(
        ("One direction, 1,200 places", _row("whole_line", "1,200")),
        ("One direction, 550 places", _row("gaps", r"(Purple|Simulated) line", "550")),
        ("Both directions, {Units} units, trains never full", _row("roomy_fleet")),
        ("Both directions, {Units} units, 700 places", _row("crowded_fleet", "700")),
        ("Both directions, 8 bands, trains never full", _row("regular", "8 bands")),
        ("Five days, 120 trains of 1,000 places", _row("many_days", "The five days, 1,000 .*")),
        ("`design`, up to 200 trains of 1 to 6 wagons", _row("designs", ".* 1 to 6 wagons")),
    )


def weak() -> str:
    return _plans(
        ("One direction, 450 places, {Unserved} unserved", _row("gaps", "450")),
        ("`design`, up to 200 trains, only 400 wagons", _row("designs", ".* 400 wagons")),
        ("Five days, both directions, a small fleet and 8 bands", _row("days_together")),
    )


def overheads() -> str:
    tasks = {
        "The first plan after installing, which compiles": _row("compiling", "First after .*"),
        "`railtt plan c5`, with its imports and files": _row("starting", "`railtt plan c5`"),
        "Reading two million simulated gate records": _row("reading", "`load_scenario`"),
    }
    return results.markdown(
        [{"Task": task, "CPU (s)": f"{float(row['CPU (s)']):.1f}"} for task, row in tasks.items()]
    )


def machine() -> str:
    return "\n".join(f"The machine is {each}." for each in results.machines())


def refreshed() -> str:
    """Return the page with each of its marked blocks filled from the results."""
    text = PAGE.read_text()
    for block in (solvers, usual, weak, overheads, machine):
        opening, closing = f"<!-- {block.__name__} -->", "<!-- end -->"
        before, after = text.split(opening)
        text = f"{before}{opening}\n\n{block()}\n\n{after[after.index(closing) :]}"
    return text


def refresh() -> None:
    PAGE.write_text(refreshed())


if __name__ == "__main__":
    refresh()
