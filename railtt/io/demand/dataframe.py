"""Create a scenario from a DataFrame of trips or station counts."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from railtt import frames
from railtt.demand.days import compute_mean_demand
from railtt.demand.estimation import estimate_demand, is_bidirectional
from railtt.demand.observed import ObservedDemand
from railtt.errors import InputError, require_type
from railtt.io.line_file import reverse_stations
from railtt.line import Line
from railtt.scenario import Scenario
from railtt.service import BothWays, Service


def create_scenario(
    demand: pd.DataFrame,
    line: Line,
    service: Service,
    *,
    both_ways: BothWays | None = None,
    timed_at: Literal["entry", "exit"] = "entry",
    **estimate_options: Any,
) -> Scenario:
    """Create a scenario from a DataFrame of trips or station counts.

    Parameters
    ----------
    demand
        Columns ``start`` and ``end``, as clock times or minutes after midnight. Trips also have
        ``origin``, ``destination`` and ``passengers``. Counts have ``station``, ``boardings``
        and optionally ``alightings``. Each value of an optional column ``date`` is a separate
        day. Other columns are ignored, and repeated rows add up.
    line, service
        The stations in running order, and the service constraints.
    both_ways
        If given, the return direction is included, with the running times reversed.
    timed_at
        ``"exit"`` if the trips are timed at their destination.
    **estimate_options
        For counts, the keyword arguments of :func:`estimate_demand`.

    Examples
    --------
    >>> import pandas as pd
    >>> import railtt
    >>> line = railtt.Line(stations=["A", "B"], km=[0, 2], run_min=[3])
    >>> service = railtt.Service(start_min="07:00", end_min="08:00", trains=4, capacity=100)
    >>> trip = {"origin": "A", "destination": "B", "start": "07:00", "end": "08:00"}
    >>> demand = pd.DataFrame({**trip, "date": ["Monday", "Tuesday"], "passengers": [120, 60]})
    >>> scenario = railtt.create_scenario(demand, line, service)
    >>> {date: day.passengers for date, day in scenario.by_day.items()}
    {'Monday': 120.0, 'Tuesday': 60.0}
    """
    require_type("demand", demand, pd.DataFrame)
    require_type("line", line, Line)
    require_type("service", service, Service)
    is_counts = "station" in demand and "origin" not in demand
    if timed_at not in (("entry",) if is_counts else ("entry", "exit")):
        raise InputError(f"timed_at must be 'entry', or 'exit' for trips; got {timed_at!r}")
    if estimate_options and not is_counts:
        raise InputError(f"{', '.join(estimate_options)} can be given only with counts")
    if is_counts:
        frames.require_columns(demand, "boardings")
        estimate_options.setdefault("dwell_min", service.dwell_min)
        if estimate_options.get("both_directions") is None:  # the same for every day
            estimate_options["both_directions"] = is_bidirectional(demand, line)
        if both_ways and not estimate_options["both_directions"]:
            raise InputError("both_ways requires counts of both directions; got one direction")
    demand = demand.assign(date=demand.get("date", "all"))
    frames.reject_rows(demand, demand["date"].isna().to_numpy(), "date", "is empty")
    if demand["date"].dtype.kind == "M":
        demand["date"] = demand["date"].dt.date

    def create_demand(rows: pd.DataFrame, line: Line) -> ObservedDemand:
        if is_counts:
            return estimate_demand(rows, line, **estimate_options)
        if timed_at == "exit":
            rows = _shift_times_to_entry(rows, line, service.dwell_min)
        return ObservedDemand(rows, line.stations)

    def create_direction(line: Line) -> Scenario:
        groups = demand.groupby(demand["date"].astype(str).to_numpy())
        days = {str(date): create_demand(rows, line) for date, rows in groups}
        return Scenario(line=line, demand=compute_mean_demand(days), service=service, each_day=True)

    outbound = create_direction(line)
    if both_ways is None:
        return outbound
    inbound = create_direction(Line.from_frame(reverse_stations(line.to_frame())))
    return replace(outbound, back=inbound, both_ways=both_ways)


def _shift_times_to_entry(trips: pd.DataFrame, line: Line, dwell_min: float) -> pd.DataFrame:
    """Move the times of ``trips`` in the line's direction back by their in-vehicle time."""
    frames.require_columns(trips, "origin", "destination", "start", "end")
    offsets_min = line.offsets_min(dwell_min)
    origin, destination = (
        frames.parse_station_indices(trips, column, line.stations)
        for column in ("origin", "destination")
    )
    in_vehicle_min = np.maximum(offsets_min[destination] - dwell_min - offsets_min[origin], 0)
    return trips.assign(
        **{name: frames.parse_times_min(trips, name) - in_vehicle_min for name in ("start", "end")}
    )
