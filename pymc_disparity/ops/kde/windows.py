"""Weighted sums over sliding windows, in log space: quadrature in cells, and convolution."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._graph import Array, logsumexp
from pymc_disparity.ops.base import CotangentOp, FusedOp, as_matrix
from pymc_disparity.ops.jit import index, routine, share


@routine
def _sweep(
    x: np.ndarray, cotangent: np.ndarray, log_weights: np.ndarray, stride: int, lead: int
) -> np.ndarray:
    """Return the log sums, or the cotangent of x if theirs is passed in."""
    blocks, size = x.shape
    count, width = size // stride, log_weights.shape[1]
    backward = cotangent.size > 0
    if backward and cotangent.shape != (blocks, count):
        raise ValueError("The cotangent must have the shape of the sums.")
    result = np.zeros((blocks, size if backward else count))
    terms, peaks = np.empty(count * width), np.empty(count)
    padded = np.empty(count * stride + width)
    for b in range(blocks):
        row = min(b, log_weights.shape[0] - 1)
        for i in range(padded.size):
            padded[i] = x[b, index(min(max(i - lead, 0), size - 1))]
        for k in range(count):
            peak = -math.inf
            for j in range(width):
                term = terms[index(k * width + j)] = (
                    padded[index(k * stride + j)] + log_weights[row, j]
                )
                peak = term if term > peak else peak
            for j in range(width):
                terms[index(k * width + j)] -= peak
            peaks[k] = peak
        # One long loop vectorises, however short the windows are.
        for i in range(terms.size):
            terms[i] = share(terms[i])
        for i in range(padded.size):
            padded[i] = 0.0
        for k in range(count):
            total = 0.0
            for j in range(width):
                total += terms[index(k * width + j)]
            if backward:
                factor = cotangent[b, k] / total
                for j in range(width):
                    padded[index(k * stride + j)] += factor * terms[index(k * width + j)]
            else:
                result[b, k] = peaks[k] + math.log(total)
        if backward:
            for i in range(padded.size):
                result[b, index(min(max(i - lead, 0), size - 1))] += padded[i]
    return result


@routine
def _sums(x: np.ndarray, log_weights: np.ndarray, stride: int, lead: int) -> np.ndarray:
    return _sweep(x, np.empty((0, 0)), log_weights, stride, lead)


class _WindowOp(FusedOp):
    __props__ = ("stride", "lead")

    def __init__(self, stride: int, lead: int) -> None:
        self.stride, self.lead = int(stride), int(lead)


class WindowSums(_WindowOp):
    """Map x and the log weights to the log sums."""

    routine = staticmethod(_sums)
    moving = 1

    def make_node(self, x: Any, log_weights: Any) -> Apply:
        """Apply the Op to the matrices that `log_window_sums` prepares."""
        blocks, size = x.type.shape
        shape = blocks, None if size is None else size // self.stride
        return Apply(self, [x, log_weights], [pt.tensor(dtype="float64", shape=shape)])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shape of the sums."""
        blocks, size = input_shapes[0]
        return [(blocks, size // self.stride)]

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        x, log_weights = inputs
        size = x.type.shape[1] or x.shape[1]
        starts = pt.arange(size // self.stride) * self.stride - self.lead
        windows = pt.clip(starts[:, None] + np.arange(log_weights.type.shape[1]), 0, size - 1)
        terms = x[:, windows.ravel()].reshape((x.shape[0], *windows.shape))
        sums = logsumexp(terms + log_weights[:, None])
        return [pt.specify_shape(sums, self(*inputs).type.shape)]

    def first_vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> Any:
        """Sweep again, which costs less than keeping every window's shares."""
        x, log_weights = inputs
        backward = WindowCotangent(self.stride, self.lead)
        return [backward(x, cotangent.astype("float64"), log_weights)]


class WindowCotangent(_WindowOp, CotangentOp):
    """Map x, the sums' cotangent and the log weights to the cotangent of x."""

    routine = staticmethod(_sweep)

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the output as a plain graph."""
        x, cotangent, log_weights = inputs
        [sums] = WindowSums(self.stride, self.lead).plain(x, log_weights)
        return [pt.grad(None, x, known_grads={sums: cotangent})]


def log_window_sums(x: TensorLike, log_weights: Array, stride: int, lead: int = 0) -> Any:
    """Return log Σⱼ exp(x[b, k·stride + j − lead] + log_weights[b, j]) for each b and k.

    Parameters
    ----------
    x : tensor_like, shape (B, K·stride)
        A window that runs past an end of a row repeats the entry at that end.
    log_weights : array, shape (J,) or (B or 1, J)
    stride, lead : int
        How far apart the windows start, and how far the first starts before the row.

    Returns
    -------
    TensorVariable, shape (B, K)
    """
    weights = pt.as_tensor(np.atleast_2d(log_weights), dtype="float64")
    return WindowSums(stride, lead)(as_matrix(x, "x"), weights)
