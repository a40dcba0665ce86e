"""Each defect of the printed equations occurs in the printed variant only."""

import pytest
from pytest import approx

from railtt import Model, Timetable, evaluate
from railtt.minlp.backends.apopt import is_apopt_available
from railtt.minlp.builder import ConstraintChecker
from railtt.minlp.objective import write_model
from railtt.minlp.problem import Problem, compute_train_bound
from railtt.minlp.variables import compute_initial_values, evaluate_point
from railtt.solve.warm_start import solve_with_warm_start

from .cases import create_toy_scenario


def create_scenario(**service_options):
    return create_toy_scenario([("AC", 100, 0.5, 20), ("BC", 40, 0.5, 20)], **service_options)


def count_boardings_at_skipped_stop(variant):
    model = Model(variant=variant, stops=((True, False, True), (True, True, True)))
    return solve_with_warm_start(create_scenario(), model).boardings[0, 1].sum()


def count_boardings_on_idle_train(variant):
    problem = Problem(create_scenario(capacity=50), Model(variant=variant, launch="free"))
    checker = ConstraintChecker(compute_initial_values(problem, problem.create_timetable([480])))
    _, flows = write_model(checker, problem)
    assert checker.violations == {}
    return sum(flows[1].S.values())


def count_boardings_above_pair_demand(variant):
    early_peaks = [(pair, 10.0, 1.0, 12.0) for pair in ("AB", "BC", "CD", "AC", "BD")]
    late_peaks = [("AB", 10.0, 1.0, 45.0), ("CD", 10.0, 1.0, 45.0), ("AD", 0.1, 1.0, 45.0)]
    scenario = create_toy_scenario(early_peaks + late_peaks, capacity=10)
    solution = solve_with_warm_start(scenario, Model(variant=variant, closing=True))
    return (solution.boardings.sum(axis=0) - scenario.trips).clip(0).sum()


def compute_max_boarding_rate(variant):
    model = Model(variant=variant, closing=True, boarding_rate_per_min=25, max_dwell_min=1.5)
    solution = solve_with_warm_start(create_scenario(), model)
    dwell_min = solution.timetable.departure_min - solution.timetable.arrival_min
    return (solution.boardings.sum(axis=2) / dwell_min).max()


def compute_objective_error(variant):
    solution = solve_with_warm_start(create_scenario(), Model(variant=variant))
    return abs(solution.objective_min - evaluate(create_scenario(), solution.timetable).cost_min)


def count_unserved_without_idle_train(variant):
    solution = solve_with_warm_start(create_scenario(), Model(variant=variant, service_rules=False))
    return evaluate(create_scenario(), solution.timetable).unserved


@pytest.mark.parametrize(
    ("measure_defect", "printed_minimum", "corrected_maximum"),
    [
        (count_boardings_at_skipped_stop, 30, 1e-6),
        (count_boardings_on_idle_train, 49, 1e-6),
        (count_boardings_above_pair_demand, 9, 0.01),
        # The dwell time hardly affects the objective, and POUNCE leaves it longer
        (compute_max_boarding_rate, 100 if is_apopt_available() else 80, 25.01),
        (compute_objective_error, 1, 1e-3),
        (count_unserved_without_idle_train, 139, 2),
    ],
)
def test_defect_occurs_only_in_printed_variant(measure_defect, printed_minimum, corrected_maximum):
    assert measure_defect("printed") > printed_minimum
    assert measure_defect("corrected") < corrected_maximum


def test_one_idle_train_charges_unserved_passengers():
    def compute_objective(departures_min, candidate_count):
        model = Model(variant="printed", launch="free", service_rules=False)
        problem = Problem(create_scenario(trains=candidate_count), model)
        values = compute_initial_values(problem, problem.create_timetable(departures_min))
        return evaluate_point(problem, values, "test").objective_min

    before_peak, after_peak = [420, 422], [443, 455]
    assert compute_objective(before_peak, 2) < compute_objective(after_peak, 2)
    assert compute_objective(before_peak, 3) > compute_objective(after_peak, 3)


@pytest.mark.parametrize(("capacity", "expected"), [(1e-3, [100_000, 140_000]), (60, [1, 3])])
def test_printed_equation_9_omits_boardings_at_segment_start(capacity, expected):
    bounds = [
        compute_train_bound(create_scenario(), capacity, corrected=corrected)
        for corrected in (False, True)
    ]
    assert bounds == approx(expected, rel=1.4e-4)


def test_corrected_variant_rejects_boarding_on_idle_train():
    scenario = create_toy_scenario([("AB", 100, 0.5, 20)], capacity=50)
    problem = Problem(scenario, Model(launch="free"))
    values = compute_initial_values(problem, Timetable.from_departures(scenario.line, [480], 0.5))
    assert evaluate_point(problem, values, "test").violation_message == ""
    values["S", 1, 0, 1] += 10
    values["left_behind", 1, 0, 1] -= 10
    message = evaluate_point(problem, values, "test").violation_message
    assert message == "violates constraint 'eq19_20[1,0,1]' by 10"
