"""Readers and writers for scenarios, tables, timetables and GTFS feeds."""

from railtt.io.gtfs.reader import read_gtfs
from railtt.io.gtfs.writer import write_gtfs
from railtt.io.scenario_file import load_scenario
from railtt.io.timetable_file import read_timetable, write_timetable

__all__ = ["load_scenario", "read_gtfs", "read_timetable", "write_gtfs", "write_timetable"]
