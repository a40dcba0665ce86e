import numpy as np
import pytest

from railtt.errors import InfeasibleError, InputError
from railtt.planner.constraints import repair_path
from railtt.planner.grid import create_constraints


def test_propagation_matches_enumeration(create_small_case, enumerate_paths):
    infeasible_count = 0
    for seed in range(80):
        scenario = create_small_case(seed)
        paths = np.array([path for _, path in enumerate_paths(scenario)])
        if not len(paths):
            infeasible_count += 1
            with pytest.raises(InfeasibleError):
                create_constraints(scenario.service)
            continue
        constraints = create_constraints(scenario.service)
        assert (constraints.earliest == paths.min(axis=0)).all()
        assert (constraints.latest == paths.max(axis=0)).all()
        assert (repair_path(constraints, paths[0]) == paths[0]).all()
        shuffled = np.random.default_rng(seed).integers(0, paths.max() + 1, paths.shape[1])
        assert (paths == repair_path(constraints, shuffled)).all(axis=1).any()
    assert 5 < infeasible_count < 40


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"trains": 9, "min_headway_min": 2.5}, "min_headway 2.5 and max_headway 20 on .* step 1"),
        ({"trains": 8, "min_headway_min": 1, "max_headway_min": 2.5}, "max_headway 2.5"),
        ({"trains": 4, "fleet": 1, "round_trip_min": 6.5}, "fleet of 1 with a round trip of 6.5"),
        ({"trains": 30}, "at most 7 trains are feasible"),
    ],
)
def test_infeasibility_error_names_constraints(example, options, message):
    with pytest.raises(InfeasibleError, match=message):
        create_constraints(example.service.replace(**options))


def test_create_constraints_rejects_oversized_grid(example):
    huge = {"end_min": "20:00", "trains": 3000, "step_min": 1 / 60, "min_headway_min": 0.1}
    with pytest.raises(InputError, match="longer step"):
        create_constraints(example.service.replace(**huge))
