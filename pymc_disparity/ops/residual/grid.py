"""The constants and the grid that every version of the residual score shares.

Nodes lie at whole multiples of the step. The step is a fixed fraction of the kernel width, so that
the convolution's taps do not depend on the sample size. The functions here use only arithmetic,
and so serve NumPy, Numba and PyTensor alike.
"""

from typing import Any

import numpy as np
from numba.extending import register_jitable

# ψ is the identity up to here, which leaves 99.7% of normal residuals untouched.
KNEE = 3.0
# Compressed residuals are clamped here: the model's mass, about 1e-125, is still representable.
EDGE = 24.0
# The residual that ψ maps to the edge, about 1,648.
RAW_EDGE = float(KNEE + KNEE * np.sinh(EDGE / KNEE - 1))
# The residual of a value outside the support: past the end of the grid.
OUTSIDE = 1e6
# The normal reference rule, since the residuals are standard normal under the model.
WIDTH_FACTOR = 1.06
# Two steps to a kernel width integrate a Gaussian to rounding error.
STEPS_PER_WIDTH = 2.0
# The Gaussian is cut at six kernel widths, where it is 3e-9 of its peak.
RADIUS = 12
# Added to each cell's mass, to keep logs and roots of empty cells finite.
FLOOR = 1e-100
# The guard starts when the mean of 1/(1 + u²/9) falls below this. It is 0.92 under the model.
GUARD_LEVEL = 0.4
# The variance, in steps², that one pass through a cubic B-spline adds.
SPLINE_VARIANCE = 1 / 3
# A cubic B-spline touches four nodes, the first of them one below the point's own cell.
SPLINE_NODES = 4


def gaussian_taps(spline_passes: int) -> np.ndarray:
    """Return the Gaussian that makes up the kernel's variance after so many B-spline passes."""
    variance = STEPS_PER_WIDTH**2 - spline_passes * SPLINE_VARIANCE
    taps = np.exp(-(np.arange(-RADIUS, RADIUS + 1) ** 2) / (2 * variance))
    return taps / taps.sum()


TAPS = gaussian_taps(1)


@register_jitable
def kernel_width(n: Any) -> Any:
    """Return κ = 1.06 n^(−1/5), the bandwidth for ``n`` residuals (a number or a tensor)."""
    return WIDTH_FACTOR * n ** np.float64(-0.2)


@register_jitable
def half_bins(step: Any) -> Any:
    """Return, as a float, how many nodes on each side of zero can receive binned mass."""
    return EDGE // step + 3


@register_jitable
def spline_weights(fraction: Any) -> tuple[Any, Any, Any, Any]:
    """Return the cubic B-spline's weights on the nodes −1, 0, 1, 2 for a point in [0, 1]."""
    rest = 1 - fraction
    sixth = np.float64(1 / 6)
    return (
        sixth * rest * rest * rest,
        sixth * (4 + 3 * fraction * fraction * (fraction - 2)),
        sixth * (4 + 3 * rest * rest * (rest - 2)),
        sixth * fraction * fraction * fraction,
    )
