"""Elementwise routines that state their derivatives once, for PyTensor and for JAX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache
from typing import TYPE_CHECKING, ClassVar, TypeAlias, TypeVar

import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._compat.ops import Shape
from pymc_disparity.ops.base import NumbaOp, is_connected

if TYPE_CHECKING:
    import jax

# Step of the central differences that give second derivatives. The first derivatives are good to
# about 1e-14, so this leaves about 1e-9 of both rounding and truncation.
STEP = 1e-5

# Derivatives are written once, for either kind of array.
Values = TypeVar("Values", TensorVariable, "jax.Array")
# ``evaluate(op, *inputs)`` applies an Op to arrays of that kind.
Evaluate: TypeAlias = Callable[..., Sequence[Values]]


def as_float(value: TensorLike) -> TensorVariable:
    """Return a float64 tensor. Left to itself, PyTensor 2 warns as it tries 1e100 as a float32."""
    if isinstance(value, Variable):
        return pt.cast(value, "float64")
    return pt.as_tensor(value, dtype="float64")


class PointwiseOp(NumbaOp):
    """An elementwise function of float64 vectors of one length, with several outputs.

    A subclass sets `routine` and `n_outputs`, and defines `jax_values` and `partials`.
    """

    __props__: tuple[str, ...] = ()
    n_outputs: ClassVar[int]

    def jax_values(self, *inputs: jax.Array) -> Sequence[jax.Array]:
        """Compute the outputs with JAX, which never differentiates this method."""
        raise NotImplementedError

    def partials(
        self,
        evaluate: Evaluate[Values],
        inputs: Sequence[Values],
        outputs: Sequence[Values],
        index: int,
    ) -> Sequence[Values] | None:
        """Return each output's derivative in one input, or None if that input is only a flag."""
        raise NotImplementedError

    def differences(
        self, evaluate: Evaluate[Values], inputs: Sequence[Values], index: int, unit: Values | float
    ) -> list[Values]:
        """Differentiate every output in one input, by central differences of `STEP` units."""
        step = STEP * unit
        above, below = (
            evaluate(self, *inputs[:index], inputs[index] + shift, *inputs[index + 1 :])
            for shift in (step, -step)
        )
        return [(high - low) / (2 * step) for high, low in zip(above, below, strict=True)]

    def broadcast(self, *arguments: TensorLike) -> list[TensorVariable]:
        """Apply the Op to arrays of any shapes that broadcast."""
        arrays = [as_float(argument) for argument in arguments]
        if len(arrays) > 1:
            arrays = list(pt.broadcast_arrays(*arrays))
        first = arrays[0]
        if first.ndim == 1:
            return self.apply_to(*arrays)
        outputs = self.apply_to(*(array.ravel() for array in arrays))
        if first.ndim == 0:
            return [y[0] for y in outputs]
        shaped = (y.reshape(first.shape, ndim=first.ndim) for y in outputs)
        return [pt.specify_shape(y, first.type.shape) for y in shaped]

    def make_node(self, *inputs: Variable) -> Apply:
        """Give every output the type of the first input."""
        vectors = [pt.as_tensor(x) for x in inputs]
        if any(x.ndim != 1 or x.dtype != "float64" for x in vectors):
            raise TypeError(f"{self} takes float64 vectors.")
        return Apply(self, vectors, [vectors[0].type() for _ in range(self.n_outputs)])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Give every output the length of the first input."""
        return [input_shapes[0]] * self.n_outputs

    def vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> Sequence[Variable]:
        """Weight the `partials` by the cotangents."""
        used = [j for j, bar in enumerate(cotangents) if is_connected(bar)]
        results = []
        for index, x in enumerate(inputs):
            partials = self.partials(PointwiseOp.apply_to, inputs, outputs, index)
            if partials is None:
                results.append(pt.zeros_like(x))
            else:
                results.append(pt.add(*(cotangents[j] * partials[j] for j in used)))
        return results

    def jax(self, *inputs: jax.Array) -> jax.Array | Sequence[jax.Array]:
        """Compute the outputs, with `partials` as JAX's rule for differentiating them."""
        return _differentiable(self)(*inputs)


@cache
def _differentiable(op: PointwiseOp) -> Callable[..., Sequence[jax.Array]]:
    """Return an Op as a JAX function that is differentiated by its `partials`."""
    import jax
    from jax.custom_derivatives import SymbolicZero

    # Under jit the loops are traced once, however many derivatives refer to them.
    values = jax.jit(lambda *inputs: tuple(op.jax_values(*inputs)))
    function = jax.custom_jvp(lambda *inputs: values(*inputs))  # noqa: PLW0108

    def jvp(
        inputs: Sequence[jax.Array], tangents: Sequence[jax.Array]
    ) -> tuple[Sequence[jax.Array], Sequence[jax.Array]]:
        outputs = function(*inputs)
        totals = [jax.numpy.zeros_like(y) for y in outputs]
        for index, tangent in enumerate(tangents):
            if isinstance(tangent, SymbolicZero):
                continue
            partials = op.partials(lambda other, *args: other.jax(*args), inputs, outputs, index)
            if partials is not None:
                totals = [total + p * tangent for total, p in zip(totals, partials, strict=True)]
        return outputs, tuple(totals)

    function.defjvp(jvp, symbolic_zeros=True)
    return function
