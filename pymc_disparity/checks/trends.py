"""Trends in normal scores: a curve along the fitted values, and a spread that is not even."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array

# How often chance alone shows either trend. A curve must show at most of so many draws.
_CHANCE, _CURVE_DRAWS = 0.005, 5
# Smaller trends are left alone: a curve of this root mean square, and this ratio of spreads.
_LEAST_CURVE, _LEAST_RATIO = 0.15, 1.3
# Scores are clipped here, and fitted values at these quantiles, so that no few decide a trend.
_CLIP, _RANGE = 4.0, (0.01, 0.99)
# The spread is put down to the fitted values if they show it with this share of the best z-score.
_AS_GOOD = 0.8
# A cubic has this many coefficients. A line is the model's own business, and no sign of a curve.
_CUBIC, _LINE = 4, 2


class Trends(NamedTuple):
    """The trends that are beyond chance.

    Attributes
    ----------
    curve
        The root mean square of the scores' curve, in their sds about it; 0 if there is none.
    spread_ratio
        Their spread in the top third of some column over that in the bottom third; or 1.
    covariate
        Which of the covariates that column is; None for the fitted values.
    straightened
        The scores without these trends.
    """

    curve: float
    spread_ratio: float
    covariate: int | None
    straightened: Array


def trends_in(scores: Array, fitted: Array, covariates: Array) -> Trends:
    """Return the trends in the scores, given any increasing function of the rows' fitted means.

    Both are (draws, rows). At the posterior's centre, effects that few rows inform would leave
    trends of their own.
    """
    clipped = np.clip(scores, -_CLIP, _CLIP)
    draws = np.unique(np.linspace(0, len(scores) - 1, _CURVE_DRAWS).astype(int))
    curves = sorted((_curve(fitted[draw], clipped[draw]) for draw in draws), key=np.std)
    curve = curves[len(curves) // 2]
    size = float(curve.std() / (clipped - curve).std())
    residuals = np.median(scores, axis=0) - curve
    distances = np.minimum(abs(scores - curve - np.median(residuals)), _CLIP).mean(axis=0)
    columns = np.column_stack([fitted.mean(axis=0), covariates])
    places = (stats.rankdata(columns, axis=0) - 0.5) / len(columns) - 0.5
    if (column := _column_of_spread(places, distances)) is None:
        return Trends(size, 1.0, None, residuals)
    slope = _log_linear_slope(places[:, column], distances)
    # The middles of the outer thirds are two thirds apart.
    ratio = float(np.exp(slope * 2 / 3))
    if 1 / _LEAST_RATIO < ratio < _LEAST_RATIO:
        return Trends(size, 1.0, None, residuals)
    straightened = residuals * np.exp(-slope * places[:, column])
    straightened *= residuals.std() / straightened.std()
    return Trends(size, ratio, column - 1 if column else None, straightened)


def _curve(fitted: Array, scores: Array) -> Array:
    """Return what a cubic adds to a line, or zeros if that is small or may be chance."""
    fitted, nothing = np.clip(fitted, *np.quantile(fitted, _RANGE)), np.zeros_like(scores)
    if np.unique(fitted).size <= _CUBIC:
        return nothing
    standardised = (fitted - fitted.mean()) / fitted.std()
    bends = np.linalg.qr(np.vander(standardised, _CUBIC, increasing=True))[0][:, _LINE:]
    centred = scores - scores.mean()
    sizes = bends.T @ centred
    # A score test with White's variance, since an uneven spread is no curve.
    variance = (bends.T * centred**2) @ bends
    if special.chdtrc(_CUBIC - _LINE, sizes @ np.linalg.pinv(variance) @ sizes) > _CHANCE:
        return nothing
    curve = bends @ sizes
    return curve if curve.std() > _LEAST_CURVE else nothing


def _column_of_spread(places: Array, distances: Array) -> int | None:
    """Return the column that the distances follow beyond chance, by preference the first."""
    relative = distances - distances.mean()
    errors = np.linalg.norm(places, axis=0) * relative.std()
    z = abs(relative @ places) / np.maximum(errors, np.finfo(float).tiny)
    if z.max() < -special.ndtri(_CHANCE / 2 / z.size):
        return None
    return 0 if z[0] > _AS_GOOD * z.max() else int(z.argmax())


def _log_linear_slope(places: Array, distances: Array) -> float:
    """Return the slope of the log of the mean distance, by Fisher scoring."""
    slope = 0.0
    for _ in range(10):
        relative = distances * np.exp(-slope * places)
        slope += np.mean(places * relative / relative.mean()) / places.var()
    return slope
