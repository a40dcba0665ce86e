"""Heuristics and lower bounds for all-stop trains on a time grid.

The problem is to choose K departure times at the first station that minimise the waiting time.
Without a capacity limit it is a shortest path problem. Capacity and fleet constraints add coupling,
so heuristics find the timetable, and Lagrangian relaxation bounds its cost from below.

Reading order:

  ==========================  ================================================================
  grid, constraints           The service constraints as arrays, and their bounds propagation
  cumulative_demand           The demand as arrays
  simulation                  The objective: Lindley's recursion for the queues
  shortest_path               The dynamic programme, and its Lagrangian relaxation
  local_search                Local search, and the perturbation of iterated local search
  fluid                       The Lagrange multipliers, as the duals of a linear programme
  labels, dominance           The labelling algorithm: a beam search, or a relaxation
  lagrangian, driver          The incumbent and its bound, and the order of the stages
  solvers                     The entry points
  fleet/, bands/, consist/    A limited fleet, regular headways, and train and wagon counts
  ==========================  ================================================================

Terms:

- A *time index* is a position on the grid. Index 0 is the start of the planning horizon.
- A *path* is one direction's timetable: 0, and then each train's time index. Shape (trains + 1,).
- A *segment* is the track between adjacent stations.
- A *unit* is one set of rolling stock, and its *consist* is its number of wagons.
- A *penalty* is the Lagrangian cost of a departure, and the *dual offset* is the constant term.
- A *cutoff* is an upper bound, usually the incumbent's cost, above which solutions are pruned.
- *Work* is an operation count. An operation limit is deterministic, unlike a time limit.

Costs are in passenger-minutes. In a shape, ``times`` includes index 0, and ``segments`` counts
those of all days (see :mod:`.cumulative_demand`).
"""
