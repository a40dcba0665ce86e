"""The bundled C5 scenarios, their refit, and the comparison with the operator."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from railtt import InputError, SigmoidDemand, Timetable, evaluate, load_scenario, plan
from railtt.book import c5
from railtt.io.public_data import CRTM, RENFE
from railtt.io.scenario_file import BUNDLED_DIRECTORY, open_scenario


@pytest.fixture(autouse=True)
def isolated_cache(tmp_path, monkeypatch):
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path / "cache"))


def compute_excess(scenario, timetable):
    return evaluate(scenario, timetable).cost_min / plan(scenario).evaluation.cost_min - 1


def test_c5_has_papers_stations_and_real_running_times():
    section = load_scenario("c5")
    assert section.line.stations[::5] == ("Móstoles-El Soto", "Cuatro Vientos")
    assert np.diff(section.offsets_min).tolist() == [3, 2, 3, 2, 3]
    assert section.line.segment_km == pytest.approx([2.003, 2.372, 1.324, 1.585, 3.237])
    assert section.demand.source == "estimated"
    assert (section.trips > 0).sum() == 15


def test_c5_has_same_boardings_as_whole_line():
    section, whole = load_scenario("c5"), load_scenario("c5-line")
    assert section.trips[:5].sum(axis=1) == pytest.approx(whole.trips[:5].sum(axis=1), rel=0.01)


def test_c5_plan_fills_some_trains_and_serves_all_passengers():
    evaluation = plan(load_scenario("c5"), bound=False).evaluation
    assert evaluation.unserved == 0
    assert 1 <= (evaluation.by_train["vlf"] > 0.98).sum() <= 15


def test_rounding_errors_deny_no_boarding_below_capacity():
    whole = load_scenario("c5-line")
    even = Timetable.from_departures(whole.line, np.linspace(300, 1422, 155), 0.5)
    assert evaluate(whole, even).left_behind == 0


def test_counts_scenarios_assume_documented_shares():
    for name in ("scenario.toml", "without-feed.toml"):
        shares = open_scenario(BUNDLED_DIRECTORY / "c5-counts" / name).keys.demand["shares"]
        assert shares == {"Atocha": 0.25, "Méndez Álvaro": 0.5, "Villaverde Alto": 0.5}


def test_bundled_line_matches_feed(feed_dir):
    raw, bundled = load_scenario("c5-counts", data_dir=feed_dir), load_scenario("c5-line")
    assert raw.line.stations == bundled.line.stations
    assert raw.line.run_min == bundled.line.run_min
    assert raw.line.km == pytest.approx(bundled.line.km, abs=0.005)
    assert raw.service == bundled.service


def test_refit_without_counts_writes_nothing(tmp_path):
    with pytest.raises(InputError, match=r"renfe.+\.csv: No such file"):
        c5.refit_scenarios(tmp_path, tmp_path / "out")
    assert not (tmp_path / "out").exists()


def test_refit_rejects_edited_scenario(tmp_path):
    (tmp_path / "c5").mkdir()
    (tmp_path / "c5/scenario.toml").write_text("edited")
    with pytest.raises(InputError, match="would be replaced"):
        c5.refit_scenarios(tmp_path, tmp_path)
    assert (tmp_path / "c5/scenario.toml").read_text() == "edited"


def test_refit_reproduces_bundled_scenarios(data_dir, tmp_path):
    c5.refit_scenarios(data_dir, tmp_path)
    times_min = np.arange(300, 1441, 30)
    for name in ("c5", "c5-line", "c5-both"):
        refitted, bundled = (load_scenario(each).directions[-1] for each in (tmp_path / name, name))
        assert (refitted.line, refitted.service) == (bundled.line, bundled.service)
        for origin in range(len(bundled.line.stations)):
            actual = refitted.arrived(origin, times_min).sum(axis=1)
            expected = bundled.arrived(origin, times_min).sum(axis=1)
            assert actual == pytest.approx(expected, abs=0.005 * expected[-1])
    frequency_paths = list(tmp_path.glob("*/trains_per_hour*"))
    assert len(frequency_paths) == 2 * (data_dir / CRTM).exists()
    for path in frequency_paths:
        bundled_path = BUNDLED_DIRECTORY / path.relative_to(tmp_path)
        assert path.read_text().split() == bundled_path.read_text().split()


@pytest.mark.parametrize("names", [(), (RENFE,), (CRTM,), (RENFE, CRTM)])
def test_load_with_operator_uses_each_available_file(names, copy_data_files):
    directory = copy_data_files(*names) if names else None
    for bidirectional in (False, True):
        scenario = c5.load_with_operator(directory, bidirectional=bidirectional)
        assert isinstance(scenario.demand, SigmoidDemand) == (RENFE not in names)
        assert scenario.directions[0].passengers == pytest.approx(117_000, rel=0.01)
        to_humanes = scenario.operator.directions[0].stops[:, -1]
        assert (len(to_humanes), to_humanes.sum()) == (155, 92 if CRTM in names else 155)
    assert scenario.back.passengers == pytest.approx(116_000, rel=0.01)
    assert len(c5.match_operator(scenario).operator) == 310


def test_reconstruction_preserves_hourly_frequencies_and_horizon():
    departures_min = c5.load_with_operator(None).operator.departure_min[:, 0]
    expected = pd.read_csv(BUNDLED_DIRECTORY / "c5-line/trains_per_hour.csv", index_col="hour")
    assert pd.Series(departures_min // 60).value_counts().to_dict() == expected["trains"].to_dict()
    assert departures_min[[0, -1]].tolist() == [300, 1422]
    assert (departures_min % 1 == 0).all()


def test_match_operator_sets_tightest_constraints(example):
    operator = Timetable.from_departures(example.line, [480, 485, 490, 515, 535], 1)
    scenario = replace(example.with_service(round_trip_min=20), operator=operator)
    service = c5.match_operator(scenario).service
    assert (service.trains, service.first_train_min, service.end_min) == (5, 480, 535)
    assert (service.min_headway_min, service.max_headway_min, service.fleet) == (5, 25, 3)


def test_match_operator_requires_operator(example):
    with pytest.raises(InputError, match="requires scenario.operator"):
        c5.match_operator(example)


def test_match_operator_extends_short_working_backwards():
    scenario = load_scenario("c5-both").with_service(step_min=3)
    outbound, inbound = (
        Timetable.from_departures(direction.line, [360, 370, 400], 0.5)
        for direction in scenario.directions
    )
    inbound.arrival_min[1, :2] = inbound.departure_min[1, :2] = np.nan
    operator = Timetable.from_directions(outbound, inbound.replace(stops=None))
    matched = c5.match_operator(replace(scenario, operator=operator))
    assert matched.operator.stops.all()
    assert matched.operator.directions[1].departure_min[:, 0].tolist() == [360, 369, 399]
    service = matched.back.service
    assert (service.trains, service.min_headway_min, service.max_headway_min) == (3, 9, 30)
    assert evaluate(matched, matched.operator).broken_rules == ()


@pytest.mark.parametrize(
    ("names", "expected"), [((), 0.022), ((RENFE,), 0.023), ((RENFE, CRTM), 0.024)]
)
def test_operator_is_feasible_and_has_documented_excess_cost(names, expected, copy_data_files):
    directory = copy_data_files(*names) if names else None
    scenario = c5.match_operator(c5.load_with_operator(directory))
    assert evaluate(scenario, scenario.operator).broken_rules == ()
    assert compute_excess(scenario, scenario.operator) == pytest.approx(expected, abs=0.0005)


def test_square_root_rule_is_near_optimal_only_until_trains_fill():
    scenario = c5.match_operator(c5.load_with_operator(None))
    timetable = plan(scenario, solver="newell", bound=False).timetable
    assert 0 < compute_excess(scenario, timetable) < 0.005
    crowded = scenario.with_service(capacity=600)
    assert evaluate(crowded, timetable).cost_min > evaluate(crowded, crowded.operator).cost_min
