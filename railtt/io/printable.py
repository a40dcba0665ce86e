"""A timetable as a printable HTML page: headway bands, station-by-train tables, and duties."""

from collections.abc import Iterable, Iterator, Sequence
from html import escape
from itertools import batched
from pathlib import Path

import numpy as np
import pandas as pd

from railtt.clock import format_clock
from railtt.errors import InputError
from railtt.evaluation.constraints import validate_timetable_match
from railtt.evaluation.regularity import bands
from railtt.evaluation.rolling_stock import assign_units, duties
from railtt.evaluation.supply import get_start_times_min
from railtt.io import files
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_TRAINS_PER_TABLE = 18
_MAX_LISTED_BANDS = 24  # a longer list is summarised
_TRAIN_COLUMN_PERCENT = 4.1  # of the page width; the remainder is for the station column
# Columns have relative widths and wrap their text, because printing clips any overflow
_STYLE = """
@page { size: A4 landscape; margin: 10mm;
  @bottom-right { content: counter(page) " of " counter(pages); font: 8pt sans-serif } }
body { font: 10pt/1.35 system-ui, sans-serif; color: #111; margin: 1em auto; max-width: 275mm;
  padding: 0 .5em; overflow-wrap: anywhere }
table { border-collapse: collapse; table-layout: fixed; width: 100% }
td, th { padding: 0; text-align: left }
h1, h2 { display: inline; font-size: 12pt }
h2 { font-weight: normal; margin-left: 1em }
header { padding-bottom: .4em }
.part + .part { break-before: page }
.sheet { margin: 0 0 1.2em; break-inside: avoid; font-size: 8.5pt;
  font-variant-numeric: tabular-nums }
.sheet tr { break-inside: avoid }
.sheet th, .sheet td { padding: 0 .2em; text-align: center; border-left: 1px solid #bbb }
.sheet tr > :first-child { text-align: left; border-left: 0 }
.sheet thead { border-bottom: 1.5px solid #111 }
.sheet tbody th { font-weight: normal }
.sheet tbody tr:nth-child(even) { background: #eee; print-color-adjust: exact }
.duties { display: grid; grid-template-columns: 1fr 1fr; gap: 0 2em }
.duties tr > :nth-child(2), .duties tr > :nth-child(4) { text-align: left }
@media screen { .part { margin-bottom: 2em } }
@media screen and (width < 260mm) {
  .duties { grid-template-columns: 100% }
  .sheet { overflow-x: auto; font-size: 10pt }
  .sheet table { border-collapse: separate; border-spacing: 0; table-layout: auto }
  .sheet table, .sheet col { width: auto !important }
  .sheet th, .sheet td { padding: .15em .4em; white-space: nowrap }
  .sheet tr { background: white }
  .sheet thead tr:last-child th { border-bottom: 1.5px solid #111 }
  .sheet tr > :first-child { position: sticky; left: 0; background: inherit; white-space: normal;
    box-shadow: 1px 0 #111; width: 7.5em; min-width: 7.5em }
  .duties tr > :first-child { width: 3em; min-width: 3em } }
@media print { body { margin: 0; padding: 0; max-width: none; line-height: 1.15 } }
"""
_TIME_LEGEND = (
    "<p>Times are departures, or arrivals where a train terminates, truncated to the minute. "
    "A bar marks a skipped station. Hours after midnight continue from 24.</p>"
)
_RESTRICTION_LEGEND = "<p>s: stops to set down only. u: stops to pick up only.</p>"


def write_printable(scenario: Scenario, timetable: Timetable, path: files.PathLike) -> None:
    """Write a timetable atomically, as an HTML page that prints on A4.

    The page has each direction's headway bands and a table of stations by trains. A bidirectional
    timetable adds each unit's duty with its layovers. Every printed page repeats the title and
    the direction.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> timetable = railtt.plan(scenario, solver="even", bound=False).timetable
    >>> railtt.write_printable(scenario, timetable, "timetable.html")
    """
    if Path(path).suffix.lower() not in (".html", ".htm"):
        raise InputError(f"path must end with .html or .htm; got {str(path)!r}")
    files.write_files({Path(path): render_printable(scenario, timetable)})


def render_printable(scenario: Scenario, timetable: Timetable) -> bytes:
    """Return the page that :func:`write_printable` writes."""
    validate_timetable_match(scenario, timetable)
    timetable = timetable.rounded()
    if scenario.back is not None and timetable.units is None:
        timetable = assign_units(scenario, timetable)
    lines = [
        '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f"<title>{escape(scenario.name)}</title><style>{_STYLE}</style></head><body>",
    ]
    for direction in timetable.directions:
        subtitle = f"{direction.stations[0]} to {direction.stations[-1]}"
        content = [*_render_introduction(direction), *_render_train_tables(direction)]
        lines += _render_section(scenario.name, subtitle, content)
    if scenario.back is not None:
        duty_tables = _render_duties(duties(scenario, timetable))
        lines += _render_section(scenario.name, "Duties", duty_tables)
    return "\n".join([*lines, "</body></html>\n"]).encode()


def tabulate_duties(scenario: Scenario, timetable: Timetable) -> pd.DataFrame:
    """Return the table of ``duties.csv``, with times as ``HH:MM:SS``."""
    table = duties(scenario, timetable)
    for column in ("departure_min", "arrival_min", "ready_min"):
        table[column] = [format_clock(time_min, seconds=True) for time_min in table[column]]
    return table.rename(columns=lambda column: column.removesuffix("_min"))


def _format_time(time_min: float) -> str:
    """Round down to the minute, so that no train departs before its printed time."""
    return format_clock(np.floor(time_min + 1e-6))


def _render_section(title: str, subtitle: str, content: Iterable[str]) -> Iterator[str]:
    """Wrap ``content`` in a table, because browsers repeat ``thead`` on every printed page."""
    heading = f"<header><h1>{escape(title)}</h1> <h2>{escape(subtitle)}</h2></header>"
    yield f'<table class="part" role="presentation"><thead><tr><td>{heading}</td></tr></thead>'
    yield "<tbody><tr><td>" + "\n".join(content) + "</td></tr></tbody></table>"


def _render_introduction(timetable: Timetable) -> Iterator[str]:
    yield _TIME_LEGEND
    if (timetable.can_board != timetable.can_alight).any():
        yield _RESTRICTION_LEGEND
    origin, headway_bands = escape(timetable.stations[0]), bands(timetable)
    if len(headway_bands) > _MAX_LISTED_BANDS:
        headways_min = [band.headway_min for band in headway_bands]
        yield (
            f"<p>From {origin}, trains leave {min(headways_min):.3g} to {max(headways_min):.3g} "
            f"minutes apart. The headway changes {len(headway_bands) - 1} times.</p>"
        )
    elif headway_bands:
        list_items_html = "".join(f"<li>{band}</li>" for band in headway_bands)
        yield f"<p>From {origin}:</p><ul>{list_items_html}</ul>"


def _render_train_tables(timetable: Timetable) -> Iterator[str]:
    # Sort by departure extrapolated to the first station, since a train's origin can be downstream
    offsets_min = pd.DataFrame(timetable.departure_min).diff(axis=1).median().fillna(0).cumsum()
    first_stop_indices = timetable.stops.argmax(axis=1)
    sort_keys = get_start_times_min(timetable) - offsets_min.to_numpy()[first_stop_indices]
    station_column_percent = 100 - _TRAINS_PER_TABLE * _TRAIN_COLUMN_PERCENT
    for train_indices in batched(
        np.argsort(sort_keys, kind="stable"), _TRAINS_PER_TABLE, strict=False
    ):
        header_rows = [["Train", *(timetable.trains[train] for train in train_indices)]]
        if timetable.units:
            header_rows.append(["Unit", *(timetable.units[train] for train in train_indices)])
        if timetable.capacity is not None and np.ptp(timetable.capacity):
            header_rows.append(
                ["Capacity", *(f"{timetable.capacity[train]:,.0f}" for train in train_indices)]
            )
        columns = [
            timetable.stations,
            *(_format_train_column(timetable, train) for train in train_indices),
        ]
        column_widths_percent = [
            station_column_percent,
            *[_TRAIN_COLUMN_PERCENT] * len(train_indices),
        ]
        yield _render_table(header_rows, zip(*columns, strict=True), column_widths_percent)


def _format_train_column(timetable: Timetable, train: int) -> list[str]:
    cells, stop_indices = [""] * len(timetable.stations), np.flatnonzero(timetable.stops[train])
    can_board, can_alight = timetable.can_board[train], timetable.can_alight[train]
    for station in range(stop_indices[0], stop_indices[-1] + 1) if len(stop_indices) else ():
        time_min = (
            timetable.arrival_min if station == stop_indices[-1] else timetable.departure_min
        )[train, station]
        suffix = "s" if not can_board[station] else "u" if not can_alight[station] else ""
        cells[station] = (
            _format_time(time_min) + suffix if can_board[station] or can_alight[station] else "|"
        )
    return cells


def _render_duties(duty_table: pd.DataFrame) -> Iterator[str]:
    unit_counts = duty_table.drop_duplicates("unit")["origin"].value_counts(sort=False)
    start_locations_text = ", ".join(
        f"{unit_count} at {station}" for station, unit_count in unit_counts.items()
    )
    yield (
        f"<p>Units that start the day: {escape(start_locations_text)}. "
        "A layover is the time in minutes from"
    )
    yield "a unit's arrival until it leaves on its next train.</p>"
    yield '<div class="duties">'
    for unit, trains in duty_table.groupby("unit", sort=False):
        layovers_min = (trains["departure_min"].shift(-1) - trains["arrival_min"]).iloc[:-1]
        columns = {
            "Train": trains["train"],
            "From": trains["origin"],
            "Leaves": trains["departure_min"].map(_format_time),
            "To": trains["destination"],
            "Arrives": trains["arrival_min"].map(_format_time),
            "Layover": [*(f"{round(layover_min, 1):g}" for layover_min in layovers_min), ""],
        }
        rows = zip(*columns.values(), strict=True)
        yield _render_table([columns], rows, [9, 28, 11, 28, 11, 13], f"Unit {unit}")
    yield "</div>"


def _render_table(
    header_rows: Iterable[Iterable[str]],
    rows: Iterable[Iterable[str]],
    column_widths_percent: Sequence[float],
    title: str = "",
) -> str:
    """Return an HTML table. ``column_widths_percent`` are relative to the containing block."""
    columns_html = "".join(
        f'<col style="width:{width_percent / sum(column_widths_percent):.2%}">'
        for width_percent in column_widths_percent
    )
    head_html = (
        title and f'<tr><th colspan="{len(column_widths_percent)}">{escape(title)}</th></tr>'
    )
    head_html += "".join(
        "<tr>" + "".join(f'<th scope="col">{escape(cell)}</th>' for cell in row) + "</tr>"
        for row in header_rows
    )
    body_html = "\n".join(
        f'<tr><th scope="row">{escape(label)}</th>'
        + "".join(f"<td>{escape(cell)}</td>" for cell in cells)
        + "</tr>"
        for label, *cells in rows
    )
    return (
        f'<div class="sheet"><table style="width:{sum(column_widths_percent):.4g}%">'
        f"<colgroup>{columns_html}</colgroup>"
        f"<thead>{head_html}</thead><tbody>{body_html}</tbody></table></div>"
    )
