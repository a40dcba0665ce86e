"""Small simulated scenarios, and the enumeration of their integer variables."""

from contextlib import suppress
from itertools import combinations, product

import pandas as pd

from railtt import InfeasibleError, Line, Model, Scenario, Service, SigmoidDemand
from railtt.demand.sigmoid import TERM_COLUMNS
from railtt.solve.warm_start import solve_with_warm_start

PAPER_MODEL = Model(objective="paper", service_rules=False)


def create_paper_case(scenario, wagon_total, train_count):
    return scenario.with_service(trains=train_count, capacity=40 * wagon_total / train_count)


def get_paper_model(scenario):
    return PAPER_MODEL.replace(boarding_rate_per_min=scenario.model.boarding_rate_per_min)


def create_demand(rows, stations):
    frame = pd.DataFrame(rows, columns=["origin", "destination", *TERM_COLUMNS])
    return SigmoidDemand(frame, stations, source="simulated")


def create_toy_scenario(peaks, **service_options):
    """Return 07:00 to 08:00 on a line whose stations are letters, two minutes apart.

    A peak is an OD pair such as ``"AC"``, its passengers, its slope, and its minutes after 07:00.
    """
    stations = tuple(sorted({letter for pair, *_ in peaks for letter in pair}))
    station_count = len(stations)
    line = Line(stations=stations, km=range(station_count), run_min=(1.5,) * (station_count - 1))
    rows = [(*pair, count, slope, 420 + minute) for pair, count, slope, minute in peaks]
    defaults = {"start_min": 420, "end_min": 480, "trains": 2, "capacity": 200}
    service = Service(**defaults | service_options)
    return Scenario(line=line, demand=create_demand(rows, stations), service=service)


def create_feeder_scenario(line, *, trains=10, lag_min=7.0):
    """Return two hours in which buses arrive at the first and the last but one station."""
    stations = line.stations
    rows = [(*pair, 20.0, 0.04, 480.0) for pair in combinations(stations, 2)]
    for bus_min in (440.0, 480.0, 520.0):
        rows.append((stations[0], stations[-1], 150.0, 1.0, bus_min))
        rows.append((stations[-2], stations[-1], 150.0, 1.0, bus_min + lag_min))
    service = Service(
        start_min=7 * 60,
        end_min=9 * 60,
        trains=trains,
        capacity=400,
        dwell_min=1,
        acceleration_min=0.4,
        braking_min=0.4,
        min_headway_min=3,
        max_headway_min=30,
    )
    return Scenario(line=line, demand=create_demand(rows, stations), service=service)


def create_tiny_cases():
    """Return one scenario and model for each kind of integer variable."""
    peaks = [("AC", 100.0, 0.3, 20.0), ("BC", 40.0, 0.2, 35.0)]
    bus_peaks = [("AD", 100.0, 0.8, 20.0), ("CD", 100.0, 0.8, 22.0), ("BD", 4.0, 0.1, 30.0)]
    return {
        "Launches": (
            create_toy_scenario(peaks, trains=3),
            Model(launch="free", train_cost_min=900),
        ),
        "Stops": (create_toy_scenario(bus_peaks, capacity=300, dwell_min=3), Model(stops="free")),
        "Wagons": (
            create_toy_scenario(peaks, trains=3, capacity=90),
            Model(wagons="free", wagon_places=30, wagon_budget=5),
        ),
    }


def enumerate_integer_values(scenario, model):
    """Yield the scenario and the continuous model for each value of the integer variables."""
    max_train_count, max_wagons = (
        scenario.service.trains,
        model.most_wagons(scenario.service.capacity),
    )
    inner_stops = product((0, 1), repeat=len(scenario.line.stations) - 2)
    patterns = [(1, *stops, 1) for stops in inner_stops]
    for train_count in range(1 if model.launch == "free" else max_train_count, max_train_count + 1):
        stop_choices, wagon_choices = [model.stops], [model.wagons]
        if model.stops == "free":
            stop_choices = product(patterns, repeat=train_count)
        if model.wagons == "free":
            wagon_choices = product(range(model.min_wagons, max_wagons + 1), repeat=train_count)
        for stops, wagons in product(stop_choices, wagon_choices):
            fixed_model = model.replace(launch="all", stops=stops, wagons=wagons)
            yield scenario.with_service(trains=train_count), fixed_model


def solve_by_enumeration(scenario, model):
    """Return the minimum objective over all values of the integer variables."""
    objectives_min = []
    for fixed_case in enumerate_integer_values(scenario, model):
        with suppress(InfeasibleError):
            objectives_min.append(solve_with_warm_start(*fixed_case).objective_min)
    return min(objectives_min)
