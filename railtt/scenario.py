"""The input of every solver: a line, its demand and its service constraints."""

import json
import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from railtt.clock import Floats, format_clock
from railtt.demand.account import AccountEntry
from railtt.demand.base import Demand
from railtt.demand.days import compute_mean_demand, scale_demand
from railtt.errors import InputError, require_type
from railtt.line import Line
from railtt.model import Model
from railtt.service import BothWays, Service
from railtt.timetable import Timetable

Days = Mapping[str, "Demand | Scenario"] | Iterable["Demand | Scenario"]


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A timetabling problem for one line, in one direction or in both with a shared fleet.

    Attributes
    ----------
    line, demand, service
        The stations, passenger demand and service constraints of the outbound direction.
    name
        A title for summaries and figures.
    operator
        The operator's current timetable, if known.
    timezone
        An IANA name such as ``"Europe/Madrid"``. Required only to write a GTFS feed.
    model
        The default model options for :func:`plan`.
    notes
        Exclusions and assumptions made while reading the input files.
    stop_ids
        Each station's ``stop_id`` in the operator's feed. Used only to write a GTFS feed.
    back, both_ways
        The return direction, as a one-way scenario on the same stations reversed, and the fleet
        constraints that couple the directions. Pass both or neither.
    each_day
        Whether one timetable is optimised over the individual :attr:`days` instead of their
        mean. Always false if there are no days.
    day
        The day's name, in a scenario from :attr:`by_day`. Zero demand requires it to be set.
    loop
        Whether units continue around a loop to the first station, so that the round trip
        may be shorter than an outbound and a return trip.
    """

    line: Line
    demand: Demand
    service: Service
    name: str = "Scenario"
    operator: Timetable | None = None
    timezone: str | None = None
    model: Model | None = None
    notes: tuple[str, ...] = ()
    stop_ids: Mapping[str, str] | None = field(default=None, compare=False)
    back: Scenario | None = None
    both_ways: BothWays | None = None
    each_day: bool = False
    day: str | None = None
    loop: bool = False

    def __post_init__(self) -> None:
        require_type("line", self.line, Line)
        require_type("demand", self.demand, Demand)
        require_type("service", self.service, Service)
        for name, value in (("demand", self.demand), ("operator", self.operator)):
            if value is not None and value.stations != self.line.stations:
                raise InputError(
                    f"{name} and line have different stations: "
                    f"{value.stations} and {self.line.stations}"
                )
        if self.service.stop_loss_min >= min(self.line.run_min):
            raise InputError(
                f"acceleration plus braking ({self.service.stop_loss_min:g} min) must be less "
                f"than every running time; the shortest is {min(self.line.run_min):g} min"
            )
        self._validate_directions()
        self._validate_round_trip()
        if self.each_day and not self.days:
            self._reject_mismatched_days()
            object.__setattr__(self, "each_day", False)
        if self.day is None and self._outbound_trips.sum() <= 0:
            raise InputError(
                f"demand has no passengers from {self.line.stations[0]!r} towards "
                f"{self.line.stations[-1]!r} between {format_clock(self.service.start_min)} "
                f"and {format_clock(self.service.end_min)}"
            )

    def with_service(self, **changes: Any) -> Self:
        """Return a copy with fields of :class:`Service` replaced, such as ``trains=40``.

        In a bidirectional scenario, ``changes`` apply to both directions and may include fields
        of :class:`BothWays`.
        """
        if self.back is None or self.both_ways is None:
            return replace(self, service=self.service.replace(**changes))
        both_ways_changes = {
            name: changes.pop(name) for name in BothWays.model_fields if name in changes
        }
        return replace(
            self,
            service=self.service.replace(**changes),
            back=self.back.with_service(**changes),
            both_ways=self.both_ways.replace(**both_ways_changes),
        )

    def with_passengers(self, total: float) -> Self:
        """Return a copy whose demand is scaled so that :attr:`passengers` equals ``total``.

        One factor applies to every OD pair, direction and day.

        Examples
        --------
        >>> import railtt
        >>> round(railtt.load_scenario("c5").with_passengers(11_581).passengers)
        11581
        """
        if isinstance(total, bool) or not isinstance(total, Real) or not 0 < total < math.inf:
            raise InputError(f"total must be a positive, finite number; got {total!r}")
        if not self.passengers:
            raise InputError(f"{self.day!r} has no passengers to scale to total={total!r}")
        factor = total / self.passengers
        back = self.back and replace(self.back, demand=scale_demand(self.back.demand, factor))
        return replace(self, demand=scale_demand(self.demand, factor), back=back)

    def with_days(self, demands: Days, each: bool = True, *, back: Days | None = None) -> Self:
        """Return a copy whose demand is the mean of several days.

        Parameters
        ----------
        demands
            The daily demands, as a list or a mapping by name. A scenario may be passed instead
            of a demand, and supplies the demand of both its directions.
        each
            Whether to optimise over the individual days instead of their mean.
        back
            The return direction's demands for the same days, in a bidirectional scenario.
        """
        days = _label_days(demands)
        return_scenario = None
        if self.back is not None:
            if back is None:
                back = {
                    name: day.back
                    for name, day in days.items()
                    if isinstance(day, Scenario) and day.back
                }
            return_days = _label_days(back)
            if return_days.keys() != days.keys():
                raise InputError(
                    f"back must have the same days as demands, {list(days)}; "
                    f"got {list(return_days)}"
                )
            return_scenario = self.back.with_days(return_days, each)
        elif back is not None:
            raise InputError("back must be None for a one-way scenario")
        mean_demand = compute_mean_demand(
            {name: day.demand if isinstance(day, Scenario) else day for name, day in days.items()}
        )
        return replace(self, demand=mean_demand, back=return_scenario, each_day=each, day=None)

    @property
    def directions(self) -> tuple[Scenario, ...]:
        """Each direction as a one-way scenario, without the shared fleet constraints."""
        if self.back is None:
            return (self,)
        outbound_operator, return_operator = (
            self.operator.directions if self.operator else (None, None)
        )
        return (
            replace(self, operator=outbound_operator, back=None, both_ways=None),
            replace(self.back, operator=return_operator, each_day=self.each_day),
        )

    @property
    def days(self) -> Mapping[str, Demand]:
        """The daily demands, if :attr:`demand` is the mean of several; otherwise empty.

        They are stored on the demand, so replacing it discards them. A bidirectional scenario
        has days only if both directions have the same day names.
        """
        if self.back is not None and set(self.back.demand.days) != set(self.demand.days):
            return {}
        return self.demand.days

    @property
    def by_day(self) -> dict[str, Scenario]:
        """A single-day scenario, including any return direction, for each of :attr:`days`."""
        return_days = self.back.by_day if self.back and self.days else {}
        return {
            day: replace(self, demand=demand, back=return_days.get(day), each_day=False, day=day)
            for day, demand in self.days.items()
        }

    @property
    def offsets_min(self) -> Floats:
        """An all-stop train's departure time at each station, relative to the first station."""
        return self.line.offsets_min(self.service.dwell_min)

    @property
    def trips(self) -> Floats:
        """The OD matrix of the planning horizon, including any return direction."""
        return self._outbound_trips + (0 if self.back is None else self.back.trips[::-1, ::-1])

    @property
    def _outbound_trips(self) -> Floats:
        origins = range(len(self.line.stations))
        return np.array([self.arrived(origin, self.service.end_min) for origin in origins])

    @property
    def passengers(self) -> float:
        """The number of passengers in the planning horizon, including any return direction."""
        return float(self.trips.sum())

    @property
    def account(self) -> tuple[AccountEntry, ...]:
        """The reconciliation of the demand file's total with :attr:`passengers`, by direction.

        Empty if the demand was not read from a file.
        """
        entries = list(self.demand.account)
        if entries:
            included_passengers = float(self._outbound_trips.sum())
            excluded_passengers = self.demand.total - included_passengers
            if excluded_passengers > 1e-9 * included_passengers:
                start_text, end_text = map(
                    format_clock, (self.service.start_min, self.service.end_min)
                )
                description = f"outside the planning horizon ({start_text} to {end_text})"
                entries.append(AccountEntry("set aside", description, -excluded_passengers))
            entries.append(AccountEntry("rides", "in the scenario", included_passengers))
        if self.back:
            entries += [entry._replace(direction=1) for entry in self.back.account]
        return tuple(entries)

    def arrived(self, origin: int, times_min: ArrayLike) -> Floats:
        """Return cumulative arrivals within the planning horizon; the last axis is destination."""
        start_min, end_min = self.service.start_min, self.service.end_min
        cumulative_at_start = self.demand.cumulative(origin, start_min)
        return (
            self.demand.cumulative(origin, np.clip(times_min, start_min, end_min))
            - cumulative_at_start
        )

    def arrived_integral(self, origin: int, times_min: ArrayLike) -> Floats:
        """Return the integral of :meth:`arrived`: passenger-minutes waited if no train departs."""
        start_min, end_min = self.service.start_min, self.service.end_min
        times_min = np.asarray(times_min, dtype=float)
        clipped_times_min = np.clip(times_min, start_min, end_min)
        cumulative_at_start, cumulative_at_end = self.demand.cumulative(
            origin, [start_min, end_min]
        )
        integral = self.demand.integral(origin, clipped_times_min) - self.demand.integral(
            origin, start_min
        )
        integral -= cumulative_at_start * (clipped_times_min - start_min)[..., None]
        return (
            integral
            + (cumulative_at_end - cumulative_at_start)
            * np.maximum(times_min - end_min, 0)[..., None]
        )

    def _validate_directions(self) -> None:
        if self.back is None and self.both_ways is None:
            if self.operator is not None and self.operator.runs_back.any():
                raise InputError("operator has trains in both directions; the scenario is one-way")
            return
        if self.operator is not None and not self.operator.runs_back.any():
            raise InputError("operator has no train in the return direction")
        require_type("back", self.back, Scenario)
        require_type("both_ways", self.both_ways, BothWays)
        assert self.back and self.both_ways
        stations, depot = self.line.stations, self.both_ways.depot
        if self.back.back is not None or self.back.line.stations != stations[::-1]:
            raise InputError("back must be a one-way scenario on the same stations reversed")
        if depot not in (None, stations[0], stations[-1]):
            raise InputError(f"depot must be {stations[0]!r} or {stations[-1]!r}; got {depot!r}")
        if self.service.round_trip_min or self.back.service.round_trip_min:
            raise InputError(
                "round_trip_min does not apply to a bidirectional scenario; "
                "set turnaround_min and fleet in both_ways"
            )

    def _validate_round_trip(self) -> None:
        """Reject a ``round_trip_min`` below the outbound plus the non-stop return trip time."""
        service, run_min = self.service, self.line.run_min
        round_trip_min, stop_count = service.round_trip_min, len(run_min) - 1
        non_stop_min = sum(run_min) - stop_count * service.stop_loss_min
        if self.model and self.model.stops != "all":
            stop_patterns = () if self.model.stops == "free" else self.model.stops
            stop_count = max((sum(pattern[1:-1]) for pattern in stop_patterns), default=0)
        one_way_min = non_stop_min + stop_count * (service.dwell_min + service.stop_loss_min)
        min_round_trip_min = one_way_min if self.loop else one_way_min + non_stop_min
        if round_trip_min is None or round_trip_min >= min_round_trip_min - 1e-6:
            return
        route_description = "along the line" if self.loop else "out, and back non-stop,"
        message = (
            f"round_trip is {round_trip_min:g} minutes, but running {route_description} "
            f"takes at least {min_round_trip_min:g} with dwell times. Set round_trip = "
            f"{math.ceil(min_round_trip_min - 1e-6)} or more in [service], "
            "adding the turnaround times"
        )
        if round_trip_min >= one_way_min:
            message += "; or if units return around a loop, set loop = true in [line]"
        raise InputError(message)

    def _reject_mismatched_days(self) -> None:
        """Raise if :attr:`days` is empty only because the directions have different days."""
        if self.back is None or not (self.demand.days or self.back.demand.days):
            return
        outbound_days, return_days = self.demand.days, self.back.demand.days
        common_days = [day for day in outbound_days if day in return_days]
        date_advice = f"Set date = {json.dumps(common_days, ensure_ascii=False)} in [demand]"
        raise InputError(
            "to plan for each day, both directions must have the same days; "
            f"got {', '.join(outbound_days) or 'one day'} in the outbound direction and "
            f"{', '.join(return_days) or 'one day'} in the return direction. "
            + (date_advice if common_days else "Choose one date for each direction")
        )


def _label_days(days: Days) -> dict[str, Demand | Scenario]:
    if isinstance(days, Mapping):
        return {str(name): day for name, day in days.items()}
    if not isinstance(days, Iterable):
        raise InputError(f"daily demands must be a list or a dict; got {type(days).__name__}")
    return {f"day {day_number}": day for day_number, day in enumerate(days, start=1)}
