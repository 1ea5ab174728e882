"""Quantile residuals of gamma values, with their derivatives.

Where all share a shape, the residual is one function of t = log(value/scale), and in the bulk it is
read from a table that is made anew at each evaluation. The log Jacobian keeps the density exact.
"""

import math
from typing import Any

import numpy as np

from pymc_disparity.families.fused.digamma import digamma_less_log
from pymc_disparity.families.special.incomplete import GAMMA_LIMIT, tail_ratio
from pymc_disparity.families.special.normal import LOG_2PI, scores_and_ratios
from pymc_disparity.families.tails.parameters import LOG_LARGEST, SMALL_SHAPE
from pymc_disparity.ops.jit import exp, index, inlined, routine

# Cubic pieces between so many nodes, over a range of t no longer than this, have u to 1e-6.
NODES, LONGEST_RANGE = 96, 10.0
# The table reaches about so many standard deviations to either side.
REACH = 4.0
# With a larger shape, t itself is too coarse for a table.
LARGEST_SHAPE = 1e6


@inlined
def _log_peak(a: float) -> float:
    """Return a·log a − a − log Γ(a)."""
    if a < 1e3:
        return a * math.log(a) - a - math.lgamma(a)
    return (math.log(a) - LOG_2PI) / 2 - 1 / (12 * a) + 1 / (360 * a * a * a)


@inlined
def _exactly(t: Any, shape: Any) -> Any:
    n, out = t.size, np.empty((10, t.size))
    a, held, upper, log_mass = out[6], out[7], out[8], out[9]
    for i in range(n):
        a[i] = max(shape[i], SMALL_SHAPE)
        held[i] = LOG_LARGEST + math.log1p(t[i] - LOG_LARGEST) if t[i] > LOG_LARGEST else t[i]
        upper[i] = held[i] > math.log(a[i] + 1.5)
    limit = np.full(n, GAMMA_LIMIT)
    ratio, of_t = tail_ratio(a, limit, held, upper, 2)
    of_shape = tail_ratio(a, limit, held, upper, 0)[1]
    last, log_a, peak, of_peak = math.nan, 0.0, 0.0, 0.0
    for i in range(n):
        if a[i] != last:
            last, log_a, peak, of_peak = (
                a[i],
                math.log(a[i]),
                _log_peak(a[i]),
                -digamma_less_log(a[i]),
            )
        offset = held[i] - log_a
        growth = math.expm1(offset)
        out[1, i], out[3, i] = -math.log(ratio[i]), -of_t[i] / ratio[i]
        out[5, i] = -of_shape[i] / (a[i] * ratio[i])
        log_mass[i] = peak - a[i] * (growth - offset) - out[1, i]
        out[2, i], out[4, i] = -a[i] * growth - out[3, i], of_peak + offset - out[5, i]
    u, log_mills, mills, slope = scores_and_ratios(log_mass)
    for i in range(n):
        sign, slowed = -1.0 if upper[i] else 1.0, 1 / (1 + max(t[i] - LOG_LARGEST, 0.0))
        out[0, i], out[1, i] = sign * u[i], out[1, i] + log_mills[i]
        out[2, i], out[3, i] = (
            slowed * sign * mills[i] * out[2, i],
            slowed * (out[3, i] + slope[i] * out[2, i]),
        )
        out[4, i], out[5, i] = sign * mills[i] * out[4, i], out[5, i] + slope[i] * out[4, i]
        if shape[i] < SMALL_SHAPE:
            # The density is then proportional to the shape.
            out[1, i] += math.log(shape[i] / SMALL_SHAPE)
            out[4, i], out[5, i] = 0.0, 1 / shape[i]
    return out


@inlined
def _pieces(values: Any, slopes: Any, table: Any, first: int) -> None:
    """Write the coefficients of the cubics that have these values and slopes at their ends."""
    for k in range(NODES - 1):
        rise = values[k + 1] - values[k]
        table[k, first], table[k, first + 1] = values[k], slopes[k]
        table[k, first + 2] = 3 * rise - 2 * slopes[k] - slopes[k + 1]
        table[k, first + 3] = slopes[k] + slopes[k + 1] - 2 * rise


@inlined
def _by_table(t: Any, a: float) -> Any:
    """Return the outputs, with a NaN residual in the rows beyond the table."""
    n, log_a, reach = t.size, math.log(a), REACH / math.sqrt(a)
    high = log_a + math.log1p(reach + reach * reach / 3)
    low = max(log_a - reach - reach * reach / 3, high - LONGEST_RANGE)
    step = (high - low) / (NODES - 1)
    nodes, table = _exactly(low + step * np.arange(NODES), np.full(NODES, a)), np.empty((NODES, 8))
    _pieces(nodes[0], step * nodes[2], table, 0)
    # ∂u/∂t is the Jacobian, so its derivative in the shape follows from that of the log.
    _pieces(nodes[4], step * nodes[2] * nodes[5], table, 4)
    out = np.empty((6, n))
    u, log_jacobian, of_t, log_of_t, of_shape, log_of_shape = (
        out[0],
        out[1],
        out[2],
        out[3],
        out[4],
        out[5],
    )
    for i in range(n):
        position = (t[i] - low) / step
        inside = 0 <= position < NODES - 1
        k = index(position if inside else 0.0)
        f = position - k
        value = table[k, 0] + f * (table[k, 1] + f * (table[k, 2] + f * table[k, 3]))
        u[i] = value if inside else math.nan
        of_t[i] = (table[k, 1] + f * (2 * table[k, 2] + 3 * f * table[k, 3])) / step
        of_shape[i] = table[k, 4] + f * (table[k, 5] + f * (table[k, 6] + f * table[k, 7]))
    peak, of_peak = _log_peak(a) + LOG_2PI / 2, -digamma_less_log(a)
    for i in range(n):
        log_of_t[i] = exp(min(t[i], high) - log_a) - 1
    for i in range(n):
        log_jacobian[i] = peak - a * (log_of_t[i] - (t[i] - log_a)) + u[i] * u[i] / 2
    for i in range(n):
        log_of_t[i] = u[i] * of_t[i] - a * log_of_t[i]
    for i in range(n):
        log_of_shape[i] = of_peak + t[i] - log_a + u[i] * of_shape[i]
    return out


@routine
def gamma_residuals(t: Any, shape: Any) -> Any:
    """Return u and log |∂u/∂t|, their derivatives in t, and then those in the shape."""
    if shape.size != t.size:
        raise ValueError("The values and the parameters of their distribution differ in length.")
    unlike = 0
    for i in range(t.size):
        # A shape that is computed from the mean and the sd differs by rounding.
        unlike += not abs(shape[i] - shape[0]) <= 1e-13 * shape[0]
    tabled = t.size >= 2 * NODES and not unlike and SMALL_SHAPE <= shape[0] <= LARGEST_SHAPE
    out = _by_table(t, shape[0]) if tabled else np.full((6, t.size), np.nan)
    rows = np.flatnonzero(np.isnan(out[0]))
    if rows.size:
        exact = _exactly(t[rows], shape[rows])
        for row in range(6):
            for k in range(rows.size):
                out[row, rows[k]] = exact[row, k]
    return out[0], out[1], out[2], out[3], out[4], out[5]
