"""Initial timetables for the local solvers, which converge to an optimum near their start."""

from collections.abc import Callable, Iterator
from itertools import chain, product

import numpy as np

from railtt.clock import Floats
from railtt.minlp.problem import Problem
from railtt.timetable import Timetable

_MAX_TRAIN_COUNT_SAMPLES = 12
_HEADWAY_CONCENTRATION = 2.0  # of the Dirichlet distribution of random headways

# The source's name, and departures from the first station
InitialDepartures = Iterator[tuple[str, Floats]]


def generate_initial_timetables(
    problem: Problem, search: Callable[[Floats], InitialDepartures] | None = None
) -> Iterator[tuple[str, Timetable]]:
    """Yield all-stop timetables with their source's name, for a sample of the train counts.

    For each count, the results of ``search(capacities)`` precede those with even headways.
    """
    indices = np.linspace(0, len(problem.train_counts) - 1, _MAX_TRAIN_COUNT_SAMPLES)
    for index in np.unique(indices.round().astype(int)):
        train_count = problem.train_counts[index]
        capacities = compute_initial_capacities(problem, train_count)
        even_departures = _generate_even_departures(problem, train_count)
        for source, departures_min in chain(search(capacities) if search else (), even_departures):
            yield source, problem.create_timetable(departures_min).replace(capacity=capacities)


def compute_initial_capacities(problem: Problem, train_count: int) -> Floats:
    """Return each train's capacity. Free wagons are distributed evenly."""
    model = problem.model
    if model.wagons is None:
        return np.full(train_count, problem.service.capacity)
    if model.wagons != "free":
        return model.wagon_places * np.array(model.wagons[:train_count])
    wagon_total = min(model.wagon_budget or np.inf, train_count * problem.max_wagons)
    wagons_per_train, remainder = divmod(wagon_total, train_count)
    return model.wagon_places * (wagons_per_train + (np.arange(train_count) < remainder))


def _generate_even_departures(problem: Problem, train_count: int) -> InitialDepartures:
    service, model = problem.service, problem.model
    if model.periodic and not model.service_rules:
        # The first and last departures are unconstrained, so try subintervals of the horizon
        for start_fraction, end_fraction in product((0, 0.1), (0.3, 0.5, 0.7, 0.9)):
            fractions = np.linspace(start_fraction, end_fraction, train_count + 1)[1:]
            yield "even", service.start_min + service.span_min * fractions
    if model.service_rules and service.first_train_min is not None:
        yield "even", np.linspace(service.first_train_min, service.end_min, train_count)
        return
    headway_min = max(service.span_min / train_count, problem.min_gap_min)
    fleet_size = service.fleet or train_count
    if model.service_rules and service.round_trip_min and fleet_size < train_count:
        headway_min = max(headway_min, service.round_trip_min / fleet_size)
    yield "even", service.end_min - headway_min * np.arange(train_count)[::-1]


def generate_perturbed_timetables(
    problem: Problem, timetable: Timetable, count: int, seed: int
) -> Iterator[tuple[str, Timetable]]:
    """Yield ``count`` all-stop timetables with random headways and the same last departure."""
    random_generator = np.random.default_rng(seed)
    start_min, last_min = problem.service.start_min, timetable.departure_min[-1, 0]
    for _ in range(count):
        shares = random_generator.dirichlet(np.full(len(timetable), _HEADWAY_CONCENTRATION))
        departures_min = start_min + (last_min - start_min) * shares.cumsum()
        perturbed_timetable = problem.create_timetable(departures_min)
        yield "random headways", perturbed_timetable.replace(capacity=timetable.capacity)
