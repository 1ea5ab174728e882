"""Tails of any family, from its density alone.

The density is summed outward from each value, in steps that grow geometrically so that no scale
need be known. An error here moves a residual a little; its log Jacobian keeps the likelihood exact.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from pymc_disparity._graph import Array, logsumexp
from pymc_disparity.families.support import Scale
from pymc_disparity.families.tails import ContinuousTail, CountTail, Tail
from pymc_disparity.families.tails.parameters import exceeds

# The trapezoid rule in the log of the distance. At this step it has a normal tail to 1e-4.
_LOG_STEP = 0.5
_DISTANCES = np.exp(np.arange(-13.0, 7.1, _LOG_STEP))
# Every neighbour of a count up to 12, and then strides of a quarter of the distance, to 100,000.
_OFFSETS: Array = np.concatenate([np.arange(1.0, 12), np.round(12 * 1.25 ** np.arange(41))])


class Integration(NamedTuple):
    """The support, and a centre and a spread of the values on its working scale."""

    scale: Scale
    centre: float
    spread: float


def _both_tails(x: Any, logp: Callable[[Any], Any], rule: Integration, discrete: bool) -> Any:
    """Return the log density at x, and the logs of the masses below and above, relative to it.

    ``logp`` maps a matrix with one row to a value to finite log densities.
    """
    own = logp(x[:, None])
    if discrete:
        points = x[:, None] + np.concatenate([-_OFFSETS, _OFFSETS])
        log_weights, floor = np.tile(np.log(np.gradient(_OFFSETS)), 2), -700.0
    else:
        t = rule.scale.forward(x)[:, None]
        unit = rule.spread + pt.sqrt(rule.spread**2 + (t - rule.centre) ** 2) / 2
        points, log_slope = rule.scale.backward(
            t + unit * np.concatenate([-_DISTANCES, _DISTANCES])
        )
        log_weights = np.tile(np.log(_LOG_STEP * _DISTANCES), 2) + pt.log(unit) + log_slope
        # What lies nearer than the first node.
        floor = (pt.log(unit * _DISTANCES[0]) + rule.scale.backward(t)[1])[:, 0]
    terms, half = logp(points) - own + log_weights, _OFFSETS.size if discrete else _DISTANCES.size
    sides = (logsumexp(terms[:, side]) for side in (slice(half), slice(half, None)))
    return own[:, 0], *(pt.maximum(side, floor) for side in sides)


def from_density(x: Any, logp: Callable[[Any], Any], rule: Integration, discrete: bool) -> Tail:
    """Return the smaller tail at each value."""
    own, below, above = _both_tails(x, logp, rule, discrete)
    upper = exceeds(below, above)
    log_ratio, valid = pt.switch(upper, above, below), pt.as_tensor(np.array(True))
    if discrete:
        return CountTail(upper, own, pt.exp(log_ratio), valid)
    return ContinuousTail(upper, own + log_ratio, log_ratio, valid)
