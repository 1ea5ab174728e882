"""How PyTensor's Numba back end calls a routine.

Numba copies a callee into each of its callers and optimises it again there. PyTensor nests several
functions around a node, and nutpie adds more that are never cached, so every model would pay for
its routines many times over. Called by a symbol instead, a routine is compiled once on a machine.
That leans on Numba's internals, so it is tried on a probe first; if it fails, calls are ordinary.
"""

from collections.abc import Sequence
from functools import cache
from hashlib import sha256
from typing import Any

import numba
import numpy as np
from numba.extending import intrinsic
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch import basic as numba_back_end

from pymc_disparity.ops.jit import routine, source_of


def register_with_numba(op_type: type) -> None:
    """Let PyTensor's Numba back end call the routine of each Op of this type."""
    if cached := getattr(numba_back_end, "register_funcify_and_cache_key", None):
        cached(op_type)(_caller)
    else:
        numba_back_end.numba_funcify.register(op_type)(lambda *a, **k: _caller(*a, **k)[0])


def _caller(op: Any, node: Apply, **kwargs: Any) -> tuple[Any, str | None]:
    """Return a Numba function of the node's inputs, and the key under which it may be cached."""
    inputs = [f"x{i}" for i in range(len(node.inputs))]
    outputs = [f"y{i}" for i in range(len(node.outputs))]
    arguments = [
        f"np.ascontiguousarray({name})" if variable.type.ndim else f"np.asarray({name}).item()"
        for name, variable in zip(inputs, node.inputs, strict=True)
    ]
    linked, packed = can_link(), f"({', '.join(arguments)},) + settings"
    source = (
        f"def call_routine({', '.join(inputs)}):\n"
        f"    {', '.join(outputs)} = routine({packed if linked else f'*({packed})'})\n"
        f"    return {', '.join(f'np.asarray({name})' for name in outputs)}\n"
    )
    types = [_numba_type(x.type) for x in node.inputs] + list(map(numba.typeof, op.settings))
    call = by_symbol(op.routine, types) if linked else op.routine
    scope = {"np": np, "routine": call, "settings": op.settings, "__name__": __name__}
    exec(source, scope)
    function = numba.njit(no_cpython_wrapper=True, no_cfunc_wrapper=True)(scope["call_routine"])
    if not linked:
        return function, None
    return function, sha256(
        f"{_symbol(op.routine, types)}{op.settings}{source}".encode()
    ).hexdigest()


def _numba_type(tensor: Any) -> Any:
    element = numba.from_dtype(np.dtype(tensor.dtype))
    return numba.types.Array(element, tensor.ndim, "C") if tensor.ndim else element


def _symbol(function: Any, types: Sequence[Any]) -> str:
    """Return a name that stands for this code and these types alone."""
    identity = f"{function.__qualname__}{list(types)}{source_of(__name__)}"
    return f"pymc_disparity_{sha256(identity.encode()).hexdigest()}"


def by_symbol(function: Any, argument_types: Sequence[Any]) -> Any:
    """Compile a routine, and return a function for Numba code that calls it on a tuple.

    Cached callers look the symbol up as they are loaded, so this must have run first. Arrays must
    have the stated layout; those that the routine only reads may be read-only.
    """
    from llvmlite import binding
    from numba.core import cgutils

    declared, symbol = tuple(argument_types), _symbol(function, argument_types)
    function.compile(declared)
    compiled = function.overloads[declared]
    address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
    if not address:
        raise LookupError(f"Numba has no address for {function}")
    binding.add_symbol(symbol, address)
    result_type = compiled.signature.return_type

    def generate(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        values = cgutils.unpack_tuple(builder, packed[0])
        arguments = [
            value if isinstance(to, numba.types.Array) else context.cast(builder, value, has, to)
            for value, has, to in zip(values, signature.args[0], declared, strict=True)
        ]
        convention = context.call_conv
        function_type = convention.get_function_type(result_type, declared)
        callee = cgutils.get_or_insert_function(builder.module, function_type, symbol)
        status, result = convention.call_function(builder, callee, result_type, declared, arguments)
        with cgutils.if_unlikely(builder, status.is_error):
            convention.return_status_propagate(builder, status)
        return result

    return intrinsic(lambda typing_context, arguments: (result_type(arguments), generate))


@routine
def _probe(x: np.ndarray, factor: float) -> tuple[float, np.ndarray]:
    return x[0] * factor, x


@cache
def can_link() -> bool:
    """Return whether a call by symbol compiles, and passes arrays and numbers both ways."""
    try:
        call = by_symbol(_probe, [numba.float64[::1], numba.float64])
        product, same = numba.njit(lambda x: call((x, 3.0)))(np.array([2.0]))
    except Exception:  # whatever has changed in Numba, ordinary calls still work
        return False
    return bool(product == 6 and same[0] == 2)
