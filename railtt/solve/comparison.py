"""Comparison of a plan with the operator's timetable, for the same demand."""

from typing import Any

from railtt.evaluation.evaluator import evaluate
from railtt.evaluation.metrics import Evaluation
from railtt.evaluation.supply import compute_train_km, mask_trains_in_horizon
from railtt.scenario import Scenario

_ROWS = {  # key in Evaluation.to_dict: label and format specification
    "trains": ("Trains", ",.0f"),
    "train_km": ("Train-km", ",.0f"),
    "fleet_needed": ("Fleet", ",.0f"),
    "units_at_once": ("Peak in use", ",.0f"),
    "mean_wait_min": ("Mean wait, min", ".3f"),
    "unserved": ("Unserved", ",.1f"),
    "mean_in_vehicle_min": ("In-vehicle, min", ".3f"),
    "left_behind": ("Left behind", ",.0f"),
    "cost_min": ("Cost, min", ".3f"),
    "days_cost_min": ("Cost over all days", ".3f"),
    "fullest_load": ("Peak load", ",.0f"),
    "longest_gap": ("Longest headway", ".1f"),
}


def summarize_operator(scenario: Scenario) -> dict[str, Any] | None:
    """Return the main metrics of ``scenario.operator``, if any, as a JSON-serializable dictionary.

    All trains carry passengers, but ``trains`` and ``train_km`` count only those that start within
    the planning horizon, as for a plan. ``trains_outside_day`` counts the others.
    """
    if (operator := scenario.operator) is None:
        return None
    metrics = evaluate(scenario, operator).to_dict()
    summary = {key: metrics[key] for key in (*_ROWS, "units_standing", "days") if key in metrics}
    summary |= {"trains": 0, "train_km": 0.0}
    for direction, timetable in zip(scenario.directions, operator.directions, strict=True):
        service = direction.service
        in_horizon = mask_trains_in_horizon(timetable, service.start_min, service.end_min)
        summary["trains"] += int(in_horizon.sum())
        summary["train_km"] += float(compute_train_km(direction.line, timetable)[in_horizon].sum())
    return summary | {"trains_outside_day": len(operator) - summary["trains"]}


def format_operator_comparison(scenario: Scenario, evaluation: Evaluation) -> list[str]:
    """Return the lines of a table that compares ``evaluation`` with ``scenario.operator``."""
    if (operator_metrics := summarize_operator(scenario)) is None:
        return []
    plan_metrics, lines = evaluation.to_dict(), ["", f"{'':18}{'Plan':>10}{'Operator':>10}"]
    for key, (label, format_spec) in _ROWS.items():
        values: list[Any] = [plan_metrics.get(key), operator_metrics.get(key)]
        if key == "longest_gap":
            values = [gap and gap["length_min"] for gap in values]
        if values != [None, None] and not (key == "days_cost_min" and evaluation.each_day):
            cells = ("none" if value is None else format(value, format_spec) for value in values)
            lines.append(f"{label:18}" + "".join(f"{cell:>10}" for cell in cells))
    if (
        operator_metrics.get("units_at_once")
        and operator_metrics["units_at_once"] < operator_metrics["fleet_needed"]
    ):
        lines.append("Both fleets exclude empty runs. With empty runs, the operator may require")
        lines.append("fewer units, but no fewer than its peak in use.")
    if outside_train_count := operator_metrics["trains_outside_day"]:
        lines.append(
            f"The operator also has {outside_train_count:,} trains that start outside the horizon."
        )
    return lines
