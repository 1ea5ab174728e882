"""Quantile residuals of Poisson, binomial and negative binomial counts, with their derivatives.

All three have f(k)/f(k − 1) = c·(α + βk)/k, so small counts get their distribution function by a
short sum, taken for many rows in step. Large counts and far tails go by the continued fraction.
"""

import math
from typing import Any

import numpy as np

from pymc_disparity.families.fused.digamma import digamma_less_log
from pymc_disparity.families.special.incomplete import GAMMA_LIMIT, tail_ratio
from pymc_disparity.families.special.normal import LOG_2PI, bulk_quantile, scores_and_ratios
from pymc_disparity.families.tails.parameters import POISSON_REACH, SMALL_SHAPE
from pymc_disparity.ops.jit import exp, index, inlined, log, routine

# Each family's code is its β.
BINOMIAL, POISSON, NEGATIVE_BINOMIAL = -1, 0, 1
# Up to this count the sum is quicker than the continued fraction.
LONGEST_SUM = 100
# The sum serves log means or log odds up to this size, and tails down to this mass, where 1 − F
# still has eleven digits.
LARGEST_LOG, LEAST_TAIL = 12.0, 1e-5
BLOCK = 32


# The rows of a block's table. The first six end as the outputs. At the start the row of the rate c
# holds x, and that of α the shape, or a Poisson's log y!.
U, LOG_JACOBIAN, OF_X, LOG_OF_X, OF_SHAPE, LOG_OF_SHAPE = range(6)
COUNT, JITTER, RATE, ALPHA, MEAN, LOG_P, LOG_UNIT, UNIT, TERM, BELOW, MASS, PER_MASS = range(6, 18)
ROWS = 18
LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(LONGEST_SUM + 1)])


@inlined
def _sum_poisson(block: Any, longest: int) -> None:
    """Do as `_sum`, but in units of f(y), which needs no test and spares a logarithm."""
    for j in range(BLOCK):
        block[MEAN, j] = exp(block[RATE, j])
    for j in range(BLOCK):
        block[LOG_UNIT, j] = block[COUNT, j] * block[RATE, j] - block[MEAN, j] - block[ALPHA, j]
        block[RATE, j], block[TERM, j], block[BELOW, j] = 1 / block[MEAN, j], 1.0, 0.0
        block[LOG_JACOBIAN, j], block[OF_SHAPE, j], block[LOG_OF_SHAPE, j] = 0.0, 0.0, 0.0
    # Horner's rule, two steps at a time. A row starts when its k reaches 1.
    for back in range(longest + longest % 2, 0, -2):
        for j in range(BLOCK):
            k = block[COUNT, j] - (back - 1)
            one, two = max(k, 0.0) * block[RATE, j], max(k + 1, 0.0) * block[RATE, j]
            block[BELOW, j] = two * (1 + one * (1 + block[BELOW, j]))


@inlined
def _sum(block: Any, beta: int, longest: int) -> None:
    """Leave f(y) and F(y − 1) in units of f(0) and, for a shape, what their derivatives need."""
    for j in range(BLOCK):
        block[RATE, j] = exp(block[RATE, j])
    for j in range(BLOCK):
        c, own = block[RATE, j], block[ALPHA, j]
        if beta == BINOMIAL:
            block[LOG_UNIT, j], block[MEAN, j] = -own * math.log1p(c), own * c / (1 + c)
            block[ALPHA, j] = own + 1
        else:
            block[LOG_P, j] = -math.log1p(1 / c)
            block[LOG_UNIT, j], block[MEAN, j] = own * block[LOG_P, j], own / c
            block[ALPHA, j], block[RATE, j] = own - 1, 1 / (1 + c)
        block[TERM, j], block[BELOW, j] = 1.0, 0.0
        block[OF_SHAPE, j], block[LOG_OF_SHAPE, j] = 0.0, 0.0
    for k in range(1, longest + 1):
        inverse = 1 / k
        for j in range(BLOCK):
            active, t, rise = k <= block[COUNT, j], block[TERM, j], block[ALPHA, j] + beta * k
            block[BELOW, j] += t if active else 0.0
            block[TERM, j] = t * block[RATE, j] * rise * inverse if active else t
            if beta == NEGATIVE_BINOMIAL:
                block[OF_SHAPE, j] += t * block[LOG_OF_SHAPE, j] if active else 0.0
                block[LOG_OF_SHAPE, j] += 1 / rise if active else 0.0
    for j in range(BLOCK):
        block[LOG_JACOBIAN, j] = log(block[TERM, j])


@inlined
def _finish_block(block: Any, beta: int) -> None:
    """Turn the sums into the outputs. Short loops let the processor overlap their rounds."""
    for j in range(BLOCK):
        block[UNIT, j] = exp(block[LOG_UNIT, j])
    for j in range(BLOCK):
        mass = block[UNIT, j] * (block[BELOW, j] + block[JITTER, j] * block[TERM, j])
        served = (min(mass, 1 - mass) > LEAST_TAIL) & (block[LOG_UNIT, j] > -600)
        block[MASS, j] = mass if served & (block[COUNT, j] >= 0) else 0.5
        block[BELOW, j] = 0.0 if served & (block[COUNT, j] >= 0) else math.nan
    for j in range(BLOCK):
        block[U, j] = log(min(block[MASS, j], 1 - block[MASS, j]))
    for j in range(BLOCK):
        block[U, j] = bulk_quantile(block[MASS, j], block[U, j])
    for j in range(BLOCK):
        block[PER_MASS, j] = exp((block[U, j] * block[U, j] + LOG_2PI) / 2)
    for j in range(BLOCK):
        u, count, share, term = block[U, j], block[COUNT, j], block[JITTER, j], block[TERM, j]
        unit, per_mass = block[UNIT, j], block[PER_MASS, j]
        # The derivatives in log c are turned into those in x.
        score, rest = count - block[MEAN, j], (1 - beta * block[RATE, j] if beta else 1.0)
        turn = -rest if beta == NEGATIVE_BINOMIAL else 1.0
        slope = turn * per_mass * unit * term * (share * score - count / rest)
        block[U, j] += block[BELOW, j]
        block[LOG_JACOBIAN, j] += block[LOG_UNIT, j] + (u * u + LOG_2PI) / 2
        block[OF_X, j], block[LOG_OF_X, j] = slope, turn * score + u * slope
        if beta == NEGATIVE_BINOMIAL:
            summed = block[OF_SHAPE, j] + share * term * block[LOG_OF_SHAPE, j]
            block[OF_SHAPE, j] = per_mass * (block[MASS, j] * block[LOG_P, j] + unit * summed)
            block[LOG_OF_SHAPE, j] += block[LOG_P, j] + u * block[OF_SHAPE, j]


@inlined
def _by_sums(x: Any, shape: Any, y: Any, jitter: Any, beta: int, out: Any) -> None:
    """Fill in the rows that the sum serves, and leave a NaN residual in the others."""
    # A constant shape lets the compiler see that the rows do not overlap.
    block: Any = np.empty(ROWS * BLOCK).reshape(ROWS, BLOCK)
    for start in range(0, x.size, BLOCK):
        longest, size = 0.0, min(BLOCK, x.size - start)
        for j in range(BLOCK):
            i = index(start + min(j, size - 1))
            short = (y[i] <= LONGEST_SUM) & (abs(x[i]) <= LARGEST_LOG)
            if beta == NEGATIVE_BINOMIAL:
                short &= shape[i] >= SMALL_SHAPE
            block[COUNT, j], block[RATE, j] = (y[i], x[i]) if short else (-1.0, 0.0)
            block[ALPHA, j] = shape[i] if beta else LOG_FACTORIALS[index(max(block[COUNT, j], 0))]
            block[JITTER, j] = jitter[i]
            longest = max(longest, block[COUNT, j])
        if beta == POISSON:
            _sum_poisson(block, int(longest))
        else:
            _sum(block, beta, int(longest))
        _finish_block(block, beta)
        for row in range(6):
            for j in range(size):
                out[row, index(start + j)] = block[row, j]


@inlined
def _fraction(x: float, n: float, y: float, beta: int) -> Any:
    """Return the side, the continued fraction's arguments, and what multiplies it."""
    if beta == POISSON:
        upper = math.log(y + 0.5) > x
        return upper, max(y + upper, 1.0), GAMMA_LIMIT, not upper, math.exp(x) if upper else y
    p, q = 1 / (1 + math.exp(-x)), 1 / (1 + math.exp(x))
    if beta == BINOMIAL:
        failures = max(n - y, 0.0)
        upper = math.log((y + 0.5) / (failures + 0.5)) > x
        a, b = max(y + upper, 1.0), max(failures + (not upper), 1.0)
        return upper, a, b, not upper, failures * p if upper else y * q
    upper = y > 0 and x > math.log((n + 1) / (y + 1.5))
    return upper, n, max(y + upper, 1.0), upper, q * (n + y) if upper else y


@inlined
def _log_pmf(x: float, n: float, y: float, upper: bool, beta: int) -> Any:
    """Return log f, and the derivatives of it and of the log factor in x, and then in the shape."""
    if beta == POISSON:
        return y * x - math.exp(x) - math.lgamma(y + 1), y - math.exp(x), 1.0 * upper, 0.0, 0.0
    larger = -math.log1p(math.exp(-abs(x)))
    log_p, log_q = larger + min(x, 0.0), larger - max(x, 0.0)
    p, q = math.exp(log_p), math.exp(log_q)
    if beta == BINOMIAL:
        failures = max(n - y, 0.0)
        ways = math.lgamma(n + 1) - math.lgamma(y + 1) - math.lgamma(failures + 1)
        return (
            ways + y * log_p + failures * log_q,
            y * q - failures * p,
            q if upper else -p,
            0.0,
            0.0,
        )
    # For a huge count the difference of the two gamma functions would cancel.
    rising = math.lgamma(n + y) - math.lgamma(y + 1) if y < 1e8 * (n + 1) else (n - 1) * math.log(y)
    of_shape = log_p + math.log1p(y / n) + digamma_less_log(n + y) - digamma_less_log(n)
    log_pmf = rising - math.lgamma(n) + n * log_p + y * log_q
    return log_pmf, n * q - y * p, -p * upper, of_shape, upper / (n + y)


@inlined
def _by_fractions(x: Any, shape: Any, y: Any, jitter: Any, beta: int, rows: Any, out: Any) -> None:
    size, table = rows.size, np.empty((12, rows.size))
    a, b, at, side, log_mass = table[0], table[1], table[2], table[3], table[4]
    upper, factor, slowed, own = table[5], table[6], table[7], table[8]
    for k in range(size):
        i = rows[k]
        knee = math.log1p(y[i]) + POISSON_REACH if beta == POISSON else math.inf
        excess = max(x[i] - knee, 0.0)
        held = knee + math.log1p(excess) if excess > 0 else x[i]
        own[k], slowed[k] = (max(shape[i], SMALL_SHAPE) if beta > 0 else shape[i]), 1 / (1 + excess)
        upper[k], a[k], b[k], side[k], factor[k] = _fraction(held, own[k], y[i], beta)
        # Zero has nothing below it, and its fraction need not converge.
        at[k], table[9, k] = (0.0 if beta > 0 and y[i] == 0 else held), held
    ratio, of_x = tail_ratio(a, b, at, side, 2)
    of_shape = tail_ratio(a, b, at, side, 0)[1] if beta > 0 else of_x
    for k in range(size):
        i = rows[k]
        log_pmf, score, of_factor, shape_score, shape_factor = _log_pmf(
            table[9, k], own[k], y[i], upper[k] > 0, beta
        )
        total = ratio[k] * factor[k] + (1 - jitter[i] if upper[k] else jitter[i])
        log_mass[k], out[1, i] = log_pmf + math.log(total), -math.log(total)
        out[3, i] = -factor[k] * (of_x[k] + ratio[k] * of_factor) / total
        out[5, i] = (
            -factor[k] * (of_shape[k] / own[k] + ratio[k] * shape_factor) / total
            if beta > 0
            else 0.0
        )
        out[2, i], out[4, i] = score - out[3, i], shape_score - out[5, i]
    u, log_mills, mills, slope = scores_and_ratios(log_mass)
    for k in range(size):
        i, sign = rows[k], -1.0 if upper[k] else 1.0
        out[0, i], out[1, i] = sign * u[k], out[1, i] + log_mills[k]
        out[2, i], out[3, i] = (
            slowed[k] * sign * mills[k] * out[2, i],
            slowed[k] * (out[3, i] + slope[k] * out[2, i]),
        )
        out[4, i], out[5, i] = sign * mills[k] * out[4, i], out[5, i] + slope[k] * out[4, i]
        if beta > 0 and shape[i] < SMALL_SHAPE:
            # All but the mass at zero is then proportional to the shape.
            out[1, i] += math.log(shape[i] / SMALL_SHAPE) * (y[i] > 0)
            out[4, i], out[5, i] = 0.0, (y[i] > 0) / shape[i]


@routine
def count_residuals(x: Any, shape: Any, y: Any, jitter: Any, beta: int) -> Any:
    """Return u and the log Jacobian, their derivatives in x, and then those in the shape.

    x is a Poisson's log mean or the others' log odds, and the shape is their n.
    """
    if shape.size != x.size or y.size != x.size or jitter.size != x.size:
        raise ValueError("The values and the parameters of their distribution differ in length.")
    out = np.empty((6, x.size))
    # Each family gets loops of its own, with no test in them.
    if beta == POISSON:
        _by_sums(x, shape, y, jitter, POISSON, out)
    elif beta == BINOMIAL:
        _by_sums(x, shape, y, jitter, BINOMIAL, out)
    else:
        _by_sums(x, shape, y, jitter, NEGATIVE_BINOMIAL, out)
    rows = np.flatnonzero(np.isnan(out[0]))
    if rows.size:
        _by_fractions(x, shape, y, jitter, beta, rows, out)
    return out[0], out[1], out[2], out[3], out[4], out[5]
