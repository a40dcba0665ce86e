"""Plotting functions. Each draws on the given axes, or creates a figure."""

lazy from railtt.plots import demand, style, timetable

__all__ = ["demand", "style", "timetable"]
