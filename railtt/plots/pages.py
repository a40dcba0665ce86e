"""The time-space diagrams that ``railtt plan`` renders with Matplotlib, as PNG and as PDF.

The margins are computed here, because a layout engine measures and draws each figure again.
"""

import io
import math
from itertools import pairwise

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
lazy from matplotlib.backends.backend_pdf import PdfPages

from railtt.clock import format_clock
from railtt.line import Line
from railtt.plots import geometry, style
from railtt.plots.timetable import add_direction_legend, label_trains, time_space
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_RC_PARAMS = style.RC_PARAMS.copy()
_RC_PARAMS["figure.constrained_layout.use"] = False
_RC_PARAMS["pdf.fonttype"] = 42  # TrueType, which keeps non-Latin text searchable
_A4_LANDSCAPE_IN = (297 / 25.4, 210 / 25.4)
_PRINT_MARGIN_IN = 0.4
_GRID_COLOUR = "#BBBBBB"
_HEADER_HEIGHT_IN, _FOOTER_HEIGHT_IN = 0.6, 0.55
_MAX_HEADWAYS_PER_PAGE = 60  # of the minimum headway, which is then wider than a train's label


@matplotlib.rc_context(_RC_PARAMS)
def render_png(scenario: Scenario, timetable: Timetable) -> bytes:
    """Render the planning horizon. A dense timetable has its train numbers in a peak panel."""
    panel_height_in = min(max(2 + 0.2 * len(timetable.stations), 4), 10)
    is_dense = len(timetable) > 60 and scenario.service.span_min > 240
    title_by_window: dict[str | None, str] = {None: style.truncate_label(scenario.name, 90)}
    if is_dense:
        title_by_window["peak"] = "Peak period"
    figure = Figure(figsize=(11, panel_height_in * len(title_by_window)))
    axes = _create_panels(figure, timetable, list(title_by_window.values()), margin_in=0.05)
    for window, ax in zip(title_by_window, axes, strict=True):
        has_labels = bool(window) or not is_dense
        time_space(scenario, timetable, ax=ax, demand=not window, window=window, labels=has_labels)
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", pil_kwargs={"compress_level": 2})
    return buffer.getvalue()


@matplotlib.rc_context(_RC_PARAMS)
def render_pdf(scenario: Scenario, timetable: Timetable) -> bytes:
    """Render A4 pages of one to four hours. Each has both axes, and labels all its trains."""
    windows_min = split_into_pages(scenario, timetable)
    buffer = io.BytesIO()
    # Without a creation date, equal timetables give equal files
    with PdfPages(buffer, metadata={"Title": scenario.name, "CreationDate": None}) as document:
        for page_number, (start_min, end_min) in enumerate(windows_min, start=1):
            title = (
                f"{style.truncate_label(scenario.name, 60)}: {format_clock(start_min)} to "
                f"{format_clock(end_min)} (page {page_number} of {len(windows_min)})"
            )
            figure = Figure(figsize=_A4_LANDSCAPE_IN)
            (ax,) = _create_panels(figure, timetable, [title], margin_in=_PRINT_MARGIN_IN)
            time_space(scenario, timetable, ax=ax, window=(start_min, end_min))
            style.format_clock_axis(ax, start_min, end_min, ticks=18)
            ax.tick_params(axis="x", labelsize=8)
            ax.grid(axis="x", color=_GRID_COLOUR, linewidth=0.4)
            _label_all_stations(ax, scenario.line)
            label_trains(ax, scenario, timetable, label_all=True)
            add_direction_legend(ax, scenario)
            document.savefig(figure)
    return buffer.getvalue()


def split_into_pages(scenario: Scenario, timetable: Timetable) -> list[tuple[float, float]]:
    """Return consecutive time windows of equal duration, which start on the hour or half hour."""
    start_min, end_min = geometry.compute_time_range(scenario, timetable)
    start_min = 30 * (start_min // 30)
    max_hours = _MAX_HEADWAYS_PER_PAGE * geometry.compute_min_headway(timetable) / 60
    page_count = math.ceil((end_min - start_min) / (60 * int(np.clip(max_hours, 1, 4))))
    duration_min = 30 * math.ceil((end_min - start_min) / page_count / 30)
    return list(pairwise((start_min + duration_min * np.arange(page_count + 1)).tolist()))


def _label_all_stations(ax: Axes, line: Line) -> None:
    """Label every station. Labels that would overlap are separated, and have leader lines."""
    height_pt = 72 * ax.bbox.height / ax.figure.dpi
    font_size_pt = min(
        style.choose_station_font_size(line.stations), height_pt / len(line.km) / 1.2
    )
    bottom_km, top_km = ax.get_ylim()
    offsets_km = np.arange(len(line.km)) * 1.1 * font_size_pt * (top_km - bottom_km) / height_pt
    # Positions are at least one offset apart if position - offset is non-decreasing
    residuals_km = line.km - offsets_km
    upper_km = np.maximum.accumulate(residuals_km)
    lower_km = np.minimum.accumulate(residuals_km[::-1])[::-1]
    label_km = offsets_km + np.clip((upper_km + lower_km) / 2, bottom_km, top_km - offsets_km[-1])
    names = [style.escape_mathtext(style.truncate_label(name)) for name in line.stations]
    ax.set_yticks(label_km, names)
    ax.tick_params(axis="y", labelsize=font_size_pt, pad=11)
    ax.grid(False, axis="y")
    ax.plot(
        [-0.018, 0, 1],
        [label_km, line.km, line.km],
        color=_GRID_COLOUR,
        linewidth=0.4,
        transform=ax.get_yaxis_transform(),
        clip_on=False,
        scaley=False,
    )


def _create_panels(
    figure: Figure, timetable: Timetable, titles: list[str], *, margin_in: float
) -> list[Axes]:
    """Return one axes per title, stacked, with a left margin that fits the station names."""
    width_in, height_in = figure.get_size_inches()
    left_in = margin_in + 0.15 + style.measure_station_labels(timetable.stations) / 72
    panel_height_in = (height_in - 2 * margin_in) / len(titles)
    size_in = (
        width_in - left_in - margin_in - 0.25,
        panel_height_in - _HEADER_HEIGHT_IN - _FOOTER_HEIGHT_IN,
    )
    axes = []
    for index, title in enumerate(titles, start=1):
        bottom_in = height_in - margin_in - index * panel_height_in + _FOOTER_HEIGHT_IN
        bounds = np.divide([left_in, bottom_in, *size_in], [width_in, height_in] * 2)
        ax = figure.add_axes(tuple(bounds))
        # Explicit positions spare Matplotlib from measuring every tick label three more times
        ax.set_title(style.escape_mathtext(title), y=1, pad=24)
        ax.xaxis.set_label_coords(0.5, -0.3 / size_in[1])
        ax.yaxis.set_label_coords(0, 0.5)
        axes.append(ax)
    return axes
