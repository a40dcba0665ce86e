"""A disk cache keyed by arguments and code version, safe to share between processes.

``joblib.Memory`` is unsuitable: its keys change when an argument is pickled, and it has no lock.
"""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import pickle
import sys
from collections.abc import Callable, Mapping
from importlib import metadata
from pathlib import Path
from types import CodeType, FunctionType, NoneType
from typing import Any

import joblib
import numpy as np
import pandas as pd
from filelock import FileLock

from railtt import solver_failures
from railtt.demand.observed import ObservedDemand
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import RailttError
from railtt.minlp.backends.apopt import diagnose_apopt
from railtt.settings import Settings
from railtt.storage import get_cache_directory, write_atomically
from railtt.timetable import Timetable

MISSING = sentinel("MISSING")
# These files only present results. Every other source or data file is part of the code version.
_PRESENTATION_GLOBS = ("cli/**", "plots/**", "book/*", "book/exercises/**")
_VERSIONED_SUFFIXES = (".py", ".csv", ".toml", ".json")
_LIBRARIES = ("numpy", "scipy", "pandas", "numba", "gekko", "pyomo", "pounce-solver", "pyscipopt")


def cached[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Decorate ``function`` so that its results are cached on disk and shared between processes.

    The key covers the arguments, the function's code and closure, and the versions of railtt and
    its numerical libraries. It omits global variables, and with them the code of your other
    functions, so pass every input as an argument. A ``Path`` argument is keyed by the sizes and
    modification times of its files.

    Nothing is stored if the call raises an exception, or if a solver fails or times out in it.
    Entries are in the directory that ``RAILTT_CACHE`` names, by default the user's cache
    directory, and can be deleted at any time.

    Parameters
    ----------
    function
        A deterministic function whose arguments and result can be pickled.

    Examples
    --------
    >>> import railtt
    >>> @railtt.cached
    ... def compute_cost_min(scenario, trains):
    ...     case = scenario.with_service(trains=trains)
    ...     return railtt.plan(case, solver="even", bound=False).evaluation.cost_min
    >>> round(compute_cost_min(railtt.load_scenario("c5"), 80))
    13
    """

    @functools.wraps(function)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> T:
        path = get_entry_path(function, *args, **kwargs)
        return load_or_compute(path, lambda: function(*args, **kwargs))

    return wrapper


@functools.cache
def compute_code_version() -> str:
    """Return a digest of the non-presentation source and data files and the library versions."""
    package_directory = Path(__file__).parent
    digest = hashlib.sha256(repr(sys.version_info[:2]).encode())
    for path in sorted(package_directory.rglob("*")):
        relative_path = path.relative_to(package_directory)
        if path.suffix in _VERSIONED_SUFFIXES and not any(
            map(relative_path.full_match, _PRESENTATION_GLOBS)
        ):
            digest.update(relative_path.as_posix().encode() + path.read_bytes())
    for library in _LIBRARIES:
        with contextlib.suppress(metadata.PackageNotFoundError):
            digest.update(f"{library} {metadata.version(library)}".encode())
    return digest.hexdigest()[:16]


def get_entry_path(function: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Path:
    """Return the path of the cache entry for a call."""
    bound_arguments = inspect.signature(function).bind(*args, **kwargs)
    bound_arguments.apply_defaults()
    version = compute_code_version() + _get_solver_suffix()
    return (
        get_cache_directory()
        / version
        / f"{_hash_value((function, bound_arguments.arguments))}.pickle"
    )


def load_or_compute[T](path: Path, compute: Callable[[], T]) -> T:
    """Return the entry at ``path``. On a cache miss, compute and store it under a file lock."""
    with contextlib.ExitStack() as stack:
        with contextlib.suppress(OSError):  # the lock only prevents duplicate computation
            stack.enter_context(FileLock(path.with_suffix(".lock")))
        if (value := load_entry(path)) is MISSING:
            with solver_failures.collect_failures() as failures:
                value = compute()
            if not failures:
                store_entry(path, value)
    return value


def load_entry(path: Path) -> Any:
    """Return the entry at ``path``, or ``MISSING`` if it is absent or corrupt."""
    try:
        return pickle.loads(path.read_bytes())
    except Exception:  # a corrupt pickle can raise any exception
        return MISSING


def store_entry(path: Path, value: Any) -> None:
    """Write ``value`` to ``path`` atomically. On failure, print a warning instead of raising."""
    try:
        write_atomically(path, pickle.dumps(value))
    except (OSError, pickle.PicklingError, AttributeError, TypeError) as error:
        print(f"railtt: a result was not cached in {path.parent}: {error}", file=sys.stderr)


def _get_solver_suffix() -> str:
    """Return the part of the key that separates results by the default MINLP solver."""
    try:
        return "-without-apopt" if diagnose_apopt() else ""
    except RailttError:  # a call that requires APOPT raises this error itself
        return "-apopt-unknown"


def _hash_value(value: Any) -> str:
    """Hash by content. ``joblib.hash`` also depends on object identity and memory layout."""
    value_type = type(value)
    if value_type in (str, int, float, bool, NoneType):
        content = repr(value)
    elif value_type is np.ndarray and not value.dtype.hasobject:
        content = f"{value.dtype} {value.shape} {hashlib.sha1(value.tobytes()).hexdigest()}"
    elif (components := _list_components(value)) is not None:
        content = " ".join(map(_hash_value, components))
    else:
        content = joblib.hash(value, hash_name="sha1")
    return hashlib.sha1(f"{value_type.__name__} {content}".encode()).hexdigest()


def _list_components(value: Any) -> list[Any] | None:
    """Return the values that determine the hash of ``value``, or ``None`` for an unknown type."""
    match value:
        case list() | tuple():
            return list(value)
        case set() | frozenset():
            return sorted(map(_hash_value, value))
        case Mapping():
            return list(value.items())
        case _ if type(value) in (ObservedDemand, SigmoidDemand):
            public_items = [item for item in vars(value).items() if not item[0].startswith("_")]
            return [public_items, value.to_frame()]
        case Settings():  # an explicitly set default can differ from an unset field
            return [vars(value), value.model_fields_set]
        case _ if isinstance(value, Timetable) or dataclasses.is_dataclass(type(value)):
            return [vars(value)]
        case pd.DataFrame():
            return [value.index, *value.items()]
        case pd.Series() | pd.Index():
            array = value.to_numpy()
            labels = value.index if isinstance(value, pd.Series) else list(value.names)
            content = repr(array.tolist()) if array.dtype == object else array
            return [value.name, str(value.dtype), labels, content]
        case Path():
            stats_by_path = {
                str(path): path.stat() for path in [value, *value.rglob("*")] if path.is_file()
            }
            file_signatures = [
                (name, stat.st_size, stat.st_mtime_ns) for name, stat in stats_by_path.items()
            ]
            return [str(value.resolve()), sorted(file_signatures)]
        case FunctionType():
            closure = [cell.cell_contents for cell in value.__closure__ or ()]
            # A recursive function is in its own closure
            closure = [item for item in closure if getattr(item, "__wrapped__", item) is not value]
            return [value.__module__, value.__qualname__, value.__code__, closure]
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names]
    return None
