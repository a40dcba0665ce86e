"""The labelled time-space diagram, as PNG and as SVG."""

from dataclasses import replace
from xml.etree import ElementTree

import numpy as np
from matplotlib.figure import Figure

from railtt import Timetable, load_scenario
from railtt.plots.pages import render_png
from railtt.plots.svg import render_svg
from railtt.plots.timetable import time_space


def plot_with_labels(scenario, timetable, **options):
    return time_space(scenario, timetable, ax=Figure().subplots(), labels=True, **options)


def list_svg_texts(svg):
    return [text.text for text in ElementTree.fromstring(svg).findall(".//{*}text")]


def test_time_space_labels_trains_units_and_directions(bidirectional, create_timetable):
    ax = plot_with_labels(bidirectional, create_timetable([480, 485], [490]))
    assert [text.get_text() for text in ax.texts] == ["1 (1)", "3 (2)", "2 (1)"]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend[:2] == ["Towards C", "Return direction, towards A"]


def test_dense_timetable_is_fully_labelled_only_in_window_and_svg(bidirectional, create_timetable):
    timetable = create_timetable(*2 * [np.arange(300, 1380, 5)])
    assert 20 < len(plot_with_labels(bidirectional, timetable).texts) < 200
    assert (
        len(plot_with_labels(bidirectional, timetable, window=(479, 539)).texts) == 2 * 13
    )  # from 07:55
    train_names = {
        text.split(" (")[0] for text in list_svg_texts(render_svg(bidirectional, timetable)) if text
    }
    assert train_names >= set(timetable.trains)


def test_svg_groups_trains_by_unit_with_tooltips(bidirectional, create_timetable):
    svg = ElementTree.fromstring(render_svg(bidirectional, create_timetable([480, 485], [490])))
    first, second = svg.findall("{*}g[@class='unit']")
    assert [title.text for title in first.findall(".//{*}title")] == [
        "Train 1, unit 1: A 08:00:00 to C 08:06:00",
        "Train 2, unit 1: C 08:10:00 to A 08:16:00",
    ]
    assert len(second) == 1


def test_svg_repeats_times_along_tall_line():
    scenario = load_scenario("c5-both")
    timetable = Timetable.from_directions(
        *(Timetable.from_departures(item.line, [480, 484], 0.5) for item in scenario.directions)
    )
    svg = ElementTree.fromstring(render_svg(scenario, timetable))
    rows_px = [float(text.get("y")) for text in svg.findall(".//{*}text") if text.text == "08:00"]
    assert float(svg.get("height")) > 1200
    assert np.diff([0, *rows_px, float(svg.get("height"))]).max() < 400


def test_names_are_escaped(example, example_timetable):
    name = '</text><script>$\\frac{$ & "'
    scenario = replace(example, name=f"{name}\x01")
    timetable = example_timetable.replace(trains=[name, "$\\frac{$"])
    svg = render_svg(scenario, timetable)
    assert b"<script" not in svg and {name, f"{name}\ufffd"} <= set(list_svg_texts(svg))
    assert render_png(scenario, timetable).startswith(b"\x89PNG")


def test_trains_with_skipped_or_missing_stops_are_rendered(example):
    times = [[480, np.nan, 486], [np.nan, 490, np.nan], [np.nan] * 3]
    timetable = Timetable("ABC", times, times)
    svg = render_svg(example, timetable)
    assert "×" in list_svg_texts(svg) and b"nan" not in svg
    assert {text.get_text() for text in plot_with_labels(example, timetable).texts} == {"1", "2"}
