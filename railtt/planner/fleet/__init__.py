"""A limited fleet: its constraints, its exact solution by minimum cuts, and its multipliers."""
