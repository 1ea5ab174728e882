"""Bandwidths for a Gaussian kernel density estimate, in time linear in the number of values."""

from collections.abc import Callable
from numbers import Integral

import numpy as np
from numpy.typing import ArrayLike

from pymc_disparity.bandwidth.rules import rule_of_thumb, solve_the_equation
from pymc_disparity.bandwidth.spread import (
    deviations_of,
    finite_sample,
    robust_spread,
    rounding_step,
    spread_of,
)

__all__ = ["SELECTORS", "robust_spread", "sheather_jones", "silverman"]

# At this many rounding steps, the ripple that rounding leaves is 3e-5 of the estimate.
_FLOOR_IN_STEPS = 0.75


def sheather_jones(values: ArrayLike, *, size: int | None = None) -> float:
    """Return the solve-the-equation bandwidth of Sheather and Jones.

    It solves ``h = (2√π n R(h))^(-1/5)``, where ``R(h)`` is a kernel estimate of ``∫f″²`` whose
    pilot bandwidth depends on ``h``. The pilots are those of R's ``bw.SJ``. Offsets, units and
    gross outliers do not spoil it.

    Parameters
    ----------
    values : array_like
        The sample, flattened. Infinite values are left out; missing ones are refused.
    size : int, optional
        The size of a larger data set from which `values` were drawn at random. The bandwidth is
        then for that data set, by the ``n^(-1/5)`` law.

    Returns
    -------
    float
        The standard deviation of the Gaussian kernel, in the units of `values`.

    Notes
    -----
    Of several roots, the largest is taken. If there is none, the result is that of `silverman`.
    So it is when one value, such as zero or a code for "missing", would drive the root towards
    zero: it makes up most of the sample, or stands out from its neighbours by over ``2√n`` copies.
    For rounded data with many ties the result is at least three quarters of the rounding step.

    References
    ----------
    Sheather, S. J. and Jones, M. C. (1991). A reliable data-based bandwidth selection method for
    kernel density estimation. *Journal of the Royal Statistical Society B* 53, 683-690.

    Examples
    --------
    >>> from pymc_disparity.datasets import newcomb
    >>> round(sheather_jones(newcomb()), 2)
    2.19
    """
    return _select(solve_the_equation, values, size)


def silverman(values: ArrayLike, *, size: int | None = None) -> float:
    """Return Silverman's rule-of-thumb bandwidth, ``0.9 min(sd, IQR/1.349) n^(-1/5)``.

    Parameters
    ----------
    values : array_like
        The sample, flattened. Infinite values are left out; missing ones are refused.
    size : int, optional
        The size of a larger data set from which `values` were drawn at random. It replaces ``n``.

    Returns
    -------
    float
        The standard deviation of the Gaussian kernel, in the units of `values`.

    Notes
    -----
    The spread in the formula is capped at twice the normal-consistent median absolute deviation,
    which resists more outliers than the IQR. For rounded data with many ties the result is at
    least three quarters of the rounding step.

    References
    ----------
    Silverman, B. W. (1986). *Density Estimation for Statistics and Data Analysis*. Chapman & Hall.

    Examples
    --------
    >>> from pymc_disparity.datasets import newcomb
    >>> round(silverman(newcomb()), 2)
    1.95
    """
    return _select(rule_of_thumb, values, size)


SELECTORS: dict[str, Callable[..., float]] = {"sj": sheather_jones, "silverman": silverman}


def _select(rule: Callable[[np.ndarray], float], values: ArrayLike, size: int | None) -> float:
    """Apply a rule for standardised data, then restore the units and respect any rounding."""
    sample = finite_sample(values)
    n = np.size(values)
    if size is not None and not (isinstance(size, Integral) and size >= n):
        raise ValueError(
            f"size is that of the data set which the {n} values came from, so it must be an "
            f"integer of at least {n}; got {size!r}."
        )
    deviations = deviations_of(sample)
    spread = spread_of(deviations)
    if spread == 0:
        raise ValueError(
            f"A bandwidth needs two distinct finite values, but these are constant at {sample[0]}."
        )
    with np.errstate(over="ignore"):
        # Beyond 1/eps spreads a value's neighbours are not representable, so its place is moot.
        far = 1 / np.finfo(float).eps
        standardised = np.clip(deviations / spread, -far, far)
    bandwidth = rule(standardised) * (n / (size or n)) ** 0.2
    return float(spread * max(bandwidth, _FLOOR_IN_STEPS * rounding_step(standardised)))
