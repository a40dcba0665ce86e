"""The grading code in ``book/instructors.md``."""

import re

import numpy as np
import pytest

import railtt
from railtt.book import sources


def test_grader_rejects_default_plan_and_scores_feasible_plan(tmp_path):
    page, namespace = (sources.get_source_directory() / "book/instructors.md").read_text(), {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], namespace)

    def grade_departures(times):
        np.savetxt(tmp_path / "answer.txt", times)
        return namespace["grade_answer"](tmp_path / "answer.txt")

    plan = railtt.plan(railtt.load_scenario("c5"), bound=False)
    times = plan.timetable.departure_min[:, 0].copy()
    assert "closure" in grade_departures(times)
    early, late = times < 435, times >= 435
    times[early] = np.minimum(times[early], 420 - 3 * np.arange(early.sum())[::-1])
    times[late] = np.maximum(times[late], 450 + 3 * np.arange(late.sum()))
    assert grade_departures(times) == pytest.approx(13.65, abs=0.05)
    assert grade_departures(np.delete(times, 20))[0].rule == "trains"
