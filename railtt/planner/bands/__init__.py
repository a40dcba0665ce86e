"""Regular headways: a dynamic programme over bands, with branch and bound for a limited fleet."""
