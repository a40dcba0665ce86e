"""The study chapter on users' scenarios, executed with papermill: ``make test-chapters``."""

import io
import os
import re
from base64 import b64decode

import pandas as pd
import papermill
import pytest
from bs4 import BeautifulSoup

import railtt
from railtt.book import sources

pytestmark = pytest.mark.skipif(
    not os.environ.get("RAILTT_CHAPTERS"), reason="RAILTT_CHAPTERS is not set"
)

STATIONS = ["<blink>A</blink>", r"$\B{$ & *co*", "東京"]
SCENARIO = """
name = "<blink>Line</blink>"
line.stations = "stations.csv"
[demand]
od = "od.csv"
{demand}
[service]
start = "06:00"
end = "08:00"
{service}
"""
TABLE_NAMES = {"notes", "comparison", "timetable", "trains", "capacity"}


@pytest.fixture
def run_study(tmp_path, monkeypatch):
    """A function that executes the study, and returns its text and its tables by name."""
    monkeypatch.delenv("MPLBACKEND", raising=False)
    stations = pd.DataFrame({"station": STATIONS, "km": [0, 3, 6], "run_min": [None, 4, 4]})
    stations.to_csv(tmp_path / "stations.csv", index=False)
    rows = [
        [date, STATIONS[origin], STATIONS[destination], start, end, factor * passengers]
        for date, factor in (("2027-01-04", 1), ("2027-01-05", 2))
        for origin, destination in ((0, 2), (1, 2), (2, 0))
        for start, end, passengers in (("06:00", "07:00", 240), ("07:00", "08:00", 60))
    ]
    columns = ["date", "origin", "destination", "start", "end", "passengers"]
    pd.DataFrame(rows, columns=columns).to_csv(tmp_path / "od.csv", index=False)

    def run(service, demand="date = 2027-01-04"):
        path = tmp_path / "scenario.toml"
        path.write_text(SCENARIO.format(demand=demand, service=service))
        notebook = papermill.execute_notebook(
            sources.get_source_directory() / "notebooks/study.ipynb",
            tmp_path / "out.ipynb",
            {"scenario": str(path)},
            cwd=tmp_path,
            progress_bar=False,
            request_save_on_cell_execute=False,
        )
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert [output.text for output in outputs if output.get("name") == "stderr"] == []
        markup = " ".join(output.get("text") or output.data["text/html"] for output in outputs)
        soup = BeautifulSoup(markup, "html.parser")
        assert not soup("blink")
        assert not re.search(r"\b(nan|inf|None\.)", soup.text)
        tables = {
            link["download"].removeprefix("study_").removesuffix(".csv"): pd.read_csv(
                io.BytesIO(b64decode(link["href"].partition(",")[2])), index_col=0
            )
            for link in soup("a", download=True)
        }
        return " ".join(soup.text.split()), tables

    return run


@pytest.mark.skipif(os.environ.get("RAILTT_CHAPTERS") != "all", reason="RAILTT_CHAPTERS is not all")
def test_bidirectional_study_with_days_bands_and_operator(run_study, tmp_path):
    line = railtt.Line(stations=STATIONS, km=(0, 3, 6), run_min=(4, 4))
    operator = railtt.Timetable.from_directions(
        *(
            railtt.Timetable.from_departures(
                line.replace(stations=stations), range(380, 481, 20), 0.5
            )
            for stations in (STATIONS, STATIONS[::-1])
        )
    )
    railtt.write_timetable(operator, tmp_path / "operator.csv")
    text, tables = run_study(
        "trains = 10\ncapacity = 200\nbands = 2\n"
        "[both_ways]\nturnaround = 5\n[both_ways.back]\ntrains = 8\ncapacity = 100\n"
        '[operator]\ntimetable = "operator.csv"',
        'date = "all"\ndays = "each"',
    )
    assert tables.keys() == TABLE_NAMES | {"fleet", "duties"}
    comparison = tables["comparison"]
    assert comparison["Trains"].tolist() == [18, 18, 18, 18, 12]
    assert len(tables["duties"]) == 18
    # Every frontier contains the scenario itself, whose directions differ
    cost_min, fleet = comparison.loc["Optimised", ["Cost (min)", "Units"]]
    for name, value in {"trains": 10, "capacity": 200, "fleet": fleet}.items():
        assert tables[name].at[value, "Optimised"] == pytest.approx(cost_min)
    assert "Costs are over all 2 days" in text
    assert "resources as well as timing" in text


def test_overloaded_study_with_one_feasible_train_count(run_study):
    text, tables = run_study(
        "trains = 6\ncapacity = 50\nmin_headway = 20\nmax_headway = 20\nfirst_train = '06:20'"
    )
    assert tables.keys() == TABLE_NAMES
    assert tables["trains"].index.tolist() == [6]
    assert "600 passengers, 200% of its total capacity" in text
    assert "No timing of these trains serves everybody" in text
    assert "None of the larger train counts tried is feasible" in text
    assert tables["comparison"]["Unserved"].min() >= 300
    unserved = tables["capacity"]["Optimised: unserved"]
    assert unserved.iloc[-1] == pytest.approx(0, abs=1e-6)


def test_study_with_mean_demand_and_free_consists(run_study):
    text, _ = run_study(
        'trains = 8\ncapacity = 160\n[model]\nwagons = "free"\nwagon_budget = 28', 'date = "mean"'
    )
    assert "The solver is design" in text
    assert "The baselines ignore the scenario's [model]" in text
    assert "for the mean of 2 days" in text
    assert "On the worst day, 2027-01-05" in text
