"""The sum of a family's corrections to its outliers, and its gradient, as one Op."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.ops import Shape
from pymc_disparity._graph import LOG_ZERO, Array, Operand, gradients
from pymc_disparity.ops.base import FusedOp
from pymc_disparity.ops.residual.outliers import sum_corrections
from pymc_disparity.scoring.outliers import FamilyDensity, family_corrections


class TotalCorrection(FusedOp):
    """The Op of `sum_corrections`, whose levels are ``below`` and ``above``."""

    __props__ = ("below", "above")
    routine = staticmethod(sum_corrections)
    moving = 4

    def __init__(self, below: float, above: float) -> None:
        self.below, self.above = below, above

    def make_node(self, *inputs: Variable) -> Apply:
        """Apply the Op to vectors."""
        return Apply(self, inputs, [pt.dscalar(), *(x.type() for x in inputs[:4])])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Return the shapes of the sum and the gradients."""
        return [(), *input_shapes[:4]]

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the outputs as a plain graph."""
        u, gap, deviations, precision, weights = inputs
        if deviations.type.shape == (0,):
            density = FamilyDensity(gap)
        else:
            density = FamilyDensity(gap, deviations, precision, (self.below, self.above))
        total = (weights * family_corrections(u, 0.0, density.log_density(u, weights))).sum()
        return [total, *gradients(total, inputs[:4])]

    def first_vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangent: TensorVariable,
    ) -> Sequence[TensorVariable]:
        """Reuse the gradients."""
        return [cotangent * gradient for gradient in outputs[1:]]


def total_correction(
    u: TensorVariable, log_jacobian: Operand, density: FamilyDensity, weights: Array | None
) -> TensorVariable:
    """Return the weighted sum of `family_corrections`."""

    def vector(x: Operand) -> TensorVariable:
        tensor = pt.as_tensor(x).astype("float64")
        return tensor if tensor.ndim else pt.full_like(u, tensor)

    gap = vector(density.level - pt.maximum(log_jacobian, LOG_ZERO))
    if density.deviations is None:
        deviations, precision = vector(np.zeros(0)), vector(np.zeros(0))
    else:
        deviations, precision = vector(density.deviations), vector(density.precision)
    op = TotalCorrection(*density.levels)
    return op.apply_to(u, gap, deviations, precision, vector(1.0 if weights is None else weights))[
        0
    ]
