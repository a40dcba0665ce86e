import pytest
from pytest import approx

from railtt import Status
from railtt.solve.warm_start import solve_with_warm_start

from ..cases import create_tiny_cases, solve_by_enumeration


@pytest.mark.parametrize("name", create_tiny_cases())
def test_branch_and_bound_matches_enumeration(name):
    solution = solve_with_warm_start(*create_tiny_cases()[name], solver="pounce")
    assert "railtt's branch and bound" in solution.message
    assert (solution.solver, solution.status) == ("pounce", Status.LOCAL_OPTIMUM)
    assert solution.objective_min == approx(
        solve_by_enumeration(*create_tiny_cases()[name]), rel=1e-3
    )


def test_branch_and_bound_stops_at_max_nodes():
    scenario, model = create_tiny_cases()["Wagons"]
    solution = solve_with_warm_start(scenario, model.replace(max_nodes=1), solver="pounce")
    assert (solution.status, "max_nodes" in solution.message) == (Status.TIME_LIMIT, True)
