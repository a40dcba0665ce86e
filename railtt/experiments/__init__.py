"""Experiments of many plans: general parameter sweeps, and the paper's capacity experiment."""
