"""Parameter sweeps. Cases run in parallel, are cached individually, and fail independently."""

import contextlib
import inspect
import itertools
import os
import tempfile
import threading
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
from joblib import Parallel, delayed
from pydantic import BaseModel
from tqdm import tqdm

from railtt import cache, signals, solver_failures
from railtt.errors import InputError, RailttError, suggest_name
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.service import BothWays, Service
from railtt.solve.plan import plan
from railtt.solve.result import Result

Case = Mapping[str, Any]  # the keyword arguments of plan

_SERVICE_FIELDS = (*Service.model_fields, *BothWays.model_fields)
_PLAN_PARAMETERS = tuple(inspect.signature(plan).parameters)
_METRIC_COLUMNS = (
    *("passengers", "served", "unserved", "left_behind", "mean_wait_min", "cost_min"),
    *("mean_in_vehicle_min", "lower_bound_min", "gap", "paper_objective_min", "objective_min"),
    *("alf", "avlf", "ahlf", "asd", "fleet_needed", "broken_rules", "runtime_s"),
)
_OPTIONAL_METRIC_COLUMNS = ("units_at_once", "days_cost_min")
_STATUS_COLUMNS = ("solved_by", "status", "message", "finished")


@dataclass(frozen=True)
class Failure:
    """The type name and message of the exception that a case raised."""

    kind: str
    message: str

    @classmethod
    def from_exception(cls, error: Exception) -> Failure:
        return cls(type(error).__name__, str(error))

    def __str__(self) -> str:
        return f"{self.kind}: {self.message}"


def sweep(
    scenario: Scenario,
    parameters: Mapping[str, Iterable[Any]],
    *,
    jobs: int = -1,
    use_cache: bool = True,
    progress: bool | None = None,
    **fixed: Any,
) -> pd.DataFrame:
    """Plan every combination of parameter values.

    Parameters
    ----------
    scenario
        The base scenario, which the parameters modify.
    parameters
        Values by name. A name is a field of :class:`Service` or :class:`BothWays`, an option of
        :func:`plan`, a field of :class:`Model`, or ``"scenario"``. A service parameter applies to
        both directions of a bidirectional scenario.
    jobs
        The number of processes; -1 for one per core. Inside
        ``joblib.parallel_config(backend="dask")`` the cases run on the Dask cluster.
    use_cache
        Whether to cache each result on disk, so that an interrupted sweep resumes.
    progress
        Whether to show a progress bar on standard error; by default, only if that is a terminal.
    **fixed
        Values that are constant across cases, under the same names, such as ``solver="even"``.

    Returns
    -------
    pandas.DataFrame
        One row per case: its parameters, its metrics, and ``solved_by``, ``status``, ``message``
        and ``finished``. A case that fails has the status ``"failed"`` and the cause as its
        message. A bidirectional scenario adds ``units_at_once``, and a multi-day scenario
        ``days_cost_min``.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> table = railtt.sweep(scenario, {"trains": [60, 80]}, solver="even", bound=False, jobs=1)
    >>> table["cost_min"].round().tolist()
    [26.0, 13.0]
    """
    grid = _expand_grid(parameters, fixed)
    cases = [_create_case({"scenario": scenario} | grid_point | fixed) for grid_point in grid]
    valid_cases = [case for case in cases if not isinstance(case, Failure)]
    outcomes = iter(plan_cases(valid_cases, jobs=jobs, use_cache=use_cache, progress=progress))
    rows = [_create_row(case if isinstance(case, Failure) else next(outcomes)) for case in cases]
    optional_columns = [
        name for name in _OPTIONAL_METRIC_COLUMNS if any(name in row for row in rows)
    ]
    metric_columns = [*_METRIC_COLUMNS, *optional_columns]
    table = pd.DataFrame(rows, columns=[*metric_columns, *_STATUS_COLUMNS])
    parameter_rows = [
        {
            key: value.name if isinstance(value, Scenario) else value
            for key, value in grid_point.items()
        }
        for grid_point in grid
    ]
    return pd.DataFrame(parameter_rows).join(table.astype(dict.fromkeys(metric_columns, float)))


def plan_with_cache(scenario: Scenario, **options: Any) -> Result:
    """Call :func:`plan`, or load the result of an identical call from the disk cache.

    The cache is shared with :func:`sweep` and between processes: see :func:`cached`. A result
    with ``setbacks``, such as an expired time limit, is returned but not stored.

    Parameters
    ----------
    scenario, **options
        The arguments of :func:`plan`. All but ``progress`` are part of the cache key.

    Returns
    -------
    Result
        On a cache hit, ``runtime_s`` is that of the original run.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> first = railtt.plan_with_cache(scenario, solver="even", bound=False)
    >>> second = railtt.plan_with_cache(scenario, solver="even", bound=False)
    >>> second.runtime_s == first.runtime_s
    True
    """
    case = {"scenario": scenario, **options}
    return cache.load_or_compute(_get_case_path(case), lambda: plan(**case))


def plan_cases(
    cases: Sequence[Case], *, jobs: int = -1, use_cache: bool = True, progress: bool | None = None
) -> list[Result | Failure]:
    """Call :func:`plan` once per distinct case, and return the outcomes in the order of ``cases``.

    Failures and results with ``setbacks`` are not cached. The options are those of :func:`sweep`.
    """
    validate_jobs(jobs)
    paths = [_get_case_path(case) for case in cases]
    outcomes: dict[Path, Any] = {
        path: cache.load_entry(path) if use_cache else cache.MISSING for path in paths
    }
    pending_cases = {
        path: case
        for path, case in zip(paths, cases, strict=True)
        if outcomes[path] is cache.MISSING
    }
    with (
        signals.handle_termination(),
        tempfile.TemporaryDirectory(prefix="railtt-", ignore_cleanup_errors=True) as directory,
        create_progress_bar("Planning", len(pending_cases), progress) as progress_bar,
    ):
        task = partial(_plan_case, use_cache, directory, os.getpid())
        with contextlib.closing(_run_parallel(task, pending_cases, jobs)) as completed_outcomes:
            for path, outcome in completed_outcomes:
                outcomes[path] = outcome
                failure_causes = (
                    [str(outcome)] if isinstance(outcome, Failure) else outcome.setbacks
                )
                for cause in failure_causes:
                    solver_failures.report_failure(cause)
                if use_cache and not failure_causes and not path.exists():
                    cache.store_entry(path, outcome)  # a cluster's workers may use another disk
                progress_bar.update()
    return [outcomes[path] for path in paths]


def validate_jobs(jobs: int) -> None:
    """Raise :class:`InputError` unless ``jobs`` is a non-zero integer."""
    if isinstance(jobs, bool) or not isinstance(jobs, int) or jobs == 0:
        raise InputError(f"jobs must be a number of processes, or -1 for all cores; got {jobs!r}")


def create_progress_bar(description: str, case_count: int, progress: bool | None) -> tqdm:
    """Return a bar on standard error. With ``progress=None``, it is shown only in a terminal."""
    disable = None if progress is None and case_count else not (progress and case_count)
    return tqdm(desc=description, total=case_count, unit="case", disable=disable)


def _expand_grid(parameters: Mapping[str, Iterable[Any]], fixed: Case) -> list[dict[str, Any]]:
    """Validate the parameters, and return the Cartesian product of their values."""
    if not isinstance(parameters, Mapping):
        raise InputError(f"parameters must map names to lists of values; got {parameters!r}")
    known_names = [*_SERVICE_FIELDS, *_PLAN_PARAMETERS, *Model.model_fields]
    for name in [*parameters, *fixed]:
        if name not in known_names:
            raise InputError(f"unknown parameter {name!r}{suggest_name(str(name), known_names)}")
        if name in parameters and name in fixed:
            raise InputError(f"parameter {name!r} must not be both swept and fixed")
    value_lists = []
    for name, values in parameters.items():
        # A string or a Model is iterable, but is a single value
        is_scalar = isinstance(values, str | BaseModel) or not isinstance(values, Iterable)
        if is_scalar or not (value_list := list(values)):
            raise InputError(f"parameters[{name!r}] must be a non-empty list; got {values!r}")
        value_lists.append(value_list)
    return [
        dict(zip(parameters, combination, strict=True))
        for combination in itertools.product(*value_lists)
    ]


def _create_case(parameter_values: dict[str, Any]) -> Case | Failure:
    """Convert one combination of ``parameter_values`` to the arguments of ``plan``."""
    service_values = {
        name: parameter_values.pop(name) for name in _SERVICE_FIELDS if name in parameter_values
    }
    case = {
        name: parameter_values.pop(name) for name in _PLAN_PARAMETERS if name in parameter_values
    }
    scenario = case["scenario"]
    if not isinstance(scenario, Scenario):
        raise InputError(f"scenario must be a Scenario, as load_scenario returns; got {scenario!r}")
    try:
        case["scenario"] = scenario.with_service(**service_values)
        if parameter_values:  # the remaining names are fields of Model
            case["model"] = (case.get("model") or scenario.model or Model()).replace(
                **parameter_values
            )
    except RailttError as error:
        return Failure.from_exception(error)
    return case


def _create_row(outcome: Result | Failure) -> dict[str, Any]:
    if isinstance(outcome, Failure):
        return {"status": "failed", "message": str(outcome), "finished": False}
    return outcome.to_dict() | {
        "solved_by": outcome.solver,
        "broken_rules": len(outcome.evaluation.broken_rules),
    }


def _get_case_path(case: Case) -> Path:
    return cache.get_entry_path(plan, **{**case, "progress": False})


def _plan_case(
    use_cache: bool, temporary_directory: str, parent_pid: int, path: Path, case: Case
) -> tuple[Path, Result | Failure]:
    """Plan one case. The parent removes ``temporary_directory``, even if the worker is killed."""
    # tempfile.tempdir is global, so it is set only in a worker process that runs one task at a time
    is_main_thread = threading.current_thread() is threading.main_thread()
    previous_directory, solve = tempfile.tempdir, partial(plan, **case)
    try:
        if os.getpid() != parent_pid and is_main_thread and Path(temporary_directory).is_dir():
            tempfile.tempdir = temporary_directory
        return path, cache.load_or_compute(path, solve) if use_cache else solve()
    except Exception as error:
        return path, Failure.from_exception(error)
    finally:
        tempfile.tempdir = previous_directory


def _run_parallel(
    task: Callable[[Path, Case], Any], cases: Mapping[Path, Case], jobs: int
) -> Generator[tuple[Path, Result | Failure]]:
    """Yield ``task(path, case)`` for every case in order of completion, despite worker crashes."""
    pending_cases = dict(cases)
    while pending_cases:
        delayed_calls = [delayed(task)(path, case) for path, case in pending_cases.items()]
        executor = Parallel(jobs, return_as="generator_unordered", batch_size=1)
        try:
            for path, outcome in executor(delayed_calls):
                del pending_cases[path]
                yield path, outcome
        except Exception:
            # A crashed worker terminates the pool. Run the pending cases one at a time until the
            # crash recurs, so that only its case fails, and then resume in parallel.
            for path in list(pending_cases):
                try:
                    yield Parallel(jobs)([delayed(task)(path, pending_cases.pop(path))])[0]
                except Exception as error:
                    yield path, Failure.from_exception(error)
                    break
