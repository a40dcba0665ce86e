"""OD demand estimated from station counts.

- ``estimator``: :func:`estimate_demand`, which selects the method and calibrates distance decay.
- ``ipf``: iterative proportional fitting, for boardings and alightings.
- ``entries``: destinations inferred from return trips, for boardings only.
- ``direction``: whether the counts include the return direction.
- ``tables``: the tables that these modules share.

``counts`` is the caller's table. ``bins`` is its validated form, with one row per station and
interval, and station indices instead of names. ``trips`` has the shape ``(bins, destinations)``.
"""

from railtt.demand.estimation.direction import find_impossible_counts, is_bidirectional
from railtt.demand.estimation.entries import estimate_from_entries
from railtt.demand.estimation.estimator import estimate_demand

__all__ = ["estimate_demand", "estimate_from_entries", "find_impossible_counts", "is_bidirectional"]
