"""`scoring.grid.smoothed_counts` as an Op, for the graphs that no single routine computes."""

import math
from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._compat.ops import Shape
from pymc_disparity._graph import Array, derivative
from pymc_disparity.ops.base import CotangentOp, FusedOp
from pymc_disparity.ops.jit import inlined, routine
from pymc_disparity.scoring.grid import smoothed_counts, spline_weights
from pymc_disparity.scoring.residuals import Residuals


@inlined
def _locate(position: float, half: int) -> tuple[int, float]:
    """Return the first bin that a position reaches, and how far it lies past its own node."""
    if not abs(position) < half - 2:
        return half - 1, math.nan
    cell = np.floor(position)
    return int(cell) + half - 1, position - cell


@routine
def _smooth(
    positions: np.ndarray, grid: np.ndarray, taps: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    half = (grid.size - taps.size) // 2
    counts, cells = np.zeros(2 * half + 1), np.zeros(grid.size)
    for i in range(min(positions.size, weights.size)):
        first, fraction = _locate(positions[i], half)
        for k, weight in enumerate(spline_weights(fraction)):
            counts[first + k] += weights[i] * weight
    for j in range(counts.size):
        for k in range(taps.size):
            cells[j + k] += counts[j] * taps[k]
    return cells


@routine
def _slopes(positions: np.ndarray, cotangent: np.ndarray, taps: np.ndarray) -> np.ndarray:
    half = (cotangent.size - taps.size) // 2
    of_counts, slopes = np.zeros(2 * half + 1), np.empty(positions.size)
    for j in range(of_counts.size):
        for k in range(taps.size):
            of_counts[j] += cotangent[j + k] * taps[k]
    for i in range(positions.size):
        j, fraction = _locate(positions[i], half)
        middle = of_counts[j + 2] - of_counts[j + 1]
        below = of_counts[j + 1] - of_counts[j] - middle
        above = of_counts[j + 3] - of_counts[j + 2] - middle
        slopes[i] = middle + 0.5 * ((1 - fraction) ** 2 * below + fraction**2 * above)
    return slopes


class SmoothedCounts(FusedOp):
    """Map positions (in steps), the grid, the taps and weights to the weight in each cell."""

    __props__ = ()
    routine = staticmethod(_smooth)
    moving = 1

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Give the cells the type of the grid."""
        tensors = [pt.as_tensor(x) for x in inputs]
        return Apply(self, tensors, [tensors[1].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Return the shape of the grid."""
        return [input_shapes[1]]

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        return [smoothed_counts(*inputs)]

    def first_vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangent: TensorVariable,
    ) -> Sequence[TensorVariable]:
        """Convolve the cotangent, and read its slope at each position."""
        positions, _, taps, weights = inputs
        [slopes] = CountsCotangent().apply_to(positions, cotangent.astype("float64"), taps)
        return [weights * slopes]


class CountsCotangent(CotangentOp):
    """Map positions, the cells' cotangent and the taps to the positions' cotangent."""

    __props__ = ()
    routine = staticmethod(_slopes)

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        positions, cotangent, taps = inputs
        cells = smoothed_counts(positions, cotangent, taps, pt.ones_like(positions))
        return [derivative(cells, positions, cotangent)]


class FastResiduals(Residuals):
    """The same graphs, with the binning left to the Op."""

    def _binned(self, positions: TensorVariable, taps: Array) -> TensorVariable:
        return SmoothedCounts().apply_to(positions, self.grid, pt.as_tensor(taps), self.weights)[0]
