"""Generators of synthetic demand tables, and helpers that load them."""

import io
import re
import tomllib
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

import railtt
from railtt import InputError

CASES = Path(__file__).parents[2] / "cases"
TOML_LINE = re.compile(r'(\w+) = (\{[^}]*\}|\[[^\]]*\]|"[^"]*"|true|false|\d+(?:\.\d+)?)')
HEADER = "origin,destination,start,end,passengers\n"
TWO_DAYS = f"date,{HEADER}2025-08-04,A,C,08:00,08:20,100\n2025-08-05,A,C,08:00,08:20,50\n"
NIGHT_SERVICE = {"end": "25:00", "max_headway": None}
LINE = ["Akasya", "Bostan", "Ceviz", "Defne", "Erguvan", "Fındık"]
EXTERNAL_STATIONS = ["Gürgen", "Huş", "Ihlamur"]
HOURLY_PROFILE = dict(enumerate([3, 9, 12, 6, 4, 4, 5, 4, 4, 6, 9, 11, 7], start=6))
TRIP_KEYS = ["origin", "destination", "hour"]
HOURLY_HEADER = "origin,destination,hour,passengers"
OD_PAIR = "Akasya,Ceviz"


def load_case_tables(name, **tables):
    return railtt.load_scenario(CASES / name, overrides=tables)


def join_notes(scenario):
    return "\n".join(scenario.notes)


def load_case(name, **demand):
    return load_case_tables(name, demand=demand)


def get_advice(match, load, *arguments, **keys):
    """Return each line of TOML in the expected error, parsed, in order."""
    with pytest.raises(InputError, match=match) as error:
        load(*arguments, **keys)
    return [tomllib.loads(line[0]) for line in TOML_LINE.finditer(str(error.value))]


def format_two_rows(header, first, second):
    return f"{header},origin,destination,hour,passengers\n{first},A,C,8,90\n{second},A,C,8,30\n"


def simulate_trips(seed=0, stations=LINE, size=4.0):
    """Return one day's trips by OD pair and hour, with station weights and Poisson noise."""
    rng = np.random.default_rng(1)
    weights = pd.Series(rng.uniform(0.5, 2, len(stations)), stations)
    index = pd.MultiIndex.from_product([stations, stations, HOURLY_PROFILE], names=TRIP_KEYS)
    rows = index.to_frame(index=False).query("origin != destination").reset_index(drop=True)
    mean = rows["origin"].map(weights) * rows["destination"].map(weights)
    mean *= rows["hour"].map(HOURLY_PROFILE)
    return rows.assign(passengers=np.random.default_rng(seed).poisson(size * mean))


def select_outbound(rows):
    """Return the trips in the line's direction, with Ceviz as the interchange."""
    indices = {name: n for n, name in enumerate(LINE)} | dict.fromkeys(EXTERNAL_STATIONS, 2)
    return rows[rows["origin"].map(indices) < rows["destination"].map(indices)]


def count_outbound(rows):
    return select_outbound(rows)["passengers"].sum()


def tabulate_counts(rows):
    boardings, alightings = (
        rows.groupby([end, "hour"])["passengers"].sum() for end in TRIP_KEYS[:2]
    )
    counts = pd.DataFrame({"boardings": boardings, "alightings": alightings}).fillna(0).astype(int)
    return counts.rename_axis(["station", "hour"]).reset_index()


def concat_dates(*days, first="2027-01-04"):
    dates = pd.bdate_range(first, periods=len(days)).strftime("%Y-%m-%d")
    return pd.concat([day.assign(date=date) for day, date in zip(days, dates, strict=True)])


def pivot_matrix(rows):
    matrix = rows.pivot_table("passengers", "origin", "destination", "sum", fill_value=0)
    return matrix.loc[LINE, LINE]


def serialize_matrices(sheets):
    buffer = io.BytesIO()
    with pd.ExcelWriter(buffer, engine="openpyxl") as workbook:
        for name, sheet in sheets.items():
            sheet.rename_axis(index=None, columns=None).to_excel(workbook, sheet_name=name)
    return buffer.getvalue()


def serialize_sheets(**sheets):
    workbook, buffer = openpyxl.Workbook(), io.BytesIO()
    for title, rows in sheets.items():
        sheet = workbook.create_sheet(title)
        for row in rows:
            sheet.append(row)
    workbook.save(buffer)
    return buffer.getvalue()


def sum_by_interval(scenario):
    rows = scenario.demand.to_frame()
    return rows.groupby(["start", "end"])["passengers"].sum().round(6).to_dict()


def format_matrix(corner, count):
    return f"{corner},A,B,C\nA,0,{count},{count}\nB,5,0,\nC,5,-,0\n"
