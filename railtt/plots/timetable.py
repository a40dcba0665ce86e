"""Plots of a timetable: the time-space diagram, loads, headways and platform queues."""

from collections.abc import Mapping, Sequence
from itertools import cycle

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.lines import Line2D
from matplotlib.ticker import PercentFormatter
from matplotlib.transforms import Affine2D

from railtt.clock import Floats, parse_minutes
from railtt.errors import InputError, suggest_name
from railtt.evaluation.boarding import sort_trains_by_departure
from railtt.evaluation.constraints import validate_timetable_match
from railtt.evaluation.evaluator import evaluate
from railtt.evaluation.metrics import Evaluation
from railtt.plots import geometry, style
from railtt.scenario import Scenario
from railtt.timetable import Timetable

Window = str | Sequence[str | float]

_PEAK_DURATION_MIN = 180
_LABEL_SIZE_PT = 6.5
_LABEL_CLEARANCE_PT = 1.1 * _LABEL_SIZE_PT  # between the centre lines of two labels
# Fractions of a path, in order of preference; asymmetric, so that the two directions interleave
_LABEL_FRACTIONS = (0.12, 0.42, 0.73)
_FALLBACK_FRACTIONS = (0.5, 0.3, 0.7, 0.1, 0.9)  # of the time for which a train is visible


def time_space(
    scenario: Scenario,
    timetable: Timetable,
    *,
    ax: Axes | None = None,
    demand: bool = False,
    colour: str = style.BLUE,
    window: Window | None = None,
    unit: str | None = None,
    labels: bool = False,
) -> Axes:
    """Plot each train's path in time and distance; a cross marks a skipped stop.

    ``demand`` shades the background by the passenger arrival rate. ``window`` limits the time axis
    to two times such as ``("07:00", "09:00")``, or to ``"peak"``: the three hours with the most
    arrivals. In a bidirectional timetable the return direction is green and descends, and an arc
    at the terminal joins consecutive trains of a unit. ``unit`` names a unit to highlight in red.
    ``labels`` adds a legend, and the train and unit numbers that do not overlap.

    Examples
    --------
    >>> import railtt
    >>> scenario = railtt.load_scenario("c5")
    >>> timetable = railtt.plan(scenario, solver="even", bound=False).timetable
    >>> ax = railtt.plots.timetable.time_space(scenario, timetable, window=("07:00", "09:00"))
    >>> ax.figure.savefig("diagram.png")
    """
    validate_timetable_match(scenario, timetable)
    line = scenario.line
    times_min = np.hstack([timetable.arrival_min, timetable.departure_min])
    if window is None:
        start_min, end_min = geometry.compute_time_range(scenario, timetable)
        end_min += 0.01 * (end_min - start_min)
    else:
        start_min, end_min = _resolve_window(scenario, window)
    ax = style.get_or_create_axes(
        ax, height_in=float(np.clip(1.5 + 0.2 * len(line.stations), 3.2, 7))
    )
    paths = geometry.compute_train_paths(scenario, timetable)
    visible_train_count = ((times_min >= start_min) & (times_min <= end_min)).any(axis=1).sum()
    line_width = float(np.clip(50 / max(int(visible_train_count), 1), 0.5, 1.6))
    colours = [style.GREEN if is_return else colour for is_return in timetable.runs_back]
    ax.add_collection(LineCollection(paths, colors=colours, linewidths=line_width, zorder=3))
    if unit is not None:
        _highlight_unit(ax, paths, geometry.list_train_units(scenario, timetable), unit)
    margin_km = (0.02 if scenario.back is None else 0.05) * (line.km[-1] - line.km[0])
    if scenario.back is not None:
        arcs = list(geometry.compute_turnaround_arcs(scenario, timetable, 0.8 * margin_km).values())
        ax.add_collection(
            LineCollection(arcs, colors=style.NEAR_BLACK, linewidths=0.7 * line_width, zorder=3)
        )
    for path, stops in zip(paths, timetable.stops, strict=True):
        if len(skipped_stops := geometry.locate_skipped_stops(scenario, path, stops)):
            ax.plot(*skipped_stops.T, "X", color=style.NEAR_BLACK, markersize=7, zorder=4)
    if demand:
        _shade_arrivals(ax, scenario)
    style.format_clock_axis(ax, start_min, end_min)
    ax.set_ylim(line.km[0] - margin_km, line.km[-1] + margin_km)
    style.format_station_axis(ax, line.stations, line.km)
    ax.grid(False, axis="x")
    if labels:
        label_trains(ax, scenario, timetable, colour=colour)
        add_direction_legend(ax, scenario, colour=colour)
    return ax


def loads(evaluation: Evaluation, *, ax: Axes | None = None) -> Axes:
    """Plot the load factor of each train on each segment; a dot marks a full train."""
    _reject_bidirectional("evaluation", bool(evaluation.directions))
    stations = list(evaluation.loads.columns)
    ax = style.get_or_create_axes(ax, height_in=float(np.clip(1.5 + 0.2 * len(stations), 3, 7)))
    load_factors = evaluation.loads.to_numpy().T / evaluation.by_train["capacity"].to_numpy()
    train_edges = np.arange(load_factors.shape[1] + 1) + 0.5
    segment_edges = np.arange(len(stations) + 1) - 0.5
    colormap = style.get_sequential_colormap()
    mesh = ax.pcolormesh(train_edges, segment_edges, load_factors, cmap=colormap, vmin=0, vmax=1)
    full_segments, full_trains = np.nonzero(load_factors > 0.999)
    ax.plot(full_trains + 1, full_segments, "o", color="white", markersize=3)
    ax.figure.colorbar(
        mesh, ax=ax, label="Load factor", format=PercentFormatter(1), pad=0.015, aspect=30
    )
    style.format_station_axis(ax, stations, range(len(stations)))
    style.format_count_axis(ax, "x")
    ax.set(xlabel="Train, in timetable order", ylabel="Segment, by its first station")
    ax.grid(False)
    return ax


def headways(
    scenario: Scenario, timetables: Mapping[str, Timetable], *, ax: Axes | None = None
) -> Axes:
    """Plot the headways at the first station, for each named timetable."""
    ax, step_patches = style.get_or_create_axes(ax, height_in=3.2), []
    for timetable, colour in zip(timetables.values(), cycle(style.PALETTE)):
        _reject_bidirectional("timetables", bool(timetable.runs_back.any()))
        times_min = np.sort(timetable.departure_min[timetable.stops[:, 0], 0])
        edges_min = times_min if len(times_min) else [scenario.service.start_min]
        step_patches.append(
            ax.stairs(np.diff(times_min), edges_min, baseline=None, color=colour, linewidth=1.5)
        )
    style.format_clock_axis(ax, scenario.service.start_min, scenario.service.end_min)
    ax.set(ylabel="Headway (min)", ylim=(0, 1.2 * ax.get_ylim()[1]))
    ax.legend(
        step_patches,
        [style.escape_mathtext(name) for name in timetables],
        loc="upper left",
        ncols=3,
    )
    return ax


def queue(
    scenario: Scenario, timetable: Timetable, station: str, *, ax: Axes | None = None
) -> Axes:
    """Plot a station's cumulative arrivals and boardings. The area between is the waiting time."""
    _reject_bidirectional("timetable", bool(timetable.runs_back.any()))
    if station not in timetable.stations:
        hint = suggest_name(station, timetable.stations)
        raise InputError(f"station must be a station of the timetable; got {station!r}{hint}")
    ax, service = style.get_or_create_axes(ax, height_in=3.2), scenario.service
    origin = timetable.stations.index(station)
    departure_order = sort_trains_by_departure(timetable, origin)
    departures_min = timetable.departure_min[departure_order, origin]
    boardings = evaluate(scenario, timetable).boardings[departure_order, origin].sum(axis=1)
    end_min = departures_min.max(initial=service.end_min) + 0.05 * service.span_min
    # Also sample just before each departure, so that the steps are vertical
    times_min = np.union1d(
        np.linspace(service.start_min, end_min, 1000), [departures_min - 1e-6, departures_min]
    )
    cumulative_arrivals = scenario.arrived(origin, times_min).sum(axis=1)
    departure_counts = np.searchsorted(departures_min, times_min, side="right")
    cumulative_boardings = np.append(0, boardings.cumsum())[departure_counts]
    ax.plot(times_min, cumulative_arrivals, color=style.NEAR_BLACK, label="Cumulative arrivals")
    ax.plot(times_min, cumulative_boardings, color=style.BLUE, label="Cumulative boardings")
    ax.fill_between(
        times_min,
        cumulative_boardings,
        cumulative_arrivals,
        color=style.ORANGE,
        alpha=0.4,
        lw=0,
        label="Waiting time",
    )
    style.format_clock_axis(ax, service.start_min, end_min, ticks=6)
    style.format_count_axis(ax)
    ax.set(ylabel="Passengers", ylim=(0, None), title=style.escape_mathtext(station))
    ax.legend(loc="upper left")
    return ax


def label_trains(
    ax: Axes,
    scenario: Scenario,
    timetable: Timetable,
    *,
    colour: str = style.BLUE,
    label_all: bool = False,
) -> None:
    """Label the trains within the time limits of a time-space diagram.

    A label that would overlap another is omitted, or with ``label_all`` moved along its path.
    """
    start_min, end_min = ax.get_xlim()
    paths = geometry.compute_train_paths(scenario, timetable)
    labels = geometry.format_train_labels(scenario, timetable)
    visible_duration_min = {
        train: round(np.ptp(path[:, 0].clip(start_min, end_min)))
        for train, path in enumerate(paths)
        if len(path) and path[0, 0] < end_min and path[-1, 0] > start_min
    }
    to_points = ax.transData + Affine2D().scale(72 / ax.figure.dpi)
    occupied_points_pt = np.empty((0, 2))
    # The trains at the edges come first, because they have the fewest possible positions
    for train in sorted(visible_duration_min, key=visible_duration_min.__getitem__):
        label = style.truncate_label(labels[train], 16)
        centres, chords = _list_label_positions(
            paths[train], start_min, end_min, include_fallbacks=label_all
        )
        if not len(centres):
            continue
        # Each candidate is sampled along its centre line: (candidates, samples, 2)
        chords_pt = to_points.transform(chords.reshape(-1, 2)).reshape(chords.shape)
        angles = geometry.compute_angles(chords_pt)
        unit_vectors = np.column_stack([np.cos(angles), np.sin(angles)])[:, None]
        offsets_pt = 0.3 * _LABEL_SIZE_PT * len(label) * np.linspace(-1, 1, 9)[:, None]
        points_pt = to_points.transform(centres)[:, None] + offsets_pt * unit_vectors
        distances_pt = np.linalg.norm(points_pt[:, :, None] - occupied_points_pt, axis=3)
        clearances_pt = distances_pt.min(axis=(1, 2), initial=_LABEL_CLEARANCE_PT)
        best_index = clearances_pt.argmax()
        if clearances_pt[best_index] < _LABEL_CLEARANCE_PT and not label_all:
            continue
        occupied_points_pt = np.vstack([occupied_points_pt, points_pt[best_index]])
        time_min, position_km = centres[best_index]
        ax.text(
            time_min,
            position_km,
            style.escape_mathtext(label),
            color=style.GREEN if timetable.runs_back[train] else colour,
            fontsize=_LABEL_SIZE_PT,
            ha="center",
            va="center",
            rotation=np.degrees(geometry.compute_angles(chords)[best_index]),
            rotation_mode="anchor",
            transform_rotates_text=True,
            bbox={"facecolor": "white", "edgecolor": "none", "pad": 0.6},
            zorder=5,
            in_layout=False,
        )


def add_direction_legend(ax: Axes, scenario: Scenario, *, colour: str = style.BLUE) -> None:
    """Add a legend above a labelled time-space diagram."""
    terminals = [direction.line.stations[-1] for direction in scenario.directions]
    terminals = [style.escape_mathtext(style.truncate_label(name, 30)) for name in terminals]
    colour_by_label = {f"Towards {terminals[0]}": colour}
    if scenario.back is not None:
        colour_by_label[f"Return direction, towards {terminals[1]}"] = style.GREEN
        colour_by_label["Turnaround"] = style.NEAR_BLACK
    colour_by_label["Numbers: train" if scenario.back is None else "Numbers: train (unit)"] = "none"
    handles = [Line2D([], [], color=handle_colour) for handle_colour in colour_by_label.values()]
    ax.legend(handles, list(colour_by_label), loc=(0, 1), ncols=len(handles), fontsize=8)


def _reject_bidirectional(parameter_name: str, is_bidirectional: bool) -> None:
    if is_bidirectional:
        raise InputError(
            f"{parameter_name} must have one direction; got two: select from .directions"
        )


def _resolve_window(scenario: Scenario, window: Window) -> tuple[float, float]:
    if isinstance(window, str) and window == "peak":
        service = scenario.service
        duration_min = min(_PEAK_DURATION_MIN, service.span_min)
        starts_min = np.arange(service.start_min, service.end_min - duration_min + 1e-9, 15)
        bounds_min = np.array([starts_min, starts_min + duration_min])
        cumulative_arrivals = _compute_cumulative_arrivals(scenario, bounds_min).sum(axis=0)
        start_min = float(starts_min[np.diff(cumulative_arrivals, axis=0).argmax()])
        return start_min, start_min + duration_min
    if isinstance(window, str) or np.shape(window) != (2,):
        raise InputError(f"window must be 'peak' or two times; got {window!r}")
    start_min, end_min = map(parse_minutes, window)
    if end_min <= start_min:
        raise InputError(f"window must end after it starts; got {window!r}")
    return start_min, end_min


def _compute_cumulative_arrivals(scenario: Scenario, times_min: Floats) -> Floats:
    """Sum both directions by the passengers' first segment: ``(segments, *times_min.shape)``."""
    origins = range(len(scenario.line.stations) - 1)
    cumulative_arrivals = np.array(
        [scenario.arrived(origin, times_min).sum(axis=-1) for origin in origins]
    )
    if scenario.back is None:
        return cumulative_arrivals
    return cumulative_arrivals + _compute_cumulative_arrivals(scenario.back, times_min)[::-1]


def _shade_arrivals(ax: Axes, scenario: Scenario) -> None:
    """Shade the segment after each station by that station's arrival rate."""
    services = [direction.service for direction in scenario.directions]
    horizons_min = [(service.start_min, service.end_min) for service in services]
    edges_min = np.linspace(np.min(horizons_min), np.max(horizons_min), 229)
    rates = np.diff(_compute_cumulative_arrivals(scenario, edges_min)) / np.diff(edges_min)
    mesh = ax.pcolormesh(
        edges_min, scenario.line.km, rates, cmap="Oranges", vmin=0, vmax=1.3 * rates.max(), zorder=0
    )
    colorbar = ax.figure.colorbar(
        mesh, ax=ax, label="Arrivals per minute", fraction=0.07, pad=0.015, aspect=30
    )
    colorbar.ax.set_ylim(0, rates.max())


def _highlight_unit(ax: Axes, paths: list[Floats], train_units: list[str], unit: str) -> None:
    unit_paths = [
        path for path, train_unit in zip(paths, train_units, strict=True) if train_unit == str(unit)
    ]
    if not unit_paths:
        raise InputError(f"unit must be assigned to at least one train; got {unit!r}")
    duty_path = np.vstack(sorted(unit_paths, key=lambda path: path[0, 0]))
    ax.plot(*duty_path.T, color=style.RED, linewidth=2, zorder=4)


def _list_label_positions(
    path: Floats, start_min: float, end_min: float, *, include_fallbacks: bool
) -> tuple[Floats, Floats]:
    """Return the centres and baselines of a label's candidates in a time window, best first."""
    times_min = geometry.compute_label_chords(path, _LABEL_FRACTIONS)[:, :, 0]
    times_min = times_min[(times_min[:, 0] > start_min) & (times_min[:, 1] < end_min)].mean(axis=1)
    if include_fallbacks:
        visible_range_min = path[[0, -1], 0].clip(start_min, end_min)
        times_min = np.append(times_min, np.interp(_FALLBACK_FRACTIONS, [0, 1], visible_range_min))
    else:
        times_min = times_min[:1]
    positions_km = np.interp(times_min, *path.T)
    fractions = abs(positions_km - path[0, 1]) / (np.ptp(path[:, 1]) or 1)
    centres = np.column_stack([times_min, positions_km])
    return centres, geometry.compute_label_chords(path, fractions)
