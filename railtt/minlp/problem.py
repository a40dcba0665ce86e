"""The sets and parameters of the paper's Table 1, derived from a scenario and a model."""

import math
from typing import Any

import numpy as np

from railtt.clock import Floats
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import InfeasibleError, InputError
from railtt.evaluation.constraints import validate_service_feasibility
from railtt.minlp.builder import compute_sigmoid
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.timetable import Timetable

MAX_BOARDING_VARIABLES = 20_000


def count_boarding_variables(scenario: Scenario) -> int:
    """Return the train count times the number of OD pairs with demand."""
    return scenario.service.trains * int((scenario.trips > 0).sum())


def compute_train_bound(scenario: Scenario, min_capacity: float, *, corrected: bool = True) -> int:
    """Equation 9: return the peak segment load divided by ``min_capacity``, as a train count."""
    trips = scenario.trips
    segments = range(len(trips) - 1)
    if corrected:
        return math.ceil(max(trips[: i + 1, i + 1 :].sum() for i in segments) / min_capacity)
    # As printed, the sum omits the passengers who board at i. The rounding is unspecified.
    return math.floor(max(trips[:i, i + 1 :].sum() for i in segments) / min_capacity)


class Problem:
    """A scenario with sigmoid demand and a model, validated against each other.

    Attributes
    ----------
    trains, stations, pairs
        The index sets of k, i and (i, j). ``pairs`` holds only OD pairs with demand.
    train_counts
        The feasible numbers of launched trains; one element unless ``launch`` is free.
    terms, initial_arrivals
        By pair, each sigmoid's (K, slope, midpoint), and their sum at ``start_min``.
    min_gap_min
        The minimum time between the departures of two all-stop trains.
    """

    def __init__(self, scenario: Scenario, model: Model) -> None:
        assert isinstance(scenario.demand, SigmoidDemand)
        self.demand, self.model = scenario.demand, model
        if model.bound_trains:
            min_capacity = scenario.service.capacity
            if model.wagons is not None:
                min_capacity = model.min_wagons * model.wagon_places
            train_count = compute_train_bound(scenario, min_capacity, corrected=model.is_corrected)
            if train_count < 1:
                raise InfeasibleError("bound_trains: equation 9 as printed gives 0 trains")
            scenario = scenario.with_service(trains=train_count)
        self.scenario, self.trips = scenario, scenario.trips
        self.service = service = scenario.service
        self.trains = range(service.trains)
        self.stations = range(len(scenario.line.stations))
        self.pairs = [(i, j) for i in self.stations for j in self.stations if self.trips[i, j] > 0]
        self.terms = {pair: self.demand.terms(*pair).tolist() for pair in self.pairs}
        self.initial_arrivals = {
            pair: sum(K * compute_sigmoid(slope * (service.start_min - x)) for K, slope, x in terms)
            for pair, terms in self.terms.items()
        }
        # Typical magnitudes, for scaling
        self.time_scale = service.span_min / service.trains
        self.passenger_scale = scenario.passengers / service.trains

        self.max_dwell_min = service.dwell_min
        if model.max_dwell_min is not None:
            self.max_dwell_min = model.max_dwell_min
        self.safety_min = max(service.min_headway_min - service.dwell_min, 0)
        if model.safety_min is not None:
            self.safety_min = model.safety_min
        self.min_gap_min = self.safety_min + service.dwell_min
        if model.service_rules:
            self.min_gap_min = max(self.min_gap_min, service.min_headway_min)
        self.max_wagons = model.most_wagons(service.capacity)
        self._validate_options()
        self.train_counts = self._list_feasible_train_counts()

    @property
    def max_capacity(self) -> float:
        wagons = self.model.wagons
        if wagons is None:
            return self.service.capacity
        return self.model.wagon_places * (self.max_wagons if wagons == "free" else max(wagons))

    @property
    def service_overrides(self) -> dict[str, Any]:
        """The changes to ``service`` that express the model's constraints on all-stop trains."""
        overrides: dict[str, Any] = {"min_headway_min": max(self.min_gap_min, 1e-9)}
        if not self.model.service_rules:
            overrides |= dict.fromkeys(("max_headway_min", "fleet", "first_train_min"))
        return overrides

    def create_timetable(self, departures_min: Floats) -> Timetable:
        """Return the all-stop timetable with these departures from the first station."""
        return Timetable.from_departures(self.scenario.line, departures_min, self.service.dwell_min)

    def _validate_options(self) -> None:
        model, train_count, station_count = self.model, len(self.trains), len(self.stations)
        if isinstance(model.wagons, tuple) and len(model.wagons) != train_count:
            raise InputError(f"wagons must list {train_count} trains; got {len(model.wagons)}")
        if isinstance(model.stops, tuple):
            if (row_lengths := [len(row) for row in model.stops]) != [station_count] * train_count:
                raise InputError(
                    f"stops must have {train_count} rows of {station_count} stations; "
                    f"got rows of lengths {row_lengths}"
                )
            if not np.array(model.stops)[:, [0, -1]].all():
                raise InfeasibleError("stops must be 1 at the first and the last station; got 0")
        if self.max_dwell_min < self.service.dwell_min:
            raise InfeasibleError(
                f"max_dwell_min must be at least the scenario's dwell "
                f"({self.service.dwell_min:g}); got {self.max_dwell_min:g}"
            )

    def _list_feasible_train_counts(self) -> list[int]:
        """Return the feasible train counts. If there are none, raise the maximum count's error."""
        max_train_count = len(self.trains)
        feasible_counts = []
        for train_count in (
            range(1, max_train_count + 1) if self.model.launch == "free" else [max_train_count]
        ):
            try:
                self._validate_train_count(train_count)
                feasible_counts.append(train_count)
            except InfeasibleError:
                if train_count == max_train_count and not feasible_counts:
                    raise
        return feasible_counts

    def _validate_train_count(self, train_count: int) -> None:
        model, service = self.model, self.service
        if model.wagons is None:
            min_wagons = train_count * service.capacity / model.wagon_places
        elif model.wagons == "free":
            min_wagons = train_count * model.min_wagons
        else:
            min_wagons = sum(model.wagons[:train_count])
        if model.wagon_budget is not None and min_wagons > model.wagon_budget:
            raise InfeasibleError(
                f"wagon_budget must be at least {min_wagons:g} for {train_count} trains; "
                f"got {model.wagon_budget}"
            )
        try:
            validate_service_feasibility(
                service.replace(trains=train_count, **self.service_overrides)
            )
        except InfeasibleError as error:
            if self.min_gap_min <= service.min_headway_min + 1e-9:
                raise
            raise InfeasibleError(f"with safety_min + dwell as min_headway, {error}") from None
