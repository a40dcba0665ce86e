import tomllib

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
    TOML_LINE,
    TRIP_KEYS,
    count_outbound,
    format_two_rows,
    get_advice,
    join_notes,
    load_case,
    load_case_tables,
    pivot_matrix,
    serialize_matrices,
    simulate_trips,
    sum_by_interval,
    tabulate_counts,
)


def test_rows_of_different_days_are_not_reported_as_summed():
    assert "summed" not in join_notes(load_case_tables("averaged-rows-said-to-be-added"))


@pytest.mark.parametrize(
    "name", ["added-rows", "overlapping-versions", "curves-versions", "records-versions"]
)
def test_differing_rows_require_where(name):
    sum_options, filter_options = get_advice("differ in 'version'", load_case, name)
    assert load_case(name, **filter_options).passengers == pytest.approx(600)
    assert load_case(name, **sum_options).passengers == pytest.approx(1330)


def test_non_overlapping_rows_of_one_version_may_differ(load):
    rows = ("60,actual,A,C,08:00,08:20,30", "8,plan,A,C,08:00,08:10,4", "6,plan,A,C,08:10,08:20,3")
    text = f"revenue,version,{HEADER}" + "\n".join(rows)
    sum_options, _ = get_advice("differ in 'version' [^;]*In", load, text)
    assert load(text, **sum_options).passengers == pytest.approx(37)


def test_non_overlapping_curves_are_summed(load):
    text = "peak,origin,destination,passengers,slope_per_min,midpoint_min\n"
    text += "early,A,C,10,5,485\nlate,A,C,30,5,495\n"
    assert load(text, "curves").passengers == pytest.approx(40)


@pytest.mark.parametrize("card_count", [200, 100], ids=["unique", "recurring"])
def test_records_with_distinct_card_ids_are_summed(card_count, load):
    text = "card,fare,origin,destination,time\n" + "".join(
        f"{n % card_count},{'adult' if n % 10 else 'child'},A,C,08:0{n % 7}\n" for n in range(200)
    )
    assert load(text, "records").passengers == pytest.approx(200)


def test_records_with_repeated_card_ids_require_where(load):
    text = "card,version,origin,destination,time\n" + "".join(
        f"{n},{version},A,C,08:01\n" for version in ("raw", "clean") for n in range(60)
    )
    _, filter_options = get_advice("differ in 'version'", load, text, "records")
    assert load(text, "records", **filter_options).passengers == pytest.approx(60)


def test_wildcard_applies_to_one_column_only(load):
    text = f"revenue,fare,version,{HEADER}" + "".join(
        f"{2 * count},{fare},{version},A,C,08:00,08:20,{count}\n"
        for version, counts in (("actual", (10, 3)), ("forecast", (200, 70)))
        for fare, count in zip(("adult", "child"), counts, strict=True)
    )
    _, filter_options = get_advice(
        r"differ in 'version' \([^;]*\)\. In", load, text, where={"fare": "*"}
    )
    assert load(text, **filter_options).passengers == pytest.approx(13)


def test_wildcard_advice_excludes_total_rows(load):
    rows = (("Adult", 30), ("Child", 10), ("Total", 40))
    text = f"fare,{HEADER}" + "".join(f"{fare},A,C,08:00,08:20,{n}\n" for fare, n in rows)
    sum_options, _ = get_advice(r"\('Adult', 'Child'\)", load, text)
    assert load(text, **sum_options).passengers == pytest.approx(40)


@pytest.mark.parametrize(
    ("text", "form", "chosen", "added"),
    [
        ("origin,destination,8:00-8:20 actual,8:00-8:20 plan\nA,C,10,30\n", "od", 10, 40),
        (f"note,{HEADER},A,C,08:00,08:20,10\nplan,A,C,08:00,08:20,30\n", "od", 10, 40),
        (
            "mode,origin,destination,time\n"
            + "".join(f"{'bus' if n else 'rail'},A,C,08:01\n" for n in range(4)),
            "records",
            1,
            4,
        ),
    ],
    ids=["headers", "blank", "records"],
)
def test_differing_rows_require_where_in_other_layouts(text, form, chosen, added, load):
    totals = [
        load(text, form, **keys).passengers for keys in get_advice("differ", load, text, form)
    ]
    assert totals == pytest.approx([added, chosen])


def test_where_error_truncates_long_value_list(load):
    text = f"id,{HEADER}" + "".join(f"{n},A,C,08:00,08:20,1\n" for n in range(300))
    sum_options, _ = get_advice("'7' and 292 more", load, text)
    assert load(text, **sum_options).passengers == pytest.approx(300)


def test_identical_rows_are_summed(load):
    assert load(HEADER + "A,C,08:00,08:20,10\n" * 3).passengers == 30


@pytest.mark.parametrize(
    ("column", "message"),
    [
        (("Slot", 0, 30), 'part of an hour.* minute = "Slot"'),
        (("From", "08:00", "08:30"), 'part of an hour.* start = "From"'),
        (("time", "08:00", "08:30"), "no column 'end'"),
        (("Quarter hour", 1, 2), 'part of an hour.* minute = "Quarter hour"'),
        (("Ticket", "Adult", "Total"), "'Total' may be a total"),
    ],
)
def test_subintervals_and_suspected_totals_are_rejected(column, message, load):
    with pytest.raises(InputError, match=message):
        load(format_two_rows(*column))


def test_mapping_subinterval_column_resolves_overlap(load):
    assert load(
        format_two_rows("Slot", 0, 30), columns={"minute": "Slot"}
    ).passengers == pytest.approx(60)
    text = format_two_rows("From", "08:00", "08:30")
    assert load(text, columns={"start": "From"}, interval=30).passengers == pytest.approx(60)


def test_subintervals_within_date_column_are_rejected(load):
    with pytest.raises(InputError, match="part of an hour"):
        load(format_two_rows("Stamp", "2026-03-02 08:00", "2026-03-02 08:15"))


@pytest.mark.parametrize("name", ["Toplam", "Σύνολο δικτύου", "Network total", "全線"])
@pytest.mark.parametrize("summed_stations", [LINE, LINE + EXTERNAL_STATIONS])
def test_total_station_is_excluded(name, summed_stations, load_table):
    rows = simulate_trips(stations=LINE + EXTERNAL_STATIONS)
    total = (
        rows[rows["origin"].isin(summed_stations)]
        .groupby(TRIP_KEYS[1:], as_index=False)["passengers"]
        .sum()
    )
    total["passengers"] += np.random.default_rng(0).integers(-1, 2, len(total))  # rounding error
    total.loc[5, "passengers"] = 0
    modified = pd.concat([rows, total.assign(origin=name)])
    assert load_table(modified, interchange="Ceviz").passengers == pytest.approx(
        count_outbound(rows)
    )


def test_suspected_total_station_requires_totals_key(load_table):
    rows = [("Akasya", 60), ("Huş", 40), ("Gürgen", 100)]
    text = "origin,passengers,destination,hour\n" + "".join(f"{a},{n},Defne,7\n" for a, n in rows)
    assert load_table(
        text, interchange="Ceviz", apply_advice=["totals"]
    ).passengers == pytest.approx(100)
    assert load_table(
        text, interchange="Ceviz", totals={"Gürgen": False}
    ).passengers == pytest.approx(200)


@pytest.mark.parametrize(("name", "apply_advice"), [("Összesen", ["totals"]), ("Total", [])])
def test_total_ticket_type_is_excluded(name, apply_advice, load_table):
    parts = [
        simulate_trips(n, size=size).assign(jegy=f"kind {n}") for n, size in enumerate((4, 2, 1))
    ]
    total = pd.concat(parts).groupby(TRIP_KEYS, as_index=False)["passengers"].sum()
    modified = pd.concat([*parts, total.assign(jegy=name)])
    assert load_table(
        modified, apply_advice=apply_advice, where={"jegy": "*"}
    ).passengers == pytest.approx(count_outbound(total))


def test_total_interval_is_excluded(load_table):
    rows = simulate_trips()
    total = rows.groupby(TRIP_KEYS[:2], as_index=False)["passengers"].sum().assign(interval="06-19")
    hours = rows.assign(interval=[f"{h}-{h + 1}" for h in rows["hour"]]).drop(columns="hour")
    assert load_table(pd.concat([hours, total])).passengers == pytest.approx(count_outbound(rows))


@pytest.mark.parametrize(
    ("name", "weights", "apply_advice"),
    [
        ("Ay toplamı", (22, 4, 4), ["totals"]),
        ("Hafta", (5, 1, 1), ["totals"]),
        ("Total Trips", (21, 5, 4), []),
        ("Hepsi", (1, 1, 1), ["totals"]),
    ],
)
def test_total_sheet_is_excluded(name, weights, apply_advice, load_table):
    days = {
        "İş günü": simulate_trips(0),
        "Cumartesi": simulate_trips(1, size=2),
        "Pazar": simulate_trips(2, size=1.5),
    }
    sheets = {label: pivot_matrix(day) for label, day in days.items()}
    sheets[name] = sum(n * sheet for n, sheet in zip(weights, sheets.values(), strict=True))
    scenario = load_table(
        serialize_matrices(sheets), date="mean", periods={"all": "6-19"}, apply_advice=apply_advice
    )
    assert scenario.passengers == pytest.approx(
        np.mean([count_outbound(day) for day in days.values()])
    )
    assert set(scenario.days) == set(days)


def test_where_advice_offers_wildcard_then_single_value(load_table):
    text = f"date,day,{HOURLY_HEADER}\n2027-01-04,Mon,{OD_PAIR},7,10\n2027-01-04,Tue,{OD_PAIR},7,30"
    with pytest.raises(InputError) as error:
        load_table(text)
    options = [tomllib.loads(match[0]) for match in TOML_LINE.finditer(str(error.value))]
    assert [load_table(text, **keys).passengers for keys in options] == pytest.approx([40, 10])


@pytest.mark.parametrize("size", [0.1, 4, 200])
@pytest.mark.parametrize(
    "shares",
    [
        {"adult": 0.52, "concession": 0.48},
        {"adult": 0.5, "child": 0.3, "senior": 0.2},
        {"adult": 0.7, "child": 0.28, "Total Mobility": 0.02},
        {1: 0.45, 2: 0.25, 3: 0.2, 4: 0.1},
    ],
    ids=["similar", "half", "keyword", "numbered"],
)
def test_fare_types_are_not_totals(shares, size, load_table):
    entries = tabulate_counts(simulate_trips(size=size)).drop(columns="alightings")
    split = np.random.default_rng(0).multinomial(entries["boardings"], [*shares.values()])
    fares = [
        entries[["station", "hour"]].assign(fare=fare, passengers=split[:, n])
        for n, fare in enumerate(shares)
    ]
    assert load_table(pd.concat(fares), "counts", where={"fare": "*"}).trips == pytest.approx(
        load_table(entries, "counts").trips
    )


def test_gates_under_entries_header_are_summed(load_table):
    rows = tabulate_counts(simulate_trips()).melt(
        ["station", "hour"], var_name="gate", value_name="Entries"
    )
    rows["gate"] = rows["gate"].map({"boardings": "north", "alightings": "south"})
    added = rows.groupby(["station", "hour"], as_index=False)["Entries"].sum()
    assert load_table(rows, "counts", where={"gate": "*"}).trips == pytest.approx(
        load_table(added, "counts").trips
    )


def test_fare_classes_are_summed_with_wildcard(load_full_day):
    text = "transit_timestamp,station_complex,fare_class_category,ridership,transfers\n"
    for name, kind, n in (
        ("A", "Full", 9),
        ("A", "Student", 2),
        ("B", "Full", 0),
        ("C", "Full", 0),
    ):
        text += f"03/17/2026 05:00:00 PM,{name},{kind},{n},{n // 2}\n"
    columns = {"hour": "transit_timestamp", "station": "station_complex", "boardings": "ridership"}
    keys = {"columns": columns, "date": "tuesday"}
    with pytest.raises(
        InputError, match=r"differ in 'fare_class_category' \('Full', 'Student'\)\."
    ):
        load_full_day(text, "counts", **keys)
    scenario = load_full_day(text, "counts", where={"fare_class_category": "*"}, **keys)
    assert sum_by_interval(scenario) == {(1020, 1080): 11}
