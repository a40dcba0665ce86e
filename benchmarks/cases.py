"""The lines that the benchmarks run on."""

from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd

from railtt import (
    BothWays,
    Line,
    Model,
    ObservedDemand,
    Scenario,
    Service,
    SigmoidDemand,
    load_scenario,
)
from railtt.io.public_data import DataFiles

PAPER_WAGON_TOTALS, PAPER_TRAIN_COUNTS = (250, 200, 150, 100, 50), (1, 5, 10, 25, 50)
LONG_SERVICE = Service(
    start_min="05:00", end_min="23:00", trains=160, capacity=700, max_headway_min=20
)


def create_paper_case(paper: Scenario, wagon_total: int, train_count: int) -> Scenario:
    return paper.with_service(trains=train_count, capacity=40 * wagon_total / train_count)


def get_paper_model(paper: Scenario) -> Model:
    return (paper.model or Model()).replace(objective="paper", service_rules=False)


def create_toy_scenario(peaks: list[tuple], trains: int, capacity: float) -> Scenario:
    """Return 07:00 to 08:00. A peak is (OD pair, passengers, slope, minutes after 07:00)."""
    stations = sorted({letter for pair, *_ in peaks for letter in pair})
    line = Line(stations=stations, km=range(len(stations)), run_min=[1.5] * (len(stations) - 1))
    rows = [(*pair, count, slope, 420 + minute) for pair, count, slope, minute in peaks]
    columns = ["origin", "destination", "passengers", "slope_per_min", "midpoint_min"]
    demand = SigmoidDemand(pd.DataFrame(rows, columns=columns), stations, source="simulated")
    service = Service(start_min=420, end_min=480, trains=trains, capacity=capacity)
    return Scenario(line=line, demand=demand, service=service)


def long_line(seed: int = 0) -> Scenario:
    """The Purple line if ``RAILTT_DATA`` has it, or else a simulated line of its size."""
    if DataFiles.from_environment().purple:
        return replace(load_scenario("purple"), service=LONG_SERVICE, name="Purple line")
    rng = np.random.default_rng(seed)
    names = tuple(f"S{n + 1}" for n in range(37))
    line = Line(stations=names, km=[1.2 * n for n in range(37)], run_min=[1.7] * 36)
    origin, destination = np.triu_indices(37, 1)
    size = rng.lognormal(0, 0.5, 37) * (1 + np.hanning(37))
    pull = size[origin] * size[destination] * np.exp((origin - destination) / 14)
    # Towards the centre in the morning, and away from it in the evening
    hours, inbound = np.arange(5, 23), 1 - (origin + destination)[:, None] / 72
    morning, evening = (np.exp(-(((hours - peak) / 1.8) ** 2)) for peak in (8.5, 17.5))
    expected = pull[:, None] * (0.2 + inbound * morning + (1 - inbound) * evening)
    rows = pd.DataFrame(
        {
            "origin": np.array(names)[origin].repeat(len(hours)),
            "destination": np.array(names)[destination].repeat(len(hours)),
            "start": np.tile(60.0 * hours, len(origin)),
            "end": np.tile(60.0 * hours + 60, len(origin)),
            "passengers": rng.poisson(175_000 * expected / expected.sum()).ravel(),
        }
    )
    demand = ObservedDemand(rows, names, source="simulated")
    return Scenario(name="Simulated line", line=line, demand=demand, service=LONG_SERVICE)


@cache
def both_ways() -> Scenario:
    """The long line in both directions, with five minutes to turn and trains that never fill."""
    if DataFiles.from_environment().purple:
        back = load_scenario("purple", overrides={"line": {"reverse": True}})
    else:
        other = long_line(seed=1)
        names = other.line.stations[::-1]
        mirror = dict(zip(other.line.stations, names, strict=True))
        rows = other.demand.to_frame().replace({"origin": mirror, "destination": mirror})
        demand = ObservedDemand(rows, names, source="simulated")
        back = replace(other, line=other.line.replace(stations=names), demand=demand)
    back = replace(back, service=LONG_SERVICE)
    scenario = replace(long_line(), back=back, both_ways=BothWays(turnaround_min=5))
    return scenario.with_service(capacity=100_000)


def spiky(scenario: Scenario) -> Scenario:
    """Redraw the demand minute by minute, in bursts at each station as from connecting buses."""
    rng, names = np.random.default_rng(0), np.array(scenario.line.stations)
    minutes = np.arange(scenario.service.start_min, scenario.service.end_min + 1)
    parts = []
    for origin, name in enumerate(names[:-1]):
        bursts = rng.gamma(0.3, 1 / 0.3, (len(minutes) - 1, 1))
        counts = rng.poisson(np.diff(scenario.arrived(origin, minutes), axis=0).clip(0) * bursts)
        when, where = np.nonzero(counts)
        pairs = pd.DataFrame({"origin": name, "destination": names[where], "start": minutes[when]})
        parts.append(pairs.assign(end=minutes[when] + 1, passengers=counts[when, where]))
    demand = ObservedDemand(pd.concat(parts), scenario.line.stations, source="simulated")
    return replace(scenario, demand=demand)


def split_rows(scenario: Scenario, pieces: int) -> Scenario:
    """Give the same demand in more and shorter rows."""
    rows = scenario.demand.to_frame()
    length = (rows["end"] - rows["start"]) / pieces
    parts = [
        rows.assign(
            start=rows["start"] + n * length,
            end=rows["start"] + (n + 1) * length,
            passengers=rows["passengers"] / pieces,
        )
        for n in range(pieces)
    ]
    demand = ObservedDemand(pd.concat(parts), scenario.line.stations, source=scenario.demand.source)
    return replace(scenario, demand=demand)
