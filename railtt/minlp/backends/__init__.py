"""The modelling libraries, GEKKO and Pyomo, and the solvers that they run."""
