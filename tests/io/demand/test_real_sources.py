"""End-to-end tests on the published files in RAILTT_DATA."""

import numpy as np
import pandas as pd
import pytest

import railtt
from railtt import InputError


def assert_plan_round_trips(scenario, tmp_path):
    result = railtt.plan(scenario, bound=False)
    railtt.write_timetable(result.timetable, tmp_path / "timetable.csv")
    evaluation = railtt.evaluate(
        scenario, railtt.read_timetable(tmp_path / "timetable.csv", scenario.line)
    )
    assert evaluation.cost_min == pytest.approx(result.evaluation.cost_min)
    assert not evaluation.broken_rules
    assert (
        evaluation.cost_min < railtt.plan(scenario, solver="even", bound=False).evaluation.cost_min
    )
    return result.timetable


def test_renfe_counts_load_on_madrid_feed(feed_dir, tmp_path):
    scenario = railtt.load_scenario("c5-counts", data_dir=feed_dir)
    operator, bundled = scenario.operator, railtt.load_scenario("c5-line")
    assert (len(operator), operator.stops[:, -1].sum()) == (155, 92)
    assert scenario.service == bundled.service
    assert scenario.line.replace(lat=None, lon=None) == bundled.line
    # Each trip_id contains the true departure time, and planned trains take the median time
    named_min = [pd.Timedelta(train.split("_")[3]).seconds / 60 for train in operator.trains]
    assert operator.departure_min[:, 0].tolist() == named_min
    assert scenario.offsets_min[-1] == np.nanmedian(operator.departure_min[:, -1] - named_min)

    timetable = assert_plan_round_trips(scenario, tmp_path)
    period = {"start_date": "2027-01-04", "end_date": "2027-01-04", "days": ["monday"]}
    railtt.write_gtfs(
        scenario,
        timetable,
        tmp_path / "out.zip",
        agency="Test",
        url="https://example.org",
        **period,
    )
    assert railtt.read_gtfs(tmp_path / "out.zip").timetable.to_frame().equals(timetable.to_frame())


def test_station_codes_and_names_give_equal_demand(feed_dir):
    if not (feed_dir / "crtm" / "c5_stations.csv").exists():
        pytest.skip("RAILTT_DATA lacks crtm/c5_stations.csv")
    columns = {"station": "name", "segment_m": "metres_from_previous"}
    columns |= {"stop_id": "gtfs_stop_id", "code": "renfe_counts_code"}
    line = {"stations": "data:crtm/c5_stations.csv", "columns": columns, "segment_km": None}
    line["names"] = {"MAESTRA JUSTA FREIRE-POLIDEPORTIVO ALUCHE": "Fanjul"}
    overrides = {"line": line, "demand": {"columns": {"station": "CODIGO_ESTACION"}}}
    by_code = railtt.load_scenario("c5-counts", data_dir=feed_dir, overrides=overrides)
    by_name = railtt.load_scenario("c5-counts", data_dir=feed_dir)
    np.testing.assert_allclose(by_code.trips, by_name.trips)
    assert by_code.line.km == pytest.approx(by_name.line.km, abs=0.002)


def test_madrid_feed_includes_trip_after_midnight(feed_dir):
    path = feed_dir / "crtm" / "gtfs_cercanias_2020.zip"
    ends = {"first": "Aeropuerto T4", "last": "Atocha"}
    route = railtt.read_gtfs(path, route="C1", direction=1, day="monday", shift_min=60, **ends)
    assert np.nanmax(route.timetable.departure_min[:, 0]) == 24 * 60 + 1


def test_purple_line_demand_matches_raw_file(data_dir, tmp_path):
    scenario = railtt.load_scenario("purple", data_dir=data_dir)
    raw = pd.read_csv(next((data_dir / "bengaluru").glob("*.csv.gz")))
    station_index = {name: n for n, name in enumerate(scenario.line.stations)}
    is_outbound = raw["Origin Station"].map(station_index) < raw["Destination Station"].map(
        station_index
    )
    day = np.where(raw["Hour"] < 3, raw["Date"] == "2025-08-05", raw["Date"] == "2025-08-04")
    loaded = scenario.demand.to_frame()["passengers"].sum()
    assert loaded == pytest.approx(raw["Ridership"][is_outbound & day].sum())
    assert len(assert_plan_round_trips(scenario, tmp_path).stations) == 37
    with pytest.raises(InputError, match="contains 5 days"):
        railtt.load_scenario("purple", data_dir=data_dir, overrides={"demand": {"date": None}})
