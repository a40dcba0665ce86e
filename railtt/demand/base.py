"""The interface of all demand representations."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from railtt.clock import Floats
from railtt.demand.account import AccountEntry

# In order of decreasing reliability
Source = Literal["observed", "estimated", "reconstructed", "simulated"]


class Demand(ABC):
    """Cumulative arrivals on the platform by origin-destination (OD) pair, in one direction.

    Attributes
    ----------
    stations
        Station names in line order. Origins and destinations are indices into it.
    source
        The data's provenance: observed, estimated, reconstructed or simulated.
    days
        The daily demands, if this is the mean of several; otherwise empty.
    account
        The adjustments from the file's total to :attr:`total`; empty if there was no file.
    """

    stations: tuple[str, ...]
    source: Source
    days: Mapping[str, Demand] = frozendict()
    account: tuple[AccountEntry, ...] = ()

    @property
    def total(self) -> float:
        """The number of passengers over all times and OD pairs."""
        return float(self.to_frame()["passengers"].sum())

    @abstractmethod
    def cumulative(self, origin: int, times_min: ArrayLike) -> Floats:
        """Return the cumulative arrivals at ``origin``, shape ``(*times, destinations)``."""

    @abstractmethod
    def integral(self, origin: int, times_min: ArrayLike) -> Floats:
        """Return the exact integral of :meth:`cumulative` up to each time, in passenger-minutes."""

    @abstractmethod
    def to_frame(self) -> pd.DataFrame:
        """Return the table that defines this demand."""
