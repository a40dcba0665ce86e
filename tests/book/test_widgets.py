"""The interactive figures, each written to its own HTML file and opened in offline Chromium."""

import json
import os

import matplotlib.pyplot as plt
import numpy as np
import pytest
from bs4 import BeautifulSoup
from playwright.sync_api import expect

import railtt
from railtt.book import interactive, page

PHONE = {"viewport": {"width": 375, "height": 740}, "has_touch": True}
LAPTOP = {"viewport": {"width": 780, "height": 800}}  # the width of the book's text column
SOLVERS = {"Optimised": "search", "Load standard": "load", "Even headways": "even"}
GET_EYE_JS = "(plot) => plot._fullLayout.scene._scene.getCamera().eye"


def requires_browser(test):
    is_disabled = not os.environ.get("RAILTT_SITE")
    return pytest.mark.browser(
        pytest.mark.skipif(is_disabled, reason="RAILTT_SITE is not set")(test)
    )


def capture_html(show_widget, *arguments, **options):
    outputs = []
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(page, "show_html", outputs.append)
        show_widget(*arguments, "A caption.", alt="A static figure", **options)
    return outputs[0]


def parse_data(html):
    return json.loads(BeautifulSoup(html, "html.parser").find(type="application/json").string)


def create_morning_scenario(capacity):
    return railtt.load_scenario("c5").with_service(
        start_min="06:00", end_min="10:00", trains=12, capacity=capacity, max_headway_min=None
    )


@pytest.fixture(scope="module")
def explorer_results():
    scenario = create_morning_scenario(1700).with_service(round_trip_min=45)
    return {
        (trains, wagons): {
            label: railtt.plan(
                scenario.with_service(trains=trains, capacity=300 * wagons),
                solver=solver,
                bound=False,
            )
            for label, solver in SOLVERS.items()
        }
        for trains in (12, 16)
        for wagons in (4, 8)
    }


@pytest.fixture(scope="module")
def explorer_html(explorer_results):
    return capture_html(interactive.show_explorer, explorer_results)


@pytest.fixture(scope="module")
def dispatcher_html():
    scenario = create_morning_scenario(1700)
    results = [railtt.plan(scenario, solver=name, bound=False) for name in ("even", "search")]
    return capture_html(interactive.show_dispatcher, *results)


@pytest.fixture(scope="module")
def surfaces_html():
    trains, wagons = np.meshgrid([5, 10, 25, 40, 60], [50, 100, 150, 200, 250], indexing="ij")
    wait_min = 40_000 / wagons + 600 / trains
    heights = {"Served demand": 100 - wait_min / 12, "Load factor": 20 + wait_min / 12}
    options = {"titles": ("Trains", "AWT (min)", "Per cent"), "static": plt.figure(figsize=(1, 1))}
    return capture_html(interactive.surfaces, trains, wait_min, heights, **options)


@pytest.fixture
def open_widget(open_page, tmp_path):
    """A function that opens a widget's HTML at the top of a page that can scroll."""

    def open_html(html, **options):
        path = tmp_path / "widget.html"
        path.write_text(
            '<!DOCTYPE html><meta charset="utf-8"><style>figure { margin: 0 }</style>'
            f'<body style="height: 4000px; font-family: sans-serif">{html}',
            encoding="utf-8",
        )
        tab = open_page(path, **options)
        if options.get("java_script_enabled", True):
            tab.locator("[data-state=live]").wait_for(timeout=120_000)
        return tab

    return open_html


def get_departures(tab):
    return [int(item.get_attribute("aria-valuenow")) for item in tab.get_by_role("slider").all()]


def get_metric(tab, key):
    return float(tab.locator(f"[data-metric={key}]").get_attribute("data-value"))


def get_centre(locator):
    box = locator.bounding_box()
    return np.array([box["x"] + box["width"] / 2, box["y"] + box["height"] / 2])


def click_button(tab, name):
    tab.get_by_role("button", name=name).click()


def drag_mouse(tab, start, offset):
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*(start + offset), steps=3)
    tab.mouse.up()


def swipe(tab, start, offset):
    session = tab.context.new_cdp_session(tab)
    for index, (x, y) in enumerate(np.linspace(start, start + offset, 6)):
        event = {"type": "touchMove" if index else "touchStart", "touchPoints": [{"x": x, "y": y}]}
        session.send("Input.dispatchTouchEvent", event)
    session.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def wait_for_scroll(tab):
    tab.wait_for_function("scrollY > 20")


def test_explorer_data_has_evaluated_metrics_and_escaped_labels(example):
    label = "</script><b>"
    results = {
        (2, wagons): {label: railtt.plan(example.with_service(capacity=5 * wagons), solver="even")}
        for wagons in (13, 14)
    }
    cases = parse_data(capture_html(interactive.show_explorer, results))["cases"]
    assert cases["2,14"][label]["metrics"]["Cost (min)"] == "5.86"
    assert list(cases["2,13"][label]["metrics"].values())[:2] == ["6.27", "10"]


def test_surface_data_preserves_grid_and_missing_values():
    x, y = np.meshgrid([5, 10, 25], [50, 100])
    options = {"titles": ("x", "y", "z"), "static": plt.figure(figsize=(1, 1))}
    heights = {"<b>": [[1, 2, 3], [4, np.nan, 6]]}
    data = parse_data(capture_html(interactive.surfaces, x, y, heights, **options))
    assert (data["x"], data["y"]) == ([[5, 10, 25]] * 2, [[50] * 3, [100] * 3])
    assert data["surfaces"][0]["z"] == [[1, 2, 3], [4, None, 6]]
    assert data["surfaces"][0]["name"] == "&lt;b&gt;"
    with pytest.raises(railtt.InputError, match=r"one shape.*got \[\(2, 3\), \(3, 2\)\]"):
        capture_html(interactive.surfaces, x, y, {"Wait": x.T}, **options)


@requires_browser
@pytest.mark.parametrize("widget", ["explorer", "dispatcher", "surfaces"])
def test_widget_falls_back_to_static_figure_without_javascript(open_widget, request, widget):
    tab = open_widget(request.getfixturevalue(f"{widget}_html"), java_script_enabled=False)
    expect(tab.locator("img")).to_be_visible()
    expect(tab.locator(".railtt-live")).to_be_hidden()


@requires_browser
@pytest.mark.parametrize("device", [PHONE, LAPTOP], ids=["phone", "laptop"])
@pytest.mark.parametrize("widget", ["explorer", "dispatcher"])
def test_widget_fits_viewport(open_widget, request, widget, device):
    tab = open_widget(request.getfixturevalue(f"{widget}_html"), **device)
    assert tab.locator(".railtt-live").bounding_box()["height"] <= device["viewport"]["height"]
    assert tab.evaluate("document.documentElement.scrollWidth") <= device["viewport"]["width"]


@requires_browser
def test_explorer_shows_selected_case(open_widget, explorer_html, explorer_results):
    tab, diagrams = open_widget(explorer_html), set()
    for key, (trains, wagons) in {"End": (16, 8), "Home": (12, 4)}.items():
        for slider in tab.get_by_role("slider").all():
            slider.press(key)
        for label, result in explorer_results[trains, wagons].items():
            row, evaluation = tab.locator(f"[data-label='{label}']"), result.evaluation
            for metric, expected in {
                "Mean wait (min)": f"{evaluation.mean_wait_min:.2f}",
                "Unserved": f"{evaluation.unserved:,.0f}",
                "Fleet size": str(evaluation.fleet_needed),
            }.items():
                expect(row.locator(f"[data-metric='{metric}']")).to_have_text(expected)
            click_button(tab, label)
            expect(tab.get_by_role("button", pressed=True)).to_have_text(label)
            expect(tab.locator("svg .train")).to_have_count(trains)
            diagrams.add(tab.locator("svg").inner_html())
    assert len(diagrams) == 2 * len(SOLVERS)


@requires_browser
def test_explorer_controls_match_diagram_after_back(open_widget, explorer_html, tmp_path):
    tab, other_path = open_widget(explorer_html), tmp_path / "other.html"
    for slider in tab.get_by_role("slider").all():
        slider.press("End")
    other_path.write_text("Another page")
    tab.goto(other_path.as_uri())
    tab.go_back()
    tab.locator("[data-state=live]").wait_for()
    tab.wait_for_timeout(500)  # the browser restores form controls after the load event
    train_index, wagon_index = (int(item.input_value()) for item in tab.get_by_role("slider").all())
    trains, wagons = (12, 16)[train_index], (4, 8)[wagon_index]
    expect(tab.locator("label")).to_contain_text([f"{trains} trains", f"{wagons} wagons"])
    expect(tab.locator("svg .train")).to_have_count(trains)


@requires_browser
def test_dispatcher_handles_mouse_touch_and_keyboard(open_widget, dispatcher_html):
    tab = open_widget(dispatcher_html, **LAPTOP, has_touch=True)
    trains, before, cost = tab.get_by_role("slider"), get_departures(tab), get_metric(tab, "cost")
    queue_points = tab.locator(".queue").get_attribute("points")
    drag_mouse(tab, get_centre(trains.nth(0)), [20, 0])
    swipe(tab, get_centre(trains.nth(3)), [-30, 0])
    trains.nth(6).press("ArrowRight")
    trains.nth(8).press("PageUp")
    after = get_departures(tab)
    assert np.sign(np.subtract(after, before))[:9].tolist() == [1, 0, 0, -1, 0, 0, 1, 0, 1]
    assert (after[6], after[8]) == (before[6] + 1, before[8] + 5)
    assert get_metric(tab, "cost") != cost
    assert tab.locator(".queue").get_attribute("points") != queue_points
    visible_times = tab.locator("time:visible").all_inner_texts()
    assert visible_times == [railtt.format_clock(time_min) for time_min in (*after, 600)]


@requires_browser
def test_dispatcher_does_not_credit_optimum_to_reader(open_widget, dispatcher_html):
    tab = open_widget(dispatcher_html)
    status, initial_cost = tab.locator(".railtt-status"), get_metric(tab, "cost")
    tab.get_by_role("slider").nth(2).press("PageUp")
    lowest_cost = get_metric(tab, "cost")
    assert lowest_cost < initial_cost
    expect(tab.locator(".optimum")).to_have_count(0)
    click_button(tab, "Show the optimum")
    expect(tab.locator(".optimum")).to_have_count(12)
    click_button(tab, "Copy the optimum")
    expect(status).to_contain_text(" 0.0% more")
    assert get_metric(tab, "cost") < lowest_cost
    click_button(tab, "Show the optimum")
    tab.get_by_role("slider").first.press("ArrowLeft")
    expect(status).to_contain_text(f"before you saw the optimum: {lowest_cost:.2f}")
    click_button(tab, "Reset")
    expect(status).to_contain_text(f"so far: {initial_cost:.2f}")


@requires_browser
def test_dragged_train_shifts_neighbours_reversibly(open_widget, dispatcher_html):
    tab = open_widget(dispatcher_html, **LAPTOP)
    trains, before = tab.get_by_role("slider"), get_departures(tab)
    start = get_centre(trains.nth(2))
    tab.mouse.move(*start)
    tab.mouse.down()
    tab.mouse.move(*get_centre(trains.nth(4)), steps=3)
    assert get_departures(tab) == [*before[:2], *(before[4] + np.array([0, 3, 6])), *before[5:]]
    tab.mouse.move(*start, steps=3)
    tab.mouse.up()
    assert get_departures(tab) == before
    trains.nth(2).press("Home")
    assert get_departures(tab) == [360, 363, 366, *before[3:]]


@requires_browser
@pytest.mark.parametrize("device", [PHONE, LAPTOP], ids=["phone", "laptop"])
def test_each_train_is_selectable_at_minimum_headway(open_widget, dispatcher_html, device):
    tab = open_widget(dispatcher_html, **device)
    tab.get_by_role("slider").first.press("End")
    assert set(np.diff([*get_departures(tab), 600])) == {3}
    for train in tab.get_by_role("slider").all():
        box = train.bounding_box()
        assert min(box["width"], box["height"]) >= 44
        for offset in (-17, 17):
            tab.evaluate("document.activeElement.blur()")
            tab.mouse.click(*(get_centre(train) + offset))
            expect(train).to_be_focused()


@requires_browser
def test_vertical_swipe_scrolls_page_and_moves_no_train(open_widget, dispatcher_html):
    tab = open_widget(dispatcher_html, **PHONE)
    before = get_departures(tab)
    swipe(tab, get_centre(tab.get_by_role("slider").nth(4)), [30, -150])
    wait_for_scroll(tab)
    assert get_departures(tab) == before


@requires_browser
@pytest.mark.parametrize(
    ("case", "capacity", "tolerance"),
    # A per-minute lookup table is exact for observed demand, and approximate for sigmoid demand
    [("example", 70, 1e-6), ("example", 65, 1e-6), *(("c5", n, 2e-3) for n in (900, 2000, 9000))],
)
def test_dispatcher_metrics_match_evaluator(open_widget, example, case, capacity, tolerance):
    scenario = example if case == "example" else create_morning_scenario(capacity)
    scenario, rng = scenario.with_service(capacity=capacity), np.random.default_rng(0)
    even, service = railtt.plan(scenario, solver="even", bound=False), scenario.service
    tab = open_widget(capture_html(interactive.show_dispatcher, even, even))
    for _ in range(15):
        train = tab.get_by_role("slider").nth(int(rng.integers(service.trains - 1)))
        train.press(str(rng.choice(["Home", "End", "PageUp", "PageDown", "ArrowLeft"])))
        times_min = [*get_departures(tab), service.end_min]
        timetable = railtt.Timetable.from_departures(scenario.line, times_min, service.dwell_min)
        expected = railtt.evaluate(scenario, timetable)
        assert [get_metric(tab, "cost"), get_metric(tab, "meanWait")] == pytest.approx(
            [expected.cost_min, expected.mean_wait_min], rel=tolerance
        )
        assert [get_metric(tab, "unserved"), get_metric(tab, "deniedBoarding")] == pytest.approx(
            [expected.unserved, expected.left_behind], abs=tolerance * scenario.passengers / 10
        )
        is_marked_full = np.array(
            [label.is_visible() for label in tab.get_by_text("full", exact=True).all()]
        )
        residual_fraction = 1 - expected.by_train["peak_load"].to_numpy() / capacity
        assert is_marked_full[residual_fraction < 1e-9].all()
        assert not is_marked_full[residual_fraction > 10 * tolerance].any()


@requires_browser
@pytest.mark.parametrize(("device", "drag"), [(LAPTOP, drag_mouse), (PHONE, swipe)])
def test_surfaces_rotate_and_reset(open_widget, surfaces_html, device, drag):
    tab = open_widget(surfaces_html, **device)
    plot = tab.locator(".railtt-scene")
    initial_eye = plot.evaluate(GET_EYE_JS)
    for _ in range(2):
        drag(tab, get_centre(plot), [100, 0])
        tab.wait_for_timeout(500)  # Plotly interpolates the camera
        assert plot.evaluate(GET_EYE_JS) != pytest.approx(initial_eye, abs=0.1)
        click_button(tab, "Reset view")
        tab.wait_for_timeout(500)
        assert plot.evaluate(GET_EYE_JS) == pytest.approx(initial_eye, abs=0.01)


@requires_browser
def test_wheel_over_surfaces_scrolls_page(open_widget, surfaces_html):
    tab = open_widget(surfaces_html, **LAPTOP)
    tab.locator(".railtt-scene").hover()
    tab.mouse.wheel(0, 100)
    wait_for_scroll(tab)


@requires_browser
def test_surfaces_have_few_ticks_on_phone_and_vertical_swipe_scrolls(open_widget, surfaces_html):
    tab = open_widget(surfaces_html, **PHONE)
    plot = tab.locator(".railtt-scene")
    ticks = plot.evaluate("(plot) => plot._fullLayout.scene._scene.glplot.axes.ticks")
    assert all(2 <= len(axis_ticks) <= 4 for axis_ticks in ticks)
    swipe(tab, get_centre(plot), [0, -120])
    wait_for_scroll(tab)
