"""Distances that a minority of far points cannot mask.

They rest on Rousseeuw and Van Driessen's FAST-MCD: the half of the points whose covariance has the
least determinant, found by concentration steps from random starts.
"""

import numpy as np
from scipy import special

from pymc_disparity._graph import Array
from pymc_disparity._rows import enough_of

_STARTS, _FINALISTS, _POOL = 300, 10, 300
# Keeps a half that lies in a plane from having no inverse. Columns have a spread of about 1.
_RIDGE = 1e-4
_INLIERS = 0.975


def robust_distances(points: Array) -> Array:
    """Return each row's squared distance, which is about χ² for normal points."""
    rng, size = np.random.default_rng(0), points.shape[1]
    pool = rng.permutation(enough_of(points))[:_POOL]
    half = (len(pool) + size + 1) // 2
    subsets = np.argsort(rng.random((_STARTS, len(pool))), axis=1)[:, : size + 1]
    # Where there are many columns, few random starts are clean; the medians' neighbours may be.
    middle = np.median(pool, axis=0)
    radii = np.linalg.norm(pool - middle, axis=1)
    subsets[0] = np.argsort(radii)[: size + 1]
    for step in range(12):
        distances, volumes = _distances(pool[subsets], pool)
        # A tight cluster has a small volume too, but its centre lies outside the medians' ball.
        astray = np.linalg.norm(pool[subsets].mean(axis=1) - middle, axis=1) > np.median(radii)
        distances = distances[np.lexsort([volumes, astray])[: _FINALISTS if step > 1 else None]]
        subsets = np.argsort(distances, axis=1)[:, :half]
    some = enough_of(points)
    distances = _consistent(_distances(pool[subsets[:1]], some)[0][0], size)
    inliers = some[distances <= special.chdtri(size, 1 - _INLIERS)]
    return _consistent(_distances(inliers[None], points)[0][0], size)


def _distances(samples: Array, points: Array) -> tuple[Array, Array]:
    """Return the points' squared distances under each sample, and its log determinant."""
    means = samples.mean(axis=1, keepdims=True)
    centred = samples - means
    variances, axes = np.linalg.eigh(centred.transpose(0, 2, 1) @ centred / samples.shape[1])
    variances = abs(variances) + _RIDGE
    whitened = (points - means) @ (axes / np.sqrt(variances)[:, None])
    return (whitened**2).sum(axis=-1), np.log(variances).sum(axis=-1)


def _consistent(distances: Array, size: int) -> Array:
    return np.asarray(distances * special.chdtri(size, 0.5) / max(np.median(distances), _RIDGE))
