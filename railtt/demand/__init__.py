"""Origin-destination (OD) demand, represented as cumulative arrivals on the platform.

Read in this order:

- ``base``: the :class:`Demand` interface.
- ``observed`` and ``sigmoid``: its piecewise-linear and smooth implementations.
- ``fit`` and ``least_squares``: sigmoids fitted to observations (the paper's equations 1-4).
- ``estimation``: OD demand estimated from station counts.
- ``simulation``: synthetic surveys and counts.
- ``days`` and ``account``: multi-day means, and the reconciliation of a file's totals.
"""
