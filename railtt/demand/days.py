"""The mean of several days' demand.

The daily demands are stored on their mean, so replacing a scenario's demand also invalidates its
daily demands.
"""

import copy
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import get_args

import pandas as pd

from railtt.demand.base import Demand, Source
from railtt.demand.observed import ObservedDemand
from railtt.demand.sigmoid import SigmoidDemand
from railtt.errors import InputError, require_type


class LazyDays(Mapping[str, Demand]):
    """Daily demands, built on first access and cached. ``build`` must be picklable."""

    def __init__(self, days: Iterable[str], build: Callable[[str], Demand]) -> None:
        self._cache: dict[str, Demand | None] = dict.fromkeys(days)
        self._build = build

    def __getitem__(self, day: str) -> Demand:
        demand = self._cache[day] or self._build(day)
        self._cache[day] = demand
        return demand

    def __iter__(self) -> Iterator[str]:
        return iter(self._cache)

    def __len__(self) -> int:
        return len(self._cache)


def attach_days(mean: Demand, days: Mapping[str, Demand]) -> Demand:
    """Return a copy of ``mean`` with ``days`` attached, unless ``len(days) < 2``."""
    demand = copy.copy(mean)
    vars(demand).pop("days", None)
    if len(days) > 1:
        demand.days = days
    return demand


def compute_mean_demand(days: Mapping[str, Demand]) -> Demand:
    """Return the mean of ``days``, with ``days`` attached and their least reliable source."""
    if not days:
        raise InputError("days must contain at least one Demand; got 0")
    first_demand = next(iter(days.values()))
    demand_type = SigmoidDemand if isinstance(first_demand, SigmoidDemand) else ObservedDemand
    for day, demand in days.items():
        require_type(f"the demand of {day!r}", demand, Demand)
        if demand.stations != first_demand.stations:
            raise InputError(f"{day!r} and the first day have different stations")
        if not isinstance(demand, demand_type):
            raise InputError(
                f"days must be all ObservedDemand or all SigmoidDemand; {day!r} is a "
                f"{type(demand).__name__}. Convert it with simulate_survey or fit_demand"
            )
    rows = pd.concat([demand.to_frame() for demand in days.values()])
    key_columns = [column for column in rows if column != "passengers"]
    rows = rows.groupby(key_columns, as_index=False, sort=False).sum()
    rows["passengers"] /= len(days)
    source = max((demand.source for demand in days.values()), key=get_args(Source).index)
    # Remove the nested days from a daily demand that is itself a mean
    flat_days = {
        day: attach_days(demand, {}) if demand.days else demand for day, demand in days.items()
    }
    return attach_days(demand_type(rows, first_demand.stations, source=source), flat_days)


def scale_demand(demand: Demand, factor: float) -> Demand:
    """Return ``demand`` and each of its days with all passenger counts multiplied by ``factor``."""
    if not isinstance(demand, ObservedDemand | SigmoidDemand):
        raise InputError(
            f"demand must be an ObservedDemand or a SigmoidDemand; got {type(demand).__name__}"
        )
    rows = demand.to_frame()
    rows["passengers"] *= factor
    scaled_days = {day: scale_demand(daily, factor) for day, daily in demand.days.items()}
    return attach_days(type(demand)(rows, demand.stations, source=demand.source), scaled_days)
