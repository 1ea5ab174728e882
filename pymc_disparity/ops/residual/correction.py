"""What takes far values from the residual form's law in 1/|u| to their family's own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO, Array
from pymc_disparity.ops.base import FusedOp
from pymc_disparity.ops.jit import routine
from pymc_disparity.ops.residual.grid import OUTSIDE
from pymc_disparity.ops.residual.outliers import (
    INLIERS_END,
    INLIERS_WIDTH,
    OUTLIERS_START,
    OUTLIERS_WIDTH,
    smooth_step,
    step_and_slope,
)

# The factors on 1/distance, below the centre and above it.
Levels = tuple[float, float]
# Keep a sum of weights and a distance away from zero.
LEAST_WEIGHT, LEAST_DISTANCE = 1e-120, 1e-150


class Outlying(NamedTuple):
    """The log density of each value as an outlier: ``level``, less the log of any distance.

    The distance is that of ``deviations`` from the inliers' own centre, which no shift of the
    location moves. That centre weighs each by its ``precision``.
    """

    level: Any
    deviations: Any = None
    precision: Any = 1.0
    levels: Levels = (1.0, 1.0)

    def log_density(self, u: Any, weights: Any) -> Any:
        """Return it as a graph."""
        if (deviations := self.deviations) is None:
            return self.level
        weights = weights * self.precision * (1 - smooth_step(abs(u), INLIERS_END, INLIERS_WIDTH))
        centre = (weights * deviations).sum() / (weights.sum() + np.float64(LEAST_WEIGHT))
        distance = pt.maximum(abs(deviations - centre), abs(deviations) / 2)
        log_distance = pt.log(pt.maximum(distance, np.float64(LEAST_DISTANCE)))
        return self.level + pt.switch(deviations < 0, *np.log(self.levels)) - log_distance


def corrections(u: Any, log_jacobian: Any, log_density: Any) -> TensorVariable:
    """Return each value's correction. One outside the support needs none."""
    # An invalid parameter must leave −inf, not NaN.
    change = log_density + pt.log1p(u**2) / 2 - pt.maximum(log_jacobian, LOG_ZERO)
    return pt.neq(abs(u), OUTSIDE) * smooth_step(abs(u), OUTLIERS_START, OUTLIERS_WIDTH) * change


@routine
def _total(
    u: Any, gap: Any, deviations: Any, precision: Any, weights: Any, below: float, above: float
) -> Any:
    n, measured = u.size, deviations.size
    if gap.size != n or measured not in (0, n) or precision.size != measured or weights.size != n:
        raise ValueError("The residuals and the parameters of their distribution differ in length.")
    of_u, of_gap = np.zeros(n), np.zeros(n)
    of_deviations, of_precision = np.zeros(measured), np.zeros(measured)
    weight, moment = LEAST_WEIGHT, 0.0
    for i in range(measured):
        own = (
            weights[i]
            * precision[i]
            * (1 - step_and_slope(abs(u[i]), INLIERS_END, INLIERS_WIDTH)[0])
        )
        weight, moment = weight + own, moment + own * deviations[i]
    centre, total, of_centre = moment / weight, 0.0, 0.0
    for i in range(n):
        size = abs(u[i])
        if size <= OUTLIERS_START or size == OUTSIDE:
            continue
        far, slope = step_and_slope(size, OUTLIERS_START, OUTLIERS_WIDTH)
        change, of_gap[i] = gap[i] + math.log1p(size * size) / 2, weights[i] * far
        if measured:
            own = deviations[i]
            centred = abs(own - centre) >= abs(own) / 2
            distance = max(abs(own - centre), abs(own) / 2, LEAST_DISTANCE)
            change += math.log((below if own < 0 else above) / distance)
            if distance > LEAST_DISTANCE:
                of_deviations[i] = -of_gap[i] / (own - centre if centred else own)
                of_centre -= of_deviations[i] * centred
        total += of_gap[i] * change
        of_u[i] = weights[i] * (slope * change + far / (size + 1 / size)) * math.copysign(1.0, u[i])
    for i in range(measured):
        beyond, slope = step_and_slope(abs(u[i]), INLIERS_END, INLIERS_WIDTH)
        share = of_centre / weight * weights[i]
        of_deviations[i] += share * precision[i] * (1 - beyond)
        of_precision[i] = share * (1 - beyond) * (deviations[i] - centre)
        of_u[i] -= share * precision[i] * (deviations[i] - centre) * math.copysign(slope, u[i])
    return total, of_u, of_gap, of_deviations, of_precision


class TotalCorrection(FusedOp):
    """Map u, level less log Jacobian, deviations, precisions and weights to Σ and its gradient.

    Where there is no distance, the deviations and precisions are empty.
    """

    __props__ = ("below", "above")
    routine = staticmethod(_total)
    moving = 4

    def __init__(self, below: float, above: float) -> None:
        self.below, self.above = below, above

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to vectors."""
        return Apply(self, inputs, [pt.dscalar(), *(x.type() for x in inputs[:4])])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shapes of the sum and the gradients."""
        return [(), *input_shapes[:4]]

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the outputs as a plain graph."""
        u, gap, deviations, precision, weights = inputs
        own = None if deviations.type.shape == (0,) else deviations
        density = Outlying(gap, own, precision, (self.below, self.above)).log_density(u, weights)
        total = (weights * corrections(u, 0.0, density)).sum()
        return [total, *pt.grad(total, list(inputs[:4]), disconnected_inputs="ignore")]

    def first_vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> Any:
        """Reuse the gradients."""
        return [cotangent * gradient for gradient in outputs[1:]]


def total_correction(u: Any, log_jacobian: Any, law: Outlying, weights: Array | None) -> Any:
    """Return the weighted sum of the corrections."""

    def vector(x: Any) -> TensorVariable:
        x = pt.as_tensor(x).astype("float64")
        return x if x.ndim else pt.full_like(u, x)

    gap = vector(law.level - pt.maximum(log_jacobian, LOG_ZERO))
    measures = [np.zeros(0)] * 2 if law.deviations is None else [law.deviations, law.precision]
    own = vector(1.0 if weights is None else weights)
    return TotalCorrection(*law.levels)(u, gap, *map(vector, measures), own)[0]
