import numpy as np
import pandas as pd
import pytest

from railtt import InputError

from .helpers import (
    HEADER,
    concat_dates,
    count_outbound,
    get_advice,
    load_case,
    load_case_tables,
    simulate_trips,
)


def test_scale_converts_monthly_totals_to_daily():
    scenario = load_case_tables("times-as-columns-paired", demand={"scale": "1/30"})
    assert scenario.passengers == pytest.approx(120)


@pytest.mark.parametrize(
    ("name", "source"),
    [
        ("month-totals", "'month'"),
        ("month-in-title", "'Monthly totals for August 2025'"),
        ("month-date-range", "'from_date', 'to_date'"),
        ("month-first-dates", "'date'"),
    ],
)
def test_monthly_counts_require_scale(name, source):
    *totals, daily = get_advice(f"longer than a day, in {source}", load_case, name)
    assert load_case(name, **totals[0] | totals[-1]).passengers == pytest.approx(600)
    assert load_case(name, **daily).passengers == pytest.approx(18_600)


@pytest.mark.parametrize(
    "text",
    [
        f"Monthly weekday totals: August 2025\n{HEADER}A,C,08:00,08:20,21",
        "Totals for April 2025\norigin,destination,8:00-8:10,8:10-8:20\nA,C,10,20",
        "Monthly trips in April 2025\n08:00-08:20,A,B,C\nA,0,10,20\nB,0,0,0\nC,0,0,0",
        f"Start date,End date,{HEADER}01/08/2025,14/08/2025,A,C,08:00,08:20,14",
        f"date_from,date_to,{HEADER}2025-04-01,2025-05-01,A,C,08:00,08:20,30",
        f"Monthly totals for August 2025\ndate,{HEADER}2025-08-31,A,C,08:00,08:20,31",
    ],
)
def test_suggested_scale_counts_days_of_title_or_range(text, load):
    totals, _ = get_advice("longer than a day", load, text)
    assert load(text, **totals).passengers == pytest.approx(1)


@pytest.mark.parametrize(
    "text",
    [
        f"Annual report\nAverage weekday trips\n{HEADER}A,C,08:00,08:20,5",
        f"Totals for 4 August 2025\n{HEADER}A,C,08:00,08:20,5",
        f"Trips by day of the week\n{HEADER}A,C,08:00,08:20,5",
        f"Monthly\ndate,{HEADER}2025-08-04,A,C,08:00,08:20,5\n2025-08-05,A,C,08:00,08:20,5",
        f"date,{HEADER}2025-08-01,A,C,08:00,08:20,5",
        f"from_date,to_date,{HEADER}2025-08-04,2025-08-05,A,C,08:00,08:20,5",
    ],
)
def test_daily_counts_require_no_scale(text, load):
    assert load(text, days="each").passengers == pytest.approx(5)


def test_average_day_header_requires_no_scale():
    assert load_case("average-weekday").passengers == pytest.approx(600)


@pytest.mark.parametrize(
    ("header", "labels", "day_count"),
    [
        ("period", ["Feb 2024"], 29),
        ("period,day type", ["2025-08,Saturday"], 5),
        ("period,day type", ["2025-08,Weekday"], 21),
        ("period", ["2025-02", "2025-03"], 28),
        ("Year,Month", ["2025,4"], 30),
        ("period,loaded", ["2025-04,2025-05-05", "2025-06,2025-07-05"], 30),
    ],
)
def test_suggested_scale_counts_days_of_month(header, labels, day_count, load):
    text = f"{header},{HEADER}" + "".join(f"{x},A,C,08:00,08:20,{day_count}\n" for x in labels)
    *totals, _ = get_advice("longer than a day", load, text, date="all")
    keys = {"date": "all"} | {key: value for line in totals for key, value in line.items()}
    assert load(text, **keys).passengers == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "columns"),
    [
        (f"month,{HEADER}2025-08-01,A,C,08:00,08:20,31", {}),
        (f"year,{HEADER}2025,A,C,08:00,08:20,31", {}),
        ("origin,destination,start,end,Monthly\nA,C,08:00,08:20,31", {"passengers": "Monthly"}),
        (
            "origin,destination,start,end,Monthly sum of daily total\nA,C,08:00,08:20,31",
            {"passengers": "Monthly sum of daily total"},
        ),
        (f"from,to,day type,{HEADER}2025-08-01,2025-08-31,Weekday,A,C,08:00,08:20,31", {}),
    ],
    ids=["first of the month", "year", "header", "total of days", "weekdays in a range"],
)
def test_period_of_unknown_length_requires_scale(text, columns, load):
    (daily,) = get_advice("longer than a day.*1/N", load, text, columns=columns)
    assert load(text, columns=columns, **daily).passengers == pytest.approx(31)


def test_survey_parts_require_days_key():
    name = "one-survey-over-three-dates"
    add, separate = get_advice("cover different hours or stations", load_case, name)
    survey = load_case(name, **add)
    assert (survey.passengers, survey.days) == (pytest.approx(300), {})
    assert sum(entry.passengers for entry in survey.account[:-1]) == pytest.approx(300)
    assert len(load_case(name, **separate).days) == 3


def test_days_sum_rejects_overlapping_dates(load):
    text = f"date,{HEADER}2025-08-04,A,C,08:00,08:20,10\n2025-08-05,B,C,08:00,08:20,30\n"
    add, _ = get_advice("cover different", load, text, date="all")
    assert load(text, **add).passengers == pytest.approx(40)
    with pytest.raises(InputError, match="'2025-08-04', '2025-08-06' count the same"):
        load(f"{text}2025-08-06,A,C,08:00,08:20,12\n", **add)


def test_half_overlapping_dates_are_separate_days():
    days = load_case("overlapping-dates").by_day.values()
    assert [day.passengers for day in days] == pytest.approx([200, 200])


@pytest.mark.parametrize("coverage", [(2, 0, 12), (2, 0, 17), (0, 10, 24)])
def test_partial_date_is_excluded(coverage, load_table):
    days, (n, first, last) = [simulate_trips(seed) for seed in range(3)], coverage
    complete = [count_outbound(day) for seed, day in enumerate(days) if seed != n]
    part = days[n][days[n]["hour"].between(first, last - 1)]
    days[n] = pd.concat([part, days[n].drop(part.index).head(1).assign(passengers=1)])
    assert load_table(concat_dates(*days), date="mean").passengers == pytest.approx(
        np.mean(complete)
    )
    named = sorted(set(concat_dates(*days)["date"]))
    assert len(load_table(concat_dates(*days), date=named).days) == 3
    assert len(load_table(concat_dates(*days), date="mean", end="10:00").days) == (3 if n else 2)
