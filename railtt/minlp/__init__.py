"""The timetabling MINLP of Canca, Barrena, Algaba and Zarzo.

Reading order:

1. ``builder``: the interface to which the equations are written.
2. ``problem``: the sets and parameters.
3. ``trains``, ``passengers`` and ``objective``: the equations.
4. ``instance``: writes them to one of ``backends``, with a warm start.
5. ``solving``: runs a solver, and validates its output.

``smoothing`` makes the demand differentiable, ``variables`` converts between timetables and
variable values, and ``stages`` orders the integer decisions. ``initial_timetables``,
``pattern_search`` and ``greedy`` provide the warm start.
"""
