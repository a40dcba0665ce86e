from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import LineCollection

from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError
from railtt.evaluation.evaluator import evaluate
from railtt.plots import style
from railtt.plots import timetable as plots
from railtt.timetable import Timetable


@pytest.fixture
def ax():
    return plt.Figure().subplots()


def test_time_space_paths_match_timetable(example, example_timetable, ax):
    plots.time_space(example, example_timetable, ax=ax, demand=True)
    (trains,) = (
        collection for collection in ax.collections if isinstance(collection, LineCollection)
    )
    first = [[489, 0], [490, 0], [492, 2], [493, 2], [496, 5], [497, 5]]
    assert trains.get_segments()[0].tolist() == first
    assert [label.get_text() for label in ax.get_yticklabels()] == ["A", "B", "C"]
    assert "08:10" in [label.get_text() for label in ax.get_xticklabels()]


def test_time_space_marks_skipped_stops_but_not_short_turns(example, ax):
    times = [[490, np.nan, 495], [500, 503, np.nan]]
    plots.time_space(example, Timetable("ABC", times, times), ax=ax)
    assert [cross.get_xydata().tolist() for cross in ax.lines] == [[[492, 2]]]


def test_loads_marks_full_trains(example, example_timetable, ax):
    plots.loads(evaluate(example, example_timetable), ax=ax)
    assert ax.collections[0].get_array().ravel().tolist() == pytest.approx([5 / 7, 5 / 7, 1, 1])
    assert ax.lines[0].get_xydata().tolist() == [[1, 1], [2, 1]]


def test_queue_area_equals_waiting_time(example, example_timetable, ax):
    arrived, boarded = plots.queue(example, example_timetable, "B", ax=ax).lines
    area = np.trapezoid(arrived.get_ydata() - boarded.get_ydata(), arrived.get_xdata())
    assert area == pytest.approx(169 + 60 + 91, abs=0.01)
    with pytest.raises(InputError, match="station must be .* got 'Z'"):
        plots.queue(example, example_timetable, "Z", ax=ax)


@pytest.mark.parametrize("name", [r"$\bad{$", "_quiet", r"a\$b$c$"])
def test_names_are_not_parsed_as_mathtext(example, example_timetable, ax, name):
    plots.headways(example, {name: example_timetable}, ax=ax)
    style.format_station_axis(ax, [name, "B"], [0, 10])
    ax.figure.draw_without_rendering()
    for label in (ax.get_legend().get_texts()[0], ax.get_yticklabels()[0]):
        assert label._preprocess_math(label.get_text()) == (name, False)
    assert ax.patches[0].get_data().values.tolist() == [10]


def test_station_axis_omits_overlapping_labels_except_terminals(ax):
    style.format_station_axis(ax, [f"S{n}" for n in range(200)], range(200))
    labels = [label.get_text() for label in ax.get_yticklabels()]
    assert (labels[0], labels[-1]) == ("S0", "S199")
    assert len(labels) < 50


@pytest.mark.parametrize("first", [np.nan, 490])
def test_headways_is_empty_for_fewer_than_two_departures(example, ax, first):
    times = [[first, 493, 497]]
    plots.headways(example, {"Short": Timetable("ABC", times, times)}, ax=ax)
    ax.figure.draw_without_rendering()
    assert len(ax.patches[0].get_data().values) == 0


def test_window_sets_time_limits(example, example_timetable):
    ax = plots.time_space(example, example_timetable, window=("08:05", 495))
    assert ax.get_xlim() == (485, 495)


def test_peak_window_maximises_arrivals(example):
    rows = pd.DataFrame(
        {"start": ["05:00", "16:00"], "end": ["23:00", "19:00"], "passengers": [500, 900]}
    ).assign(origin="A", destination="C")
    scenario = replace(example, demand=ObservedDemand(rows, example.line.stations))
    scenario = scenario.with_service(start_min="05:00", end_min="23:00")
    trains = Timetable.from_departures(scenario.line, ["17:00", "23:00"], 1)
    assert plots.time_space(scenario, trains, window="peak").get_xlim() == (16 * 60, 19 * 60)


@pytest.mark.parametrize("window", ["rush", ("09:00", "08:00"), ("08:00",), 5])
def test_time_space_rejects_invalid_window(example, example_timetable, window):
    with pytest.raises(InputError, match="window"):
        plots.time_space(example, example_timetable, window=window)


def test_turnaround_arc_joins_trains_of_unit(bidirectional, create_timetable, ax):
    timetable = create_timetable([480], [490])
    plots.time_space(bidirectional, timetable, ax=ax, demand=True, window="peak", unit="1")
    assert ax.lines[0].get_ydata().tolist() == [0, 0, 2, 2, 5, 5, 5, 5, 2, 2, 0, 0]
    trains, arcs = (
        collection for collection in ax.collections if isinstance(collection, LineCollection)
    )
    return_path = [[489, 5], [490, 5], [493, 2], [494, 2], [496, 0], [497, 0]]
    assert trains.get_segments()[1].tolist() == return_path
    (arc,) = arcs.get_segments()
    assert arc[[0, -1]] == pytest.approx(np.array([[486, 5], [490, 5]])) and arc[7, 1] > 5
    with pytest.raises(InputError, match="must have one direction"):
        plots.headways(bidirectional, {"Both": timetable})
