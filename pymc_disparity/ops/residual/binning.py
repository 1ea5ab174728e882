"""Binning and smoothing on the residual form's grid, the step that no disparity affects."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorVariable
from pytensor.tensor.signal import convolve1d

from pymc_disparity.ops.base import CotangentOp, FusedOp
from pymc_disparity.ops.jit import inlined, routine
from pymc_disparity.ops.residual.grid import RADIUS, SPLINE_NODES, spline_weights


def stencil(positions: TensorVariable, cells: Any) -> tuple[TensorVariable, tuple[Any, ...]]:
    """Return the first of so many cells under each position's kernel, and its spline weights."""
    # A NaN goes to the central bins, with NaN weights.
    cell = disconnected_grad(pt.floor(pt.switch(pt.isnan(positions), 0, positions)))
    # Casting last keeps indices to sums of two terms: a rewrite in PyTensor 3.4 fails on more.
    first = (cell + (cells // 2 - RADIUS - 1)).astype("int64")
    return first, spline_weights(positions - cell)


@inlined
def _locate(position: float, half: int) -> tuple[int, float]:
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
    """Map positions (in steps), the grid, the taps and weights to the weight in each cell.

    Only the grid's length matters. It must reach a kernel radius and two cells past any position.
    """

    __props__ = ()
    routine = staticmethod(_smooth)
    moving = 1

    def make_node(self, positions: Any, grid: Any, taps: Any, weights: Any) -> Apply:
        """Give the cells the type of the grid."""
        inputs = [positions, pt.as_tensor(grid), pt.as_tensor(taps), pt.as_tensor(weights)]
        return Apply(self, inputs, [inputs[1].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shape of the grid."""
        return [input_shapes[1]]

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        positions, grid, taps, weights = inputs
        first, shares = stencil(positions, grid.shape[0])
        # One row a residual: XLA scatters whole rows much faster than their entries one by one.
        last = SPLINE_NODES - 1
        rows = pt.zeros((grid.shape[0] - 2 * RADIUS - last, SPLINE_NODES), dtype="float64")
        rows = rows[first].inc(weights[:, None] * pt.stack(shares, axis=1))
        counts = sum(
            pt.concatenate([np.zeros(k), rows[:, k], np.zeros(last - k)]) for k in range(last + 1)
        )
        return [convolve1d(counts, taps, mode="full")]

    def first_vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> Any:
        """Convolve the cotangent, and read its slope at each position."""
        return [inputs[3] * CountsCotangent()(inputs[0], cotangent.astype("float64"), inputs[2])]


class CountsCotangent(CotangentOp):
    """Map positions, the cells' cotangent and the taps to the positions' cotangent."""

    __props__ = ()
    routine = staticmethod(_slopes)

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        positions, cotangent, taps = inputs
        [cells] = SmoothedCounts().plain(positions, cotangent, taps, pt.ones_like(positions))
        return [pt.grad(None, positions, known_grads={cells: cotangent})]
