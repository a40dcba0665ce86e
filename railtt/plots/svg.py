"""The time-space diagram as a zoomable SVG, wide enough to label every train.

The XML is built directly: Matplotlib would take seconds, and cannot highlight a unit's trains on
hover. The document contains no script, and its labels are searchable text.
"""

import math
import re
from xml.etree.ElementTree import Element, SubElement, tostring

import numpy as np
from numpy.typing import ArrayLike

from railtt.clock import Floats, format_clock
from railtt.plots import geometry, style
from railtt.scenario import Scenario
from railtt.timetable import Timetable

_VIEWPORT_WIDTH_PX = 1000  # the minimum width, and roughly the period of the station labels
_MAX_ROW_HEIGHT_PX = 320  # the times and the train labels repeat in rows of at most this height
_MIN_TRAIN_SPACING_PX = 32
_MIN_STATION_SPACING_PX = 19
_HEADER_HEIGHT_PX, _ARC_HEIGHT_PX, _MARGIN_PX = 110, 24, 20
_DIRECTION_CLASSES = ("outbound", "return")
_INVALID_XML_CHARACTERS = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
_STYLE = f"""
svg {{ background: white; font: 11px sans-serif; fill: {style.NEAR_BLACK} }}
text {{ stroke: white; stroke-width: 3; paint-order: stroke; stroke-linejoin: round }}
polyline {{ fill: none; stroke: currentColor; stroke-width: 1.3 }}
.grid {{ color: #E8E8E8 }} .hour {{ color: #BBB }} .turn {{ color: {style.NEAR_BLACK} }}
.outbound {{ color: {style.BLUE} }} .return {{ color: {style.GREEN} }}
.outbound, .return {{ fill: currentColor }} .middle {{ text-anchor: middle }}
.station {{ text-anchor: end }} .repeat {{ text-anchor: end; fill: #777; font-size: 10px }}
.labels {{ pointer-events: none }} .labels text {{ stroke-width: 5 }}
.time {{ font-weight: bold }}
.title {{ font-size: 17px }} .hit-area {{ stroke: transparent; stroke-width: 9 }}
.unit:hover * {{ color: {style.RED} }}
.unit:hover polyline:not(.hit-area) {{ stroke-width: 3 }}
.print-note {{ display: none }} @page {{ size: A4 landscape; margin: 10mm }}
@media print {{ svg {{ width: 100%; height: 90%; overflow: visible }}
  .print-note {{ display: inline }} }}
"""
_PRINT_NOTE = (
    "Scaled to one page. For pages of a few hours each, print time_space.pdf, "
    "which railtt plan --printable writes."
)


def render_svg(scenario: Scenario, timetable: Timetable) -> bytes:
    """Render the planning horizon. Hovering over a train shows its times and its unit's trains."""
    diagram = _Diagram(scenario, timetable)
    width_px, height_px = round(diagram.width_px), round(diagram.height_px)
    root = Element(
        "svg",
        xmlns="http://www.w3.org/2000/svg",
        width=str(width_px),
        height=str(height_px),
        # A browser crops the printed page, unless the style can scale the diagram by its viewBox
        viewBox=f"0 0 {width_px} {height_px}",
        preserveAspectRatio="xMinYMin",
    )
    _add_element(root, "title", scenario.name)
    _add_element(root, "style", _STYLE)
    diagram.draw_header(root)
    diagram.draw_grid(root)
    diagram.draw_trains(root)
    label_layer = _add_element(root, "g", css_class="labels")
    diagram.label_times(label_layer)
    diagram.label_trains(label_layer)
    diagram.label_stations(label_layer)
    font_size_px = max(width_px, 1.6 * height_px) / 75
    note = _add_text(root, _PRINT_NOTE, _MARGIN_PX, height_px + 2 * font_size_px, "print-note")
    note.set("font-size", f"{font_size_px:.0f}")
    return tostring(root, "utf-8", xml_declaration=True)


class _Diagram:
    """The layers of the diagram, scaled to separate the closest trains and stations."""

    def __init__(self, scenario: Scenario, timetable: Timetable) -> None:
        self.scenario, self.timetable, self.line = scenario, timetable, scenario.line
        self.paths = geometry.compute_train_paths(scenario, timetable)
        start_min, end_min = geometry.compute_time_range(scenario, timetable)
        self.start_min, self.end_min = 10 * (start_min // 10), 10 * math.ceil(end_min / 10)
        span_min = self.end_min - self.start_min
        min_headway_min = max(geometry.compute_min_headway(timetable), 1)
        self.px_per_min = max(
            _MIN_TRAIN_SPACING_PX / min_headway_min, _VIEWPORT_WIDTH_PX / span_min
        )
        length_km = self.line.km[-1] - self.line.km[0]
        line_height_px = np.clip(
            _MIN_STATION_SPACING_PX * length_km / min(self.line.segment_km), 400, 3000
        )
        self.row_count = math.ceil(line_height_px / _MAX_ROW_HEIGHT_PX)
        self.px_per_km = line_height_px / length_km
        self.left_px = _MARGIN_PX + 7 * max(map(len, self.line.stations))
        self.width_px = self.left_px + span_min * self.px_per_min + 2 * _MARGIN_PX
        self.height_px = _HEADER_HEIGHT_PX + line_height_px + _ARC_HEIGHT_PX + 2 * _MARGIN_PX

    def to_pixels(self, points: ArrayLike) -> Floats:
        """Convert (minutes, km) to pixels from the top left corner."""
        offsets = np.asarray(points) - [self.start_min, self.line.km[-1]]
        return offsets * [self.px_per_min, -self.px_per_km] + [self.left_px, _HEADER_HEIGHT_PX]

    def draw_header(self, parent: Element) -> None:
        _add_text(parent, self.scenario.name, _MARGIN_PX, 26, "title")
        legend = _add_text(parent, "", _MARGIN_PX, 46)
        for css_class, direction in zip(_DIRECTION_CLASSES, self.scenario.directions, strict=False):
            terminal = direction.line.stations[-1]
            _add_element(legend, "tspan", f"━ Towards {terminal}\u2003", css_class)
        if self.scenario.back is None:
            hint = "Numbers: train. Hover over a train for its times."
        else:
            hint = "Numbers: train (unit). Hover over a train to highlight its unit's duty."
        _add_element(legend, "tspan", hint)

    def draw_grid(self, parent: Element) -> None:
        for time_min in np.arange(self.start_min, self.end_min + 1, 10):
            endpoints_px = self.to_pixels(
                [[time_min, self.line.km[-1]], [time_min, self.line.km[0]]]
            )
            _add_polyline(parent, endpoints_px, "grid" if time_min % 60 else "hour")
        for station_km in self.line.km:
            _add_polyline(
                parent,
                self.to_pixels([[self.start_min, station_km], [self.end_min, station_km]]),
                "grid",
            )

    def draw_trains(self, parent: Element) -> None:
        """Draw the trains in one group per unit, or per train if there is one direction."""
        scenario, timetable = self.scenario, self.timetable
        train_units, arcs = list(timetable.trains), {}
        if scenario.back is not None:
            train_units = geometry.list_train_units(scenario, timetable)
            arc_height_km = _ARC_HEIGHT_PX / self.px_per_km
            arcs = geometry.compute_turnaround_arcs(scenario, timetable, arc_height_km)
        group_by_unit = {
            unit: _add_element(parent, "g", css_class="unit") for unit in dict.fromkeys(train_units)
        }
        station_by_km = dict(zip(self.line.km, self.line.stations, strict=True))
        for train_index, (train, path) in enumerate(zip(timetable.trains, self.paths, strict=True)):
            if not len(path):
                continue
            css_class = _DIRECTION_CLASSES[int(timetable.runs_back[train_index])]
            train_group = _add_element(
                group_by_unit[train_units[train_index]], "g", css_class=css_class
            )
            train_label = (
                train if scenario.back is None else f"{train}, unit {train_units[train_index]}"
            )
            departure_text, arrival_text = (
                f"{station_by_km[km]} {format_clock(time_min, seconds=True)}"
                for time_min, km in path[[1, -2]]
            )
            _add_element(
                train_group, "title", f"Train {train_label}: {departure_text} to {arrival_text}"
            )
            polyline = _add_polyline(train_group, self.to_pixels(path))
            _add_element(train_group, "polyline", css_class="hit-area", **polyline.attrib)
            if train in arcs:
                _add_polyline(train_group, self.to_pixels(arcs[train]), "turn")
            skipped_stops = geometry.locate_skipped_stops(
                scenario, path, timetable.stops[train_index]
            )
            for x_px, y_px in self.to_pixels(skipped_stops):
                _add_text(train_group, "×", x_px, y_px + 4, "middle")

    def label_stations(self, parent: Element) -> None:
        """Repeat the labels along the time axis, so that they are visible at any scroll offset."""
        max_x_px, period_px = self.width_px - _VIEWPORT_WIDTH_PX / 2, 1.2 * _VIEWPORT_WIDTH_PX
        for station, station_km in zip(self.line.stations, self.line.km, strict=True):
            x_px, y_px = self.to_pixels([self.start_min, station_km])
            _add_text(parent, station, x_px - 8, y_px + 4, "station")
            for repeat_x_px in np.arange(x_px + period_px, max_x_px, period_px):
                _add_text(parent, style.truncate_label(station), repeat_x_px, y_px + 4, "repeat")

    def label_times(self, parent: Element) -> None:
        """Label the times above and below the line, and between its rows."""
        top_px, bottom_px = self.to_pixels([[0, self.line.km[-1]], [0, self.line.km[0]]])[:, 1]
        rows_px = np.linspace(top_px, bottom_px, self.row_count + 1) + 4
        rows_px[[0, -1]] += [-_ARC_HEIGHT_PX - 12, _ARC_HEIGHT_PX + 12]
        for time_min in np.arange(self.start_min, self.end_min + 1, 10):
            if time_min % (10 if self.px_per_min > 6 else 60) == 0:
                x_px, _ = self.to_pixels([time_min, 0])
                for y_px in rows_px:
                    _add_text(parent, format_clock(time_min), x_px, y_px, "middle time")

    def label_trains(self, parent: Element) -> None:
        labels = geometry.format_train_labels(self.scenario, self.timetable)
        fractions = (np.arange(self.row_count) + 0.3) / self.row_count
        for label, path, is_return in zip(
            labels, self.paths, self.timetable.runs_back, strict=True
        ):
            if not len(path):
                continue
            css_class = f"middle {_DIRECTION_CLASSES[int(is_return)]}"
            chords_px = self.to_pixels(geometry.compute_label_chords(path, fractions))
            angles_degrees = np.degrees(geometry.compute_angles(chords_px)).tolist()
            centres_px = chords_px.mean(axis=1).tolist()
            for (x_px, y_px), angle_degrees in zip(centres_px, angles_degrees, strict=True):
                text_element = _add_text(parent, label, x_px, y_px + 4, css_class)
                text_element.set("transform", f"rotate({angle_degrees:.0f} {x_px:.1f} {y_px:.1f})")


def _add_element(
    parent: Element, tag: str, text: str = "", css_class: str = "", **attributes: str
) -> Element:
    element = SubElement(parent, tag, attributes | ({"class": css_class} if css_class else {}))
    element.text = _INVALID_XML_CHARACTERS.sub("\ufffd", text)
    return element


def _add_polyline(parent: Element, points_px: Floats, css_class: str = "") -> Element:
    points_text = " ".join(f"{x:.1f},{y:.1f}" for x, y in points_px.tolist())
    return _add_element(parent, "polyline", css_class=css_class, points=points_text)


def _add_text(parent: Element, text: str, x_px: float, y_px: float, css_class: str = "") -> Element:
    return _add_element(parent, "text", text, css_class, x=f"{x_px:.1f}", y=f"{y_px:.1f}")
