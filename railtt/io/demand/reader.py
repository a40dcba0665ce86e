"""Build the demand on a section of a line from trips, records, station counts or curves.

All cells are first parsed leniently. An invalid cell raises an error only if its row is used.
"""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from railtt import frames
from railtt.demand.account import PassengerAccount
from railtt.demand.base import Demand
from railtt.demand.days import LazyDays, attach_days, compute_mean_demand
from railtt.demand.observed import ObservedDemand
from railtt.demand.sigmoid import TERM_COLUMNS, SigmoidDemand
from railtt.errors import InputError
from railtt.io import cells, files, times
from railtt.io.cells import Mask
from railtt.io.demand import duplicates
from railtt.io.demand.columns import COUNT_COLUMNS, COUNT_TYPES, OD_COLUMNS, compute_group_ids
from railtt.io.demand.context import FAULTY_ROWS_ADVICE, ParseContext, format_faulty_rows_advice
from railtt.io.demand.days import select_days
from railtt.io.demand.intervals import parse_intervals, require_timed_at
from railtt.io.demand.stations import StationMapping
from railtt.io.demand.table import read_demand_table
from railtt.io.names import format_names
from railtt.io.scenario_keys import DemandKeys
from railtt.limits import MAX_TIME_MIN
lazy from railtt.demand.estimation import (
    estimate_demand,
    estimate_from_entries,
    find_impossible_counts,
    is_bidirectional,
)

OPPOSITE_DIRECTION = "in the other direction"
_IMBALANCE_TOLERANCE = 0.1  # difference of alightings and boardings, relative to boardings
_MAX_BOARDINGS_PER_MIN = 5_000  # above the rate of the world's busiest stations


def read_demand(resolve_path: Callable[[str], Path], context: ParseContext) -> Demand:
    """Read the demand on the section ``context.route.part``, with its days and its account."""
    keys, account = context.keys, context.account
    table = read_demand_table(resolve_path, context)
    with files.prefix_errors(resolve_path(getattr(keys, keys.form))):
        if keys.form == "curves":
            demand = _build_demand(_parse_curves(table, context), context)
        else:
            mean_rows, daily_rows = _aggregate_rows(table, context)
            del table  # frees memory before the estimation
            counted_stations = set(mean_rows.get("station", context.names))
            if missing_names_text := format_names(
                name for name in context.names if name not in counted_stations
            ):
                raise InputError(
                    f"has no counts for {missing_names_text}; if misspelt, see [line.names]"
                )
            mean_demand = _build_demand(mean_rows, context)
            build_day = partial(_build_daily_demand, daily_rows, mean_demand, context)
            demand = attach_days(mean_demand, LazyDays(daily_rows["day"].cat.categories, build_day))
        if keys.days == "each" and keys.form == "counts" and demand.days:
            # Estimation is nonlinear: the mean of the estimates is not the estimate of the mean
            demand = compute_mean_demand(demand.days)
            passenger_delta = demand.total - mean_demand.total
            account.add_entry(
                "averaged", "by estimating each day's trips separately", passenger_delta
            )
    demand.account = account.entries
    return demand


def _aggregate_rows(
    table: pd.DataFrame, context: ParseContext
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the mean counts per day, and the valid rows with a categorical column ``day``."""
    keys, account = context.keys, context.account
    stations = StationMapping(table, context)
    for column in table.columns.intersection(["start", "time", "end"]):
        table[column] = times.localize_timestamps(table, column, keys.timezone)
    intervals = parse_intervals(table, context, strict=False)
    require_timed_at([keys.columns.get(intervals.columns[0], "")], keys)
    if np.isnan(intervals.end_min[stations.is_on_line]).all():
        parse_intervals(table[stations.is_on_line], context, strict=True)
    counts = _parse_counts(table, keys, is_used=False)
    account.record_total(counts.sum().sum())
    account.add_entry("filtered", "who alight", -counts.iloc[:, 1:].sum().sum())
    rows = pd.DataFrame({"start": intervals.start_min, "end": intervals.end_min}, copy=False)
    rows["passengers"] = counts.iloc[:, 0].fillna(0).to_numpy()
    rows["location"] = compute_group_ids(*stations.codes)
    rows["origin"] = stations.indices[0]

    days, rows["day"] = select_days(table, intervals, rows, stations, context)
    is_included = _filter_valid_rows(table, rows, counts, stations, len(days), context)
    if keys.form == "counts" and context.get_total_override("boardings") is not False:
        _reject_cumulative_counts(rows[is_included], context)

    parsed_columns = [*stations.columns, *counts.columns, *intervals.columns]
    if keys.form == "records":
        parsed_columns.append("end")  # the end of a trip does not identify a passenger
    labels = table.drop(columns=parsed_columns, errors="ignore")
    if intervals.dates is not None:
        labels[f"date in {intervals.dates.name}"] = intervals.dates.to_numpy()
    is_total = duplicates.find_total_rows(
        labels[is_included],
        rows[is_included],
        context,
        has_only_boardings=list(counts) == ["boardings"],
    )
    total_passengers = rows["passengers"][is_included][is_total].sum()
    account.record_exclusion("in rows of totals", total_passengers * keys.scale / len(days))
    is_included[is_included] = ~is_total

    daily_rows = stations.get_names(is_included)
    daily_rows["start"], daily_rows["end"] = (
        intervals.start_min[is_included],
        intervals.end_min[is_included],
    )
    key_columns = list(daily_rows.columns)
    group_ids = compute_group_ids(*(daily_rows[column] for column in key_columns))
    # Each group retains the row number of its first row, for later error messages
    mean_rows = daily_rows[np.diff(np.maximum.accumulate(group_ids), prepend=-1) > 0].copy()
    for column in counts.columns:
        daily_rows[column] = counts[column].to_numpy()[is_included] * keys.scale
        mean_rows[column] = np.bincount(group_ids, daily_rows[column]) / len(days)
    daily_rows["day"] = pd.Categorical.from_codes(rows["day"][is_included], pd.Index(days))
    return mean_rows.sort_values(key_columns), daily_rows


def _build_daily_demand(
    daily_rows: pd.DataFrame, mean_demand: Demand, context: ParseContext, day: str
) -> Demand:
    rows = daily_rows[daily_rows["day"] == day]
    try:
        return _build_demand(rows, replace(context, account=PassengerAccount()))
    except InputError:  # too few counts for an estimate; scale the mean's trips instead
        boarding_share = rows["boardings"].sum() / daily_rows["boardings"].sum()
        trips = mean_demand.to_frame()
        trips["passengers"] *= boarding_share * daily_rows["day"].nunique()
        return ObservedDemand(trips, mean_demand.stations, source=mean_demand.source)


def _parse_curves(table: pd.DataFrame, context: ParseContext) -> pd.DataFrame:
    keys, stations = context.keys, StationMapping(table, context)
    stations.validate_rows(True)
    is_on_line = stations.is_on_line
    large_columns = [column for column in TERM_COLUMNS if column != "slope_per_min"]
    terms = cells.parse_number_columns(
        table,
        large_columns=large_columns,
        small_columns=["slope_per_min"],
        decimal=keys.decimal,
        required_rows=is_on_line,
    )
    context.account.record_total(terms["passengers"].sum())
    context.account.record_scaling(terms["passengers"].sum(), keys.scale)
    terms["passengers"] *= keys.scale
    stations.record_exclusions(np.ones(len(table), bool), terms["passengers"].fillna(0).to_numpy())
    terms = terms[is_on_line].copy()
    terms[list(OD_COLUMNS)] = stations.get_names(is_on_line).to_numpy(object)
    SigmoidDemand(
        terms, context.route.full_line.stations
    )  # validates terms outside the section too
    # A term's interval is that in which the central 80% of its passengers arrive
    radius_min, midpoint_min = np.log(9) / terms["slope_per_min"], terms["midpoint_min"]
    rows = pd.DataFrame({"start": midpoint_min - radius_min, "end": midpoint_min + radius_min})
    rows = rows.clip(0, MAX_TIME_MIN).assign(day=0, passengers=terms["passengers"])
    rows["location"] = compute_group_ids(*stations.codes[:, is_on_line])
    duplicates.require_where(terms.drop(columns=[*OD_COLUMNS, *TERM_COLUMNS]), rows, context)
    return terms


def _build_demand(rows: pd.DataFrame, context: ParseContext) -> Demand:
    """Clip the trips to the section, and shift their times to their entry station."""
    keys, account, dwell_min = context.keys, context.account, context.service.dwell_min
    line, section = context.route.full_line, context.route.section_slice
    if keys.form == "counts":
        rows = _estimate_trips(rows, context)
    origin, destination = (
        frames.parse_station_indices(rows, column, line.stations) for column in OD_COLUMNS
    )
    entry_index, exit_index = (
        np.maximum(origin, section.start),
        np.minimum(destination, section.stop - 1),
    )
    offsets_min, is_in_section = line.offsets_min(dwell_min), entry_index < exit_index
    shift_min = offsets_min[entry_index] - offsets_min[origin]
    if keys.timed_at == "exit":
        shift_min -= offsets_min[destination] - dwell_min - offsets_min[origin]
        account.add_note("Times are of exit: each trip is moved back by its in-vehicle time.")
    passengers = rows["passengers"].to_numpy()
    for reason, mask in (
        (OPPOSITE_DIRECTION, origin > destination),
        ("whose origin is their destination", origin == destination),
        ("outside the section", (origin < destination) & ~is_in_section),
    ):
        account.record_exclusion(reason, passengers[mask].sum())
    for text, mask in (
        ("from before the section board at its first station.", entry_index > origin),
        ("travelling beyond the section alight at its last station.", exit_index < destination),
    ):
        account.record_subtotal(passengers[is_in_section & mask].sum(), text)
    station_names = np.array(line.stations, dtype=object)
    rows = rows.assign(origin=station_names[entry_index], destination=station_names[exit_index])[
        is_in_section
    ]
    source = keys.source or ("estimated" if keys.form == "counts" else "observed")
    if keys.form == "curves":
        rows["midpoint_min"] += shift_min[is_in_section]
        return SigmoidDemand(rows, line.stations[section], source=source)
    start, end = (
        np.clip(rows[column] + shift_min[is_in_section], 0, MAX_TIME_MIN)
        for column in ("start", "end")
    )
    retained_share = ((end - start) / (rows["end"] - rows["start"])).round(9)
    clipped_passengers = (rows["passengers"] * (1 - retained_share)).sum()
    account.record_exclusion("before 00:00 or after 48:00", clipped_passengers)
    rows = rows.assign(start=start, end=end, passengers=rows["passengers"] * retained_share)
    return ObservedDemand(rows[end > start], line.stations[section], source=source)


def _estimate_trips(counts: pd.DataFrame, context: ParseContext) -> pd.DataFrame:
    """Estimate origin-destination demand from station ``counts``, and note the assumptions."""
    keys, account, line = context.keys, context.account, context.route.full_line
    shares = {
        context.names.require_name(name, "[demand.shares]"): share
        for name, share in keys.shares.items()
    }
    line_boardings = counts["boardings"] * [shares.get(name, 1) for name in counts["station"]]
    boarding_delta = (line_boardings - counts["boardings"]).sum()
    account.add_entry("set aside", "on other lines, according to shares", boarding_delta)
    max_rate = (counts["boardings"] / (counts["end"] - counts["start"])).max()
    if max_rate > _MAX_BOARDINGS_PER_MIN:
        account.add_note(
            f"One station has {max_rate:,.0f} boardings per minute, which is implausible. "
            "If the counts are sums over several days, set scale in [demand]."
        )
    both_directions = keys.both_directions
    if both_directions is None:
        both_directions = is_bidirectional(counts, line, strict=True)
    if not both_directions:
        impossible_counts = find_impossible_counts(counts, line)
        note = "The counts are treated as unidirectional."
        passengers = line_boardings[impossible_counts["boardings"] > 0].sum()
        account.record_exclusion("who board at the last station", passengers, note)
        passengers = impossible_counts["alightings"].sum()
        account.record_subtotal(passengers, f"alight at the first station. {note}")
    options: dict[str, Any] = {"shares": shares, "both_directions": both_directions}
    options["decay_per_km"] = keys.decay_per_km
    if "alightings" in counts:
        boardings, alightings = counts["boardings"].sum(), counts["alightings"].sum()
        if abs(boardings - alightings) > _IMBALANCE_TOLERANCE * boardings:
            account.add_note(
                f"The counts have {boardings:,.0f} boardings but {alightings:,.0f} alightings; "
                "the alightings are scaled to match."
            )
        estimate = estimate_demand(
            counts, line, dwell_min=context.route.dwell_min, mean_ride_min=keys.mean_ride, **options
        )
        account.add_note("Trips between stations are estimated from boardings and alightings.")
    elif keys.mean_ride is not None:
        raise InputError("mean_ride requires a column 'alightings'; use decay_per_km instead")
    else:
        estimate, assumption = estimate_from_entries(counts, line, **options)
        account.add_note(
            f"There are no alightings, so passengers are assumed to leave {assumption}. If exits "
            "were counted, map their column, or name their file as alightings in [demand]."
        )
    account.record_exclusion(OPPOSITE_DIRECTION, estimate.set_aside["other direction"])
    return estimate.to_frame()


def _parse_counts(table: pd.DataFrame, keys: DemandKeys, is_used: Mask | bool) -> pd.DataFrame:
    """Parse the count columns. An invalid count raises if ``is_used``, and is NaN otherwise."""
    columns = [
        name for name in (COUNT_TYPES if keys.form == "counts" else ["passengers"]) if name in table
    ]
    if not columns:
        return pd.DataFrame({"passengers": np.ones(len(table))}, table.index)
    try:
        return cells.parse_counts(table[columns], keys.decimal, is_used)
    except InputError as error:
        has_advice = re.search("decimal|recalculate", str(error))
        raise InputError(f"{error}{'' if has_advice else FAULTY_ROWS_ADVICE}") from None


def _filter_valid_rows(
    table: pd.DataFrame,
    rows: pd.DataFrame,
    counts: pd.DataFrame,
    stations: StationMapping,
    day_count: int,
    context: ParseContext,
) -> Mask:
    """Mark the selected days' valid rows on the line, and record the others in the account."""
    keys, account, service = context.keys, context.account, context.service
    is_selected = rows["day"].to_numpy() >= 0
    account.record_scaling(rows["passengers"][is_selected].sum() / day_count, keys.scale)
    stations.mark_totals(rows, is_selected)
    is_data = is_selected & ~stations.is_total
    stations.validate_rows(is_data)

    # An invalid time or count raises only in the line's direction, near the planning horizon
    lacks_time, lacks_count = rows["end"].isna().to_numpy(), counts.isna().any(axis=1).to_numpy()
    is_used = is_data & stations.is_on_line
    is_used &= keys.form == "counts" or stations.indices[0] < stations.indices[-1]
    if keys.faulty_rows == "refuse":
        _reject_invalid_times(table, is_used & lacks_time, context)
    margin_min = context.route.full_line.offsets_min(service.dwell_min)[-1]
    is_used &= lacks_count & (rows["end"].to_numpy() > service.start_min - margin_min)
    is_used &= rows["start"].to_numpy() < service.end_min + margin_min
    if keys.faulty_rows == "ignore":  # an ambiguous decimal mark is rejected regardless
        raw_counts = table[is_used].filter(COUNT_COLUMNS).astype(object)
        is_used[is_used] = raw_counts.map(cells.is_ambiguous_number).any(axis=1)
    if is_used.any():
        _parse_counts(table, keys, is_used)

    is_faulty = is_data & (stations.is_missing | stations.is_on_line & (lacks_count | lacks_time))
    mean_passengers = rows["passengers"].to_numpy() * keys.scale / day_count
    stations.record_exclusions(is_selected & ~is_faulty, mean_passengers)
    if is_faulty.any():
        row_numbers_text = format_names(table.index[is_faulty].unique(), 3).replace("'", "")
        description = (
            f"{is_faulty.sum():,} rows with a missing or faulty value ({row_numbers_text})"
        )
        account.add_entry("set aside", f"in {description}", -mean_passengers[is_faulty].sum())
        account.add_note(f"Excluded: {description}.")
    if not (is_valid := is_data & stations.is_on_line & ~is_faulty).any():
        raise InputError("has no valid row on the line on the selected days")
    return is_valid


def _reject_invalid_times(table: pd.DataFrame, is_invalid: Mask, context: ParseContext) -> None:
    if not is_invalid.any():
        return
    try:
        column = parse_intervals(table[is_invalid], context, strict=True).columns[-1]
        frames.reject_rows(table, is_invalid, column, "is inconsistent with the other rows")
    except InputError as error:
        raise InputError(f"{error}{format_faulty_rows_advice(is_invalid)}") from None


def _reject_cumulative_counts(rows: pd.DataFrame, context: ParseContext) -> None:
    """Reject cumulative counts: increments under 1%, or a monotonic increase over 8 hours."""
    counts = rows.groupby(["location", "day", "start"])["passengers"].max()
    increments = counts.groupby("location").diff()
    is_small_increment = ((increments > 0) & (increments < counts / 100) & (counts > 1000))[
        increments.abs() > 0
    ]
    increments = counts[counts > 0].groupby(["location", "day"]).diff().dropna()
    is_long_day = (
        np.ptp(rows["start"]) >= 8 * 60 and len(increments) >= 4 * rows["location"].nunique()
    )
    is_increasing = (increments < 0).mean() < 0.05 and (increments > 0).mean() > 0.5
    if is_small_increment.mean() > 0.5 or (is_long_day and is_increasing):
        raise InputError(
            "the boardings only increase, like a gate's running totals. Subtract consecutive "
            'readings, as "Your own line" in the manual shows. If they are counts per interval, '
            f"set {context.format_toml('totals', {'boardings': False})} in [demand]"
        )
