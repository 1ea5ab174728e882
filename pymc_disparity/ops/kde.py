"""The log of a weighted Gaussian kernel estimate, at points and centres that may both move."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, disconnected_grad, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity.ops import kde_kernel
from pymc_disparity.ops.base import KernelOp, is_connected, pull_back
from pymc_disparity.ops.fused import as_matrix


def _dense(
    x: TensorVariable, centres: TensorVariable, log_weights: TensorVariable, bandwidth: float
) -> TensorVariable:
    padding = pt.isinf(log_weights) & (log_weights < 0)
    empty = padding.all(axis=1, keepdims=True)
    distances = (x[:, :, None] - pt.switch(padding, 0, centres)[:, None]) / np.float64(bandwidth)
    terms = pt.switch(empty, 0, log_weights)[:, None] - distances**2 / 2
    peak = disconnected_grad(terms.max(axis=2))
    values = peak + pt.log(pt.exp(terms - peak[:, :, None]).sum(axis=2))
    return pt.switch(empty, -np.inf, values - np.log(bandwidth * np.sqrt(2 * np.pi)))


class _KdeOp(KernelOp):
    """An Op whose last two inputs are the log weights and the order that sorts the centres."""

    __props__ = ("bandwidth",)

    def __init__(self, bandwidth: float) -> None:
        self.bandwidth = float(bandwidth)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that every input but the order affects every output."""
        return [[i < len(node.inputs) - 1] * len(node.outputs) for i in range(len(node.inputs))]

    def _of_fixed_inputs(self, inputs: Sequence[Any]) -> list[Any]:
        reason = "The weights of a kernel estimate must not depend on the parameters."
        of_weights = grad_not_implemented(self, len(inputs) - 2, inputs[-2], reason)
        return [of_weights, DisconnectedType()()]


class LogKde(_KdeOp):
    """The log estimate and its slope in x, from x, centres, log weights and order."""

    kernel = staticmethod(kde_kernel.values_and_slopes)

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to the matrices that `log_kde` prepares."""
        return Apply(self, inputs, [inputs[0].type(), inputs[0].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shape of x, twice."""
        return [input_shapes[0]] * 2

    def jax(self, *inputs: Any) -> Any:
        """Compute the outputs with JAX."""
        from pymc_disparity.ops import kde_jax

        x, centres, log_weights, _ = inputs
        return kde_jax.values_and_slopes(x, centres, log_weights, self.bandwidth)

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        """Reuse the slopes, and take second derivatives from the dense graph."""
        x, centres, log_weights, order = inputs
        of_values, of_slopes = cotangents
        terms = []
        if is_connected(of_values):
            backward = CentresCotangent(self.bandwidth)
            of_centres = backward(x, centres, of_values.astype("float64"), log_weights, order)
            terms.append([of_values * outputs[1], of_centres])
        if is_connected(of_slopes):
            terms.append(pull_back(self._dense_slopes, inputs[:3], of_slopes, 2))
        return [sum(parts) for parts in zip(*terms, strict=True)] + self._of_fixed_inputs(inputs)

    def _dense_slopes(self, x: Any, centres: Any, log_weights: Any) -> Any:
        return pt.grad(_dense(x, centres, log_weights, self.bandwidth).sum(), x)


class CentresCotangent(_KdeOp):
    """The cotangent of the centres, from x, centres, the values' cotangent, log weights and order.

    It is an Op of its own so that fixed centres cost nothing.
    """

    kernel = staticmethod(kde_kernel.centres_cotangent)

    def make_node(self, *inputs: Any) -> Apply:
        """Apply the Op to the matrices that `LogKde` passes on."""
        return Apply(self, inputs, [inputs[1].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shape of the centres."""
        return [input_shapes[1]]

    def jax(self, *inputs: Any) -> Any:
        """Compute the output with JAX."""
        from pymc_disparity.ops import kde_jax

        x, centres, cotangent, log_weights, _ = inputs
        return kde_jax.centres_cotangent(x, centres, cotangent, log_weights, self.bandwidth)

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        """Take second derivatives from the dense graph."""
        moving = pull_back(self._dense_cotangent, inputs[:4], cotangents[0], 3)
        return moving + self._of_fixed_inputs(inputs)

    def _dense_cotangent(self, x: Any, centres: Any, cotangent: Any, log_weights: Any) -> Any:
        values = _dense(x, centres, log_weights, self.bandwidth)
        return pt.grad(None, centres, known_grads={values: cotangent})


def _prepare(
    x: TensorLike, centres: TensorLike, weights: TensorLike, bandwidth: float
) -> tuple[TensorVariable, TensorVariable, TensorVariable]:
    """Check the arguments, and return x with one row a block, the centres and the log weights."""
    if not 0 < bandwidth < np.inf:
        raise ValueError(f"bandwidth must be positive and finite, not {bandwidth}.")
    points, locations = as_matrix(x, "x"), as_matrix(centres, "centres")
    masses = as_matrix(weights, "weights")
    for other in (locations, masses):
        if points.type.shape[0] == 1 and other.type.shape[0] != 1:
            points = pt.repeat(points, other.shape[0], axis=0)
    padding = pt.eq(masses, 0)
    return points, locations, pt.switch(padding, -np.inf, pt.log(pt.switch(padding, 1, masses)))


def log_kde(
    x: TensorLike, centres: TensorLike, weights: TensorLike, bandwidth: float
) -> TensorVariable:
    """Return log Σₘ weightsₘ·N(x | centresₘ, bandwidth²), for each of B blocks.

    Kernels that together add less than 1e-13 of the sum at a point are skipped, so the result is
    exact to rounding however far the point is from every centre.

    Parameters
    ----------
    x : tensor_like, shape (B or 1, K)
        The points. As everywhere in PyTensor, a length of 1 must be static to broadcast.
    centres : tensor_like, shape (B or 1, M)
        In any order. Constant centres are sorted once, and symbolic ones at each call.
    weights : tensor_like, shape (B or 1, M)
        Not negative, and not differentiable. Zeros pad ragged blocks; a block of zeros gives −inf.
    bandwidth : float
        The kernel's standard deviation.

    Returns
    -------
    TensorVariable, shape (B, K)
    """
    points, locations, log_weights = _prepare(x, centres, weights, bandwidth)
    order = pt.argsort(disconnected_grad(locations), axis=1)
    return LogKde(bandwidth)(points, locations, log_weights, order)[0]


def reference_log_kde(
    x: TensorLike, centres: TensorLike, weights: TensorLike, bandwidth: float
) -> TensorVariable:
    """Return `log_kde` as a plain graph, which holds a B × K × M array."""
    return _dense(*_prepare(x, centres, weights, bandwidth), bandwidth)
