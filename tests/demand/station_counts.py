"""Station counts from a known OD demand, as input for the estimator."""

from itertools import combinations

import numpy as np
import pandas as pd

from railtt.demand.simulation import count_trips_by_interval


def compute_station_counts(demand, line, edges_min, *, dwell_min=0.5):
    """Aggregate OD demand to boardings and alightings by station and interval.

    Passengers board on arrival and alight after their in-vehicle time. ``demand`` may run in
    either direction of ``line``, and the tables of both directions can be concatenated.
    """
    station_count = len(demand.stations)
    offsets_min = line.offsets_min(dwell_min)[list(map(line.stations.index, demand.stations))]
    cumulative_alightings = np.zeros((station_count, len(edges_min)))
    for origin, destination in combinations(range(station_count), 2):
        boarding_min = edges_min - abs(offsets_min[destination] - offsets_min[origin])
        cumulative_alightings[destination] += demand.cumulative(origin, boarding_min)[
            :, destination
        ]
    return pd.DataFrame(
        {
            "station": np.repeat(demand.stations, len(edges_min) - 1),
            "start": np.tile(edges_min[:-1], station_count),
            "end": np.tile(edges_min[1:], station_count),
            "boardings": count_trips_by_interval(demand, edges_min).sum(axis=1).ravel(),
            "alightings": np.maximum(np.diff(cumulative_alightings), 0).ravel(),
        }
    )
