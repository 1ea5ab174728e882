"""Whether residuals hold errors too near to be told from the bulk, or merely have a long tail.

Errors form a cluster of their own, or lie evenly out to far values. A genuine tail decays smoothly.
"""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array

# A cluster must gain so many nats on one normal. It may lose so many to a skewed or a heavy-tailed
# distribution, which 100 values can hardly tell from it. One normal sample in forty then has one.
_GAIN, _LOSS = 2.7, 1.5
# It holds more than so many values, and less than this share.
_FEWEST_MEMBERS, _LARGEST_SHARE = 4.5, 0.2
# It lies so many sds from the bulk, and moves the mean by so many.
_LEAST_OFFSET, _LEAST_SHIFT = 2.1, 0.15
# The two normals must be within this Kolmogorov distance of the values, or the second over √n.
_CLOSE, _CLOSE_BY_CHANCE = 0.015, 0.95
# A real bulk is not quite normal, so this distance serves for a cluster that lies so many sds out,
# and that gains as much on the smooth distributions as it must on the normal.
_ROUGHLY, _CLEAR_OFFSET = 0.1, 3.4
# Scattered errors have at least so many values between these scores, beyond a normal's own few.
_FEWEST_SCATTERED, SCATTER_BAND = 2, (3.5, 7.0)
# From there up to one of these scores, an even spread gains so many nats on a tail in u⁻².
_SCATTER_ENDS, _EVEN_GAIN = (10.0, 18.0), 1.0
# Their Kolmogorov distance from an even spread is within this, or the second over √n.
_EVEN, _EVEN_BY_CHANCE = 0.1, 1.2
_EM_STEPS = 30


class Cluster(NamedTuple):
    """A second normal with the sd of the first, ``offset`` such sds above it."""

    share: float
    offset: float


class _Mixture(NamedTuple):
    """Two normals fitted to standardised values, and their gain in nats on a single one."""

    share: float
    low: float
    high: float
    sd: float
    gain: float

    def cdf(self, z: Array) -> Array:
        lower, upper = (special.ndtr((z - mean) / self.sd) for mean in (self.low, self.high))
        return (1 - self.share) * lower + self.share * upper


def kolmogorov_distance(probabilities: Array) -> float:
    """Return the distance from uniform, at mid-ranks so that rounding adds nothing."""
    empirical = (stats.rankdata(probabilities) - 0.5) / probabilities.size
    return float(np.abs(empirical - probabilities).max())


def near_cluster(scores: Array) -> Cluster | None:
    """Return the cluster beside a normal bulk, if that is the best account of the scores."""
    side = -1.0 if stats.skew(scores) < 0 else 1.0
    z = side * (scores - scores.mean()) / scores.std()
    mixture = _two_normals(z)
    share, offset = mixture.share, (mixture.high - mixture.low) / mixture.sd
    is_minority = _FEWEST_MEMBERS / z.size < share < _LARGEST_SHARE
    matters = offset > _LEAST_OFFSET and share * offset > _LEAST_SHIFT
    if not (mixture.gain > _GAIN and is_minority and matters):
        return None
    lead = mixture.gain - max(_lognormal_gain(z), _student_gain(z))
    tolerance = max(_CLOSE, _CLOSE_BY_CHANCE / np.sqrt(z.size))
    if offset > _CLEAR_OFFSET and lead > _GAIN:
        tolerance = max(tolerance, _ROUGHLY)
    if lead < -_LOSS or kolmogorov_distance(mixture.cdf(z)) > tolerance:
        return None
    return Cluster(share, side * offset)


def count_scattered(scores: Array) -> int:
    """Return how many scores lie in the band, if as many go on evenly beyond it; else 0."""
    start, stop = SCATTER_BAND
    sizes = abs(scores[abs(scores) > start])
    count = int(np.count_nonzero(sizes < stop))
    if count < _FEWEST_SCATTERED + int(4 * scores.size * special.ndtr(-start)):
        return 0
    is_even = any(_is_even(sizes[sizes < end], start, end) for end in _SCATTER_ENDS)
    return count if is_even else 0


def _is_even(sizes: Array, start: float, end: float) -> bool:
    """Return whether sizes between these ends lie evenly, and not as in a tail or a cluster."""
    log_tail = -np.log(1 / start - 1 / end) - 2 * np.log(sizes)
    gain = (-np.log(end - start) - log_tail).sum()
    distance = kolmogorov_distance((sizes - start) / (end - start))
    return gain > _EVEN_GAIN and distance < max(_EVEN, _EVEN_BY_CHANCE / np.sqrt(sizes.size))


def _two_normals(z: Array) -> _Mixture:
    """Fit a second, higher normal of the same sd, by EM."""
    membership = np.where(z > 1.5, 0.999, 0.001)
    for _ in range(_EM_STEPS):
        share, high = membership.mean(), np.average(z, weights=membership)
        low = -share * high / (1 - share)
        sd = np.sqrt(max(1 + high * low, 1e-2))
        upper = np.log(share) - ((z - high) / sd) ** 2 / 2
        total = np.logaddexp(upper, np.log1p(-share) - ((z - low) / sd) ** 2 / 2)
        membership = np.exp(upper - total)
    return _Mixture(share, low, high, sd, total.sum() + z.size * (0.5 - np.log(sd)))


def _lognormal_gain(z: Array) -> float:
    """Return the nats that the best shifted log-normal gains on a normal."""
    logs = (np.log(z - z.min() + margin) for margin in np.geomspace(0.1, 30, 25))
    return float(max(-z.size * np.log(own.std()) - own.sum() for own in logs))


def _student_gain(z: Array) -> float:
    """Return the nats that the best of three Student-t distributions gains on a normal, by EM."""
    heights = []
    for nu in (3, 5, 10):
        centre, scale = 0.0, 1.0
        for _ in range(_EM_STEPS // 2):
            weights = (nu + 1) / (nu + ((z - centre) / scale) ** 2)
            centre = np.average(z, weights=weights)
            scale = np.sqrt(np.average((z - centre) ** 2, weights=weights))
        heights.append(stats.t.logpdf(z, nu, centre, scale).sum())
    return float(max(heights) - stats.norm.logpdf(z).sum())
