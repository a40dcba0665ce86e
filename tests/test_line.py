import numpy as np
import pytest

from railtt import InputError, Line


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"stations": ("A", "B", "A")}, "'A' is duplicated"),
        ({"km": (0, 2, 2)}, "km must increase"),
        ({"run_min": (2, 0)}, "run_min to 'C'"),
        ({"run_min": (2,)}, "2 run_min values"),
        ({"km": (0, 2, np.nan)}, "finite"),
    ],
)
def test_line_rejects_invalid_fields(example, changes, message):
    with pytest.raises(InputError, match=message):
        example.line.replace(**changes)


def test_from_frame_rejects_running_time_at_first_station(example):
    with pytest.raises(InputError, match="must be empty at the first station"):
        Line.from_frame(example.line.to_frame().assign(run_min=[2, 3, 1]))
