import pytest

import railtt
from railtt import InputError, ObservedDemand


def test_every_public_name_is_importable():
    assert all(getattr(railtt, name).__name__ == name for name in railtt.__all__)


def test_wrong_argument_type_is_named_in_error(example):
    with pytest.raises(InputError, match="timetable must be a Timetable, not NoneType"):
        railtt.evaluate(example, example.operator)
    with pytest.raises(InputError, match="scenario must be a Scenario, not str"):
        railtt.lower_bound("c5")
    with pytest.raises(InputError, match="stations must be names"):
        ObservedDemand(example.demand.to_frame(), example.line)
