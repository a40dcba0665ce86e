"""Plots of demand and of its sigmoid fit."""

import math

import matplotlib.pyplot as plt
import numpy as np
import seaborn as sns
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from railtt.clock import Floats
from railtt.demand.fit import Fit
from railtt.demand.least_squares import evaluate_sigmoids
from railtt.errors import InputError
from railtt.plots import style
from railtt.scenario import Scenario

Pair = tuple[str, str]  # origin and destination
_BAR_COLOUR = "#C9DCE8"
_RATE_LABEL = "Arrivals per minute"


def arrivals(scenario: Scenario, *, ax: Axes | None = None) -> Axes:
    """Plot the arrival rate over the planning horizon, stacked by origin for up to seven origins.

    Examples
    --------
    >>> import railtt
    >>> ax = railtt.plots.demand.arrivals(railtt.load_scenario("c5"))
    >>> ax.get_ylabel()
    'Arrivals per minute'
    """
    ax, service = style.get_or_create_axes(ax, height_in=3.2), scenario.service
    edges_min = np.linspace(service.start_min, service.end_min, 457)
    origins = scenario.line.stations[:-1]
    cumulative_arrivals = np.array(
        [scenario.arrived(origin, edges_min).sum(axis=1) for origin in range(len(origins))]
    )
    rates, midpoints_min = (
        np.diff(cumulative_arrivals) / np.diff(edges_min),
        (edges_min[:-1] + edges_min[1:]) / 2,
    )
    if len(origins) <= len(style.PALETTE):
        layers = ax.stackplot(midpoints_min, rates, colors=style.PALETTE, linewidth=0)
        labels = [style.escape_mathtext(name) for name in origins]
        ax.legend(layers[::-1], labels[::-1], title="Origin")
    else:
        ax.fill_between(midpoints_min, rates.sum(axis=0), color=style.BLUE, linewidth=0)
    style.format_clock_axis(ax, service.start_min, service.end_min)
    ax.set(ylabel=_RATE_LABEL, ylim=(0, None))
    return ax


def rate(fit: Fit, pair: Pair, *, ax: Axes | None = None, waves: bool = False) -> Axes:
    """Plot the arrival rate of one OD pair: the data as bars, and the fit as a line.

    ``waves`` adds each sigmoid term of the fit.
    """
    edges_min, passenger_counts, terms = _select_pair(fit, pair)
    ax = style.get_or_create_axes(ax, height_in=3)
    ax.stairs(
        passenger_counts / np.diff(edges_min), edges_min, fill=True, color=_BAR_COLOUR, label="Data"
    )
    times_min = np.linspace(edges_min[0], edges_min[-1], 400)
    fitted_rates = np.gradient(evaluate_sigmoids(terms, times_min), times_min)
    ax.plot(times_min, fitted_rates, color=style.BLUE, label="Sigmoid fit")
    for index, term in enumerate(terms if waves else []):
        term_rates = np.gradient(evaluate_sigmoids(term[None], times_min), times_min)
        label = "" if index else "Sigmoid terms"
        ax.plot(times_min, term_rates, "--", color=style.NEAR_BLACK, linewidth=0.8, label=label)
    style.format_clock_axis(ax, edges_min[0], edges_min[-1])
    ax.set(ylabel=_RATE_LABEL, ylim=(0, None))
    return ax


def cumulative(fit: Fit, pair: Pair, *, ax: Axes | None = None) -> Axes:
    """Plot the cumulative arrivals of one OD pair: the data as markers, and the fit as a line."""
    edges_min, passenger_counts, terms = _select_pair(fit, pair)
    ax = style.get_or_create_axes(ax, height_in=3)
    times_min = np.linspace(edges_min[0], edges_min[-1], 400)
    fitted_arrivals, observed_arrivals = (
        evaluate_sigmoids(terms, times_min),
        np.append(0, passenger_counts.cumsum()),
    )
    ax.plot(times_min, fitted_arrivals - fitted_arrivals[0], color=style.BLUE, label="Sigmoid fit")
    ax.plot(edges_min, observed_arrivals, "o", color=style.NEAR_BLACK, markersize=2, label="Data")
    style.format_clock_axis(ax, edges_min[0], edges_min[-1])
    style.format_count_axis(ax)
    ax.set(ylabel="Cumulative arrivals", ylim=(0, None))
    return ax


def all_pairs(fit: Fit) -> Figure:
    """Plot the arrival rate and fit of every OD pair, on separate scales. For short lines."""
    pairs = _list_pairs(fit)
    row_count = math.ceil(len(pairs) / 3)
    figure_size_in = (style.WIDTH_IN, 0.6 + 1.55 * row_count)
    figure, axes_grid = plt.subplots(
        row_count, 3, sharex=True, figsize=figure_size_in, layout="constrained"
    )
    for ax, pair in zip(axes_grid.flat, pairs, strict=False):
        rate(fit, pair, ax=ax)
        style.format_clock_axis(ax, *ax.get_xlim(), ticks=4)
        ax.set(xlabel="", ylabel="")
        ax.set_title(_format_pair(pair, "\n"), fontsize=8.5)
        ax.tick_params(labelsize=8)
    for ax in axes_grid.flat[len(pairs) :]:
        ax.set_visible(False)
    figure.supylabel(_RATE_LABEL, fontsize=10)
    figure.supxlabel("Time of day", fontsize=10)
    return figure


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Plot data minus fit for every OD pair and interval, as a share of the pair's passengers."""
    pair_groups = fit.intervals.groupby(["origin", "destination"], sort=False)
    ax = style.get_or_create_axes(ax, height_in=1.2 + 0.21 * len(pair_groups))
    pair_totals = pair_groups["passengers"].transform("sum")
    residual_shares = (fit.intervals["passengers"] - fit.intervals["fitted"]) / pair_totals.where(
        pair_totals > 0
    )
    max_abs_share = residual_shares.abs().max()
    for pair_index, (_, pair_rows) in enumerate(pair_groups):
        edges_min = np.append(pair_rows["start"], pair_rows["end"].iloc[-1])
        pair_shares = residual_shares[pair_rows.index].to_numpy()[None]
        mesh = ax.pcolormesh(
            edges_min,
            [pair_index - 0.5, pair_index + 0.5],
            pair_shares,
            cmap=sns.color_palette(style.DIVERGING, as_cmap=True),
            vmin=-max_abs_share,
            vmax=max_abs_share,
        )
    colorbar_label = "Residual, share of OD demand"
    ax.figure.colorbar(
        mesh, ax=ax, label=colorbar_label, format=PercentFormatter(1), pad=0.015, aspect=30
    )
    ax.set_yticks(range(len(pair_groups)), list(map(_format_pair, _list_pairs(fit))), fontsize=8)
    style.format_clock_axis(ax, fit.intervals["start"].min(), fit.intervals["end"].max(), ticks=6)
    ax.invert_yaxis()
    ax.grid(False)
    return ax


def _select_pair(fit: Fit, pair: Pair) -> tuple[Floats, Floats, Floats]:
    """Return a pair's interval edges, its passengers per interval, and its sigmoid terms."""
    intervals = fit.intervals
    pair_rows = intervals[(intervals["origin"] == pair[0]) & (intervals["destination"] == pair[1])]
    if pair_rows.empty:
        raise InputError(f"pair must be an (origin, destination) of the fit; got {pair!r}")
    terms = fit.demand.terms(*map(fit.demand.stations.index, pair))
    return (
        np.append(pair_rows["start"], pair_rows["end"].iloc[-1]),
        pair_rows["passengers"].to_numpy(),
        terms,
    )


def _list_pairs(fit: Fit) -> list[Pair]:
    return list(zip(fit.errors["origin"], fit.errors["destination"], strict=True))


def _format_pair(pair: Pair, separator: str = " ") -> str:
    origin, destination = (style.escape_mathtext(style.truncate_label(name)) for name in pair)
    return f"{origin}{separator}→ {destination}"
