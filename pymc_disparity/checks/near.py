"""Checks for outliers too near to be told from the bulk, and for data wider than the model.

Both leave a fit biased or its intervals short, and neither discards much.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding
from pymc_disparity.terms.term import Term

# Skewness counts from this size on, if it is so many standard errors, or if a second component
# gains so many nats. Together they raise a false alarm on about one normal sample in thirty.
_SKEWNESS, _SKEWNESS_ERRORS, _GAIN = 0.25, 2.6, 3.2
# The component must hold more than so many values, and less than this share.
_COMPONENT = (3, 0.25)
# The same for a variance above 1. Scores are clipped, so that no few decide it.
_VARIANCE, _VARIANCE_ERRORS, _CLIP = 1.2, 2.2, 3.0
# Scores between these are neither clearly inliers nor clearly outliers.
_SHOULDER = (2.75, 5.0)
# So many times √n of them, beyond the model's own, move an estimate by about a standard error.
_CROWD = 0.6
# Fewer values than this have no shape to speak of.
_FEWEST = 30


def check_near(term: Term, scores: Array, kept: Array, free: bool) -> Iterator[Finding]:
    """Judge normal scores, (draws, values), given those kept and whether the scale is free."""
    typical = np.median(scores, axis=0)
    bulk, n = typical[kept], np.count_nonzero(kept)
    if n < _FEWEST or not np.ptp(bulk):
        return
    near = typical[kept | (abs(typical) < _SHOULDER[1])]
    skewness, variance = (
        stats.skew(bulk),
        np.mean(np.minimum((bulk if free else near) ** 2, _CLIP**2)),
    )
    shoulder = np.count_nonzero((abs(typical) > _SHOULDER[0]) & (abs(typical) < _SHOULDER[1]))
    expected = 2 * n * special.ndtr(-_SHOULDER[0])
    # A free scale that fits the middle half is not held back: the excess is then in the shoulders.
    held = not free or np.median(bulk**2) > _VARIANCE * stats.chi2.median(1)
    if held and variance > max(_VARIANCE, 1 + _VARIANCE_ERRORS * np.sqrt(2 / n)):
        remedy = "a scale that is free to fit them"
        if free:
            remedy = "a prior that lets the spread grow, or a family with heavier tails"
        elif term.law.discrete:
            remedy = "an overdispersed family, such as the negative binomial or the beta-binomial"
        yield Finding(
            "dispersion",
            term.name,
            f"{term.name!r}: the bulk of the values has {variance:.2g} times the variance "
            "that its distribution allows, so intervals are too short. Use "
            f"{remedy}.",
        )
        return
    if shoulder - expected > _CROWD * np.sqrt(n):
        sign = f"{shoulder} values lie 3 to 5 sds out, where {expected:.0f} are expected"
    elif abs(skewness) > max(_SKEWNESS, _SKEWNESS_ERRORS * np.sqrt(6 / n)):
        sign = f"the values that the fit keeps have a skewness of {skewness:+.2f} about it"
    elif abs(lean := stats.skew(near)) > _SKEWNESS and _gain(np.sign(lean) * near) > _GAIN:
        sign = f"a group of values lies a few sds {'above' if lean > 0 else 'below'} the rest"
    else:
        return
    yield Finding(
        "near",
        term.name,
        f"{term.name!r}: {sign}. Outliers this near cannot be told from the bulk, so they may bias "
        "the level and the scale. Look at disp.plot_density. If they are errors, model them as a "
        "mixture's second component; if they are a genuine tail, use a family that has one.",
    )


def _gain(scores: Array) -> float:
    """Return the log likelihood that a second, higher normal of the same sd gains, by EM."""
    z = stats.zscore(scores)
    upper = np.where(z > 1.5, 0.999, 0.001)
    for _ in range(30):
        share, high = upper.mean(), np.average(z, weights=upper)
        low = -share * high / (1 - share)
        sd = np.sqrt(max(1 + high * low, 1e-2))
        parts = np.log([[share], [1 - share]]) - ((z - [[high], [low]]) / sd) ** 2 / 2
        total = np.logaddexp(*parts)
        upper = np.exp(parts[0] - total)
    if share * z.size <= _COMPONENT[0] or share >= _COMPONENT[1]:
        return 0.0
    return float(total.sum() + z.size * (0.5 - np.log(sd)))
