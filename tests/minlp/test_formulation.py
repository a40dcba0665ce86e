"""``build_model``: modified models on both back ends, compared with enumeration."""

import gc
import os
import shutil
from itertools import combinations, product

import numpy as np
import pyomo.environ as pyo
import pytest
from gekko import GEKKO
from pyomo.gdp import Disjunction
from pytest import approx

import railtt
from railtt import InfeasibleError, InputError, Model, Status, Timetable, build_model, evaluate
from railtt.minlp.backends.apopt import is_apopt_available
from railtt.minlp.backends.base import SolverOutput

from .cases import create_tiny_cases, create_toy_scenario

requires_apopt = pytest.mark.skipif(not is_apopt_available(), reason="APOPT does not run here")
requires_ipopt = pytest.mark.skipif(not shutil.which("ipopt"), reason="Ipopt is not installed")
both_backends = pytest.mark.parametrize(
    "backend", [pytest.param("gekko", marks=requires_apopt), "pyomo"]
)
PEAKS = [("AC", 100, 0.3, 15), ("AB", 50, 0.3, 40), ("BC", 60, 0.2, 35)]
SCENARIO = create_toy_scenario(PEAKS, trains=3)
CLOSURE_MIN = 436, 452


@pytest.fixture(scope="module")
def enumerated_evaluations():
    """The evaluation of every timetable of SCENARIO on a one-minute grid, by its free times."""
    return {
        times: evaluate(SCENARIO, Timetable.from_departures(SCENARIO.line, [*times, 480], 0.5))
        for times in combinations(range(425, 472), 2)
        if times[1] - times[0] >= 2
    }


def assert_matches_enumeration(result, enumerated_objectives):
    """Continuous times improve on the grid by less than 0.5%."""
    best_objective = min(enumerated_objectives)
    assert result.finished
    assert 0.995 * best_objective <= result.objective_min <= 1.0005 * best_objective


def is_outside_closure(times_min):
    return all(not CLOSURE_MIN[0] < time < CLOSURE_MIN[1] for time in times_min)


@both_backends
def test_unmodified_formulation_matches_plan(backend):
    result = build_model(SCENARIO, backend=backend).solve()
    expected = railtt.plan(SCENARIO, solver={"gekko": "apopt", "pyomo": "pounce"}[backend])
    assert (result.solver, result.status) == (expected.solver, Status.LOCAL_OPTIMUM)
    assert result.timetable.departure_min == approx(expected.timetable.departure_min)
    assert result.objective_min == approx(expected.objective_min)


@both_backends
def test_closure_window_matches_enumeration(backend, enumerated_evaluations):
    formulation = build_model(SCENARIO, backend=backend)
    assert not is_outside_closure(formulation.solve().timetable.departure_min[:, 0])
    formulation.add_constraint(formulation.departure_min[0, 0] <= CLOSURE_MIN[0])
    formulation.add_constraint(formulation.departure_min[1, 0] >= CLOSURE_MIN[1], name="closure")
    result = formulation.solve()
    assert is_outside_closure(result.timetable.departure_min[:, 0])
    costs = [
        evaluation.cost_min
        for (first, second), evaluation in enumerated_evaluations.items()
        if first <= CLOSURE_MIN[0] and second >= CLOSURE_MIN[1]
    ]
    assert_matches_enumeration(result, costs)
    assert result.lower_bound_min is None


@both_backends
def test_closure_with_native_binary_variables_matches_enumeration(backend, enumerated_evaluations):
    formulation = build_model(SCENARIO, backend=backend)
    model = formulation.backend_model
    if backend == "gekko":
        is_after, add_constraint = [model.Var(0, 0, 1, integer=True) for _ in "ab"], model.Equation
    else:
        model.is_after, model.closure = pyo.Var([0, 1], domain=pyo.Binary), pyo.ConstraintList()
        is_after, add_constraint = model.is_after, model.closure.add
    for k in (0, 1):
        add_constraint(formulation.departure_min[k, 0] <= CLOSURE_MIN[0] + 60 * is_after[k])
        add_constraint(formulation.departure_min[k, 0] >= CLOSURE_MIN[1] - 60 * (1 - is_after[k]))
    result = formulation.solve()
    assert is_outside_closure(result.timetable.departure_min[:, 0])
    costs = [
        evaluation.cost_min
        for times, evaluation in enumerated_evaluations.items()
        if is_outside_closure(times)
    ]
    assert_matches_enumeration(result, costs)


@both_backends
def test_crowding_cost_matches_enumeration(backend, enumerated_evaluations):
    formulation = build_model(SCENARIO, backend=backend)
    formulation.add_objective_term(np.float64(0.04) * (formulation.load**2).sum())
    result = formulation.solve()
    objectives = [
        evaluation.cost_min + 0.04 * (evaluation.loads**2).sum(axis=None) / SCENARIO.passengers
        for evaluation in enumerated_evaluations.values()
    ]
    assert_matches_enumeration(result, objectives)
    assert result.objective_min > 1.3 * result.evaluation.cost_min


def create_stopping_timetable(scenario, departures_min, stops):
    dwell_min = scenario.service.dwell_min * np.array(stops)
    elapsed_min = np.cumsum(np.r_[0, scenario.line.run_min] + dwell_min, axis=1) - dwell_min[:, :1]
    times_min = np.array(departures_min)[:, None] + elapsed_min
    return Timetable(scenario.line.stations, times_min - dwell_min, times_min, stops=stops)


@both_backends
def test_in_vehicle_time_with_free_stops_matches_enumeration(backend):
    scenario = create_toy_scenario([("AC", 150, 0.4, 20), ("BC", 8, 0.2, 25)], dwell_min=3)
    formulation = build_model(scenario, Model(stops="free"), backend)
    assert formulation.solve().timetable.stops.all()
    for k, i, j in zip(*np.nonzero(np.ones((2, 1, 1)) * scenario.trips), strict=True):
        in_vehicle_min = formulation.arrival_min[k, j] - formulation.departure_min[k, i]
        formulation.add_objective_term(formulation.boardings[k, i, j] * in_vehicle_min)
    result = formulation.solve()

    def compute_objective(evaluation):
        return evaluation.cost_min + evaluation.mean_in_vehicle_min * evaluation.served_share

    objectives = [
        compute_objective(
            evaluate(scenario, create_stopping_timetable(scenario, [time, 480], stops))
        )
        for time in np.arange(430, 470, 0.5)
        for stops in product([(1, 0, 1), (1, 1, 1)], repeat=2)
    ]
    assert_matches_enumeration(result, objectives)
    assert result.timetable.stops[:, 1].tolist() == [False, True]
    assert result.objective_min == approx(compute_objective(result.evaluation), rel=1e-3)


@both_backends
def test_constraint_on_stops_of_several_trains_is_satisfied(backend):
    peaks = [("AD", 100, 0.2, 25), ("BD", 30, 0.2, 25), ("CD", 30, 0.2, 30)]
    formulation = build_model(create_toy_scenario(peaks, trains=4), Model(stops="free"), backend)
    for k in (0, 1):
        formulation.add_constraint(formulation.stops[k, 1] == 0)
    assert formulation.solve().timetable.stops[:2, 1].tolist() == [False, False]


@both_backends
def test_constraint_on_launched_trains_is_satisfied(backend):
    formulation = build_model(*create_tiny_cases()["Launches"], backend)
    assert len(formulation.solve().timetable) == 2
    formulation.add_constraint(formulation.launched.sum() == 3)
    assert len(formulation.solve().timetable) == 3


@both_backends
def test_infeasible_constraint_is_named(backend):
    formulation = build_model(SCENARIO, backend=backend)
    formulation.add_constraint(formulation.departure_min[0, 0] >= 490, name="too_late")
    with pytest.raises(InfeasibleError, match="too_late"):
        formulation.solve()


@both_backends
@pytest.mark.parametrize("excess_min", [5, 0.005])
def test_violating_warm_start_is_not_returned_at_time_limit(backend, excess_min):
    start = Timetable.from_departures(SCENARIO.line, [440, 460, 480], 0.5)
    formulation = build_model(SCENARIO, backend=backend, start=start)
    formulation.add_constraint(formulation.departure_min[0, 0] >= 440 + excess_min, name="closure")
    with pytest.MonkeyPatch.context() as patch:
        output = SolverOutput(Status.TIME_LIMIT, "reached the limit")
        patch.setattr(type(formulation._backend), "run_solver", lambda *_: [output])
        with pytest.raises(railtt.RailttError, match=r"reached the limit.*closure"):
            formulation.solve()


@both_backends
def test_invalid_additions_are_rejected(backend):
    formulation = build_model(SCENARIO, backend=backend)
    time_min = formulation.departure_min[0, 0]
    assert (formulation.capacity[0], formulation.launched[0], formulation.stops[0, 1]) == (
        200,
        1,
        1,
    )
    formulation.add_constraint(formulation.capacity[0] >= 100)
    formulation.add_constraint(time_min >= 421, name="opening")
    with pytest.raises(InfeasibleError, match="fixed numbers"):
        formulation.add_constraint(formulation.stops[0, 1] == 0)
    for name in ("opening", "two words", 3):
        with pytest.raises(InputError, match="name must be"):
            formulation.add_constraint(time_min >= 422, name=name)
    for constraint in (time_min, "t_0>=450", None):
        with pytest.raises(InputError, match="constraint must compare"):
            formulation.add_constraint(constraint)
    for term in (time_min >= 450, formulation.load, "t_0", np.nan):
        with pytest.raises(InputError, match="term must be"):
            formulation.add_objective_term(term)
    with pytest.raises(InputError, match="does not run on backend"):
        formulation.solve("ipopt" if backend == "gekko" else "apopt")
    with pytest.raises(InputError, match="time_limit_s"):
        formulation.solve(time_limit_s=0)


def test_unknown_backend_and_solver_are_rejected():
    with pytest.raises(InputError, match="backend must be"):
        build_model(SCENARIO, backend="casadi")
    with pytest.raises(InputError, match="did you mean 'ipopt'"):
        build_model(SCENARIO, backend="pyomo").solve("ipoptt")


@requires_apopt
def test_gekko_model_has_names_natural_units_and_solution(tmp_path, temporary_directory):
    formulation = build_model(SCENARIO)
    assert isinstance(formulation.backend_model, GEKKO)
    result = formulation.solve()
    expected_min = result.timetable.departure_min[1, 1]
    assert formulation.departure_min[1, 1].value[0] == approx(expected_min, abs=0.01)
    assert formulation.load[1, 0].value[0] == approx(result.evaluation.loads.iloc[1, 0], abs=0.1)
    formulation.write(tmp_path / "model.apm")
    assert "! eq24_25[1,0]" in (tmp_path / "model.apm").read_text()
    formulation.backend_model.solve(disp=False)  # GEKKO's own solve, without scaling
    native_objective = formulation.backend_model.options.OBJFCNVAL
    assert native_objective == approx(result.objective_min * SCENARIO.passengers, rel=1e-3)
    del formulation
    gc.collect()
    assert list(temporary_directory.iterdir()) == []


@requires_apopt
def test_gekko_objects_parameters_and_bounds_apply():
    formulation = build_model(SCENARIO)
    gekko, first_min = formulation.backend_model, formulation.departure_min[0, 0]
    total_min = gekko.Param(880)
    gekko.Equation(gekko.sum(list(formulation.departure_min[:2, 0])) == total_min)
    for expected_min in (880, 890):
        total_min.value = expected_min
        times_min = formulation.solve().timetable.departure_min[:2, 0]
        assert times_min.sum() == approx(expected_min, abs=0.02)
    first_min.upper = 430
    assert formulation.solve().timetable.departure_min[:2, 0] == approx([430, 460])
    gekko.fix(first_min, 428)
    assert formulation.solve().timetable.departure_min[:2, 0] == approx([428, 462])
    gekko.free(first_min)
    assert formulation.solve().timetable.departure_min[:2, 0] == approx([430, 460])


@requires_apopt
def test_gekko_term_above_length_limit_is_solved():
    formulation = build_model(SCENARIO)
    term = sum(np.float64(0.01) * (formulation.departure_min[0, 0] - 430) ** 2 for _ in range(900))
    assert len(str(term)) > 15_000
    formulation.add_objective_term(100 * term)
    assert formulation.solve().timetable.departure_min[0, 0] == approx(430, abs=0.1)


def test_pyomo_variable_of_other_formulation_is_rejected():
    formulation, other = (build_model(SCENARIO, backend="pyomo") for _ in "ab")
    with pytest.raises(InputError, match="this formulation"):
        formulation.add_constraint(other.departure_min[0, 0] >= 450)


def test_pyomo_model_has_names_natural_units_and_exports(tmp_path):
    formulation = build_model(SCENARIO, backend="pyomo")
    model, result = formulation.backend_model, formulation.solve()
    assert str(model.eq24_25[1, 0].expr) == "S[1,0,1] + S[1,0,2]  <=  200.0"
    assert str(model.eq6[1, 0].expr) == "t[0] + 1.5  <=  t[1] - 0.5"
    assert model.t[1].value == approx(result.timetable.departure_min[1, 0], abs=0.01)
    assert pyo.value(model.objective) == approx(result.objective_min * SCENARIO.passengers)
    formulation.write(tmp_path / "model.nl")
    assert (tmp_path / "model.nl").read_text().startswith("g3")
    assert "eq19_20[1,0,2]" in (tmp_path / "model.row").read_text().split()
    assert "t[1]" in (tmp_path / "model.col").read_text().split()


def test_pyomo_deactivation_fixing_and_replaced_objective_apply():
    formulation = build_model(SCENARIO, backend="pyomo")
    model = formulation.backend_model
    model.last_train.deactivate()
    model.t[0].fix(430)
    times_min = formulation.solve().timetable.departure_min[:, 0]
    assert times_min[0] == 430 and times_min[2] < 479
    model.latest = pyo.Objective(expr=model.t[1], sense=pyo.maximize)
    with pytest.raises(InputError, match="one active Objective"):
        formulation.solve()
    model.objective.deactivate()
    assert formulation.solve().timetable.departure_min[:, 0] == approx([430, 478, 480])
    assert model.t[0].fixed and not hasattr(model, "scaling_factor")


def test_scip_bounds_modified_objective_and_restores_model():
    formulation = build_model(create_toy_scenario(PEAKS[:1]), backend="pyomo")
    component_names = list(formulation.backend_model.component_map())
    formulation.add_objective_term(2 * formulation.departure_min[0, 0] - 5000)
    result = formulation.solve("scip")
    assert (result.status, result.lower_bound_min) == (Status.MODEL_OPTIMUM, None)
    assert result.objective_bound_min <= result.objective_min < 0
    assert 0 <= result.objective_gap < 1e-3
    assert list(formulation.backend_model.component_map()) == component_names
    assert formulation.solve().objective_min == approx(result.objective_min, rel=1e-3)


@requires_ipopt
def test_any_ampl_solver_on_path_can_be_named(tmp_path, monkeypatch):
    (tmp_path / "mysolver").symlink_to(shutil.which("ipopt"))
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    formulation = build_model(SCENARIO, backend="pyomo")
    formulation.add_constraint(formulation.departure_min[0, 0] <= 430)
    result = formulation.solve("mysolver")
    assert (result.solver, result.status) == ("mysolver", Status.LOCAL_OPTIMUM)
    assert result.timetable.departure_min[0, 0] == 430


@pytest.mark.parametrize("kind", ["piecewise", "disjunction"])
def test_pyomo_non_algebraic_constraint_is_rejected_until_transformed(kind):
    formulation = build_model(SCENARIO, backend="pyomo")
    model, time_min = formulation.backend_model, formulation.departure_min[0, 0]
    if kind == "piecewise":
        model.cost = pyo.Var(bounds=(0, 9))
        options = {"pw_pts": [420, 435, 450, 480], "f_rule": [0, 9, 0, 9], "pw_constr_type": "EQ"}
        model.curve = pyo.Piecewise(model.cost, time_min, **options)
    else:
        model.closure = Disjunction(expr=[[time_min <= 430], [time_min >= 450]])
    with pytest.raises(InputError, match="only algebraic constraints"):
        formulation.solve()
    if kind == "disjunction":
        pyo.TransformationFactory("gdp.bigm").apply_to(model)
        assert not 430 < formulation.solve().timetable.departure_min[0, 0] < 450


@requires_apopt
def test_gekko_duplicate_name_crossed_bounds_and_unbounded_objective_are_reported():
    formulation = build_model(SCENARIO)
    gekko, time_min = formulation.backend_model, formulation.departure_min[0, 0]
    gekko.Minimize(gekko.Var(name="excess"))
    assert formulation.solve().status == Status.SOLVER_FAILURE
    time_min.lower, time_min.upper = 440, 430
    with pytest.raises(InfeasibleError, match=r"lower bound of t\[0\]"):
        formulation.solve()
    gekko.Var(name="excess")
    with pytest.raises(InputError, match="'excess' 2 times"):
        formulation.solve()


@both_backends
def test_load_constraint_on_observed_demand_reports_solver_boardings(backend, example):
    formulation = build_model(example, backend=backend)
    for load in formulation.load[:, 1]:
        formulation.add_constraint(load <= 40)
    result = formulation.solve()
    assert result.solver_evaluation.loads.iloc[:, 1].max() == approx(40, abs=0.01)
    assert result.evaluation.loads.iloc[:, 1].max() > 41
    assert "a load differs" in result.message
