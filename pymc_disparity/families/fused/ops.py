"""The Ops, and each family's parameters as they take them."""

from collections.abc import Sequence
from typing import cast

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.ops import Shape
from pymc_disparity.families.fused.counts import (
    BINOMIAL,
    NEGATIVE_BINOMIAL,
    POISSON,
    count_residuals,
)
from pymc_disparity.families.fused.gamma import gamma_residuals
from pymc_disparity.families.fused.table import LOG_JACOBIAN, OUTPUTS, U_BY_SHAPE, U_BY_X, U
from pymc_disparity.families.special.pointwise import as_float
from pymc_disparity.families.tails import continuous, counts
from pymc_disparity.families.tails.parameters import (
    MAX_SHAPE,
    MIN_SHAPE,
    clip,
    log_odds_of,
    log_of,
    safe_log,
)
from pymc_disparity.families.tails.quantiles import JITTER_MARGIN, quantile_residuals
from pymc_disparity.ops.base import FusedOp, is_connected

# Beyond this shape a negative binomial is a Poisson, and its gamma functions would cancel.
_POISSON_SHAPE = np.float64(1e8)


class _Residuals(FusedOp):
    """Map vectors (x, shape, ...) to the rows of the table in `fused.table`."""

    moving = 2

    def make_node(self, *inputs: Variable) -> Apply:
        """Give every output the type of the first input."""
        return Apply(self, inputs, [inputs[0].type() for _ in range(OUTPUTS)])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Give every output the length of the first input."""
        return [input_shapes[0]] * OUTPUTS

    def residuals(self, *inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the first two outputs as a plain graph."""
        raise NotImplementedError

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the outputs as a plain graph."""
        own = self.residuals(*inputs)
        slopes = [
            cast(TensorVariable, pt.grad(y.sum(), x, disconnected_inputs="ignore"))
            for x in inputs[:2]
            for y in own
        ]
        return [*own, *slopes]

    def vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> Sequence[Variable]:
        """Use the derivatives that came with the values, and the plain graph for their own."""
        if any(map(is_connected, cotangents[2:])):
            return super().vjp(inputs, outputs, cotangents)
        used = [j for j in (U, LOG_JACOBIAN) if is_connected(cotangents[j])]
        moving = [
            pt.add(*(cotangents[j] * outputs[first + j] for j in used))
            for first in (U_BY_X, U_BY_SHAPE)
        ]
        return moving + [DisconnectedType()() for _ in inputs[2:]]


class GammaResiduals(_Residuals):
    """Its inputs are log(value/scale) and the shape."""

    __props__ = ()
    routine = staticmethod(gamma_residuals)

    def residuals(self, *inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the first two outputs as a plain graph."""
        t, shape = inputs
        tail = continuous.log_gamma(t, shape, as_float(0.0), pt.as_tensor(np.array(True)))
        return quantile_residuals(tail)


class CountResiduals(_Residuals):
    """Its inputs are the log mean or log odds, the n, the counts and their jitter."""

    __props__ = ("family",)
    routine = staticmethod(count_residuals)

    def __init__(self, family: int) -> None:
        self.family = family

    def residuals(self, *inputs: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the first two outputs as a plain graph."""
        x, n, y, jitter = inputs
        if self.family == POISSON:
            return quantile_residuals(counts.poisson(y, pt.exp(x)), jitter)
        tail = counts.binomial if self.family == BINOMIAL else counts.negative_binomial
        return quantile_residuals(tail(y, n, pt.sigmoid(x)), jitter)


def _apply(
    op: _Residuals, valid: TensorVariable, y: TensorVariable, *inputs: TensorLike
) -> tuple[TensorVariable, TensorVariable]:
    """Apply an Op, with each scalar input repeated for every value."""
    vectors = [x if x.ndim else pt.full_like(y, x) for x in map(as_float, inputs)]
    u, log_jacobian, *_ = op.apply_to(*vectors)
    return u, pt.switch(valid, log_jacobian, -np.inf)


def _counts(
    family: int,
    y: TensorVariable,
    jitter: TensorVariable,
    n: TensorLike,
    x: TensorVariable,
    valid: TensorVariable,
) -> tuple[TensorVariable, TensorVariable]:
    """Apply the Op of counts, with their jitter kept off the ends."""
    jitter = clip(jitter, JITTER_MARGIN, 1 - JITTER_MARGIN)
    return _apply(CountResiduals(family), valid, y, x, n, y, jitter)


def poisson(
    y: TensorVariable, jitter: TensorVariable, mu: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals and their log Jacobians."""
    return _counts(POISSON, y, jitter, 0.0, *log_of(mu))


def binomial(
    y: TensorVariable, jitter: TensorVariable, n: TensorVariable, p: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals and their log Jacobians."""
    return _counts(BINOMIAL, y, jitter, n, *log_odds_of(p))


def negative_binomial(
    y: TensorVariable, jitter: TensorVariable, n: TensorVariable, p: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals and their log Jacobians."""
    log_odds, valid = log_odds_of(p)
    held = clip(n, MIN_SHAPE, _POISSON_SHAPE)
    log_odds -= pt.log(clip(n, _POISSON_SHAPE, MAX_SHAPE) / _POISSON_SHAPE)
    return _counts(NEGATIVE_BINOMIAL, y, jitter, held, log_odds, valid & (n >= 0))


def gamma(
    y: TensorVariable, jitter: None, shape: TensorVariable, scale: TensorVariable
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals and their log Jacobians."""
    log_y = safe_log(y)
    log_scale, valid = log_of(scale)
    held = clip(shape, MIN_SHAPE, MAX_SHAPE)
    u, log_jacobian = _apply(GammaResiduals(), valid & (shape >= 0), y, log_y - log_scale, held)
    return u, log_jacobian - log_y
