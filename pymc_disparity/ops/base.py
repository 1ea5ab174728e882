"""Ops whose work is done by one Numba kernel, on every back end but JAX."""

import inspect
import sys
from collections.abc import Callable, Sequence
from functools import cache
from hashlib import sha256
from typing import Any, ClassVar

import numba
import numpy as np
from numba.extending import is_jitted
from pytensor.compile.mode import optdb
from pytensor.configdefaults import config
from pytensor.gradient import DisconnectedType, grad
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import graph_replace
from pytensor.graph.rewriting.basic import GraphRewriter
from pytensor.link.numba.cache import CACHED_SRC_FUNCTIONS, compile_numba_function_src
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from pymc_disparity._compat.ops import PortableOp
from pymc_disparity.ops.linking import by_symbol

# Enough to vectorise sums. "nnan" and "ninf" would let the compiler drop the tests that keep
# indices in bounds.
FASTMATH = frozenset({"arcp", "contract", "nsz", "reassoc"})
# Numba checks signed indices for wrap-around, which slows loops and stops their vectorisation.
index = np.uint64


@cache
def _source(module: str) -> str:
    return inspect.getsource(sys.modules[module])


def fingerprint(function: Callable[..., Any]) -> str:
    """Hash all that is compiled into a function: its module, its callees' and its constants."""
    parts = [function.__qualname__, _source(function.__module__), _source(__name__)]
    package = function.__module__.partition(".")[0]
    for name, value in function.__globals__.items():
        if is_jitted(value) or inspect.isfunction(value):
            home = value.__module__
            if home != function.__module__ and home.partition(".")[0] == package:
                parts.append(fingerprint(value.py_func) if is_jitted(value) else _source(home))
        elif name.isupper() and isinstance(value, int | float | np.ndarray):
            parts.append(f"{name}={np.asarray(value).tolist()}")
    return sha256("\n".join(parts).encode()).hexdigest()


def kernel(function: Callable[..., Any]) -> Any:
    """Compile a function with Numba on first use, and keep the result in PyTensor's cache.

    Nothing is written beside the source, so a read-only install is cached too. Division by zero
    gives inf or NaN. Indices are not checked: test a float with a comparison that NaN fails
    before making an index of it.
    """
    CACHED_SRC_FUNCTIONS[function] = fingerprint(function)
    options = {"fastmath": set(FASTMATH), "error_model": "numpy", "nogil": True}
    return numba.njit(cache=config.numba__cache, **options)(function)  # type: ignore[call-overload]


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a small helper of kernels, which is compiled into its callers."""
    return numba.njit(fastmath=set(FASTMATH), error_model="numpy", forceinline=True)(function)


def inlined_in_order(function: Callable[..., Any]) -> Any:
    """Mark a helper whose products stay in range only in the order in which they are written."""
    return numba.njit(fastmath={"contract"}, error_model="numpy", forceinline=True)(function)


def pull_back(
    graph: Callable[..., Any], inputs: Sequence[Any], cotangent: Any, count: int
) -> list[Any]:
    """Return the cotangents of the first ``count`` inputs of a plain graph with one output.

    The graph is built on fresh variables, so the derivatives are partial even if one input is a
    function of another.
    """
    fresh = [variable.type() for variable in inputs]
    cotangents = grad(None, fresh[:count], known_grads={graph(*fresh): cotangent})
    return graph_replace(cotangents, dict(zip(fresh, inputs, strict=True)), strict=False)


def is_connected(cotangent: Any) -> bool:
    """Say whether the cost depends on the output that this cotangent belongs to."""
    return not isinstance(cotangent.type, DisconnectedType)


class KernelOp(PortableOp):
    """An Op backed by a Numba kernel, with a twin in JAX.

    A subclass sets ``__props__`` and ``kernel = staticmethod(...)``, and defines `make_node`,
    `jax`, `vjp` and `output_shapes`.

    The kernel takes the node's inputs (arrays as C-contiguous, scalars as numbers) and then
    `settings`. It returns one fresh array or number per output, as a tuple if there are several,
    and writes only to inputs that the Op's ``destroy_map`` names.
    """

    kernel: ClassVar[Any]

    @property
    def settings(self) -> tuple[bool | int | float, ...]:
        """The kernel's trailing arguments: by default, the values of ``__props__``."""
        return tuple(getattr(self, name) for name in self.__props__)  # type: ignore[attr-defined]

    def jax(self, *inputs: Any) -> Any:
        """Compute the outputs with JAX (imported in the body), in a form it can differentiate."""
        raise NotImplementedError(f"{self} has no JAX version.")

    def perform(self, node: Apply, inputs: Sequence[Any], output_storage: Any) -> None:
        """Call the kernel from the Python and C back ends."""
        arguments = [np.ascontiguousarray(x) if x.ndim else x[()] for x in inputs]
        results = self.kernel(*arguments, *self.settings)
        if len(output_storage) == 1:
            results = (results,)
        for cell, result in zip(output_storage, results, strict=True):
            cell[0] = np.asarray(result)

    # A compiled function is linked again when it is unpickled, but not rewritten, so a spawned
    # process would never register the JAX dispatch by itself.
    def __getstate__(self) -> tuple[dict[str, Any], bool]:
        return self.__dict__, _register_jax.cache_info().currsize > 0

    def __setstate__(self, state: tuple[dict[str, Any], bool]) -> None:
        attributes, uses_jax = state
        self.__dict__.update(attributes)
        if uses_jax:
            _register_jax()


@register_funcify_and_cache_key(KernelOp)
def _numba_funcify(op: KernelOp, node: Apply, **kwargs: Any) -> tuple[Any, str]:
    inputs = [f"x{i}" for i in range(len(node.inputs))]
    outputs = [f"y{i}" for i in range(len(node.outputs))]
    arguments = [
        f"np.ascontiguousarray({name})" if variable.type.ndim else f"np.asarray({name}).item()"
        for name, variable in zip(inputs, node.inputs, strict=True)
    ]
    source = (
        f"def call_kernel({', '.join(inputs)}):\n"
        f"    {', '.join(outputs)} = kernel(({', '.join(arguments)},) + settings)\n"
        f"    return {', '.join(f'np.asarray({name})' for name in outputs)}\n"
    )
    types = [_numba_type(x.type) for x in node.inputs] + list(map(numba.typeof, op.settings))
    identity = f"{CACHED_SRC_FUNCTIONS[op.kernel.py_func]}{types}{_source(by_symbol.__module__)}"
    symbol = f"pymc_disparity_{sha256(identity.encode()).hexdigest()}"
    call = by_symbol(op.kernel, types, symbol)
    scope = {"np": np, "kernel": call, "settings": op.settings, "__name__": __name__}
    function = compile_numba_function_src(source, "call_kernel", scope)
    return numba_njit(function), sha256(f"{symbol}{op.settings}{source}".encode()).hexdigest()


def _numba_type(tensor: Any) -> Any:
    element = numba.from_dtype(np.dtype(tensor.dtype))
    return numba.types.Array(element, tensor.ndim, "C") if tensor.ndim else element


@cache
def _register_jax() -> None:
    from pytensor.link.jax.dispatch import jax_funcify

    jax_funcify.register(KernelOp)(lambda op, **kwargs: op.jax)


class _RegisterJax(GraphRewriter):
    """Register the JAX dispatch when a graph first needs it, so that JAX is never imported idly."""

    def apply(self, fgraph: FunctionGraph) -> None:
        _register_jax()


if "register_disparity_ops" not in optdb:
    optdb.register("register_disparity_ops", _RegisterJax(), "jax", position=0)
