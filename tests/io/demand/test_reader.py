import re

import numpy as np
import pandas as pd
import pytest

from railtt import InputError

from .helpers import (
    EXTERNAL_STATIONS,
    HEADER,
    HOURLY_HEADER,
    LINE,
    OD_PAIR,
    TWO_DAYS,
    concat_dates,
    count_outbound,
    get_advice,
    join_notes,
    load_case_tables,
    select_outbound,
    simulate_trips,
    tabulate_counts,
)


@pytest.mark.parametrize(
    ("name", "passengers", "note"),
    [
        ("rows-of-other-lines-added", 100, "estimated"),
        ("daytype-adds-dates", 100, "each of 3 days"),
        ("months-added", 100, "'month', 'day_of_week'; using each of 3"),
        ("minute-column-ignored", 120, ""),
        ("no-header", 110, ""),
        ("transfer-riders-dropped", 150, "100 passengers from or to other stations ('Dogwood')"),
        ("transfer-riders-dropped/ignored.toml", 50, "100 passengers with one end on the line"),
        ("times-as-columns", 100, "3 columns of times, from 07:00 to 07:45"),
        ("od-matrix", 100, "17 passengers in the other direction"),
        ("named-periods", 100, "estimated"),
        ("minutes-after-midnight", 4, ""),
        ("negative-on-other-day", 100, "using 2026-03-03"),
        ("entries-only", 100, "assumed to leave uniformly at the downstream stations"),
        ("month-total-sheet-in-mean", 80, "in totals ('Month total')"),
        ("one-direction-counts-with-noise", 400, "1 passengers who board at the last station"),
        ("station-served-one-way", 120, "serves 'Damson' only in the opposite direction"),
        ("extraction-date-as-day", 200, "in 'period'; using 2027-04"),
        ("matrix-totals-show-rows-are-exits", 100, "destinations in rows"),
        ("total-row-as-station", 100, "100 passengers in rows of totals"),
        ("part-day-in-mean", 100, "covers only in part ('2027-01-06')"),
        ("merged-cells", 120, "'Exits' is alightings"),
        ("averaged-rows-said-to-be-added", 100, "each of 2 days"),
    ],
)
def test_case_has_expected_passengers_and_note(name, passengers, note):
    scenario = load_case_tables(name)
    assert scenario.passengers == pytest.approx(passengers)
    assert note in join_notes(scenario) if note else not scenario.notes


@pytest.mark.parametrize(
    ("name", "demand", "message"),
    [
        ("no-header/unnamed.toml", {}, "has no recognised header"),
        ("no-header/data-as-names.toml", {}, "has no recognised header"),
        ("unpaired-taps", {}, "unpaired taps"),
        ("rows-of-other-lines-added/unfiltered.toml", {}, "differ in 'network'"),
        ("times-as-columns-paired", {}, "in '사용월'.* scale = \"1/30\""),
        ("months-added", {"date": None, "where": {"day_of_week": "Monday"}}, "3 days .* 'month'"),
        ("named-periods", {"periods": None}, 'as periods = { "AM_PEAK" ='),
        ("minutes-after-midnight", {"time_unit": None}, "set time_unit"),
        ("negative-on-other-day", {"where": {"station": "Elm"}}, "no row has station = 'Elm'"),
        ("slot-number-as-minute", {}, "'slot' covers only 6 minutes.* interval = 10"),
        ("slot-number-as-minute/unmapped.toml", {}, 'part of an hour.* minute = "slot"'),
        ("unknown-words-for-in-and-out", {}, 'boardings = "Giriş" and alightings = "Çıkış"'),
        ("gate-registers", {}, "running totals"),
        ("direction-absent-that-day", {}, "in direction 1 on the day 'tuesday'.* 'W'"),
    ],
)
def test_invalid_case_raises_expected_error(name, demand, message):
    with pytest.raises(InputError, match=message):
        load_case_tables(name, demand=demand)


@pytest.mark.parametrize("row", ["A,,08:00,08:20,1", "A,C,,08:20,1", "A,C,08:00,soon,1"])
def test_invalid_cells_suggest_faulty_rows(row, load):
    text = f"{HEADER}A,C,08:00,08:20,5\n{row}\n"
    (drop,) = get_advice("row 3", load, text)
    assert load(text, **drop).passengers == pytest.approx(5)


def test_exclusions_are_reported_in_notes(load):
    scenario = load(f"{HEADER}A,C,08:10,08:30,100\nC,A,08:00,08:20,17\nB,B,08:00,08:20,3\n")
    assert scenario.passengers == pytest.approx(50)
    assert scenario.notes == (
        "Excluded: 17 passengers in the other direction.",
        "Excluded: 3 passengers whose origin is their destination.",
        "Excluded: 50 passengers outside the planning horizon (08:00 to 08:20).",
    )


def test_exit_times_are_shifted_by_in_vehicle_time(load, rows):
    scenario = load("origin,destination,hour,passengers\nA,C,8,60\nB,C,8,60\n", timed_at="exit")
    assert rows(scenario) == [("A", "C", 474, 534, 60), ("B", "C", 477, 537, 60)]


def test_counts_produce_estimated_trips(load):
    text = "station,start,end,boardings,alightings\n" + "".join(
        f"{name},08:00,08:20,{boardings},{alightings}\n"
        for name, boardings, alightings in zip("ABC", (50, 40, 0), (0, 0, 90), strict=True)
    )
    scenario = load(text, "counts")
    assert scenario.demand.source == "estimated"
    np.testing.assert_allclose(scenario.trips[:, 2], [50, 40, 0])
    assert load(text, "counts", shares={"b": 0.5}).trips[1, 2] == pytest.approx(20)
    with pytest.raises(InputError, match="no counts for 'B'"):
        load(text.replace("B,", "Bee,"), "counts", other_stations="ignore")


def test_curves_produce_sigmoid_demand(load):
    text = "origin,destination,passengers,slope_per_min,midpoint_min\nA,C,100,0.1,490\n"
    scenario = load(text, "curves", source="reconstructed")
    assert scenario.passengers == pytest.approx(100 * np.tanh(0.5))
    assert (scenario.demand.source, scenario.notes) == ("reconstructed", ())


def test_through_passengers_are_clipped_to_section(load, rows):
    assert rows(load(line={"last": "B"})) == [("A", "B", 480, 500, 100)]
    assert rows(load(line={"first": "B"})) == [("B", "C", 483, 503, 100), ("B", "C", 480, 500, 40)]


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("A,Cc,08:00,08:20,1", r"destination 'Cc' is not a station .*did you mean 'C'"),
        ("A,C,08:00,08:20,-1", "passengers '-1' is negative"),
        ("A,C,08:00,08:20,", "passengers is empty"),
        ("A,C,08:00,08:20,many", "passengers 'many' is not a number"),
        (",C,08:00,08:20,1", "origin is empty"),
        ("A,C,08:20,08:00,1", "end '08:00' is not after the start"),
        ("A,C,08:20,08:20,1", "end '08:20' is not after the start"),
        ("A,C,02:00,01:00,1", "end '01:00' is not after the start"),
        ("A,C,8,08:20,1", "start '8' is a bare number"),
        ("A,C,08:00,,1", "end is empty"),
    ],
)
def test_invalid_row_error_names_row_and_value(row, message, load):
    with pytest.raises(InputError, match=f"od.csv: row 5: {message}"):
        load(f"A title\n{HEADER}A,C,08:00,08:20,1\n\n{row}\n")


@pytest.mark.parametrize(("alightings", "is_reported"), [(15, True), (95, False), (120, True)])
def test_unbalanced_counts_are_reported(alightings, is_reported, load):
    text = "station,hour,boardings,alightings\n" + f"A,8,100,0\nB,8,0,0\nC,8,0,{alightings}\n"
    assert (
        f"100 boardings but {alightings} alightings" in str(load(text, "counts").notes)
    ) == is_reported


def test_invalid_cells_raise_only_in_used_rows(load):
    unused = ["05,A,Z,8,8,x", "04,C,A,08:00,08:20,-1", "04,A,C,15:00,15:20,", "04,B,A,?,?,1"]
    text = TWO_DAYS + "".join(f"2025-08-{row}\n" for row in unused)
    scenario = load(text, date="2025-08-04")
    assert scenario.passengers == 100
    assert "3 rows with a missing or faulty value (5, 6, 7)" in str(scenario.notes)
    text = f"{TWO_DAYS}2025-08-04,A,C,08:00,08:20,-1\n2025-08-04,,C,08:00,08:20,1\n"
    assert load(text, date="2025-08-04", faulty_rows="ignore").passengers == 100


def test_mean_ride_is_passed_to_estimator(load):
    text = "station,start,end,boardings,alightings\n"
    text += "".join(f"{name},08:00,18:00,90,90\n" for name in "ABCD")
    stations = "station,km,run_min\nA,0,\nB,5,9\nC,10,9\nD,15,9\n"
    baseline = load(text, "counts", stations=stations)
    assert load(text, "counts", mean_ride=14).trips[0, 1] > baseline.trips[0, 1]
    with pytest.raises(InputError, match="lag boardings by 0.0 min"):
        load(text, "counts", mean_ride="counts")


@pytest.mark.parametrize("seed", range(12))
def test_account_entries_match_expected_steps(seed, load_table):
    rng = np.random.default_rng(seed)
    days = concat_dates(
        *(simulate_trips(seed + n, LINE + EXTERNAL_STATIONS, size=0.5) for n in range(3))
    )
    rows = days.assign(network=rng.choice(["metro", "bus"], len(days), p=[0.8, 0.2]))
    dates = list(rng.choice(rows["date"].unique(), rng.integers(1, 4), replace=False))
    scale, end = rng.choice([1, 1.2, 1 / 30]), int(rng.integers(9, 20))
    keys = {"date": dates, "scale": float(scale), "where": {"network": "metro"}}
    scenario = load_table(rows, other_stations="ignore", end=f"{end}:00", **keys)
    selected = rows[(rows["network"] == "metro") & rows["date"].isin(dates)]
    on_line = selected[selected["origin"].isin(LINE) & selected["destination"].isin(LINE)]
    complete, mean = selected["passengers"].sum(), selected["passengers"].sum() / len(dates)
    remaining = count_outbound(on_line[on_line["hour"] < end]) / len(dates) * scale
    by_step = pd.DataFrame(scenario.account).groupby("step")["passengers"].sum()
    expected = {
        "file": rows["passengers"].sum(),
        "filtered": complete - rows["passengers"].sum(),
        "averaged": mean - complete,
        "scaled": mean * (scale - 1),
        "set aside": remaining - mean * scale,
        "rides": remaining,
    }
    assert {step: by_step.get(step, 0) for step in expected} == pytest.approx(expected)
    reported = re.findall(r"Excluded: ([\d,.]+) passengers", "\n".join(scenario.notes))
    recorded = [-entry.passengers for entry in scenario.account if entry.step == "set aside"]
    assert [float(n.replace(",", "")) for n in reported[1:]] == pytest.approx(recorded, abs=0.5)


@pytest.mark.parametrize("seed", range(6))
def test_account_of_counts_is_balanced(seed, load_table):
    rows = concat_dates(*(tabulate_counts(simulate_trips(seed + n)) for n in range(2)))
    rows = rows.drop(columns="alightings") if seed % 2 else rows
    keys = {"date": "mean", "days": ["mean", "each"][seed % 3 > 0], "shares": {"Ceviz": 0.4}}
    account = load_table(rows, "counts", end="12:30", scale=1.1, **keys).account
    assert account[0].passengers == rows.filter(like="ings").sum().sum()


@pytest.mark.parametrize("base", [0, 4_000_000])
def test_cumulative_counts_are_rejected(base, load_table):
    counts = tabulate_counts(simulate_trips())
    running = counts.assign(boardings=base + counts.groupby("station")["boardings"].cumsum())
    running.loc[20, "boardings"] = 0  # a gate was reset
    with pytest.raises(InputError, match="running totals"):
        load_table(running, "counts")
    file_entry = load_table(running, "counts", apply_advice=["totals"]).account[0]
    assert file_entry.passengers == running.filter(like="ings").sum().sum()


@pytest.mark.parametrize(("noise_share", "apply_advice"), [(0.01, []), (0.06, ["both_directions"])])
def test_one_direction_counts_tolerate_terminal_noise(noise_share, apply_advice, load_table):
    rows = select_outbound(simulate_trips())
    table = tabulate_counts(rows).set_index(["station", "hour"])
    table.loc[LINE[0], "alightings"] = (
        (noise_share * table.loc[LINE[0], "boardings"]).round().values
    )
    table.loc[LINE[-1], "boardings"] = (
        (noise_share * table.loc[LINE[-1], "alightings"]).round().values
    )
    assert load_table(
        table.reset_index(), "counts", apply_advice=apply_advice
    ).passengers == pytest.approx(count_outbound(rows))


def test_one_direction_entries_tolerate_terminal_noise(load_table):
    rows = select_outbound(simulate_trips())
    table = tabulate_counts(rows).drop(columns="alightings")
    table.loc[table.index[table["station"] == LINE[-1]][0], "boardings"] = 3
    assert load_table(
        table, "counts", apply_advice=["both_directions"]
    ).passengers == pytest.approx(count_outbound(rows))


def test_opposite_direction_counts_are_rejected(load_table):
    rows = simulate_trips()
    with pytest.raises(InputError, match="indicate travel from 'Fındık' to 'Akasya'"):
        load_table(tabulate_counts(rows.drop(select_outbound(rows).index)), "counts")


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("size", [0.02, 4])
def test_valid_files_raise_no_false_positive(seed, size, load_table):
    def simulate_day(n, factor=1.0):
        rows = simulate_trips(10 * seed + n, LINE + EXTERNAL_STATIONS, size * factor)
        return rows[rows["passengers"] > 0]

    fares = pd.concat([simulate_day(n, 0.4**n).assign(fare=n + 1) for n in range(4)])
    assert load_table(fares, interchange="Ceviz", where={"fare": "*"}).passengers == pytest.approx(
        count_outbound(fares)
    )
    week = concat_dates(*map(simulate_day, range(4), [0.1, 1, 1, 0.2], strict=True))  # two holidays
    assert load_table(week, interchange="Ceviz", date="mean").passengers == pytest.approx(
        count_outbound(week) / 4
    )
    day_types = pd.concat(
        [simulate_day(0).assign(day="Weekday"), simulate_day(1, 0.15).assign(day="Sunday")]
    )
    assert load_table(day_types, interchange="Ceviz", date="mean").passengers == pytest.approx(
        count_outbound(day_types) / 2
    )
    morning = tabulate_counts(
        simulate_trips(seed, size=50 * size).query("hour < 9")
    )  # monotonic, but not cumulative
    assert load_table(morning, "counts").passengers > 0


@pytest.mark.parametrize(
    ("text", "apply_advice", "passengers"),
    [
        (f"{HOURLY_HEADER}\n{OD_PAIR},7,10\n{OD_PAIR},8,n/a\n", "faulty_rows", 10),
        (f"{HOURLY_HEADER}\n{OD_PAIR},7,10\nHuş,Gürgen,8,5\n", "other_stations", 10),
        (
            f"date,{HOURLY_HEADER}\n2027-01-04,{OD_PAIR},7,10\n2027-01-05,{OD_PAIR},7,30\n",
            "date",
            10,
        ),
        (f"month,{HOURLY_HEADER}\n202703,{OD_PAIR},7,10\n202704,{OD_PAIR},7,30\n", "date", 10),
        (
            f"DOW,year,{HOURLY_HEADER}\nMon,2026,{OD_PAIR},7,10\nMon,2027,{OD_PAIR},7,30\nTue,2027,{OD_PAIR},7,9",
            "date",
            10,
        ),
        (
            f"when,{HOURLY_HEADER}\n2027-01-04,{OD_PAIR},7,10\n2027-01-05,{OD_PAIR},8,30\n",
            "date",
            10,
        ),
        (f"m,{HOURLY_HEADER}\n0,{OD_PAIR},7,10\n30,{OD_PAIR},7,30\n", "columns.minute", 40),
        (f"origin,destination,interval,passengers\n{OD_PAIR},PEAK,10\n", "periods", 10),
        (f"origin,destination,passengers\n{OD_PAIR},10\n", "periods", 10),
        (",Akasya,Ceviz\nAkasya,0,10\nCeviz,3,0\n", "periods", 10),
        (f"origin,destination,7-9,7-8\n{OD_PAIR},30,10\n", "totals", 10),
    ],
    ids=range(11),
)
def test_suggested_keys_give_expected_passengers(text, apply_advice, passengers, load_table):
    assert load_table(text, apply_advice=[apply_advice], scale=1).passengers == pytest.approx(
        passengers
    )


@pytest.mark.parametrize(
    ("text", "keys", "apply_advice", "passengers"),
    [
        (
            f"q,{HOURLY_HEADER}\n6:00-6:30,{OD_PAIR},6,10\n6:30-7:00,{OD_PAIR},6,30",
            {},
            ["columns.interval"],
            10,
        ),
        (
            f"q,{HOURLY_HEADER}\n6:00,{OD_PAIR},6,10\n6:30,{OD_PAIR},6,30",
            {},
            ["columns.start", "interval"],
            10,
        ),
        (f'{HOURLY_HEADER}\n{OD_PAIR},6,"1,200"', {}, ["decimal"], 600),
        (
            f"origin,destination,time,passengers\n{OD_PAIR},370,10",
            {"interval": 5},
            ["time_unit"],
            10,
        ),
    ],
)
def test_suggested_keys_give_expected_passengers_in_short_horizon(
    text, keys, apply_advice, passengers, load_table
):
    assert load_table(
        text, end="06:30", apply_advice=apply_advice, **keys
    ).passengers == pytest.approx(passengers)


def test_asymmetric_counts_accept_both_directions(load_table):
    rows = simulate_trips()
    rows.loc[select_outbound(rows).index, "passengers"] //= 100
    rows["passengers"] *= 10
    scenario = load_table(tabulate_counts(rows), "counts", apply_advice=["both_directions"])
    assert scenario.trips == pytest.approx(
        load_table(tabulate_counts(rows), "counts", both_directions=True).trips
    )
    assert 0 < scenario.passengers < rows["passengers"].sum() / 2


def test_entries_only_estimate_uses_return_trips(load_full_day):
    text = "station,hour,boardings\nA,8,100\nB,8,500\nB,17,25\nC,17,75\n"
    scenario = load_full_day(text, "counts")
    assert scenario.trips[0] == pytest.approx([0, 25, 75], abs=1e-3)
    assert "four hours earlier or later" in join_notes(scenario)


def test_ambiguous_number_is_rejected_despite_faulty_rows_ignore(load_full_day):
    text = 'origin,destination,hour,passengers\nA,C,7,"1,200"\nA,C,8,5\n'
    with pytest.raises(InputError, match="is ambiguous: 1.2 or 1200"):
        load_full_day(text, faulty_rows="ignore")
