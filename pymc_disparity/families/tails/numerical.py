"""Tails of any family, from its density alone.

The density is summed outward from each value, in steps that grow geometrically so that no scale
need be known. An error here moves a residual a little; its log Jacobian keeps the likelihood exact.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, Operand, logsumexp
from pymc_disparity.families.support import Scale
from pymc_disparity.families.tails import ContinuousTail, CountTail, Tail
from pymc_disparity.families.tails.parameters import exceeds

# The trapezoid rule in the log of the distance. At this step it has a normal tail to 1e-4.
_LOG_STEP = 0.5
_DISTANCES = np.exp(np.arange(-13.0, 7.1, _LOG_STEP))
# Every neighbour of a count up to 12, and then strides of a quarter of the distance, to 100,000.
_OFFSETS: Array = np.concatenate([np.arange(1.0, 12), np.round(12 * 1.25 ** np.arange(41))])


class Integration(NamedTuple):
    """The support, and a centre and a spread of the values on its working scale.

    ``location`` is the position of a parameter that merely shifts the density, if there is one.
    """

    scale: Scale
    centre: float
    spread: float
    location: int | None = None


class _Nodes(NamedTuple):
    """Points around each value, first all those below it and then as many above.

    ``log_least`` is the least that a tail's log mass, relative to the density, is taken to be.
    """

    points: TensorVariable
    log_weights: Operand
    log_least: Operand
    per_side: int


def _nodes_of_counts(x: TensorVariable) -> _Nodes:
    points = x[:, None] + np.concatenate([-_OFFSETS, _OFFSETS])
    return _Nodes(points, np.tile(np.log(np.gradient(_OFFSETS)), 2), -700.0, _OFFSETS.size)


def _nodes_of_continuous(x: TensorVariable, rule: Integration) -> _Nodes:
    t = rule.scale.forward(x)[:, None]
    unit = rule.spread + pt.sqrt(rule.spread**2 + (t - rule.centre) ** 2) / 2
    points, log_slope = rule.scale.backward(t + unit * np.concatenate([-_DISTANCES, _DISTANCES]))
    log_weights = np.tile(np.log(_LOG_STEP * _DISTANCES), 2) + pt.log(unit) + log_slope
    # What lies nearer than the first node.
    log_least = (pt.log(unit * _DISTANCES[0]) + rule.scale.backward(t).log_slope)[:, 0]
    return _Nodes(points, log_weights, log_least, _DISTANCES.size)


def from_density(
    x: TensorVariable,
    logp: Callable[[TensorVariable], TensorVariable],
    rule: Integration,
    discrete: bool,
) -> Tail:
    """Return the smaller tail at each value.

    ``logp`` maps a matrix with one row to a value to finite log densities.
    """
    at_values = logp(x[:, None])
    nodes = _nodes_of_counts(x) if discrete else _nodes_of_continuous(x, rule)
    terms = logp(nodes.points) - at_values + nodes.log_weights
    below = pt.maximum(logsumexp(terms[:, : nodes.per_side]), nodes.log_least)
    above = pt.maximum(logsumexp(terms[:, nodes.per_side :]), nodes.log_least)
    upper = exceeds(below, above)
    log_density = at_values[:, 0]
    log_ratio = pt.switch(upper, above, below)
    valid = pt.as_tensor(np.array(True))
    if discrete:
        return CountTail(upper, log_density, pt.exp(log_ratio), valid)
    return ContinuousTail(upper, log_density + log_ratio, log_ratio, valid)
