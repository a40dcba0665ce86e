"""The result types of an evaluation, and their text and JSON formats."""

import textwrap
from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass, field, fields
from typing import Any

import numpy as np
import pandas as pd

from railtt.clock import Floats, format_clock
from railtt.evaluation.constraints import BrokenRule
from railtt.evaluation.regularity import Gap
from railtt.formatting import format_count

_LABEL_WIDTH = 13
_MAX_PRINTED_DAYS = 7
_MAX_PRINTED_VIOLATIONS = 10


@dataclass(frozen=True)
class Fullest:
    """The train and departure with the highest ratio of load to capacity."""

    train: str
    load: float
    capacity: float
    station: str
    time_min: float
    day: str | None = None

    def __str__(self) -> str:
        return (
            f"train {self.train}, load {self.load:,.0f} of {self.capacity:,.0f}, "
            f"from {self.station} at {format_clock(self.time_min)}"
        ) + (f" on {self.day}" if self.day else "")


@dataclass(frozen=True)
class DailyMetrics:
    """The metrics of one day, as in :class:`Evaluation`. Without demand, the cost is ``nan``."""

    day: str
    passengers: float
    cost_min: float
    left_behind: float
    unserved: float


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """The metrics of a timetable. Shares range from 0 to 1.

    Attributes
    ----------
    passengers, served, unserved
        Passengers who arrive within the planning horizon, those who board, and the remainder.
    left_behind
        Passengers who cannot board the first train that serves their destination.
    mean_wait_min
        Mean wait of the served passengers; ``nan`` if there are none.
    mean_in_vehicle_min
        Mean time from the train's departure at the origin to its arrival at the destination, over
        the served passengers; ``nan`` if there are none.
    cost_min
        Mean over all passengers, including the wait and the penalty of unserved passengers.
    paper_objective_min
        The average waiting time of equation 31: half a headway per new arrival, a full headway per
        passenger left behind, and nothing after the last train.
    alf, avlf, ahlf, asd
        Means of ``lf``, ``vlf``, ``hlf`` and ``sd`` over the trains for which they are defined.
        The ASD of the paper's Table 2 is not ``asd`` but :attr:`served_share`.
    fleet_needed
        Units required without empty runs, given a round-trip time or both directions.
    directions, units_at_start
        If bidirectional: the evaluation of each direction, and the initial number of units at each
        station. All other metrics then cover the passengers and trains of both directions.
    units_at_once, units_standing
        If bidirectional: the peak number of units running or reversing, and the peak number of
        stationary units at each station where trains start or end, including overnight.
        ``units_at_once`` is a lower bound on the fleet even with empty runs.
    longest_gap
        The longest interval without a departure at any station: its ``length_min``, ``station``,
        ``start_min``, and the terminal ``towards`` which no train leaves.
    days, each_day
        If the demand is the mean of several days, the ``day``, ``passengers``, ``cost_min``,
        ``left_behind`` and ``unserved`` of each. If ``each_day`` is false, the other metrics are
        for the mean demand. If true, waits and costs are means over the passengers of all days,
        counts and tables are means over the days, and ``fullest.day`` is set.
    trains, train_km
        The number of trains, and their total distance from first stop to last stop.
    day_start_min, day_end_min
        The planning horizon.
    fullest
        The ``train`` with the highest ratio of ``load`` to ``capacity``, with the ``station`` and
        ``time_min`` of that departure.
    broken_rules
        The constraint violations.
    by_train
        ``capacity``, ``boarded``, ``peak_load``, and equations 32-36: ``lf``, ``vlf``, ``hlf``
        and ``sd``. ``hlf`` is ``nan`` for an empty train, and ``sd`` without new arrivals.
    loads
        Passengers on board, by train and by the first station of the segment.
    boardings
        Passengers who board, of shape (trains, origins, destinations).
    """

    passengers: float
    served: float
    unserved: float
    left_behind: float
    mean_wait_min: float
    cost_min: float
    paper_objective_min: float
    alf: float
    avlf: float
    ahlf: float
    asd: float
    fleet_needed: int | None
    broken_rules: tuple[BrokenRule, ...]
    by_train: pd.DataFrame = field(repr=False)
    loads: pd.DataFrame = field(repr=False)
    boardings: Floats = field(repr=False)
    trains: int = 0
    train_km: float = np.nan
    day_start_min: float = np.nan
    day_end_min: float = np.nan
    fullest: Fullest | None = None
    directions: tuple[Evaluation, ...] = field(default=(), repr=False)
    units_at_start: dict[str, int] | None = None
    units_at_once: int | None = None
    units_standing: dict[str, int] | None = None
    longest_gap: Gap | None = None
    days: tuple[DailyMetrics, ...] = field(default=(), repr=False)
    each_day: bool = False
    mean_in_vehicle_min: float = np.nan

    @property
    def served_share(self) -> float:
        """The ratio of ``served`` to ``passengers``."""
        return self.served / self.passengers if self.passengers else np.nan

    @property
    def days_cost_min(self) -> float | None:
        """The mean cost over the passengers of all :attr:`days`; ``None`` for a single day."""
        return average_metric(self.days, "cost_min") if self.days else None

    @property
    def mean_flatters(self) -> bool:
        """Whether the mean demand underestimates the cost by over 1%, or omits unserved demand."""
        if not self.days or self.each_day:
            return False
        omits_unserved = self.unserved < 0.5 <= max(day.unserved for day in self.days)
        return omits_unserved or average_metric(self.days, "cost_min") > 1.01 * self.cost_min

    def to_dict(self) -> dict[str, Any]:
        """Return the scalar metrics and the violations as a JSON-serializable dictionary."""
        scalars = {name: value for name, value in vars(self).items() if isinstance(value, float)}
        summary = _replace_nan(scalars) | {
            "trains": self.trains,
            **{
                f"fullest_{attribute.name}": getattr(self.fullest, attribute.name, None)
                for attribute in fields(Fullest)
            },
            "longest_gap": self.longest_gap and asdict(self.longest_gap),
            "fleet_needed": self.fleet_needed,
            "broken_rules": [asdict(violation) for violation in self.broken_rules],
        }
        if self.days:
            summary["each_day"] = self.each_day
            summary["days_cost_min"] = self.days_cost_min
            summary["mean_flatters"] = self.mean_flatters
            summary["days"] = [_replace_nan(asdict(day)) for day in self.days]
        if self.directions:
            summary["units_at_start"] = self.units_at_start
            summary["units_at_once"] = self.units_at_once
            summary["units_standing"] = self.units_standing
            summary["directions"] = [direction.to_dict() for direction in self.directions]
        return summary

    def __str__(self) -> str:
        rows = [*self._format_passenger_rows(), *self._format_fleet_rows()]
        rows += [
            ("" if index else "Days", text) for index, text in enumerate(self._format_day_table())
        ]
        violation_count = len(self.broken_rules)
        rows.append(
            ("Constraints", f"{violation_count} violated" if violation_count else "all satisfied")
        )
        lines = [f"{label:{_LABEL_WIDTH}}{text}" for label, text in rows]
        for violation in self.broken_rules[:_MAX_PRINTED_VIOLATIONS]:
            lines.append(f"  {violation.rule}: {violation.message}")
        if violation_count > _MAX_PRINTED_VIOLATIONS:
            lines.append(f"  and {violation_count - _MAX_PRINTED_VIOLATIONS} more")
        return "\n".join(lines)

    def _format_passenger_rows(self) -> Iterator[tuple[str, str]]:
        passengers_text = f"{self.passengers:,.0f} ({self.left_behind:,.0f} left behind)"
        wait_text = f"{self.mean_wait_min:.3f} min" if self.served else "none"
        cost_text = f"{self.cost_min:.3f} min a passenger" if self.passengers else "none"
        if self.days:
            passengers_text += " on the mean day"
            cost_text += (
                f", {'over all' if self.each_day else 'on the mean of'} {len(self.days)} days"
            )
        if self.trains:
            yield "Day", f"{format_clock(self.day_start_min)} to {format_clock(self.day_end_min)}"
            yield "Trains", f"{self.trains:,} ({self.train_km:,.0f} train-km)"
        yield "Passengers", passengers_text
        yield "Mean wait", f"{wait_text}, with {self.unserved:,.1f} unserved"
        if not np.isnan(self.mean_in_vehicle_min):
            yield "In-vehicle", f"{self.mean_in_vehicle_min:.3f} min"
        yield "Cost", cost_text
        yield "Load factor", f"{self.alf:.1%} ({self.avlf:.1%} on each train's peak segment)"
        if self.fullest:
            yield "Fullest", str(self.fullest)
        if self.longest_gap:
            yield "Headways", f"up to {self.longest_gap}"
        for label, direction in zip(("Outbound", "Return"), self.directions, strict=False):
            cost_text = f"{direction.cost_min:.3f} min for {direction.passengers:,.0f} passengers"
            yield (
                label,
                f"{direction.trains:,} trains, {cost_text}, {direction.unserved:,.1f} unserved",
            )

    def _format_fleet_rows(self) -> Iterator[tuple[str, str]]:
        if self.fleet_needed is None:
            return
        fleet_text = format_count(self.fleet_needed, "unit")
        if not self.units_at_start or not self.units_standing:
            yield "Fleet", fleet_text
            return
        yield "Fleet", f"{fleet_text}, starting {_format_station_counts(self.units_at_start)}"
        exceeds_peak = self.fleet_needed != self.units_at_once
        note = "; the fleet is larger because no unit runs empty" if exceeds_peak else ""
        yield "Peak in use", f"{self.units_at_once}{note}"
        yield "Standing", f"at most {_format_station_counts(self.units_standing)}"

    def _format_day_table(self) -> Iterator[str]:
        """Yield the lines of a table of the days with the highest cost, in their original order."""
        if not self.days:
            return
        printed_days = sorted(self.days, key=lambda day: -np.nan_to_num(day.cost_min))[
            :_MAX_PRINTED_DAYS
        ]
        name_width = max(12, *(len(day.day) for day in printed_days))
        yield f"{'':{name_width}} Passengers  Cost, min  Left behind   Unserved"
        for day in self.days:
            if day in printed_days:
                cost_text = f"{day.cost_min:.3f}" if day.passengers else "none"
                counts_text = f"{day.left_behind:13,.0f}{day.unserved:11,.1f}"
                yield f"{day.day:{name_width}}{day.passengers:11,.0f}{cost_text:>11}{counts_text}"
        if omitted_count := len(self.days) - len(printed_days):
            yield f"and {omitted_count} more, with equal or lower cost"
        if self.mean_flatters:
            mean_unserved = np.mean([day.unserved for day in self.days])
            yield from textwrap.wrap(
                "The mean demand underestimates the cost: on the individual days it is "
                f"{self.days_cost_min:.3f} min, with {mean_unserved:,.1f} unserved a day. "
                'To plan and evaluate for every day, set days = "each" in [demand].',
                80 - _LABEL_WIDTH,
            )


def average_metric(
    parts: Sequence[Evaluation | DailyMetrics], metric: str, weight: str = "passengers"
) -> float:
    """Return the mean of the attribute ``metric`` of ``parts``, weighted by ``weight``."""
    weights = [getattr(part, weight) for part in parts]
    values = [getattr(part, metric) for part in parts]  # nan where the weight is zero
    return float(np.nansum(np.multiply(values, weights)) / sum(weights)) if any(weights) else np.nan


def average_train_factors(by_train: pd.DataFrame) -> dict[str, Any]:
    """Return ``alf``, ``avlf``, ``ahlf`` and ``asd``: the means of columns of ``by_train``."""
    return {f"a{column}": float(by_train[column].mean()) for column in ("lf", "vlf", "hlf", "sd")}


def _format_station_counts(unit_counts: dict[str, int]) -> str:
    return ", ".join(f"{count} at {station}" for station, count in unit_counts.items())


def _replace_nan(values: dict[str, Any]) -> dict[str, Any]:
    return {name: None if pd.isna(value) else value for name, value in values.items()}
