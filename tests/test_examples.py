"""The doctests of the public API, each run in an empty directory."""

import doctest
import inspect

import matplotlib.pyplot as plt
import pytest

import railtt
from railtt.plots import demand, timetable

PUBLIC_OBJECTS = [getattr(railtt, name) for name in railtt.__all__]
FUNCTIONS = [*filter(inspect.isfunction, PUBLIC_OBJECTS), timetable.time_space, demand.arrivals]


@pytest.mark.parametrize("function", FUNCTIONS, ids=lambda function: function.__name__)
def test_public_function_has_passing_doctest(function, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("RAILTT_CACHE", str(tmp_path / "cache"))
    example = doctest.DocTestParser().get_doctest(function.__doc__, {}, function.__name__, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    plt.close("all")
    assert result.attempted > 0
    assert result.failed == 0
