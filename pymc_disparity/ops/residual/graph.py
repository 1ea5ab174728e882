"""The calibrated residual form as graphs for any disparity, O(n) and twice differentiable."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._graph import logsumexp, normal_log_density
from pymc_disparity.ops.residual.binning import SmoothedCounts, stencil
from pymc_disparity.ops.residual.grid import (
    FLOOR,
    GUARD_LEVEL,
    KNEE,
    RADIUS,
    RAW_EDGE,
    SPLINE_NODES,
    STEPS_PER_WIDTH,
    TAPS,
    gaussian_taps,
    half_bins,
    kernel_width,
)

OfLogMasses = Callable[[TensorVariable, TensorVariable], TensorVariable]


class _Binned(NamedTuple):
    """Compressed residuals, in steps of the grid."""

    n: TensorVariable
    step: TensorVariable
    model_variance: TensorVariable
    positions: TensorVariable
    grid: TensorVariable  # the nodes, which reach one kernel radius beyond the bins

    def log_model(self, v: TensorVariable) -> TensorVariable:
        """Return the model's log density at compressed residuals."""
        return normal_log_density(v, 0.0, pt.sqrt(self.model_variance))

    @property
    def log_q(self) -> TensorVariable:
        """The model's log mass in each cell."""
        return self.log_model(self.grid) + pt.log(self.step)

    def smoothed(self, taps: np.ndarray = TAPS) -> TensorVariable:
        """Return the number of residuals that the kernel estimate puts in each cell."""
        return SmoothedCounts()(self.positions, self.grid, taps)


def as_residuals(u: TensorLike) -> TensorVariable:
    """Return ``u`` as a float64 vector, or say why it is not one."""
    residuals = pt.as_tensor_variable(u)
    if residuals.ndim != 1:
        raise ValueError(f"The residuals must be a vector, but have {residuals.ndim} dimensions.")
    return residuals.astype("float64")


def compress(u: TensorLike) -> TensorVariable:
    """Return ψ(u): u up to ±3, then sign(u)(3 + 3 asinh((|u| − 3)/3)), clamped at ±24."""
    u = pt.as_tensor_variable(u).astype("float64")
    size = pt.switch(pt.abs(u) > RAW_EDGE, np.float64(RAW_EDGE), pt.abs(u))
    return pt.switch(size > KNEE, pt.sign(u) * KNEE * (1 + pt.arcsinh((size - KNEE) / KNEE)), u)


def _log_hypot(z: TensorVariable) -> TensorVariable:
    """Return log √(1 + z²), without squaring a large number."""
    is_large = pt.abs(z) > 1
    log_size = pt.log(pt.switch(is_large, pt.abs(z), 1))
    small = pt.switch(is_large, pt.exp(-log_size), z)
    return log_size + pt.log1p(small**2) / 2


def log_slope(u: TensorVariable) -> TensorVariable:
    """Return log ψ′(u), which ignores the clamp."""
    return -_log_hypot(pt.switch(pt.abs(u) <= KNEE, 0, (pt.abs(u) - KNEE) / KNEE))


def log_closeness(u: TensorVariable) -> TensorVariable:
    """Return log 1/(1 + u²/9), whose mean tells the guard how near the fit is."""
    return -2 * _log_hypot(u / KNEE)


def residual_guard(log_total_closeness: TensorVariable, n: TensorVariable) -> TensorVariable:
    """Return the guard, given the log of the residuals' summed closeness."""
    shortfall = log_total_closeness - pt.log(n * np.float64(GUARD_LEVEL))
    return 2 * n * (1 - pt.sqrt(1 + pt.switch(shortfall > 0, 0, shortfall) ** 2))


def floored_log(mass: TensorVariable) -> TensorVariable:
    """Return the log of a cell's mass, finite for an empty cell."""
    return pt.log(mass + np.float64(FLOOR))


def _bin(u: TensorVariable) -> _Binned:
    n = u.shape[0].astype("float64")
    width = kernel_width(n)
    # PyTensor 3.0 takes the log of a small constant in float32.
    step = width / np.float64(STEPS_PER_WIDTH)
    half = half_bins(step).astype("int64") + RADIUS
    grid = (pt.arange(2 * half + 1) - half) * step
    return _Binned(n, step, 1 + width**2, compress(u) / step, grid)


def reference_score(
    u: TensorLike, divergence: OfLogMasses, moved: Any = None, fraction: float = 0.0
) -> TensorVariable:
    """Return `residual_score` for any disparity, with only the binning left to a routine.

    Parameters
    ----------
    u : tensor_like
        A vector of residuals. JAX needs its length to be a constant of the graph.
    divergence : callable
        Maps the log cell masses of the kernel estimate and of the model to the scalar D.
    moved, fraction : tensor_like, float
        Each residual gives this share of its weight to its counterpart in ``moved``.
    """
    parts = [(1 - fraction, as_residuals(u))] + ([(fraction, moved)] if fraction else [])
    binned = _bin(parts[0][1])
    mass = sum(share * _bin(x).smoothed() for share, x in parts) / binned.n
    log_p = floored_log(mass)
    entropy = pt.log(binned.step) - (mass * log_p).sum()
    fit = -binned.model_variance * binned.n * (divergence(log_p, binned.log_q) + entropy)
    closeness = pt.concatenate([np.log(share) + log_closeness(x) for share, x in parts])
    log_slopes = sum(share * log_slope(x).sum() for share, x in parts)
    return fit + log_slopes + residual_guard(logsumexp(closeness), binned.n)


def residual_log_ratio(u: TensorLike) -> TensorVariable:
    """Return log(g/f) at each ψ(u), where f is the model's density N(0, 1 + κ²)."""
    u = as_residuals(u)
    binned = _bin(u)
    # Reading g off the grid is a second pass through the B-spline.
    smoothed = binned.smoothed(gaussian_taps(2))
    first, weights = stencil(binned.positions, smoothed.shape[0])
    count = sum(weight * smoothed[RADIUS + k :][first] for k, weight in enumerate(weights))
    density = count / (binned.n * binned.step)
    return pt.log(density) - binned.log_model(compress(u))


def _logsumexp_without_each(terms: TensorVariable) -> TensorVariable:
    """Return the log of the sum of all the other exponentials, for each term."""
    total = logsumexp(terms)
    # Subtraction would cancel for a term that holds most of the sum; at most one can.
    dominant = terms - total > np.log(0.75)
    # exp(−1000) is zero, and unlike −inf leaves no NaN when there is only one term.
    rest = logsumexp(pt.switch(dominant, terms.min() - 1000, terms))
    share = pt.switch(dominant, 0, pt.exp(terms - total))
    return pt.switch(dominant, rest, total + pt.log1p(-share))


def residual_deletions(u: TensorLike, cell_terms: OfLogMasses, constant: float) -> TensorVariable:
    """Return score(u without i) − score(u) for each i, with κ and c held at the full sample's.

    Deleting a residual rescales every cell alike and otherwise changes only the 28 cells under its
    kernel, so all n deletions take O(n).

    Parameters
    ----------
    u : tensor_like
        A vector of residuals.
    cell_terms, constant : callable, float
        The disparity, as D = constant + Σ cell_terms(log_p, log_q).
    """
    u = as_residuals(u)
    binned = _bin(u)
    n, smoothed, log_q = binned.n, binned.smoothed(), binned.log_q
    others = pt.maximum(n - 1, 1)

    def cost(mass: TensorVariable, log_q: TensorVariable) -> TensorVariable:
        """Return each cell's part of D + H."""
        log_p = floored_log(mass)
        return cell_terms(log_p, log_q) - mass * log_p

    first, weights = stencil(binned.positions, smoothed.shape[0])
    own = sum(
        weight[:, None] * np.pad(TAPS, (k, SPLINE_NODES - 1 - k))
        for k, weight in enumerate(weights)
    )
    under = first[:, None] + np.arange(TAPS.size + SPLINE_NODES - 1)
    cells = under.ravel()
    left = pt.maximum(smoothed[cells] - pt.flatten(own), 0)
    rescaled = cost(smoothed / others, log_q)
    change = (cost(left / others, log_q[cells]) - rescaled[cells]).reshape(under.shape)

    offset = np.float64(constant) + pt.log(binned.step)
    without = (n - 1) * (offset + rescaled.sum() + change.sum(axis=1))
    full = n * (offset + cost(smoothed / n, log_q).sum())

    closeness = log_closeness(u)
    guard_without = pt.switch(n > 1, residual_guard(_logsumexp_without_each(closeness), others), 0)
    guard = guard_without - residual_guard(logsumexp(closeness), n)
    return binned.model_variance * (full - without) - log_slope(u) + guard
