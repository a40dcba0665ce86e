"""Optimisation of the train count and the consists, together with the departure times.

The objective is the total wait plus a cost per train and per wagon. ``solver`` is the entry point.
The other modules, in reading order:

  ======================  ===================================================================
  problem                 The limits and costs, and ``ConsistPlan``
  relaxation              Lagrangian relaxation: a lower bound for every train count
  train_count             Equal consists: branch and bound over the train count
  labels, cutting_planes  Free consists: a labelling algorithm, and its Lagrangian dual
  search                  Free consists: the Lagrangian heuristic, with local search
  fallback                A feasible train count, if the time limit expires without one
  ======================  ===================================================================
"""
