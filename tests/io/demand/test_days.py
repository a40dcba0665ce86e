import tomllib

import pandas as pd
import pytest

import railtt
from railtt import InputError

from .helpers import (
    HEADER,
    HOURLY_HEADER,
    LINE,
    NIGHT_SERVICE,
    OD_PAIR,
    TOML_LINE,
    TWO_DAYS,
    concat_dates,
    count_outbound,
    format_two_rows,
    get_advice,
    load_case,
    select_outbound,
    simulate_trips,
    sum_by_interval,
    tabulate_counts,
)


def format_two_days(header, first, second):
    return f"{header},{HEADER}{first},A,C,08:00,08:20,100\n{second},A,C,08:00,08:20,50\n"


def test_multiple_dates_are_planned_and_evaluated_separately():
    evaluation = railtt.plan(load_case("mean-days"), bound=False).evaluation
    assert (evaluation.cost_min, evaluation.unserved) == pytest.approx((12.15, 0))


@pytest.mark.parametrize(
    ("keys", "each_day"),
    [
        ({"date": "all"}, True),
        ({"date": "2025-08"}, True),
        ({"date": ["2025-08-04", "tuesday"]}, True),
        ({"date": None, "days": "each"}, True),
        ({"date": "mean", "days": "each"}, True),
        ({"date": "mean"}, False),
        ({"days": "mean"}, False),
        ({"date": None, "days": "mean"}, False),
    ],
)
def test_days_are_averaged_only_on_request(keys, each_day):
    scenario = load_case("mean-days", **keys)
    assert (scenario.each_day, len(scenario.days), scenario.passengers) == (each_day, 2, 200)


def test_date_advice_never_suggests_averaging():
    advice = get_advice("contains 2 days", load_case, "mean-days", date=None)
    assert advice == [{"date": "2025-08-04"}, {"date": "weekdays"}, {"date": "all"}]


def test_directions_with_different_dates_suggest_common_dates(directory):
    for name, pair, days in (("od", "A,C", (4, 5, 6)), ("back", "C,A", (5, 6, 7))):
        rows = "".join(f"2025-08-0{day},{pair},08:00,08:20,{day}\n" for day in days)
        (directory / f"{name}.csv").write_text(f"date,{HEADER}{rows}")

    def load(**demand):
        both_ways = {"turnaround": 3, "back": {"demand": {"od": "back.csv"}}}
        return railtt.load_scenario(directory, overrides={"demand": demand, "both_ways": both_ways})

    (common,) = get_advice("must have the same days", load, date="all")
    totals = {date: day.passengers for date, day in load(**common).by_day.items()}
    assert totals == {"2025-08-05": 10, "2025-08-06": 12}


@pytest.mark.parametrize(
    ("date", "passengers"),
    [("2025-08-05", 50), ("5 Aug 2025", 50), ("mean", 75), (["2025-08-04", "2025-08-05"], 75)],
)
def test_date_key_selects_dates_or_mean(date, passengers, load):
    assert load(TWO_DAYS, date=date).passengers == passengers


@pytest.mark.parametrize(
    ("text", "form"),
    [
        (TWO_DAYS, "od"),
        (TWO_DAYS.replace("date", "Datum"), "od"),
        (f"Day,{HEADER}Mon,A,C,08:00,08:20,1\nTue,A,C,08:00,08:20,1\n", "od"),
        ("origin,destination,time\nA,C,2025-08-04 08:01\nA,C,2025-08-05 08:01\n", "records"),
    ],
)
def test_multiple_days_require_date_key(text, form, load):
    with pytest.raises(InputError, match='contains 2 days .* date = "all"'):
        load(text, form)


def test_times_after_midnight_belong_to_previous_date(load):
    text = f"{TWO_DAYS}2025-08-05,A,C,00:00,00:30,7\n"
    assert load(text, date="2025-08-04", service=NIGHT_SERVICE).passengers == pytest.approx(107)
    assert load(text, date="2025-08-05", service=NIGHT_SERVICE).passengers == pytest.approx(50)


@pytest.mark.parametrize(
    "columns",
    [
        ("Day type,Travel date", "Weekday,2025-08-04", "Weekday,2025-08-05"),
        ("Weekday,Travel date", "Monday,2025-08-04", "Monday,2025-08-11"),
        ("date,When", "Monday,2025-08-04", "Monday,2025-08-11"),
        ("Extracted,Travel day", "2025-09-01,2025-08-04", "2025-09-01,2025-08-05"),
        ("Extracted,DOW", "2025-09-01,1", "2025-09-01,2"),
        ("When", '"Aug 4, 2025"', '"Aug 5, 2025"'),
        ("When", "Mon 04/08/2025", "Fri 15/08/2025"),
        ("When", "Monday", "Tuesday"),
        ("Travel date", "45873", "45874"),
        ("ServiceDate", "4-Aug", "5-Aug"),
        ("DayOfWeek", "1", "2"),
        ("DayType", "Working", "Holiday"),
    ],
)
def test_days_are_detected_in_unmapped_columns(columns, load):
    with pytest.raises(InputError, match="contains 2 days"):
        load(format_two_days(*columns))
    assert load(format_two_days(*columns), date="mean").passengers == 75


@pytest.mark.parametrize("header", ["Validated", "Updated by", "Time of day"])
def test_unrelated_columns_are_not_days(header, load):
    assert load(format_two_days(header, "x", "y"), where={header: "*"}).passengers == 150


def test_invalid_or_ambiguous_days_are_rejected(load):
    with pytest.raises(InputError, match="row 3: Travel date .*is not a date"):
        load(format_two_days("Travel date", "2025-08-04", "unknown"), date="mean")
    text = format_two_days("Week,DOW", "2025-08-04,Mon", "2025-08-04,Tue")
    with pytest.raises(InputError, match=r"differ in 'DOW' \('Mon', 'Tue'\)"):
        load(text + "2025-08-11,Mon,A,C,08:00,08:20,1\n", date="mean", scale=1)


@pytest.mark.parametrize(
    "timestamp",
    ["8/{}/2025, 8:05:00 AM", "Aug {}, 2025 8:05 AM", "Mon {}/08/2025 08:05", "{}/08/2025, 08:05"],
)
def test_dates_are_parsed_from_timestamps(timestamp, load, rows):
    text = "origin,destination,time\n" + "".join(
        f'A,C,"{timestamp.format(d)}"\n' for d in (4, 18, 18)
    )
    assert rows(load(text, "records", date="2025-08-18")) == [("A", "C", 485, 486, 2)]


def test_dates_are_parsed_from_intervals(load):
    text = "origin,destination,interval,passengers\nA,C,04/08/2025 08:00 - 08:20,9\n"
    assert load(text + "A,C,15/08/2025 08:00 - 08:20,5\n", date="2025-08-04").passengers == 9
    with pytest.raises(InputError, match="row 3.*has no date"):
        load(text + "A,C,08:00 - 08:20,5\n")


def test_rows_of_missing_service_day_are_reported(load):
    scenario = load(
        TWO_DAYS + "2025-08-04,A,C,00:00,00:30,40\n", date="mean", service=NIGHT_SERVICE
    )
    assert scenario.passengers == 75
    assert "40 passengers after midnight" in scenario.notes[1]
    assert "2025-08-03" in scenario.notes[1]


@pytest.mark.parametrize(
    "column",
    [
        ("Month", 1, 2),
        ("Year", 2025, 2026),
        ("Period", "2026-01", "2026-02"),
        ("When", "March", "April"),
        ("Rating", "Fall 2018", "Fall 2019"),
        ("Week", 1, 2),
    ],
)
def test_longer_periods_require_date_or_where(column, load):
    with pytest.raises(InputError, match=f"contains 2 days .* in '{column[0]}'"):
        load(format_two_rows(*column))
    assert load(format_two_rows(*column), date="mean", scale=1).passengers == pytest.approx(20)
    assert load(
        format_two_rows(*column), where={column[0]: column[1]}, scale=1
    ).passengers == pytest.approx(30)


def test_mapped_day_type_preserves_dates(load):
    text = format_two_rows("Type,When", "Weekday,2026-03-02", "Weekday,2026-03-03")
    scenario = load(text, columns={"date": "Type"}, date="Weekday")
    assert scenario.passengers == pytest.approx(20)


@pytest.mark.parametrize(
    ("date", "passengers"),
    [("weekdays", 2), ("Tuesday", 3), ("weekends", 40), (["mon", "sat"], 20.5), ("2026-02", 40)],
)
@pytest.mark.parametrize("header", ["date", "year,month,day"])
def test_date_key_selects_days_of_week(header, date, passengers, load):
    days = {"2026-02-28": 40, "2026-03-02": 1, "2026-03-03": 3}
    separator = "-" if header == "date" else ","
    text = "".join(
        f"{day.replace('-', separator)},A,C,08:00,08:20,{n}\n" for day, n in days.items()
    )
    assert load(f"{header},{HEADER}{text}", date=date).passengers == pytest.approx(passengers)


def test_low_demand_day_is_reported(load):
    scenario = load(f"{TWO_DAYS}2025-08-06,A,C,08:00,08:20,3\n", date="weekdays")
    assert "under half the median passengers: '2025-08-06'" in scenario.notes[1]


def test_records_of_different_months_are_not_summed(load):
    text = "month,origin,destination,time\n1,A,C,08:01\n2,A,C,08:02\n"
    with pytest.raises(InputError, match="contains 2 days .* in 'month'"):
        load(text, "records")
    assert load(text, "records", date="mean", scale=1).passengers == pytest.approx(1)


def test_date_like_gate_ids_are_summed(load_table):
    counts = tabulate_counts(simulate_trips())
    gates = pd.concat([counts.assign(scp=gate) for gate in ("00-00-01", "00-03-00", "02-03-01")])
    assert load_table(concat_dates(gates), "counts", where={"scp": "*"}).trips == pytest.approx(
        3 * load_table(counts, "counts").trips
    )


@pytest.mark.parametrize("month", ["{}{:02}", "{}{:02}.0", "{}-{:02}", "{1:02}/{0}"])
def test_export_date_is_not_travel_date(month, load_table):
    days = [
        simulate_trips(n).assign(dönem=month.format(2027, n), load_date=f"2027-0{n + 1}-05")
        for n in (3, 4)
    ]
    days[0].loc[days[0]["origin"] == "Ceviz", "load_date"] = "2027-04-09"
    for date in ("2027-04", 202704):
        assert load_table(pd.concat(days), date=date, scale=1).passengers == pytest.approx(
            count_outbound(days[1])
        )
    assert load_table(pd.concat(days), date="mean", scale=1).passengers == pytest.approx(
        count_outbound(pd.concat(days)) / 2
    )


@pytest.mark.parametrize("form", ["{:.7E}", "{:.9e}", "{:.1f}"])
def test_numeric_months_and_dates_are_parsed(form, load_table):
    days = [
        simulate_trips(n).assign(dönem=form.format(202700 + n), kayıt=20270105 + 100 * n)
        for n in (3, 4)
    ]
    assert load_table(pd.concat(days), date="2027-04", scale=1).passengers == pytest.approx(
        count_outbound(days[1])
    )
    days = [simulate_trips(n).assign(gün=form.format(20270104 + n)) for n in (0, 1)]
    assert load_table(pd.concat(days), date="2027-01-05").passengers == pytest.approx(
        count_outbound(days[1])
    )


def test_earlier_date_column_is_travel_date(load_table):
    rows = concat_dates(simulate_trips(0), simulate_trips(1)).rename(columns={"date": "sefer"})
    rows.insert(
        0,
        "kayıt",
        rows["sefer"].str.replace("04", "x").str.replace("05", "06").str.replace("x", "05"),
    )
    assert load_table(rows, date="2027-01-05").passengers == pytest.approx(
        count_outbound(simulate_trips(1))
    )


def test_station_attributes_are_not_days(load_table):
    rows = simulate_trips()
    opened = {name: f"199{n}-05-01" for n, name in enumerate(LINE)}
    codes = {name: 201001 + n for n, name in enumerate(LINE)}
    modified = rows.assign(açılış=rows["origin"].map(opened), kod=rows["origin"].map(codes))
    assert load_table(modified, date="mean").passengers == pytest.approx(count_outbound(rows))


@pytest.mark.parametrize("header", ["date,hour", "Travel date,hour", "when,hour", "time"])
def test_ambiguous_date_order_requires_day_first(header, load_table):
    separator = "," if "," in header else " "
    text = f"{header},origin,destination,passengers\n"
    text += f"04/01/2027{separator}07:00,{OD_PAIR},10\n05/01/2027{separator}08:00,{OD_PAIR},30\n"
    with pytest.raises(InputError, match="set day_first"):
        load_table(text, date="mean", interval=60)
    assert load_table(text, date="mean", interval=60, day_first=True).passengers == pytest.approx(
        20
    )


@pytest.mark.parametrize("invalid_value", ["n/a", "NaN", "#DIV/0!", "", "about 202703"])
@pytest.mark.parametrize("rows", [1, 390])
def test_invalid_month_is_rejected_despite_export_date(invalid_value, rows, load_table):
    days = [
        select_outbound(simulate_trips(n))[:rows].assign(dönem=f"20270{n}", kayıt=f"20270{n + 1}05")
        for n in (3, 4)
    ]
    table = pd.concat(days, ignore_index=True)
    table.loc[0, "dönem"] = invalid_value
    with pytest.raises(InputError, match="row 2: dönem .*(is not a date|has no date)"):
        load_table(table, date="2027-04")


@pytest.mark.parametrize("separator", [",", ".", " "])
def test_month_with_thousands_separator_is_parsed(separator, load_table):
    days = [
        simulate_trips(n).assign(dönem=f"202{separator}70{n}", kayıt=f"20270{n + 1}05")
        for n in (3, 4)
    ]
    assert load_table(pd.concat(days), date="2027-04", scale=1).passengers == pytest.approx(
        count_outbound(days[1])
    )


@pytest.mark.parametrize(
    ("labels", "outlier", "date"),
    [
        (["Monday", "Tuesday"], "see note", "mean"),
        (["Monday", "Tuesday"], "Mnoday", ["Monday", "Tuesday"]),
        (["2027-01-04", "2027-01-08"], "2027-01-06", "mean"),
    ],
)
def test_mistyped_day_is_rejected(labels, outlier, date, load_table):
    days = [select_outbound(simulate_trips(n)).assign(day=label) for n, label in enumerate(labels)]
    table = pd.concat(days, ignore_index=True)
    table.loc[7, "day"] = outlier
    with pytest.raises(InputError, match=f"row 9: the day '{outlier}' has too few rows"):
        load_table(table, date=date)
    scenario = load_table(table, date=date, apply_advice=["faulty_rows"])
    assert scenario.passengers == pytest.approx(count_outbound(table.drop(7)) / 2)
    assert len(load_table(table, date=[*labels, outlier]).days) == 3


def test_single_invalid_cell_does_not_drop_a_day(load_table):
    rows = [f"2027-01-0{n},Weekday,{OD_PAIR},7,{10 * n}\n" for n in (4, 5, 6)]
    text = f"date,day,{HOURLY_HEADER}\n" + "".join(rows)
    with pytest.raises(InputError, match="row 2: origin 'Akasya x' is not a station"):
        load_table(text.replace("Akasya", "Akasya x", 1), date="Weekday")
    with pytest.raises(InputError, match="'day' has no valid value on '2027-01-04' .* 'Weekday'"):
        load_table(text.replace("Weekday", "#N/A", 1), date="Weekday")
    holiday = load_table(text.replace("Weekday", "Holiday", 1), date="Weekday")
    assert holiday.passengers == pytest.approx(55)
    assert "labels exclude '2027-01-04'" in holiday.notes[0]
    # The other rows of a date determine its label
    assert load_table(
        f"{text}2027-01-04,n/a,{OD_PAIR},8,30", date="Weekday"
    ).passengers == pytest.approx(60)


@pytest.mark.parametrize(("option_index", "passengers"), [(0, 10), (1, 20), (2, 14)])
def test_each_suggested_date_value_is_valid(option_index, passengers, load_table):
    days = {"08": 10, "09": 2, "11": 30}
    text = f"date,{HOURLY_HEADER}\n" + "".join(
        f"2027-01-{day},{OD_PAIR},7,{n}\n" for day, n in days.items()
    )
    with pytest.raises(InputError) as error:
        load_table(text)
    line = [*TOML_LINE.finditer(str(error.value))][option_index][0]
    assert load_table(text, **tomllib.loads(line)).passengers == pytest.approx(passengers)


def test_service_date_keeps_rows_after_midnight(load_full_day):
    text = "service_date,time_period,station_name,route_or_line,gated_entries\n"
    for date, n in (("2026/03/02 05:00:00+00", 1), ("2026/03/03 05:00:00+00", 7)):
        text += f"{date},(00:30:00),A,Red Line,{n}\n{date},(07:00:00),A,Red Line,{10 * n}\n"
        text += f"{date},(07:00:00),B,Red Line,0\n{date},(07:00:00),C,Red Line,0\n"
    columns = {"station": "station_name", "start": "time_period", "boardings": "gated_entries"}
    scenario = load_full_day(text, "counts", columns=columns, interval=30, date="2026-03-02")
    assert sum_by_interval(scenario) == {(420, 450): 10, (1470, 1500): 1}


def test_named_periods_are_required_only_on_selected_days(load_full_day):
    text = "season,day_type_id,day_type_name,time_period_name,station,total_ons,ons,offs\n"
    for season, n in (("Fall 2018", 10), ("Fall 2019", 30)):
        for name, boardings, alightings in (("A", n, 0), ("B", 0, 0), ("C", 0, n)):
            counts = f"{boardings},{alightings}"
            text += f"{season},day_type_01,weekday,AM_PEAK,{name},{77 * boardings},{counts}\n"
            text += f"{season},day_type_02,saturday,OFF_PEAK,{name},{boardings},{counts}\n"
    keys = {"columns": {"interval": "time_period_name"}, "periods": {"AM_PEAK": "07:00 - 09:00"}}
    keys["scale"] = 1
    assert load_full_day(text, "counts", date="weekday", **keys).passengers == pytest.approx(20)
    with pytest.raises(InputError, match="OFF_PEAK"):
        load_full_day(text, "counts", date="saturday", **keys)
