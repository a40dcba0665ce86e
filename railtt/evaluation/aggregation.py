"""Aggregation of evaluations over two directions, or over several days."""

from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from railtt.evaluation import rolling_stock
from railtt.evaluation.constraints import find_violations
from railtt.evaluation.metrics import (
    DailyMetrics,
    Evaluation,
    average_metric,
    average_train_factors,
)
from railtt.evaluation.regularity import select_longest_gap
from railtt.scenario import Scenario
from railtt.timetable import Timetable


def aggregate_directions(
    scenario: Scenario, timetable: Timetable, outbound: Evaluation, inbound: Evaluation
) -> Evaluation:
    """Combine the evaluations of both directions, and add the rolling-stock metrics."""
    direction_evaluations = outbound, inbound
    trains, stations = list(timetable.trains), list(timetable.stations)
    by_train = pd.concat([outbound.by_train, inbound.by_train]).loc[trains]
    boardings = np.empty((len(trains), len(stations), len(stations)))
    boardings[~timetable.runs_back] = outbound.boardings
    boardings[timetable.runs_back] = inbound.boardings[:, ::-1, ::-1]
    initial_units = rolling_stock.count_initial_units(scenario, timetable)
    inbound_days = {day.day: day for day in inbound.days}
    daily_metrics = [summarize_day(day.day, day, inbound_days[day.day]) for day in outbound.days]
    return Evaluation(
        **_aggregate_metrics(direction_evaluations, by_train, day_count=1),
        fleet_needed=sum(initial_units.values()),
        broken_rules=find_violations(scenario, timetable),
        loads=pd.concat([outbound.loads, inbound.loads]).loc[trains, stations].fillna(0),
        boardings=boardings,
        trains=len(trains),
        train_km=outbound.train_km + inbound.train_km,
        day_start_min=min(outbound.day_start_min, inbound.day_start_min),
        day_end_min=max(outbound.day_end_min, inbound.day_end_min),
        directions=direction_evaluations,
        units_at_start=initial_units,
        units_at_once=rolling_stock.count_concurrent_units(scenario, timetable),
        units_standing=rolling_stock.count_standing_units(scenario, timetable),
        longest_gap=select_longest_gap(
            [direction.longest_gap for direction in direction_evaluations if direction.longest_gap]
        ),
        days=tuple(daily_metrics),
        each_day=scenario.each_day,
    )


def aggregate_days(evaluations: Iterable[tuple[str, Evaluation]]) -> Evaluation:
    """Combine (day name, evaluation) pairs. Counts and tables become means over the days."""
    day_evaluations, daily_metrics = [], []
    total_boardings: Any = 0
    for day_name, evaluation in evaluations:
        total_boardings += evaluation.boardings  # a running sum, to limit memory use
        fullest_train = evaluation.fullest and replace(evaluation.fullest, day=day_name)
        day_evaluations.append(replace(evaluation, boardings=np.empty(0), fullest=fullest_train))
        daily_metrics.append(summarize_day(day_name, evaluation))
    by_train = (
        pd.concat([day_evaluation.by_train for day_evaluation in day_evaluations])
        .groupby("train", sort=False)
        .mean()
    )
    return replace(
        day_evaluations[0],
        **_aggregate_metrics(day_evaluations, by_train, day_count=len(daily_metrics)),
        loads=pd.concat([day_evaluation.loads for day_evaluation in day_evaluations])
        .groupby("train", sort=False)
        .mean(),
        boardings=total_boardings / len(daily_metrics),
        days=tuple(daily_metrics),
        each_day=True,
    )


def summarize_day(name: str, *directions: Evaluation | DailyMetrics) -> DailyMetrics:
    """Return the metrics of the day ``name``, over one or two ``directions``."""
    return DailyMetrics(
        day=name,
        passengers=sum(direction.passengers for direction in directions),
        cost_min=average_metric(directions, "cost_min"),
        left_behind=sum(direction.left_behind for direction in directions),
        unserved=sum(direction.unserved for direction in directions),
    )


def _aggregate_metrics(
    evaluations: Sequence[Evaluation], by_train: pd.DataFrame, day_count: int
) -> dict[str, Any]:
    """Return the passenger-weighted means of ``evaluations``, and passenger counts per day."""
    count_fields = ("passengers", "served", "unserved", "left_behind")
    return {
        **{
            name: sum(getattr(evaluation, name) for evaluation in evaluations) / day_count
            for name in count_fields
        },
        "mean_wait_min": average_metric(evaluations, "mean_wait_min", weight="served"),
        "mean_in_vehicle_min": average_metric(evaluations, "mean_in_vehicle_min", weight="served"),
        "cost_min": average_metric(evaluations, "cost_min"),
        "paper_objective_min": average_metric(evaluations, "paper_objective_min"),
        **average_train_factors(by_train),
        "by_train": by_train,
        "fullest": max(
            (evaluation.fullest for evaluation in evaluations if evaluation.fullest),
            key=lambda fullest_train: (
                round(fullest_train.load / fullest_train.capacity, 9),
                -fullest_train.time_min,
            ),
            default=None,
        ),
    }
