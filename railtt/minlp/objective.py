"""Equation 31, its exact counterpart, and the assembly of the complete model."""

from railtt.minlp.builder import Expr, ModelBuilder
from railtt.minlp.passengers import PassengerFlow, add_passengers, compute_arrivals, sum_by_origin
from railtt.minlp.problem import Problem
from railtt.minlp.trains import Train, add_trains


def write_model(builder: ModelBuilder, problem: Problem) -> tuple[list[Train], list[PassengerFlow]]:
    """Write equations 5-31 to ``builder``. The objective is in passenger-minutes.

    Every solver run and every feasibility check gets its equations from this function.
    """
    model = problem.model
    trains = add_trains(builder, problem)
    flows = add_passengers(builder, problem, trains)
    compute_waiting = compute_exact_waiting if model.is_exact else compute_paper_waiting
    for i in sorted({origin for origin, _ in problem.pairs}):
        for term in compute_waiting(builder, problem, i, [train.t[i] for train in trains], flows):
            builder.add_objective_term(term)
    if model.train_cost_min or model.wagon_cost_min:
        for train in trains:
            wagons = train.cap / model.wagon_places * (1 if model.is_corrected else train.delta)
            cost_min = model.train_cost_min * train.delta + model.wagon_cost_min * wagons
            builder.add_objective_term(cost_min)
    return trains, flows


def compute_paper_waiting(
    builder: ModelBuilder, problem: Problem, i: int, t: list[Expr], flows: list[PassengerFlow]
) -> list[Expr]:
    """Equation 31 at station i: EAD passengers wait a full headway, and NAD half a headway."""
    service = problem.service
    times = [service.start_min, *t]
    EAD = [0.0, *(sum_by_origin(flow.E_next, i) for flow in flows)]
    NAD = [sum_by_origin(flow.N, i) for flow in flows]
    if problem.model.has_closing_charge:
        # A dummy train with no capacity, like the paper's first idle train
        t_closing = service.end_min + service.unserved_penalty_min + problem.scenario.offsets_min
        F_closing = compute_arrivals(builder, problem, t_closing.tolist())
        times.append(float(t_closing[i]))
        NAD.append(sum_by_origin(F_closing, i) - sum_by_origin(flows[-1].F, i))
    return [(times[k + 1] - times[k]) * (EAD[k] + NAD[k] / 2) for k in range(len(NAD))]


def compute_exact_waiting(
    builder: ModelBuilder, problem: Problem, i: int, t: list[Expr], flows: list[PassengerFlow]
) -> list[Expr]:
    """The area between station i's cumulative arrivals and boardings, plus the unserved penalty.

    Without trains, all passengers wait until ``t_end``: the integral of the sigmoids, a sum of
    softplus terms. Each boarding subtracts the remaining waiting time and the penalty.
    """
    scenario, penalty = problem.scenario, problem.service.unserved_penalty_min
    t_end = problem.service.end_min + float(scenario.offsets_min[i])
    no_service_cost = scenario.arrived_integral(i, t_end).sum() + penalty * problem.trips[i].sum()
    savings = [sum_by_origin(flows[k].S, i) * (t_end + penalty - t[k]) for k in problem.trains]
    return [float(no_service_cost), *(-saving for saving in savings)]
