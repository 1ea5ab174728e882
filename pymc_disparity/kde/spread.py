"""The spread of a sample and the step to which it is rounded, in spite of outliers and ties."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_disparity._graph import Array

# These turn the interquartile range and the median absolute deviation of a normal into its sd.
_NORMAL_IQR = 1.349
_NORMAL_MAD = 0.6745
# A quarter of outliers on one side carry off the IQR, but not the MAD. Clean data, skewed or
# bimodal, seldom have a spread of twice their MAD, so this cap leaves their bandwidth alone.
_MAX_SPREAD_IN_MADS = 2.0
# Clipping this far out keeps squares finite and does not touch the sd of light-tailed data.
_CLIP_IN_MADS = 10.0
# Values this many floating-point steps apart, such as 0.1 + 0.2 and 0.3, are the same value.
_TIE_IN_ULPS = 4
# Differences of rounded numbers carry more noise than that, but far less than this many spreads.
TIE_IN_SPREADS = 1e-9
# Where to look for ties. Data count as rounded if most of these quantiles are tied values.
_TIE_PROBES = (0.1, 0.3, 0.5, 0.7, 0.9)


def robust_spread(values: ArrayLike) -> float:
    """Return an estimate of the sd that resists outliers and ties; zero only for constant data.

    It is the least of the sd, IQR/1.349 and twice the normal-consistent median absolute deviation.
    Where ties make the last two vanish, the values that differ from the median stand in.
    """
    return spread_of(deviations_of(finite_sample(values)))


def finite_sample(values: ArrayLike) -> Array:
    """Return the finite values as a flat float array; refuse missing ones."""
    array = np.asanyarray(values)
    if array.dtype.kind not in "biufO":
        raise TypeError(f"values must be real numbers; got dtype {array.dtype}.")
    try:
        sample = np.ma.filled(array.astype(float, copy=False), np.nan).ravel()
    except (TypeError, ValueError) as error:
        raise TypeError(f"values must be real numbers: {error}.") from None
    if missing := np.count_nonzero(np.isnan(sample)):
        raise ValueError(f"values has {missing} missing (NaN or masked); drop them first.")
    sample = sample[np.isfinite(sample)]
    if sample.size == 0:
        raise ValueError("values holds no finite number.")
    return sample


def deviations_of(sample: Array) -> Array:
    """Subtract the median, leaving exact zeros for the values that are tied with it."""
    median = 2 * np.median(sample / 2)  # halved, so that the largest doubles do not overflow
    with np.errstate(over="ignore"):
        deviations = sample - median
    tied = np.abs(deviations) <= _TIE_IN_ULPS * np.spacing(abs(median) / 2) * 2
    return deviations if tied.all() else np.where(tied, 0.0, deviations)


def spread_of(deviations: Array) -> float:
    """Return `robust_spread`, given the deviations from the median."""
    distances = np.abs(deviations)
    if not distances.any():
        return 0.0
    with np.errstate(over="ignore"):
        typical = np.median(distances)
        if typical == 0:
            typical = np.median(distances[distances > 0])
        mad = typical / _NORMAL_MAD
        if np.isinf(mad):
            return np.inf
        clipped = np.clip(deviations / mad, -_CLIP_IN_MADS, _CLIP_IN_MADS)
    lower, upper = np.quantile(clipped, [0.25, 0.75])
    from_iqr = (upper - lower) / _NORMAL_IQR if upper > lower else np.inf
    return float(mad * min(clipped.std(ddof=1), from_iqr, _MAX_SPREAD_IN_MADS))


def rounding_step(standardised: Array) -> float:
    """Return the typical gap from a tied value to its nearest neighbour; zero if ties are few."""
    gaps = []
    for probe in np.quantile(standardised, _TIE_PROBES, method="nearest"):
        distances = np.abs(standardised - probe)
        apart = distances > TIE_IN_SPREADS
        is_tied = apart.size - np.count_nonzero(apart) > 1
        gaps.append(distances[apart].min() if is_tied and apart.any() else 0.0)
    return float(np.median(gaps))
