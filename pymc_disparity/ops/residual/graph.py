"""The calibrated residual form as graphs for any disparity, O(n) and twice differentiable."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._graph import logsumexp, normal_log_density
from pymc_disparity.disparities.standard import Disparity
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
from pymc_disparity.ops.residual.outliers import Excess, OutlierLaw

# Stands in for the weight that is left when the only residual is deleted.
_LEAST_WEIGHT = 1e-6
# Deletions are interpolated within this part of a step of the grid.
_CROWDS_IN_STEP = 4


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


class Residuals:
    """Weighted residuals on the grid.

    Parameters
    ----------
    u : tensor_like
        A vector. JAX needs its length, or ``size``, to be a constant of the graph.
    weights : tensor_like, optional
        Positive, and not differentiable.
    size : float, optional
        The n that sets the kernel and the outliers' law; by default the total weight.
    """

    def __init__(self, u: TensorLike, weights: Any = None, size: Any = None) -> None:
        self.u = as_residuals(u)
        self.n = self.u.shape[0].astype("float64") if weights is None else pt.sum(weights)
        self.weights = (
            pt.ones(self.u.shape, "float64") if weights is None else pt.as_tensor(weights)
        )
        self.weighted = weights is not None
        self.size = self.n if size is None else pt.as_tensor(size).astype("float64")
        width = kernel_width(self.size)
        # PyTensor 3.0 takes the log of a small constant in float32.
        self.step, self.variance = width / np.float64(STEPS_PER_WIDTH), 1 + width**2
        # The nodes reach one kernel radius beyond the bins.
        half = half_bins(self.step).astype("int64") + RADIUS
        self.grid = (pt.arange(2 * half + 1) - half) * self.step
        self.positions = compress(self.u) / self.step
        self.log_q = self._log_model(self.grid) + pt.log(self.step)

    def _log_model(self, v: TensorVariable) -> TensorVariable:
        return normal_log_density(v, 0.0, pt.sqrt(self.variance))

    def _smoothed(self, taps: np.ndarray = TAPS) -> TensorVariable:
        """Return the weight that the kernel estimate puts in each cell."""
        return SmoothedCounts()(self.positions, self.grid, taps, self.weights)

    def _excess(self, law: OutlierLaw) -> Excess:
        return Excess(law, self.grid, self.step, self.size, self.variance)

    def score(self, disparity: Disparity, law: OutlierLaw) -> TensorVariable:
        """Return `residual_score` for any disparity, with only the binning left to a routine."""
        mass = self._smoothed() / self.n
        log_p = floored_log(mass)
        excess = self._excess(law).at(mass, log_p, self.log_q)
        entropy = pt.log(self.step) - (mass * log_p).sum() + excess
        fit = -self.variance * self.n * (disparity.divergence(log_p, self.log_q) + entropy)
        guard = residual_guard(logsumexp(pt.log(self.weights) + log_closeness(self.u)), self.n)
        return fit + (self.weights * log_slope(self.u)).sum() + guard

    def log_ratio(self) -> TensorVariable:
        """Return log(g/f) at each ψ(u), where f is the model's density N(0, 1 + κ²)."""
        # Reading g off the grid is a second pass through the B-spline.
        smoothed = self._smoothed(gaussian_taps(2))
        first, shares = stencil(self.positions, smoothed.shape[0])
        count = sum(share * smoothed[RADIUS + k :][first] for k, share in enumerate(shares))
        return pt.log(count / (self.n * self.step)) - self._log_model(compress(self.u))

    def deletions(
        self, disparity: Disparity, law: OutlierLaw, rows: Any, most: float = 1.0
    ) -> TensorVariable:
        """Return the change in the score on leaving out each of ``rows``, with ``size`` held.

        A row gives up a weight of ``most`` at most.
        """
        rows = pt.as_tensor(rows)
        n, weights = self.n, pt.minimum(self.weights[rows], most)
        if self.weighted:
            fit = self._change_of_fit(disparity, law, rows, most)
        else:
            fit = _interpolated(
                lambda few: self._change_of_fit(disparity, law, rows[few], most),
                self.positions[rows],
            )
        left_in, closeness = (
            pt.maximum(n - weights, _LEAST_WEIGHT),
            pt.log(self.weights) + log_closeness(self.u),
        )
        stays = pt.log(pt.maximum(1 - weights / self.weights[rows], np.float64(1e-300)))
        others = logsumexp(
            pt.stack([_logsumexp_without_each(closeness)[rows], closeness[rows] + stays]), axis=0
        )
        guard = residual_guard(others, left_in)
        guard = pt.switch(n > weights, guard, 0) - residual_guard(logsumexp(closeness), n)
        return fit - weights * log_slope(self.u[rows]) + guard

    def _change_of_fit(
        self, disparity: Disparity, law: OutlierLaw, rows: Any, most: float
    ) -> TensorVariable:
        """Return the part of `deletions` that comes from D + H.

        Deleting a row rescales every cell alike and otherwise changes only the 28 cells under its
        kernel. It also moves the inliers' centre and spread, whose effect is taken to first order.
        The rescaling is exact for the mean weight, and taken to first order from there.
        """
        n, smoothed, excess = self.n, self._smoothed(), self._excess(law)
        weights, mass = pt.minimum(self.weights[rows], most), smoothed / n
        left_in = pt.maximum(n - weights, _LEAST_WEIGHT)
        first, shares = stencil(self.positions[rows], smoothed.shape[0])
        own = weights[:, None] * sum(
            share[:, None] * np.pad(TAPS, (k, SPLINE_NODES - 1 - k))
            for k, share in enumerate(shares)
        )
        under = first[:, None] + np.arange(TAPS.size + SPLINE_NODES - 1)

        def beneath(table: TensorVariable) -> TensorVariable:
            return table[under.ravel()].reshape(under.shape)

        inliers = excess.inliers([(mass * power).sum() for power in excess.powers])
        tables = self.grid, self.log_q, *excess.zone(*inliers)

        def parts(mass: Any, grid: Any, log_q: Any, far: Any, offset: Any) -> list[Any]:
            """Return each cell's part of D + H but for the outliers' level, and its part of ε."""
            log_p = floored_log(mass)
            held = mass * excess.outlying(far, log_p - log_q, grid)
            replaced = law.share(self.size) * held * (log_p + offset)
            return [disparity.cell_terms(log_p, log_q) - mass * log_p + replaced, held]

        local, before = list(map(beneath, tables)), beneath(smoothed) / left_in[:, None]
        after = pt.maximum(before - own / left_in[:, None], 0)
        typical = pt.maximum(n - pt.minimum(self.weights, most).mean(), _LEAST_WEIGHT).copy()
        cost, share = (
            cells.sum()
            + pt.grad(cells.sum(), typical) * (left_in - typical)
            + (new - old).sum(axis=1)
            for cells, new, old in zip(
                parts(smoothed / typical, *tables),
                parts(after, *local),
                parts(before, *local),
                strict=True,
            )
        )
        without = cost + excess.total(0.0, pt.clip(share, 0, 1))

        sums = [(smoothed * x).sum() - (own * beneath(x)).sum(axis=1) for x in excess.powers]
        moved, fixed = excess.inliers([x / left_in for x in sums]), [x.copy() for x in inliers]
        slopes = pt.grad(excess.at(mass, floored_log(mass), self.log_q, fixed), fixed)
        for slope, new, old in zip(slopes, moved, inliers, strict=True):
            without += slope * (new - old)

        constant = np.float64(disparity.constant) + pt.log(self.step)
        cost, share = (cells.sum() for cells in parts(mass, *tables))
        full = cost + excess.total(0.0, share)
        return self.variance * (n * (constant + full) - (n - weights) * (constant + without))


def _interpolated(function: Callable[[Any], Any], positions: TensorVariable) -> TensorVariable:
    """Return a smooth function of the positions, computed at the ends of each crowd of them.

    It is given indices. A position that stands apart is computed exactly.
    """
    order = pt.argsort(positions)
    ordered = positions[order]
    parts = pt.floor(_CROWDS_IN_STEP * ordered)
    new = pt.neq(parts[1:], parts[:-1])
    is_end = pt.concatenate([[True], new]) | pt.concatenate([new, [True]])
    ends = is_end.nonzero()[0]
    values, left = function(order[ends]), pt.cumsum(is_end.astype("int64")) - 1
    right = pt.minimum(left + 1, ends.shape[0] - 1)
    gaps = pt.maximum(ordered[ends][right] - ordered[ends][left], np.float64(1e-300))
    share = (ordered - ordered[ends][left]) / gaps
    return pt.set_subtensor(positions[order], values[left] + share * (values[right] - values[left]))


def _logsumexp_without_each(terms: TensorVariable) -> TensorVariable:
    """Return the log of the sum of all the other exponentials, for each term."""
    total = logsumexp(terms)
    # Subtraction would cancel for a term that holds most of the sum; at most one can.
    dominant = terms - total > np.log(0.75)
    # exp(−1000) is zero, and unlike −inf leaves no NaN when there is only one term.
    rest = logsumexp(pt.switch(dominant, terms.min() - 1000, terms))
    share = pt.switch(dominant, 0, pt.exp(terms - total))
    return pt.switch(dominant, rest, total + pt.log1p(-share))
