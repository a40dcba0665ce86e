"""Calibration of the bundled ``paper`` scenario to the paper's Table 2 and Figure 6.

The demand is Renfe's estimated OD matrix, rescaled by origin and by destination, and distributed
over five sigmoid terms. Each evaluation optimises the timetables by pattern search. The residuals
are not smooth, so the Gauss-Newton steps use a Jacobian regressed on random perturbations.
"""

import contextlib
import hashlib
import json
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.optimize import lsq_linear

from railtt.book import published
from railtt.clock import Floats, format_clock
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import InputError
from railtt.io import files, load_scenario
from railtt.io.tables import serialize_table
from railtt.minlp import pattern_search
from railtt.minlp.greedy import ProblemTable
from railtt.minlp.problem import Problem
from railtt.model import Model
from railtt.scenario import Scenario
from railtt.service import Service

Case = tuple[int, int]  # a row of Table 2: (wagons, trains)

FIGURE_6_CASE = (250, 50)
# Alternate rows with several trains, one row with a single train, and the case of Figure 6
FITTED_CASES = (
    *((250, 5), (250, 25), (200, 10), (200, 50), (150, 5)),
    *((150, 25), (100, 10), (100, 50), (50, 5), (50, 25)),
    *((150, 1), FIGURE_6_CASE),
)
ITERATION_COUNT = 20

# By parameter: start values, chosen with all of Table 2 in view, and the scale of a step.
# Factors are by station, in line order; the rest are by sigmoid term. Short trips end before the
# last station. The steps of midpoint_min are in minutes, and all others are logarithmic.
_PARAMETERS: dict[str, tuple[list[float], float]] = {
    "origin_factor": ([1, 1, 1, 1, 1], 0.5),
    "destination_factor": ([1, 1, 1, 1, 0.135], 0.5),
    "through_trip_weight": ([25, 24, 26, 11, 14], 0.4),
    "short_trip_weight": ([42, 28, 15, 5, 10], 0.5),
    "midpoint_min": ([440, 550, 690, 980, 1205], 40),
    "scale_min": ([22, 38, 50, 60, 24], 0.4),
    "boarding_limit": ([700], 0.5),
}
_PARAMETER_COUNT = sum(len(start) for start, _ in _PARAMETERS.values())
_WAGON_CAPACITY = 40
_SERVICE = Service(
    start_min=5 * 60,
    end_min=21.5 * 60,
    trains=50,
    capacity=5 * _WAGON_CAPACITY,
    dwell_min=0.5,
    min_headway_min=2,
    unserved_penalty_min=0,
)
_METRIC_WEIGHTS = np.array([1, 1, 0.3, 0.3])  # ASD, ALF, AVLF, AHLF
_REGULARISATION = 0.4  # the residual of a parameter that is one step scale from its start
_SAMPLE_COUNT = 24  # perturbations per iteration
_MAX_SAMPLED_TRAINS = 10  # a case with more trains takes its derivatives from this many
_CHECKSUM_FILE = "checksums.json"

_SCENARIO_TEMPLATE = """\
# The paper's case. Its survey is unpublished, so `railtt calibrate` writes this calibrated demand.
#
# From the paper: the six stations, 50 trains of five 40-passenger wagons, and 11,581 passengers,
#   the sum of the curves' asymptotes (equation 4). A few arrive outside the planning horizon.
# Facts: kilometres and running times, as in the scenario c5 (Powered by CRTM, crtm.es).
# Calibrated to 12 rows of Table 2 and to Figure 6's full trains: the curves and the boarding rate.
# Assumed: the planning horizon, the dwell, the minimum headway, and no penalty for the unserved.
name = "The paper's case (calibrated demand)"

[line]
stations = "stations.csv"

[demand]
curves = "curves.csv"
source = "reconstructed"

[service]
start = "{start}"
end = "{end}"
trains = {service.trains}
capacity = {service.capacity:g}
dwell = {service.dwell_min:g}
min_headway = {service.min_headway_min:g}
unserved_penalty = {service.unserved_penalty_min:g}

[model]
# Not in the paper. Table 2 determines only this times the dwell: the limit on boardings at a stop
boarding_rate_per_min = {boarding_rate:g}
"""


def calibrate_scenario(output_directory: files.PathLike, *, seed: int = 0) -> None:
    """Fit the parameters, and write the scenario to ``output_directory/paper``."""
    directory = Path(output_directory) / "paper"
    renfe = load_scenario("c5")
    filenames = list(serialize_scenario(renfe, np.zeros(_PARAMETER_COUNT)))
    _reject_modified_files(directory, filenames)
    contents = serialize_scenario(renfe, fit_offsets(renfe, seed))
    checksums = {name: _compute_checksum(content) for name, content in contents.items()}
    contents[_CHECKSUM_FILE] = f"{json.dumps(checksums, indent=2)}\n".encode()
    _reject_modified_files(directory, filenames)  # a file may have been edited during the fit
    files.write_files({directory / name: content for name, content in contents.items()})


def decode_parameters(offsets: Floats) -> dict[str, Floats]:
    """Return the parameters that are ``offsets`` step scales from their start values."""
    parameters = {}
    for name, (start, scale) in _PARAMETERS.items():
        steps, offsets = np.split(offsets, [len(start)])
        is_linear = name == "midpoint_min"
        parameters[name] = scale * steps + start if is_linear else np.exp(scale * steps) * start
    return parameters


def build_scenario(renfe: Scenario, offsets: Floats) -> Scenario:
    """Return the scenario of ``offsets``, with the line and the OD matrix of ``renfe``."""
    parameters, stations = decode_parameters(offsets), renfe.line.stations
    factors = np.outer(parameters["origin_factor"], parameters["destination_factor"])
    trips = renfe.trips[:-1, 1:] * factors
    trips *= published.PASSENGER_COUNT / trips.sum()
    terms = []
    for origin, destination in zip(*np.triu_indices(len(stations), 1), strict=True):
        is_short = destination < len(stations) - 1
        weights = parameters["short_trip_weight" if is_short else "through_trip_weight"]
        asymptotes = trips[origin, destination - 1] * weights / weights.sum()
        curves = zip(
            asymptotes, 1 / parameters["scale_min"], parameters["midpoint_min"], strict=True
        )
        terms += [(stations[origin], stations[destination], *curve) for curve in curves]
    decimals = {"passengers": 4, "slope_per_min": 6, "midpoint_min": 2}
    frame = pd.DataFrame(terms, columns=["origin", "destination", *decimals]).round(decimals)
    boarding_rate = round(parameters["boarding_limit"].item()) / _SERVICE.dwell_min
    return Scenario(
        line=renfe.line,
        demand=SigmoidDemand(frame, stations, source="reconstructed"),
        service=_SERVICE,
        model=Model(objective="paper", service_rules=False, boarding_rate_per_min=boarding_rate),
    )


def fit_offsets(renfe: Scenario, seed: int) -> Floats:
    """Return the iterate with the least sum of squared residuals, regularisation included."""
    rng, identity = np.random.default_rng(seed), np.eye(_PARAMETER_COUNT)
    offsets, history = np.zeros(_PARAMETER_COUNT), []
    departures: dict[Case, Floats] = {}
    for iteration, damping in enumerate(np.geomspace(1, 30, ITERATION_COUNT + 1)):
        residuals, departures = compute_residuals(build_scenario(renfe, offsets), departures)
        penalised_residuals = np.append(residuals, _REGULARISATION * offsets)
        history.append((penalised_residuals @ penalised_residuals, offsets))
        if iteration == ITERATION_COUNT:
            break
        if iteration == 0:
            jacobian = np.zeros((len(residuals), _PARAMETER_COUNT))
        jacobian = _update_jacobian(jacobian, renfe, offsets, departures, rng)
        matrix = np.vstack([jacobian, _REGULARISATION * identity, np.sqrt(damping) * identity])
        target = np.append(-penalised_residuals, np.zeros(_PARAMETER_COUNT))
        step = lsq_linear(matrix, target, bounds=(-0.6, 0.6), method="bvls").x
        # Rounding keeps one platform's floating-point error from reaching the next iteration
        offsets = (offsets + 0.7 * step).round(3)
    return min(history, key=lambda entry: entry[0])[1]


def _update_jacobian(
    jacobian: Floats,
    renfe: Scenario,
    offsets: Floats,
    departures: dict[Case, Floats],
    rng: np.random.Generator,
) -> Floats:
    """Correct ``jacobian`` by ridge regression on perturbations, shorter where it is steep."""
    identity, is_first = np.eye(_PARAMETER_COUNT), not jacobian.any()
    radius, sample_count = (0.2 / 3, 2 * _SAMPLE_COUNT) if is_first else (0.2, _SAMPLE_COUNT)
    ridge = 0 if is_first else _SAMPLE_COUNT / 4
    whitening = np.linalg.cholesky(jacobian.T @ jacobian / 1.5**2 + identity / radius**2)
    draws = rng.normal(size=(sample_count, _PARAMETER_COUNT))
    draws -= draws.mean(axis=0)
    perturbations = (draws @ np.linalg.inv(whitening)).round(4)
    scenarios = (build_scenario(renfe, offsets + perturbation) for perturbation in perturbations)
    samples = np.array([compute_residuals(s, departures, is_sample=True)[0] for s in scenarios])
    errors = samples - samples.mean(axis=0) - perturbations @ jacobian.T
    correction = np.linalg.solve(draws.T @ draws + ridge * identity, draws.T @ errors)
    return jacobian + (whitening @ correction).T


def compute_residuals(
    scenario: Scenario, warm_starts: dict[Case, Floats], *, is_sample: bool = False
) -> tuple[Floats, dict[Case, Floats]]:
    """Return the weighted errors in percentage points, and each case's optimised departures.

    With ``is_sample``, cases other than Figure 6's have at most ``_MAX_SAMPLED_TRAINS`` trains.
    """
    assert scenario.model is not None
    table = pattern_search.tabulate_problem(Problem(scenario, scenario.model))
    segment_km = scenario.line.segment_km
    segments = np.arange(len(segment_km))
    incidence = (table.origins[:, None] <= segments) & (segments < table.destinations[:, None])
    metrics, departures = [], {}
    for case in FITTED_CASES:
        wagon_total, train_count = case
        if is_sample and case != FIGURE_6_CASE:
            train_count = min(train_count, _MAX_SAMPLED_TRAINS)
        capacities = np.full(train_count, wagon_total * _WAGON_CAPACITY / train_count)
        departures[case] = _optimise_departures(table, capacities, warm_starts.get(case))
        boardings = pattern_search.compute_boardings(table, capacities, departures[case])
        occupancy = 100 * boardings @ incidence / capacities[:, None]
        lf, vlf = occupancy @ segment_km / segment_km.sum(), occupancy.max(axis=1)
        asd = 100 * boardings.sum() / published.PASSENGER_COUNT
        metrics.append([asd, lf.mean(), vlf.mean(), 100 * (lf[vlf > 0] / vlf[vlf > 0]).mean()])
        if case == FIGURE_6_CASE:
            is_full = np.isin(np.arange(train_count) + 1, published.FIGURE_6_FULL_TRAINS)
            train_errors = np.where(is_full, 0.6 * (100 - vlf), 0.3 * np.maximum(vlf - 92, 0))
    expected = published.read_table2(rescaled=True).loc[list(FITTED_CASES)].to_numpy()
    return np.append((metrics - expected) * _METRIC_WEIGHTS, train_errors), departures


def _optimise_departures(
    table: ProblemTable, capacities: Floats, warm_start: Floats | None
) -> Floats:
    """Run local searches from ``warm_start`` and, for few trains, from quantiles of the demand."""
    train_count, starts = len(capacities), []
    if warm_start is None or train_count < _MAX_SAMPLED_TRAINS:
        shares = (0.3, 0.6, 0.8, 0.97)
        starts = [pattern_search.compute_quantile_times(table, train_count, s) for s in shares]
    if warm_start is not None:
        ranks = np.arange(1, train_count + 1) * len(warm_start) / train_count - 1
        starts.append(np.interp(ranks, np.arange(len(warm_start)), warm_start))
    optima = [pattern_search.run_local_search(table, capacities, s, 0.7, 0.03) for s in starts]
    _, best_times = min(optima, key=lambda optimum: optimum[0])
    return pattern_search.run_local_search(table, capacities, best_times, 0.04, 0.003)[1]


def serialize_scenario(renfe: Scenario, offsets: Floats) -> dict[str, bytes]:
    """Return the content of each file of the scenario, by filename."""
    scenario, fitted = build_scenario(renfe, offsets), decode_parameters(offsets)
    parameter_rows = [
        (name, index + 1, start, fitted[name][index])
        for name, (starts, _) in _PARAMETERS.items()
        for index, start in enumerate(starts)
    ]
    parameter_table = pd.DataFrame(
        parameter_rows, columns=["parameter", "number", "start", "fitted"]
    )
    scenario_text = _SCENARIO_TEMPLATE.format(
        service=_SERVICE,
        start=format_clock(_SERVICE.start_min),
        end=format_clock(_SERVICE.end_min),
        boarding_rate=scenario.model and scenario.model.boarding_rate_per_min,
    )
    return {
        "scenario.toml": scenario_text.encode(),
        "stations.csv": serialize_table(scenario.line.to_frame()),
        "curves.csv": serialize_table(scenario.demand.to_frame()),
        "parameters.csv": serialize_table(parameter_table.round(3)),
    }


def _compute_checksum(content: bytes) -> str:
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()[:16]


def _reject_modified_files(directory: Path, filenames: list[str]) -> None:
    """Raise ``InputError`` unless every existing file matches an earlier calibration's checksum."""
    checksums, checksum_path = {}, directory / _CHECKSUM_FILE
    if checksum_path.exists():
        with files.prefix_errors(checksum_path), contextlib.suppress(ValueError, TypeError):
            checksums = dict(json.loads(checksum_path.read_bytes()))
    for name in (_CHECKSUM_FILE, *filenames):
        path = directory / name
        with files.prefix_errors(path):
            if not path.exists() or (name == _CHECKSUM_FILE and checksums.keys() == set(filenames)):
                continue
            if checksums.get(name) != _compute_checksum(path.read_bytes()):
                raise InputError(
                    "was modified, or was not written by railtt calibrate; "
                    "delete it or choose another --out"
                )
