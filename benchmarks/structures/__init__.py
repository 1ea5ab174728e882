"""Correlated effects, zero sums, series, censoring, hurdles and further families."""
