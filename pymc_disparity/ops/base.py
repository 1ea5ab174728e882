"""Ops whose work is done by one Numba routine, and under JAX by their plain graph."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cache, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar, cast

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import get_mode, optdb
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import OutputStorageType
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._compat.ops import PortableOp, Shape
from pymc_disparity.ops.linking import register_with_numba

if TYPE_CHECKING:
    import jax


def is_connected(cotangent: Variable) -> bool:
    """Say whether the cost depends on the output that this cotangent belongs to."""
    return not isinstance(cotangent.type, DisconnectedType)


class NumbaOp(PortableOp):
    """An Op backed by a Numba routine, and under JAX by a method of its own.

    A subclass sets ``__props__`` and ``routine = staticmethod(...)``, and defines `make_node`,
    `jax`, `vjp` and `output_shapes`.

    The routine takes the node's inputs (arrays as C-contiguous, scalars as numbers) and then
    `settings`. It returns one fresh array or number per output, as a tuple if there are several,
    and writes only to inputs that the Op's ``destroy_map`` names.
    """

    __props__: tuple[str, ...]
    routine: ClassVar[Any]  # a Dispatcher, which mypy would take for a method

    def apply_to(self, *inputs: TensorVariable) -> list[TensorVariable]:
        """Apply the Op, and return its outputs as a list however many there are."""
        return cast(list[TensorVariable], self(*inputs, return_list=True))

    @property
    def settings(self) -> tuple[bool | int | float, ...]:
        """The routine's trailing arguments: by default, the values of ``__props__``."""
        return tuple(getattr(self, name) for name in self.__props__)

    def jax(self, *inputs: jax.Array) -> jax.Array | Sequence[jax.Array]:
        """Compute the outputs with JAX (imported in the body), in a form it can differentiate."""
        raise NotImplementedError(f"{self} has no JAX version.")

    def perform(
        self, node: Apply, inputs: Sequence[np.ndarray], output_storage: OutputStorageType
    ) -> None:
        """Call the routine from the Python and C back ends."""
        arguments = [np.ascontiguousarray(x) if x.ndim else x[()] for x in inputs]
        results = self.routine(*arguments, *self.settings)
        if len(output_storage) == 1:
            results = (results,)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = np.asarray(result)

    # A compiled function is linked again when it is unpickled, but not rewritten, so a spawned
    # process would never register the JAX dispatch by itself.
    def __getstate__(self) -> tuple[dict[str, object], bool]:
        return self.__dict__, _register_jax.cache_info().currsize > 0

    def __setstate__(self, state: tuple[dict[str, object], bool]) -> None:
        attributes, uses_jax = state
        self.__dict__.update(attributes)
        if uses_jax:
            _register_jax()


@cache
def _register_jax() -> None:
    """Tell PyTensor's JAX back end how to run these Ops."""
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(NumbaOp)(lambda op, **kwargs: op.jax)


register_with_numba(NumbaOp)


class _RegisterJax(GraphRewriter):
    """Register the JAX dispatch when a graph first needs it, so that JAX is never imported idly."""

    def apply(self, fgraph: FunctionGraph) -> None:
        _register_jax()


if "register_disparity_ops" not in optdb:
    optdb.register("register_disparity_ops", _RegisterJax(), "jax", position=0)


def as_matrix(x: TensorLike, name: str) -> TensorVariable:
    """Return ``x`` as a float64 matrix, or say why it is not one."""
    matrix = pt.as_tensor_variable(x)
    if matrix.ndim != 2:
        raise ValueError(f"{name} must be a matrix, but has {matrix.ndim} dimensions.")
    return matrix.astype("float64")


class FusedOp(NumbaOp):
    """One node in place of the dozens of `plain`, each of which Numba would compile apart.

    Only the first ``moving`` inputs have derivatives. A *cotangent* is the gradient of the final
    cost in a variable, and a *vjp* maps the outputs' cotangents to the inputs'.
    """

    moving: int

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the outputs as a graph of PyTensor's own Ops."""
        raise NotImplementedError

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the moving inputs to every output."""
        return [[i < self.moving] * len(node.outputs) for i in range(len(node.inputs))]

    def vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangents: Sequence[TensorVariable],
    ) -> Sequence[Variable]:
        """Differentiate the first output by `first_vjp`, and any other by the plain graph."""
        terms = []
        if is_connected(cotangents[0]):
            terms.append(self.first_vjp(inputs, outputs, cotangents[0]))
        for position, cotangent in enumerate(cotangents[1:], start=1):
            if is_connected(cotangent):
                terms.append(self._plain_vjp(position, inputs, cotangent))
        fixed = [DisconnectedType()() for _ in inputs[self.moving :]]
        return [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)] + fixed

    def first_vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangent: TensorVariable,
    ) -> Sequence[TensorVariable]:
        """Return the moving inputs' cotangents, given that of the first output."""
        return self._plain_vjp(0, inputs, cotangent)

    def _plain_vjp(
        self, position: int, inputs: Sequence[TensorVariable], cotangent: TensorVariable
    ) -> Sequence[TensorVariable]:
        """Return the moving inputs' cotangents, given that of one output of the plain graph."""
        # On fresh variables, the derivatives are partial even if one input depends on another.
        fresh = [variable.type() for variable in inputs]
        known: dict[Variable, Variable] = {self.plain(*fresh)[position]: cotangent}
        cotangents = cast(list[Variable], grad(None, fresh[: self.moving], known_grads=known))
        replaced = graph_replace(cotangents, dict(zip(fresh, inputs, strict=True)), strict=False)
        return cast(list[TensorVariable], replaced)

    def jax(self, *inputs: jax.Array) -> jax.Array | Sequence[jax.Array]:
        """Compute the outputs by the plain graph, at the shapes being traced."""
        outputs = _jaxified(self, tuple((str(x.dtype), x.shape) for x in inputs))(*inputs)
        return outputs if len(outputs) > 1 else outputs[0]


class CotangentOp(FusedOp):
    """Map a fused Op's moving input, its output's cotangent and more to that input's cotangent."""

    moving = 2

    def make_node(self, *inputs: Variable) -> Apply:
        """Give the output the type of the first input."""
        return Apply(self, inputs, [inputs[0].type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Return the shape of the first input."""
        return [input_shapes[0]]


@lru_cache(maxsize=32)
def _jaxified(
    op: FusedOp, types: tuple[tuple[str, tuple[int, ...]], ...]
) -> Callable[..., Sequence[jax.Array]]:
    """Return an Op's plain graph as a JAX function of inputs with these dtypes and shapes."""
    import jax
    from pytensor.link.jax.dispatch import jax_funcify

    inputs = [pt.tensor(dtype=dtype, shape=shape) for dtype, shape in types]
    graph = FunctionGraph(inputs, list(op.plain(*inputs)))
    get_mode("JAX").optimizer.rewrite(graph)
    # The graph's constants must outlive the trace that first needs them.
    with jax.ensure_compile_time_eval():
        return jax_funcify(graph)
