"""Kernels that stand in for a plain graph, which serves JAX and second derivatives as well."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import get_mode
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity.ops.base import KernelOp, is_connected, pull_back


def as_matrix(x: TensorLike, name: str) -> TensorVariable:
    """Return ``x`` as a float64 matrix, or say why it is not one."""
    matrix = pt.as_tensor_variable(x)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has {matrix.ndim} dimensions.")
    return matrix.astype("float64")


class FusedOp(KernelOp):
    """One node in place of the dozens of `plain`, each of which Numba would compile apart.

    Only the first ``moving`` inputs have derivatives.
    """

    moving: int

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the outputs as a graph of PyTensor's own Ops."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the moving inputs to every output."""
        return [[i < self.moving] * len(node.outputs) for i in range(len(node.inputs))]

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        """Differentiate the first output by `first_vjp`, and any other by the plain graph."""
        terms = [
            self.first_vjp(inputs, outputs, cotangent)
            if position == 0
            else self._plain_vjp(position, inputs, cotangent)
            for position, cotangent in enumerate(cotangents)
            if is_connected(cotangent)
        ]
        fixed = [DisconnectedType()() for _ in inputs[self.moving :]]
        return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)] + fixed

    def first_vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> Any:
        """Return the moving inputs' cotangents, given that of the first output."""
        return self._plain_vjp(0, inputs, cotangent)

    def _plain_vjp(self, position: int, inputs: Sequence[Any], cotangent: Any) -> Any:
        return pull_back(lambda *x: self.plain(*x)[position], inputs, cotangent, self.moving)

    def jax(self, *inputs: Any) -> Any:
        """Compute the outputs by the plain graph, at the shapes being traced."""
        outputs = _jaxified(self, tuple((str(x.dtype), x.shape) for x in inputs))(*inputs)
        return outputs if len(outputs) > 1 else outputs[0]


class CotangentOp(FusedOp):
    """Map a fused Op's moving input, its output's cotangent and more to that input's cotangent."""

    moving = 2

    def make_node(self, *inputs: Any) -> Apply:
        """Give the output the type of the first input."""
        return Apply(self, inputs, [inputs[0].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shape of the first input."""
        return [input_shapes[0]]


@lru_cache(maxsize=32)
def _jaxified(op: FusedOp, types: tuple[tuple[str, tuple[int, ...]], ...]) -> Any:
    from pytensor.link.jax.dispatch import jax_funcify

    inputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in types]
    graph = FunctionGraph(inputs, list(op.plain(*inputs)))
    get_mode("JAX").optimizer.rewrite(graph)
    return jax_funcify(graph)
