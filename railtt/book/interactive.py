"""Interactive figures that need no server or network, each with a static fallback."""

import json
import math
from collections.abc import Mapping, Sequence
from html import escape
from importlib.resources import files
from itertools import cycle
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from numpy.typing import ArrayLike
lazy from plotly.offline import get_plotlyjs

from railtt.book import page
from railtt.errors import InputError
from railtt.plots import style
from railtt.plots.timetable import loads, time_space
from railtt.solve.result import Result

_ARRIVAL_BIN_COUNT = 76


def surfaces(
    x: ArrayLike,
    y: ArrayLike,
    heights: Mapping[str, ArrayLike],
    caption: str,
    *,
    titles: tuple[str, str, str],
    curve: Sequence[ArrayLike] | None = None,
    static: Figure,
    alt: str,
) -> None:
    """Show surfaces in one scene that the reader can rotate.

    Parameters
    ----------
    x, y, heights
        2-D arrays of one shape, with the heights by label. Each row is projected on the base plane.
    titles
        The titles of the three axes.
    curve
        The x, y and z coordinates of a curve, such as the intersection of the surfaces.
    static
        The fallback for browsers without JavaScript or WebGL.
    """
    shapes = sorted({np.shape(array) for array in (x, y, *heights.values())})
    if len(shapes) > 1 or len(shapes[0]) != 2 or min(shapes[0]) < 2:
        raise InputError(f"x, y and heights must have one shape, at least (2, 2); got {shapes}")
    data = {
        "x": _convert_to_list(x),
        "y": _convert_to_list(y),
        # Plotly parses its labels as HTML
        "titles": [escape(title, quote=False) for title in titles],
        "surfaces": [
            {"name": escape(label, quote=False), "z": _convert_to_list(z), "colour": colour}
            for (label, z), colour in zip(heights.items(), cycle(style.PALETTE))
        ],
        "curve": None if curve is None else [_convert_to_list(values) for values in curve],
        "alt": alt,
    }
    library_html = f'<script class="railtt-plotly">{get_plotlyjs()}</script>'
    _show_widget("surfaces", data, page.render_image(static, alt), caption, library_html)


def show_explorer(
    results: Mapping[tuple[int, int], Mapping[str, Result]], caption: str, *, alt: str
) -> None:
    """Show one-direction results, selected by two sliders that start at their medians.

    ``results`` maps every combination of train count and wagon count to its results by label.
    """
    train_counts, wagon_counts = (sorted(set(counts)) for counts in zip(*results, strict=True))
    initial_key = tuple(counts[(len(counts) - 1) // 2] for counts in (train_counts, wagon_counts))
    initial_result = next(iter(results[initial_key[0], initial_key[1]].values()))
    scenario, service = initial_result.scenario, initial_result.scenario.service
    edges_min = np.linspace(service.start_min, service.end_min, _ARRIVAL_BIN_COUNT + 1)
    origins = range(len(scenario.line.stations))
    arrivals = np.diff([scenario.arrived(origin, edges_min).sum(axis=1) for origin in origins])
    colormap = style.get_sequential_colormap()
    data = {
        "stations": [style.truncate_label(name, 20) for name in scenario.line.stations],
        "km": scenario.line.km,
        "horizon": [service.start_min, service.end_min],
        "arrivalsPerHour": (60 * arrivals.sum(axis=0) / np.diff(edges_min)).round(1).tolist(),
        "trainCounts": train_counts,
        "wagonCounts": wagon_counts,
        "initialKey": initial_key,
        # The lightest colours are omitted, because they are invisible on white
        "colours": [to_hex(colormap(fraction)) for fraction in np.linspace(0.12, 0.9, 21)],
        "cases": {
            f"{trains},{wagons}": {label: _serialize_result(item) for label, item in case.items()}
            for (trains, wagons), case in results.items()
        },
    }
    figure, axes = plt.subplots(2, figsize=(style.WIDTH_IN, 6.4), layout="constrained")
    time_space(scenario, initial_result.timetable, ax=axes[0])
    loads(initial_result.evaluation, ax=axes[1])
    _show_widget("explorer", data, page.render_image(figure, alt), caption)


def show_dispatcher(initial: Result, optimum: Result, caption: str, *, alt: str) -> None:
    """Show the all-stop trains of ``initial``, for the reader to move and compare with ``optimum``.

    The browser evaluates each timetable on the demand tabulated by minute. It enforces the minimum
    headway and the last departure, and no other constraint.
    """
    scenario, service = initial.scenario, initial.scenario.service
    train_counts = len(initial.timetable), len(optimum.timetable)
    if not 2 <= train_counts[0] == train_counts[1]:
        raise InputError(
            f"initial and optimum must have the same train count, at least 2; got {train_counts}"
        )
    times_min = np.linspace(service.start_min, service.end_min, math.ceil(service.span_min) + 1)
    origins = range(len(scenario.line.stations) - 1)
    data = {
        "horizon": [service.start_min, service.end_min],
        "offsets": scenario.offsets_min[:-1].tolist(),
        "capacity": service.capacity,
        "penalty": service.unserved_penalty_min,
        "minHeadway": service.min_headway_min,
        "arrivals": [scenario.arrived(origin, times_min).round(4).tolist() for origin in origins],
        "initial": initial.timetable.departure_min[:, 0].tolist(),
        "optimum": optimum.timetable.departure_min[:, 0].tolist(),
    }
    _show_widget("dispatcher", data, page.render_image(_plot_total_queue(initial), alt), caption)


def _plot_total_queue(result: Result) -> Axes:
    """Plot the number of passengers who wait, summed over all stations."""
    scenario, departures_min = result.scenario, result.timetable.departure_min
    times_min = np.linspace(scenario.service.start_min, departures_min.max(), 2000)
    origins = range(len(scenario.line.stations))
    arrivals = sum(scenario.arrived(origin, times_min).sum(axis=1) for origin in origins)
    has_departed = departures_min <= times_min[:, None, None]
    boardings = (has_departed * result.evaluation.boardings.sum(axis=2)).sum(axis=(1, 2))
    ax = style.get_or_create_axes(height_in=3)
    ax.fill_between(times_min, arrivals - boardings, color=style.ORANGE, linewidth=0)
    style.format_clock_axis(ax, times_min[0], times_min[-1], ticks=10)
    style.format_count_axis(ax)
    ax.set(ylim=(0, None), ylabel="Queue length (passengers)")
    return ax


def _serialize_result(result: Result) -> dict[str, Any]:
    evaluation = result.evaluation
    return {
        "capacity": result.scenario.service.capacity,
        "departures": result.timetable.departure_min.round(2).tolist(),
        "loads": evaluation.loads.to_numpy().round().astype(int).tolist(),
        "metrics": {
            "Mean wait (min)": f"{evaluation.mean_wait_min:.2f}" if evaluation.served else "–",
            "Unserved": f"{evaluation.unserved:,.0f}",
            "Denied boarding": f"{evaluation.left_behind:,.0f}",
            "Cost (min)": f"{evaluation.cost_min:.2f}",
            "Fleet size": str(evaluation.fleet_needed or "–"),
            "Load factor": f"{evaluation.alf:.0%}",
        },
    }


def _convert_to_list(values: ArrayLike) -> list[Any]:
    """Return nested lists, with ``None`` for each non-finite value, which JSON cannot represent."""
    array = np.asarray(values, dtype=float)
    return np.where(np.isfinite(array), array.astype(object), np.array(None)).tolist()


def _show_widget(
    name: str, data: Any, fallback_html: str, caption: str, library_html: str = ""
) -> None:
    assets = files("railtt.book") / "assets"
    # Escaping "<" prevents a string from closing the script element
    data_json = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")
    script = "".join((assets / f"{stem}.js").read_text("utf-8") for stem in ("widget", name))
    page.show_html(
        f'<figure class="railtt-figure railtt-widget railtt-{name}">'
        f"<style>{(assets / 'widget.css').read_text('utf-8')}</style>"
        f'<div class="railtt-live" hidden></div><div class="railtt-static">{fallback_html}</div>'
        f'{page.render_caption(caption)}<script type="application/json">{data_json}</script>'
        f"{library_html}<script>(() => {{{script}}})()</script></figure>"
    )
