"""The benchmarks of one timetable for several days."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cache, partial

import numpy as np
from cases import both_ways
from fleet import warm_up
from timing import Row, in_new_process, peak_memory_mb, timed

from railtt import (
    BothWays,
    Demand,
    ObservedDemand,
    Scenario,
    Timetable,
    evaluate,
    load_scenario,
    plan,
)
from railtt.io.public_data import DataFiles

RULES = {"trains": 120, "capacity": 1000, "min_headway_min": 3, "max_headway_min": 20}
RESERVES = np.arange(0, 0.4, 0.025)  # shares of the places that the rival keeps spare
PATIENCE = 3  # reserves in a row that are no better, before the rival stops trying wider ones


def simulated_days(demand: Demand, count: int) -> list[Demand]:
    """Redraw a demand: each day is busier or quieter by some 3%, and each hour by 8% more."""
    rng, rows, days = np.random.default_rng(0), demand.to_frame(), []
    hour = (rows["start"] // 60).to_numpy(int)
    for _ in range(count):
        busier = rng.lognormal(0, 0.03) * rng.lognormal(0, 0.08, hour.max() + 1)[hour]
        drawn = rows.assign(passengers=rng.poisson(rows["passengers"] * busier))
        days.append(ObservedDemand(drawn, demand.stations, source="simulated"))
    return days


@cache
def week(*, reverse: bool) -> Scenario:
    """Five days of the long line. Reversed, the Purple line runs towards Whitefield."""
    if DataFiles.from_environment().purple:
        keys = {"line": {"reverse": reverse}, "demand": {"date": "all"}}
        return load_scenario("purple", overrides=keys).with_service(**RULES)
    one_day = both_ways().directions[reverse].with_service(**RULES)
    return one_day.with_days(simulated_days(one_day.demand, 5))


def _planned(scenario: Scenario) -> Timetable:
    return plan(scenario, bound=False).timetable


def with_spare_places(seen: Scenario) -> tuple[Timetable, float]:
    """The rival: plan the mean day for smaller trains, by the reserve best on the days seen."""
    mean, plans, costs_min = replace(seen, each_day=False), [], []
    for reserve in RESERVES:
        plans.append(_planned(mean.with_service(capacity=seen.service.capacity * (1 - reserve))))
        costs_min.append(evaluate(seen, plans[-1]).cost_min)
        if len(plans) - np.argmin(costs_min) > PATIENCE:
            break
    best = int(np.argmin(costs_min))
    return plans[best], RESERVES[best]


def _held_out(scenario: Scenario) -> tuple[np.ndarray, list[float]]:
    """Return four plans' mean cost on the day left out, and the reserves that the rival chose."""
    costs_min, reserves = [], []
    for name, day in scenario.by_day.items():
        seen = scenario.with_days({n: each for n, each in scenario.days.items() if n != name})
        rival, reserve = with_spare_places(seen)
        plans = _planned(seen), rival, _planned(replace(seen, each_day=False)), _planned(day)
        costs_min.append([evaluate(day, timetable).cost_min for timetable in plans])
        reserves.append(reserve)
    return np.mean(costs_min, axis=0), reserves


def held_out() -> Iterator[Row]:
    """One timetable for several days, costed on a day that it did not see.

    The long line has 120 trains and headways of 3 to 20 minutes. Each of five days is left out in
    turn, and the plan is made from the other four. The rival plans the mean day for smaller trains,
    by the reserve that did best on those four. Cells are mean costs in minutes.
    """
    for reverse, places in ((True, 1000), (False, 1000), (True, 1100)):
        scenario = week(reverse=reverse).with_service(capacity=places)
        (each, rival, mean, own), reserves = _held_out(scenario)
        yield {
            "Case": f"Towards {scenario.line.stations[-1]}, {places:,} places",
            "For each day": f"{each:.3f}",
            "Mean, spare places": f"{rival:.3f}",
            "Reserves": f"{min(reserves):.1%} to {max(reserves):.1%}",
            "Mean": f"{mean:.3f}",
            "The day's own": f"{own:.3f}",
        }


def _plan_days(simulated: int, places: float) -> tuple[float, float, float, float]:
    warm_up()
    scenario = week(reverse=True).with_service(capacity=places)
    if simulated:
        scenario = scenario.with_days(simulated_days(scenario.demand, simulated))
    result, seconds = timed(partial(plan, scenario))
    return result.evaluation.cost_min, result.gap or 0, seconds, peak_memory_mb()


def many_days() -> Iterator[Row]:
    """Planning for more days.

    Simulated days are the mean day, redrawn. Each stage takes time in proportion to the days, but a
    gap above 0.2% calls for more stages.
    """
    for simulated, places in ((0, 1000), (0, 900), (5, 1000), (10, 1000), (20, 1000), (40, 1000)):
        cost_min, gap, seconds, memory_mb = in_new_process(_plan_days, simulated, places)
        days = f"{simulated} simulated days" if simulated else "The five days"
        yield {
            "Case": f"{days}, {places:,} places",
            "Cost (min)": f"{cost_min:.3f}",
            "Gap": f"{gap:.2%}",
            "CPU (s)": f"{seconds:.1f}",
            "A day (s)": f"{seconds / (simulated or 5):.2f}",
            "Memory (MB)": f"{memory_mb:,.0f}",
        }


def days_together() -> Iterator[Row]:
    """Five days with a fleet and bands.

    The trains have 1,000 places, and the costs are on the days seen.
    """
    warm_up()
    out, shared = week(reverse=True), BothWays(turnaround_min=5)
    both = replace(out, back=week(reverse=False), both_ways=shared)
    units = int(0.9 * (plan(both, bound=False).evaluation.fleet_needed or 0))
    for words, scenario in (
        ("One way, 8 bands", out.with_service(bands=8)),
        ("Both ways", both),
        (f"Both ways, {units} units", both.with_service(fleet=units)),
        (f"Both ways, {units} units, 8 bands", both.with_service(fleet=units, bands=8)),
    ):
        result, seconds = timed(partial(plan, scenario))
        yield {
            "Rules": words,
            "Cost (min)": f"{result.evaluation.cost_min:.3f}",
            "Gap": f"{result.gap or 0:.2%}",
            "CPU (s)": f"{seconds:.1f}",
        }


PARTS = (held_out, many_days, days_together)
