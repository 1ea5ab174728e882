"""The digamma function, which Numba lacks."""

import math

from pymc_disparity.ops.jit import inlined


@inlined
def digamma_less_log(x: float) -> float:
    """Return ψ(x) − log x, for positive x."""
    total, start = 0.0, x
    while x < 16:
        total, x = total - 1 / x, x + 1
    s = 1 / (x * x)
    series = s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132))))
    return total + math.log(x / start) - 0.5 / x - series
