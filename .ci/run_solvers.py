"""Plan one small scenario with every solver, and fail unless each gives the optimal cost."""

import math
from pathlib import Path

import railtt
from railtt.minlp.backends.solvers import SOLVERS

scenario = railtt.load_scenario(Path(__file__).parents[1] / "tests" / "example")
scenario = scenario.with_service(step_min=0.05)
expected_min = railtt.plan(scenario).evaluation.cost_min
print(f"railtt in {Path(railtt.__file__).parent}")
for solver in ("design", *SOLVERS):
    result = railtt.plan(scenario, solver=solver, bound=False)
    cost_min = result.evaluation.cost_min
    print(f"{solver}: {result.status}, cost_min={cost_min:.4f}")
    assert result.finished and result.solver == solver, result.message
    assert math.isclose(cost_min, expected_min, rel_tol=0.005), f"expected {expected_min:.4f}"
