"""Pareto-smoothed importance weights, and the Monte Carlo error of a mean."""

import warnings

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from pymc_disparity._compat.results import psis
from pymc_disparity._graph import Array

# Fewer draws leave too short a tail to fit a Pareto distribution to.
FEWEST_DRAWS = 100
# Weights at most this many times their mean are harmless, whatever the shape of their tail.
HARMLESS_WEIGHT = 3.0


def good_k(draws: int) -> float:
    """Return the largest Pareto k that so many draws can bear, by ArviZ's rule."""
    if draws < FEWEST_DRAWS:
        raise ValueError(
            f"importance sampling needs at least {FEWEST_DRAWS} posterior draws, not {draws}"
        )
    return float(min(1 - 1 / np.log10(draws), 0.7))


def smoothed(log_ratios: Array) -> tuple[Array, float]:
    """Return normalised log weights for a vector of log importance ratios, and their Pareto k."""
    if not np.isfinite(log_ratios.max()):
        return np.full(log_ratios.size, np.nan), np.inf
    shifted = log_ratios - log_ratios.max()
    with np.errstate(all="ignore"):
        try:
            log_weights, k = psis(shifted)
        except ValueError:  # ArviZ 1 refuses a tail whose values are all the same
            k = np.nan
    if np.isfinite(k):
        return log_weights, k
    k = 0.0 if harmless(shifted) else np.inf
    return shifted - logsumexp(shifted), k


def harmless(log_ratios: Array) -> bool:
    """Return whether the ratios are so even that their Pareto k would describe mere ripples."""
    return bool(HARMLESS_WEIGHT * np.exp(log_ratios - log_ratios.max()).mean() >= 1)


def error_of_mean(draws: Array) -> Array:
    """Return the Monte Carlo standard error of the mean of an array (chains, draws, ...)."""
    import arviz as az

    spread = draws.std(axis=(0, 1))
    # ArviZ takes a range below 1e-15 for a constant, whatever the unit.
    standard = (draws - draws.mean(axis=(0, 1))) / np.where(spread > 0, spread, 1.0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # 0/0 for a constant
        error = az.mcse(_dataset(standard))["x"].values
    return np.where(spread > 0, spread * error, 0.0)


def largest_rhat(draws: Array) -> float:
    """Return the largest R-hat of an array (chains, draws, ...)."""
    import arviz as az

    return float(np.max(az.rhat(_dataset(draws))["x"].values))


def _dataset(draws: Array) -> xr.Dataset:
    dims = ["chain", "draw", *(f"axis_{axis}" for axis in range(2, draws.ndim))]
    return xr.Dataset({"x": (dims, draws)}, {"chain": np.arange(len(draws))})
