""":func:`railtt.plan`: choose a solver, run it, evaluate its timetable, and bound the optimum."""
