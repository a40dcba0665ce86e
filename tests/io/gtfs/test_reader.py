import re
import zipfile

import numpy as np
import pytest

import railtt
from railtt.errors import InputError
from railtt.io import load_scenario, read_gtfs

NAN = np.nan
WEEKDAY_COLUMNS = "monday,tuesday,wednesday,thursday,friday,saturday,sunday"
EVENTS = {
    "all": "a 8:00, b 8:03, c 8:07, d 8:10",
    "short": "b 8:13, c 8:17",
    "skip": "a 8:20, c 8:26, d 8:29",
    "blank": "a 8:30, b, c 8:37, d 8:40",
    "night": "a 23:58, b 0:01, c 0:05, d 0:08",
    "back": "d 9:00, c 9:03, b 9:07, a 9:10",
    "sunday": "a 10:00, b 10:03, c 10:07, d 10:10",
}


@pytest.fixture
def write_feed(tmp_path):
    """A function that writes a four-station feed, with some trips or files overridden."""

    def write_archive(events=None, **texts):
        events = EVENTS | (events or {})
        stop_times = "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n"
        for trip, text in events.items():
            for n, event in reversed(list(enumerate(text.split(", ")))):
                stop, *time = event.split()
                clock = f"{time[0]}:00" if time else ""
                stop_times += f"{trip},{clock},{clock},{stop},{5 * n}\n"
        tables = {
            "agency": "agency_name,agency_url,agency_timezone\nX,https://example.org,Asia/Kolkata\n",
            "routes": "route_id,route_short_name\nr1,R1\nr2,R2\n",
            "stops": "stop_id,stop_name,stop_lat,stop_lon,parent_station\n"
            "a,A,0,9,\nb,B,0.02,9,p\nc,C,0.05,9,\nd,D,0.06,9,\ne,E,0.06,9.1,\n"
            "p,B,0.02,9,\nb2,B platform 2,0.02,9,p\n",
            "trips": "route_id,service_id,trip_id,direction_id\n"
            + "".join(
                f"r1,{'S' if t == 'sunday' else 'W'},{t},{int(t == 'back')}\n" for t in events
            ),
            "calendar": f"service_id,{WEEKDAY_COLUMNS},start_date,end_date\n"
            "W,1,1,1,1,1,0,0,20270101,20271231\nS,0,0,0,0,0,0,1,20270101,20271231\n",
            "calendar_dates": "service_id,date,exception_type\nW,20270106,2\nS,20270106,1\n",
            "stop_times": stop_times,
        }
        with zipfile.ZipFile(tmp_path / "feed.zip", "w") as archive:
            for name, text in (tables | texts).items():
                if text is not None:
                    archive.writestr(f"feed/{name}.txt", "\ufeff" + text)
        return tmp_path / "feed.zip"

    return write_archive


def read_route(path, **arguments):
    return read_gtfs(path, **({"route": "R1", "direction": 0, "day": "2027-01-04"} | arguments))


def test_read_gtfs_returns_line_and_all_stop_patterns(write_feed):
    route = read_route(write_feed())
    assert route.line.stations == tuple("ABCD")
    assert route.line.run_min == (3, 4, 3)
    assert route.line.km == pytest.approx([0, 2.224, 5.560, 6.672], abs=1e-3)
    assert route.timezone == "Asia/Kolkata"
    assert route.timetable.trains == ("all", "short", "skip", "blank", "night")
    expected = [
        [480, 483, 487, 490],
        [NAN, 493, 497, NAN],
        [500, NAN, 506, 509],
        [510, 513, 517, 520],
        [1438, 1441, 1445, 1448],
    ]
    np.testing.assert_allclose(route.timetable.departure_min, expected)


def test_dwell_is_subtracted_from_stop_to_stop_times(write_feed):
    route = read_route(write_feed(), dwell_min=0.5)
    assert route.line.run_min == (2.5, 3.5, 2.5)
    planned = railtt.Timetable.from_departures(route.line, [480], 0.5)
    np.testing.assert_allclose(planned.departure_min[0], route.timetable.departure_min[0])
    np.testing.assert_allclose(planned.arrival_min[0], route.timetable.arrival_min[0])


def test_missing_stops_served_does_not_extend_short_trips(write_feed):
    timetable = read_route(write_feed(), missing_stops="served").timetable
    assert timetable.stops.sum(axis=1).tolist() == [4, 2, 4, 4, 4]
    assert timetable.departure_min[2, 1] == pytest.approx(500 + 6 * 3 / 7, abs=1 / 60)


@pytest.mark.parametrize(
    ("day", "trains"), [("monday", 5), ("Sunday", 1), ("S", 1), ("20270105", 5), ("2027-01-06", 1)]
)
def test_day_selection_applies_calendar_exceptions(day, trains, write_feed):
    assert len(read_route(write_feed(), day=day).timetable) == trains


def test_read_gtfs_accepts_feed_without_calendar(write_feed):
    assert read_route(write_feed(calendar=None), day="2027-01-06").timetable.trains == ("sunday",)


def test_read_gtfs_applies_direction_section_and_shift(write_feed):
    assert read_route(write_feed(), direction=1).line.stations == tuple("DCBA")
    route = read_route(write_feed(), first="c", last="d", shift_min=60)
    assert route.line.stations == ("C", "D")
    assert route.timetable.departure_min[:, 0].tolist() == [547, 566, 577, 1505]


def test_frequencies_expand_to_trains(write_feed):
    text = "trip_id,start_time,end_time,headway_secs\nsunday,06:00:00,06:30:00,600\n"
    timetable = read_route(write_feed(frequencies=text), day="sunday").timetable
    assert timetable.departure_min[:, [0, 3]].tolist() == [[360, 370], [370, 380], [380, 390]]
    with pytest.raises(InputError, match="frequencies.txt: defines 7,200 trains"):
        read_route(write_feed(frequencies=text.replace("06:30:00,600", "08:00:00,1")), day="sunday")


def test_platforms_merge_into_one_station(write_feed):
    assert read_route(write_feed({"short": "b2 8:13, c 8:17"})).line.stations == tuple("ABCD")


def test_branching_route_requires_section(write_feed):
    path = write_feed({"branch": "a 9:00, b 9:03, c 9:07, e 9:20"})
    with pytest.raises(InputError, match="the route branches"):
        read_route(path)
    route = read_route(path, first="A", last="D")
    assert route.line.stations == tuple("ABCD")
    assert route.timetable.stops[route.timetable.trains.index("branch")].tolist() == [1, 1, 1, 0]


def test_section_selects_direction_without_direction_ids(write_feed):
    trips = "route_id,service_id,trip_id\nr1,W,all\nr1,W,back\n"
    assert read_route(
        write_feed(trips=trips), direction=None, first="D", last="A"
    ).timetable.trains == ("back",)


@pytest.mark.parametrize(
    ("overrides", "arguments", "message"),
    [
        ({}, {"route": None}, "route is required: 'R1', 'R2'"),
        ({}, {"route": "R11"}, "no route 'R11' .did you mean 'R1'"),
        ({}, {"direction": None}, "direction is required: 0 or 1"),
        ({}, {"day": None}, "day is required"),
        ({}, {"day": "2028-01-04"}, "no trips on 2028-01-04; the feed covers 2027-01-01 to"),
        ({}, {"first": "D", "last": "A"}, "last = 'A' must follow first = 'D'"),
        ({}, {"shift_min": -500}, "check shift = -500"),
        ({}, {"dwell_min": 3}, "no running time to 'B'"),
        ({"stops": None}, {}, "stops.txt: is missing"),
        ({"routes": "route_id,route_short_name\n"}, {"route": None}, "routes.txt: has no rows"),
        ({"trips": "route_id,service_id,trip_id\nr1,W,all\nr1,,skip\n"}, {}, "service_id is empty"),
        ({"events": {"all": "a 8:00, z 8:03"}}, {}, "stop_times.txt: row 2: stop_id 'z'"),
        ({"events": {"all": "a 8:00, b 7:03"}}, {}, "row 2: trip_id 'all' has decreasing times"),
        ({"events": {"all": "a 8:00, b"}}, {}, "row 2: departure_time is empty"),
        ({"events": {"all": "a 8:00, b 8:03, a 8:06"}}, {}, "loop"),
    ],
)
def test_read_gtfs_rejects_invalid_or_ambiguous_input(overrides, arguments, message, write_feed):
    with pytest.raises(InputError, match=f"feed.zip: .*{message}"):
        read_route(write_feed(**overrides), **arguments)


def test_load_scenario_reads_feed_with_or_without_station_table(write_feed, directory):
    operator = {"gtfs": str(write_feed()), "route": "r1", "direction": 0, "day": "monday"}
    without_table = load_scenario(directory, overrides={"operator": operator, "line": None})
    assert (without_table.line.run_min, without_table.passengers, len(without_table.operator)) == (
        (2, 3, 2),
        140,
        5,
    )
    (directory / "stations.csv").write_text("station,km\na,0\nb,2\nc,5\n")
    with_table = load_scenario(directory, overrides={"operator": operator})
    assert (with_table.line.km, with_table.line.run_min, with_table.line.lat) == (
        (0, 2, 5),
        (2, 3),
        (0, 0.02, 0.05),
    )


def format_trips(*rows):
    return "route_id,service_id,trip_id,direction_id\n" + "".join(f"{row}\n" for row in rows)


def test_weekday_selects_most_frequent_service(write_feed):
    overrides = "service_id,date,exception_type\nW,20270104,2\nS,20270104,1\n"
    route = read_route(write_feed(calendar_dates=overrides), day="Mondays")
    assert len(route.timetable) == 5
    assert "Monday is 2027-01-11: the route's trip count is the same on 51 of the feed's 52" in str(
        route
    )
    assert len(read_route(write_feed(), day="weekday").timetable) == 5


def test_open_ended_calendar_is_accepted(write_feed):
    calendar = (
        f"service_id,{WEEKDAY_COLUMNS},start_date,end_date\nW,1,1,1,1,1,0,0,20270101,99991231\n"
    )
    assert len(read_route(write_feed(calendar=calendar), day="friday").timetable) == 5


def test_routes_may_have_inconsistent_direction_ids(write_feed):
    trips = format_trips("r1,W,all,0", "r2,W,skip,1", "r2,W,back,0")
    assert read_route(write_feed(trips=trips), route=["R1", "R2"]).timetable.trains == (
        "all",
        "skip",
    )


def test_ambiguous_route_name_lists_route_ids(write_feed):
    path = write_feed(
        routes="route_id,route_short_name,route_type\nrail,S1,109\nbus,S1,700\nold,S1,109\n",
        trips=format_trips("rail,W,all,0", "bus,W,skip,0"),
    )
    with pytest.raises(InputError, match=r'"id:rail" \(type 109\), "id:bus" \(type 700\)$'):
        read_route(path, route="S1")
    assert read_route(path, route="id:rail").timetable.trains == ("all",)


def test_section_overrides_direction_ids(write_feed):
    route = read_route(write_feed(), direction=None, first="C", last="A")
    assert (route.line.stations, route.timetable.trains) == (tuple("CBA"), ("back",))


@pytest.fixture
def loop_feed(write_feed):
    events = {
        "one": "a 8:00, b 8:03, c 8:07, d 8:10, a 8:15",
        "two": "a 8:16, b 8:19, c 8:23, d 8:26, a 8:31, b 8:35, c 8:39, d 8:42, a 8:47",
        "anti": "a 8:00, d 8:05, c 8:08, b 8:12, a 8:15",
    }
    return write_feed(events, trips=format_trips("r1,W,one,0", "r1,W,two,0", "r1,W,anti,1"))


def test_each_loop_lap_is_one_train(loop_feed):
    timetable = read_route(loop_feed, first="A", last="C").timetable
    assert timetable.departure_min.tolist() == [[480, 483, 487], [496, 499, 503], [511, 515, 519]]
    with pytest.raises(InputError, match="cannot close a loop"):
        read_route(loop_feed, first="A", last="A")


def test_section_may_span_loop_terminal(loop_feed):
    route = read_route(loop_feed, first="D", last="B")
    assert route.line.stations == tuple("DAB")
    expected = [[NAN, 480, 483], [490, 496, 499], [506, 511, 515], [522, 527, NAN]]
    np.testing.assert_allclose(route.timetable.departure_min, expected)


def test_station_table_selects_loop_direction(loop_feed, directory):
    operator = {"gtfs": str(loop_feed), "route": "R1", "day": "monday"}
    assert load_scenario(directory, overrides={"operator": operator}).operator.trains == (
        "one",
        "two",
        "two lap 2",
    )


def test_misordered_station_table_is_rejected(write_feed, directory):
    (directory / "stations.csv").write_text("station\nA\nC\nB\nD\n")
    operator = {"gtfs": str(write_feed()), "route": "R1", "direction": 0, "day": "monday"}
    with pytest.raises(InputError, match="must visit each station once"):
        load_scenario(directory, overrides={"operator": operator})


def test_arrival_and_departure_platforms_merge_into_one_event(write_feed):
    path = write_feed({"all": "a 8:00, b 8:02, b2 8:03, c 8:07, d 8:10"})
    timetable = read_route(path).timetable
    assert (timetable.arrival_min[0, 1], timetable.departure_min[0, 1]) == (482, 483)


def test_return_direction_is_read_from_feed(write_feed, directory):
    (directory / "od.csv").write_text("origin,destination,hour,passengers\nA,C,8,9\nC,B,8,60\n")
    operator = {"gtfs": str(write_feed()), "route": "R1", "direction": 0, "day": "monday"}
    tables = {"operator": operator, "line": {"stations": None}, "service": {"end": "09:00"}}
    tables["both_ways"] = {"turnaround": 2}
    outbound, inbound = load_scenario(directory, overrides=tables).directions
    assert (inbound.line.stations, inbound.operator.trains) == (tuple("DCBA"), ("back",))
    assert inbound.passengers == 60
    assert inbound.line.segment_km == pytest.approx(outbound.line.segment_km[::-1])


def test_secondary_route_trips_are_classified_by_stop_order(write_feed):
    events = {"skip": "a 8:20, c 8:26", "all": "a 8:00, b 8:03, c 8:07", "short": "c 8:30, d 8:33"}
    trips = format_trips("r1,W,skip,0", "r2,W,all,0", "r2,W,short,0", "r2,W,back,1")
    route = read_route(write_feed(events, trips=trips), route=["R1", "R2"])
    assert route.timetable.trains == ("all", "skip", "short")


def test_nested_archive_is_rejected(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("google_rail.zip", b"")
    with pytest.raises(InputError, match="contains a nested archive .'google_rail.zip'"):
        read_route(tmp_path / "all.zip")


@pytest.fixture
def load_bidirectional(directory):
    (directory / "od.csv").write_text("origin,destination,hour,passengers\nA,C,8,9\nC,A,8,60\n")

    def load_feed(path, **line):
        operator = {"gtfs": str(path), "route": "R1", "direction": 0, "day": "monday"}
        tables = {"operator": operator, "line": {"stations": None} | line}
        return load_scenario(directory, overrides=tables | {"both_ways": {"turnaround": 2}})

    return load_feed


def test_return_platforms_do_not_add_stations(write_feed, load_bidirectional):
    stops = "stop_id,stop_name,stop_lat,stop_lon,parent_station\na,A,0,9,\nc,C,0.05,9,\n"
    stops += "d,D,0.06,9,\np,Bee,0.02,9,\nb,Bee north,0.02,9,p\nb2,Bee south,0.02,9,p\n"
    path = write_feed({"back": "d 9:00, c 9:03, b2 9:07, a 9:10"}, stops=stops)
    assert load_bidirectional(path).line.stations == ("A", "Bee", "C", "D")


def test_loop_remainder_is_not_a_return_trip(loop_feed, load_bidirectional):
    assert load_bidirectional(loop_feed, first="A", last="C").line.stations == tuple("ABC")


def test_suggested_dwell_resolves_tied_times(write_feed):
    path = write_feed({"all": "a 8:00, b 8:00, c 8:00, d 8:01"}, trips=format_trips("r1,W,all,0"))
    with pytest.raises(InputError, match="no running time") as error:
        read_route(path, dwell_min=0.5)
    dwell_min = float(re.search(r"dwell = ([\d.]+)", str(error.value))[1])
    route = read_route(path, dwell_min=dwell_min)
    assert route.timetable.departure_min[0, [0, 3]].tolist() == [480, 481]
    assert min(route.line.run_min) > 0


def test_short_dwell_causes_no_constraint_violation(write_feed, directory):
    stop_times = "trip_id,arrival_time,departure_time,stop_id,stop_sequence\n" + "".join(
        f"all,08:{times},{stop},{n}\n"
        for n, (stop, times) in enumerate(
            zip(
                "abcd",
                ["00:00,08:00:00", "03:00,08:03:15", "06:00,08:08:00", "11:00,08:11:00"],
                strict=True,
            )
        )
    )
    path = write_feed(stop_times=stop_times, trips=format_trips("r1,W,all,0"))
    tables = {"operator": {"gtfs": str(path), "route": "R1"}, "line": {"stations": None}}
    scenario = load_scenario(directory, overrides=tables)
    violations = railtt.evaluate(scenario, scenario.operator).broken_rules
    assert not {violation.rule for violation in violations} & {"dwell", "run_min"}


OUTBOUND_EVENTS = {"all": "a 8:00, b 8:03, c 8:07"}
BIDIRECTIONAL_TRIPS = format_trips("r1,W,all,0", "r1,W,back,1")


def format_stop_times(**trips):
    """Format events such as "b 8:03 8:04": a stop id followed by 0, 1 or 2 times."""
    text = "trip_id,stop_sequence,stop_id,arrival_time,departure_time\n"
    for trip, events in trips.items():
        for n, (stop, *times) in enumerate(map(str.split, events.split(", "))):
            text += f"{trip},{n},{stop},{''.join(times[:1])},{''.join(times[-1:])}\n"
    return text


@pytest.mark.parametrize(
    ("outbound", "inbound", "line", "expected_run_min"),
    [
        ("a 8:00, b 8:03, c 8:07", "d 8:00 9:00, c 9:05, b 9:09, a 9:12", {}, (2, 3, 4)),
        ("b 8:03, c 8:07, d 8:10", "d 9:00, c 9:03, b 9:07, a 9:13 9:30", {}, (5, 3, 2)),
        ("a 8:00, c 8:10, d 8:12", "d 9:00, b 9:08, a 9:12", {}, (3, 5, 1)),
        ("a 8:00, b 8:04, d 8:12", "d 9:00, c 9:02, a 9:12", {}, (3, 5, 1)),
        ("a 8:00, b 8:04, d 8:12", "d 9:00, c 9:02, a 9:12", {"last": "C"}, (3, 5)),
    ],
)
def test_return_only_station_is_inserted_in_order(
    outbound, inbound, line, expected_run_min, write_feed, load_bidirectional
):
    path = write_feed(
        stop_times=format_stop_times(all=outbound, back=inbound), trips=BIDIRECTIONAL_TRIPS
    )
    actual = load_bidirectional(path, **line).line
    assert actual.stations == tuple("ABCD")[: len(expected_run_min) + 1]
    assert actual.run_min == pytest.approx(expected_run_min)


def test_minority_return_trip_does_not_extend_line(write_feed, load_bidirectional):
    events = OUTBOUND_EVENTS | {"one": "c 9:20, b 9:24, a 9:27", "two": "c 9:40, b 9:44, a 9:47"}
    path = write_feed(events, trips=BIDIRECTIONAL_TRIPS + "r1,W,one,1\nr1,W,two,1\n")
    assert load_bidirectional(path).line.stations == tuple("ABC")


def test_slower_return_direction_produces_note(write_feed, load_bidirectional):
    path = write_feed(
        OUTBOUND_EVENTS | {"back": "c 9:00, b 9:09, a 9:18"}, trips=BIDIRECTIONAL_TRIPS
    )
    (note,) = (
        n for n in load_bidirectional(path, stations="stations.csv").notes if "running times" in n
    )
    assert note.startswith("In the return direction: The operator's trains take 17 minutes")
    assert "a plan's take 6" in note


@pytest.mark.parametrize("events", ["b 8:03, c 8:03 8:10", "b 8:02 8:03, c 8:03 8:04"])
def test_tied_arrival_at_terminal_is_delayed(events, write_feed):
    path = write_feed(
        stop_times=format_stop_times(all=f"a 8:00, {events}"), trips=format_trips("r1,W,all,0")
    )
    route = read_route(path, dwell_min=0.5)
    assert 483 < route.timetable.arrival_min[0, 2] < 484
    assert min(route.line.run_min) > 0


def test_dwell_is_not_suggested_for_zero_segment_time(write_feed, load_bidirectional):
    path = write_feed({"all": "a 8:00, c 8:00, d 8:03"}, trips=BIDIRECTIONAL_TRIPS)
    with pytest.raises(InputError, match="no running time to 'B'; give run_min"):
        load_bidirectional(path)


def test_spur_trip_is_one_train(write_feed, directory):
    # 2, 3, 3 and 4 hundredths of a degree in 12 minutes, followed by a layover that is excluded
    times = format_stop_times(all="a 8:00, b, c, b, d 8:12 8:40")
    path = write_feed(stop_times=times, trips=format_trips("r1,W,all,0"))
    (directory / "stations.csv").write_text("station\nA\nB\nC\nD\n")
    scenario = load_scenario(directory, overrides={"operator": {"gtfs": str(path), "route": "R1"}})
    np.testing.assert_allclose(scenario.operator.departure_min, [[480, 482, 485, 520]])


def test_reference_trips_of_other_days_define_direction(write_feed):
    inverted_ids = format_trips("r1,S,sunday,0", "r2,W,all,1", "r2,W,back,0")
    assert read_route(write_feed(trips=inverted_ids), route=["R1", "R2"]).timetable.trains == (
        "all",
    )
    missing_ids = format_trips("r1,S,sunday,0", "r1,W,all,", "r1,W,back,")
    assert read_route(write_feed(trips=missing_ids)).timetable.trains == ("all",)


def test_section_without_trips_on_day_is_rejected(write_feed):
    with pytest.raises(InputError, match="no trip runs from 'C' to 'A' that day"):
        read_route(write_feed(), direction=None, day="sunday", first="C", last="A")


def test_integer_codes_accept_floats_and_reject_text(write_feed):
    calendar = (
        f"service_id,{WEEKDAY_COLUMNS},start_date,end_date\nW,1.0,1,1,1,1,0,0,20270101.0,20271231\n"
    )
    times = "trip_id,stop_sequence,stop_id,arrival_time,departure_time,pickup_type,drop_off_type\n"
    times += "all,1,a,8:00,8:00,,\nall,2,b,8:03,8:03,1.0,1.0\nall,3,c,8:07,8:07,,\n"
    route = read_route(
        write_feed(calendar=calendar, stop_times=times, trips=format_trips("r1,W,all,0.0"))
    )
    assert route.line.stations == ("A", "C")
    with pytest.raises(InputError, match="calendar.txt: row 2: monday 'yes' must be 0 or 1"):
        read_route(write_feed(calendar=calendar.replace("W,1.0", "W,yes")))


def test_undated_service_produces_note(write_feed):
    route = read_route(write_feed(trips=format_trips("r1,W,all,0", "r1,X,skip,0")))
    assert route.timetable.trains == ("all",)
    assert "Excluded: the services 'X', which are in no calendar." in route.notes


def add_restrictions(stop_times, codes_by_event):
    """Add pickup_type and drop_off_type, given by "trip_id,stop_sequence"."""
    header, *rows = stop_times.splitlines()
    codes = [codes_by_event.get(row.rsplit(",", 3)[0], ",") for row in rows]
    rows = [f"{row},{code}" for row, code in zip(rows, codes, strict=True)]
    return "\n".join([f"{header},pickup_type,drop_off_type", *rows])


def test_merged_platforms_allow_alighting_and_boarding(write_feed):
    stop_times = format_stop_times(all="a 8:00, b 8:02, b2 8:03, c 8:07")
    stop_times = add_restrictions(stop_times, {"all,1": "1,0", "all,2": "0,1"})
    timetable = read_route(write_feed(stop_times=stop_times)).timetable
    assert timetable.can_board.tolist() == timetable.can_alight.tolist() == [[True] * 3]


def test_joined_laps_allow_alighting_and_boarding_at_terminal(write_feed):
    stop_times = format_stop_times(
        all="a 8:00, b 8:03, c 8:07, d 8:10, a 8:15", skip="a 8:16, b 8:19, c 8:23, d 8:26, a 8:31"
    )
    stop_times = add_restrictions(stop_times, {"all,4": "1,0", "skip,0": "0,1"})
    timetable = read_route(write_feed(stop_times=stop_times), first="D", last="B").timetable
    assert timetable.departure_min[1].tolist() == [490, 496, 499]
    assert timetable.can_board[1].all() and timetable.can_alight[1].all()
