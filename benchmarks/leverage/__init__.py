"""Rows far out among the covariates: classic data sets, and simulated codes."""
