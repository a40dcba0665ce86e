"""Build a timetable and running times from stop events.

``arrival``, ``departure`` (in minutes) and ``stops`` have the shape ``(trains, stations)``.
"""

import numpy as np
import pandas as pd

from railtt import limits
from railtt.clock import Floats, round_to_seconds
from railtt.errors import InputError
from railtt.io.cells import Mask
from railtt.io.names import format_names
from railtt.io.scenario_keys import OperatorKeys
from railtt.speed import DISTANCE_ADVICE, validate_speeds
from railtt.timetable import Timetable

_MIN_RUN_MIN = 0.25


def build_timetable(
    events: pd.DataFrame,
    stations: pd.DataFrame,
    operator: OperatorKeys,
    dwell_min: float | None,
    notes: list[str],
) -> Timetable:
    """Return the operator's timetable, and add ``run_min`` to ``stations`` if it is absent."""
    trains = list(events.groupby("train")["departure"].min().sort_values(kind="stable").index)
    if len(trains) > limits.MAX_TRAINS:
        raise InputError(f"{len(trains):,} trains; the limit is {limits.MAX_TRAINS:,}")
    arrival, departure, stop_flags, no_pickup, no_drop_off = (
        pivot_events(events, column, len(stations)).loc[trains].to_numpy(float, copy=True)
        for column in ("arrival", "departure", "stops", "no_pickup", "no_drop_off")
    )
    station_names, positions_km = tuple(stations["station"]), stations["km"].to_numpy(float)
    advice = stations.attrs.get("distance_advice", DISTANCE_ADVICE)
    validate_speeds(
        station_names, positions_km, arrival, departure, trains=trains, distance_advice=advice
    )
    is_listed = np.isfinite(stop_flags)
    is_omitted = _mask_span(is_listed) & ~is_listed & is_listed.any(axis=0)
    if incomplete_trip_count := int(is_omitted.any(axis=1).sum()):
        notes.append(
            f"{incomplete_trip_count} of the operator's trips omit stations, which count as "
            f"{operator.missing_stops}."
        )
    stops = (stop_flags == 1) | (is_omitted & (operator.missing_stops == "served"))
    if interpolated_count := (
        _interpolate_times(arrival, departure, stops, positions_km) + events["is_estimated"].sum()
    ):
        notes.append(f"{interpolated_count:,} of the operator's times are interpolated.")
    if "run_min" not in stations and (
        tie_count := _separate_ties(arrival, departure, dwell_min or 0)
    ):
        notes.append(
            f"{tie_count:,} of the operator's times equal the previous stop's, and are delayed."
        )
    _fit_run_times(arrival, departure, stops, stations, dwell_min)
    if operator.shift:
        notes.append(f"The feed's times are shifted by {operator.shift:+g} minutes.")
    arrival, departure = arrival + operator.shift, departure + operator.shift
    if np.nanmin(departure) < 0 or np.nanmax(departure) > limits.MAX_TIME_MIN:
        raise InputError(f"times must be within 00:00 to 48:00; check shift = {operator.shift:g}")
    # Many feeds forbid pickup at a trip's last stop and drop-off at its first, which has no effect
    stop_number = stops.cumsum(axis=1)
    return Timetable(
        station_names,
        arrival,
        departure,
        stops=stops,
        no_pickup=(no_pickup == 1) & stops & (stop_number < stop_number[:, -1:]),
        no_drop_off=(no_drop_off == 1) & stops & (stop_number > 1),
        trains=trains,
    ).rounded()


def pivot_events(events: pd.DataFrame, column: str, station_count: int) -> pd.DataFrame:
    """Return ``column`` with one row per train and one column per station."""
    table = events.groupby(["train", "position"])[column].last().astype(float).unstack()
    return table.reindex(columns=range(station_count))


def _mask_span(mask: Mask) -> Mask:
    """Mask each row from its first to its last true element."""
    return (mask.cumsum(axis=1) > 0) & (mask[:, ::-1].cumsum(axis=1)[:, ::-1] > 0)


def _compute_medians(values: Floats) -> Floats:
    """Return column medians that ignore NaN; an empty column gives NaN without a warning."""
    return pd.DataFrame(values).median().to_numpy()


def _interpolate_times(
    arrival: Floats, departure: Floats, stops: Mask, positions_km: Floats
) -> int:
    """Interpolate the missing times of ``stops`` in place, and return their count."""
    is_missing = stops & np.isnan(departure)
    # Median segment times are better interpolation weights than distances
    medians_min = _compute_medians(np.diff(departure))
    coordinates = np.cumsum([0, *medians_min]) if (medians_min > 0).all() else positions_km
    for train, station in np.argwhere(is_missing):
        timed_stations = np.flatnonzero(np.isfinite(departure[train]))
        previous_station, next_station = (
            timed_stations[timed_stations < station][-1],
            timed_stations[timed_stations > station][0],
        )
        bounds_min = [departure[train, previous_station], arrival[train, next_station]]
        arrival[train, station] = departure[train, station] = np.interp(
            coordinates[station], coordinates[[previous_station, next_station]], bounds_min
        )
    return int(is_missing.sum())


def _separate_ties(arrival: Floats, departure: Floats, dwell_min: float) -> int:
    """Delay in place the arrivals on segments with a median time of 0, and return their count."""
    times_min = np.column_stack([departure[:, :-1], arrival[:, -1]])
    is_tied = (np.diff(times_min) <= 0) & (_compute_medians(np.diff(times_min)) <= 0)
    for train, segment in np.argwhere(is_tied):
        later_arrivals_min = [
            time_min
            for time_min in arrival[train, segment + 2 :]
            if time_min > times_min[train, segment]
        ]
        slack_min = min(later_arrivals_min, default=np.inf) - departure[train, segment]
        arrival[train, segment + 1] = departure[train, segment] + min(
            dwell_min + _MIN_RUN_MIN, slack_min / 2
        )
        departure[train, segment + 1] = max(
            departure[train, segment + 1], arrival[train, segment + 1]
        )
    return int(is_tied.sum())


def _fit_run_times(
    arrival: Floats, departure: Floats, stops: Mask, stations: pd.DataFrame, dwell_min: float | None
) -> None:
    """Adjust the times to the dwell, and add any missing ``run_min`` to ``stations``, in place.

    The running time is the median departure-to-departure time minus the dwell, so that planned
    trains have the same journey time as the operator's.
    """
    traverses_segment = _mask_span(stops)[:, 1:] & _mask_span(stops)[:, :-1]  # (trains, segments)
    is_interior = np.pad(
        stops[:, 1:-1] & traverses_segment[:, 1:] & traverses_segment[:, :-1], ((0, 0), (1, 1))
    )
    dwells_min = (departure - arrival)[is_interior if is_interior.any() else stops]
    feed_dwell_min = float(round_to_seconds(np.median(dwells_min)))
    min_dwell_min = feed_dwell_min if dwell_min is None else dwell_min
    # At a train's last stop, replace the layover with the feed's median dwell
    has_next_segment = np.pad(traverses_segment[:, 1:], ((0, 0), (0, 1)))
    next_departure = np.where(has_next_segment, departure[:, 1:], arrival[:, 1:] + feed_dwell_min)
    next_departure[:, -1] = arrival[:, -1] + min(feed_dwell_min, min_dwell_min)
    if needs_run_times := "run_min" not in stations:
        segment_min = _estimate_segment_times(departure, next_departure, stops, stations)
        run_min = round_to_seconds(segment_min - min_dwell_min)
        _validate_run_times(run_min, stations["station"], dwell_min or 0)
        stations["run_min"], stations.attrs["timed_by_feed"] = [np.nan, *run_min], True
    # Advance the arrival at a stop shorter than the dwell; if the feed has no dwells, at every stop
    previous_departure = pd.DataFrame(departure).ffill(axis=1).shift(axis=1).to_numpy(float)
    is_adjustable = stops if feed_dwell_min == 0 else is_interior & (dwell_min is not None)
    latest_arrival = np.fmax(departure - min_dwell_min, previous_departure)
    arrival[is_adjustable] = np.minimum(arrival, latest_arrival)[is_adjustable]
    if needs_run_times and dwell_min is not None:
        # run_min includes any excess dwell, so delay the arrivals that would otherwise violate it
        earliest_arrival = np.minimum(
            previous_departure[:, 1:] + run_min, next_departure - dwell_min
        )
        np.fmax(
            arrival[:, 1:],
            earliest_arrival,
            out=arrival[:, 1:],
            where=stops[:, 1:] & traverses_segment,
        )
        np.maximum(departure, arrival, out=departure)


def _estimate_segment_times(
    departure: Floats, next_departure: Floats, stops: Mask, stations: pd.DataFrame
) -> pd.Series:
    """Return the median departure-to-departure minutes of each segment.

    If no train stops at both ends, use times interpolated by distance, or else the reverse time.
    """
    times_min = pd.DataFrame(next_departure - departure[:, :-1])
    medians_min = times_min.where(stops[:, 1:] & stops[:, :-1]).median()
    departures_by_km = pd.DataFrame(departure, columns=stations["km"].to_numpy(float))
    interpolated_departures = departures_by_km.interpolate(
        "index", axis=1, limit_area="inside"
    ).to_numpy()
    medians_min = medians_min.fillna(pd.DataFrame(np.diff(interpolated_departures)).median())
    if "reverse_time_min" in stations:
        return medians_min.fillna(pd.Series(stations["reverse_time_min"].to_numpy(float)[1:]))
    return medians_min


def _validate_run_times(run_min: Floats, station_names: pd.Series, dwell_min: float) -> None:
    if np.isnan(run_min).any():
        station_pair_text = format_names(station_names.iloc[np.isnan(run_min).argmax() :][:2])
        raise InputError(
            f"no train runs between {station_pair_text}; give run_min in a table of stations"
        )
    if (run_min <= 0).any():
        shortest_segment_min = dwell_min + run_min.min()
        advice = (
            f"set dwell = {shortest_segment_min / 2:.2g} in [service], or "
            if shortest_segment_min > 1e-6
            else ""
        )
        raise InputError(
            "the feed implies no running time to "
            f"{station_names.iloc[(run_min <= 0).argmax() + 1]!r}; "
            f"{advice}give run_min in a table of stations"
        )
