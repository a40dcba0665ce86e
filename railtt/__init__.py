"""Demand-adapted railway timetables.

The top-level domain types, ``demand``, ``evaluation`` and ``minlp`` implement the paper, and import
none of the other packages: ``planner``, ``solve``, ``io``, ``plots``, ``book`` and ``cli``.

The public names are imported lazily, so a command loads only the solvers and readers that it uses.
"""

lazy from railtt import book as book
lazy from railtt import plots as plots
lazy from railtt.cache import cached
lazy from railtt.clock import format_clock, parse_minutes
lazy from railtt.demand.base import Demand
lazy from railtt.demand.estimation import estimate_demand
lazy from railtt.demand.fit import Fit, fit_demand
lazy from railtt.demand.observed import ObservedDemand
lazy from railtt.demand.sigmoid import SigmoidDemand
lazy from railtt.demand.simulation import simulate_survey
lazy from railtt.errors import InfeasibleError, InputError, RailttError
lazy from railtt.evaluation.constraints import BrokenRule, fleet_needed
lazy from railtt.evaluation.evaluator import evaluate
lazy from railtt.evaluation.metrics import Evaluation, Fullest
lazy from railtt.evaluation.regularity import Band, bands
lazy from railtt.evaluation.rolling_stock import duties
lazy from railtt.experiments.capacity import run_capacity_experiment
lazy from railtt.experiments.sweeps import plan_with_cache, sweep
lazy from railtt.io import (
    load_scenario,
    read_gtfs,
    read_timetable,
    write_gtfs,
    write_timetable,
)
lazy from railtt.io.demand.dataframe import create_scenario
lazy from railtt.io.gtfs.reader import Route
lazy from railtt.io.printable import write_printable
lazy from railtt.line import Line
lazy from railtt.model import Model
lazy from railtt.planner.solvers import lower_bound
lazy from railtt.scenario import Scenario
lazy from railtt.service import BothWays, Service
lazy from railtt.solution import Status
lazy from railtt.solve.plan import plan
lazy from railtt.solve.result import Result
lazy from railtt.solve.shortage import Shortage, shortages
lazy from railtt.timetable import Timetable

__version__ = "0.2.0"

__all__ = [
    "Band",
    "BothWays",
    "BrokenRule",
    "Demand",
    "Evaluation",
    "Fit",
    "Fullest",
    "InfeasibleError",
    "InputError",
    "Line",
    "Model",
    "ObservedDemand",
    "RailttError",
    "Result",
    "Route",
    "Scenario",
    "Service",
    "Shortage",
    "SigmoidDemand",
    "Status",
    "Timetable",
    "bands",
    "cached",
    "create_scenario",
    "duties",
    "estimate_demand",
    "evaluate",
    "fit_demand",
    "fleet_needed",
    "format_clock",
    "load_scenario",
    "lower_bound",
    "parse_minutes",
    "plan",
    "plan_with_cache",
    "read_gtfs",
    "read_timetable",
    "run_capacity_experiment",
    "shortages",
    "simulate_survey",
    "sweep",
    "write_gtfs",
    "write_printable",
    "write_timetable",
]
