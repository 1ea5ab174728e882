"""The parts of an Op's interface that PyTensor 3 renamed."""

from collections.abc import Sequence
from inspect import signature
from typing import Any

from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.tensor.elemwise import Elemwise

from pymc_disparity._compat import PYMC6


class PortableOp(Op):
    """An Op that states its gradient and its shapes once, for both PyTensor generations."""

    def vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangents: Sequence[Any]) -> Any:
        """Return one cotangent per input, given one (possibly disconnected) per output."""
        raise NotImplementedError

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return one tuple of symbolic lengths per output."""
        raise NotImplementedError

    if PYMC6:

        def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
            return self.vjp(inputs, outputs, cotangents)

    else:

        def L_op(self, inputs: Any, outputs: Any, output_grads: Any) -> Any:
            return self.vjp(inputs, outputs, output_grads)

    # Early releases of PyTensor 3 still pass the function graph.
    if "fgraph" in signature(Elemwise.infer_shape).parameters:

        def infer_shape(self, fgraph: Any, node: Apply, shapes: Any) -> Any:
            return self.output_shapes(node, shapes)

    else:

        def infer_shape(self, node: Apply, shapes: Any) -> Any:  # type: ignore[misc]
            return self.output_shapes(node, shapes)
