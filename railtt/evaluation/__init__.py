"""Evaluation of any timetable, independent of the solver that produced it.

Read :mod:`.boarding` first, then :mod:`.evaluator`. :mod:`.metrics` defines the results.
"""
