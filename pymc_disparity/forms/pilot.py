"""Linear fits made before any sampling: for bandwidths, and for a trend in the covariates."""

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.kde.estimate import middle
from pymc_disparity.kde.spread import robust_spread

# Responses this many spreads from the median are codes, not measurements, and would swamp the fit.
_SENTINEL_SPREADS = 100
# A trimmed fit is repeated this often, on the points within so many spreads of the last one.
_TRIMMING_STEPS = 10
_TRIMMING_SPREADS = 2.5
# Rounds of reweighting, first towards least absolute deviations and then with Tukey's biweight.
_REWEIGHTINGS = 30
# The biweight's reach in median absolute residuals: the customary 4.685 standard deviations.
_BIWEIGHT_REACH = 4.685 / 0.6745


def plausible(response: Array) -> Array:
    """Return which responses are neither infinite nor absurdly far from the rest."""
    return np.abs(response - middle(response)) <= _SENTINEL_SPREADS * robust_spread(response)


def least_squares_residuals(response: Array, design: Array, trimmed: bool) -> Array:
    """Return the residuals of a linear fit with an intercept, which ignores outliers if trimmed."""
    design, response = _with_intercept(design), response - middle(response)
    usable = used = plausible(response)
    for _ in range(_TRIMMING_STEPS if trimmed else 1):
        residuals = response - design @ np.linalg.lstsq(design[used], response[used], rcond=None)[0]
        limit = _TRIMMING_SPREADS * robust_spread(residuals)
        used = usable & (np.abs(residuals - middle(residuals)) <= limit)
        if used.sum() <= 2 * design.shape[1]:
            break
    return residuals


def robust_trend(response: Array, design: Array, reach: float = _SENTINEL_SPREADS) -> Array:
    """Return the fitted values of a biweight regression, measured from the median response."""
    design, limit = _with_intercept(design), reach * robust_spread(response)
    targets = np.clip(response - middle(response), -limit, limit)
    coefficients = np.zeros(design.shape[1])
    for step in range(2 * _REWEIGHTINGS):
        distances = np.abs(targets - design @ coefficients)
        if not (typical := np.median(distances)):
            break
        if step < _REWEIGHTINGS:
            roots = np.maximum(distances / typical, 0.01) ** -0.5
        else:
            roots = 1 - np.minimum(distances / (_BIWEIGHT_REACH * typical), 1) ** 2
        coefficients = np.linalg.lstsq(design * roots[:, None], targets * roots, rcond=None)[0]
    return np.asarray(design @ coefficients)


def _with_intercept(design: Array) -> Array:
    """Return a column of ones and the columns that vary, standardised."""
    spreads = design.std(axis=0)
    standardised = (design - design.mean(axis=0))[:, spreads > 0] / spreads[spreads > 0]
    return np.column_stack([np.ones(len(design)), standardised])
