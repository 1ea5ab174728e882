"""Running a graph straight on NumPy, with no rewrites and nothing compiled.

The search for modes and the checks evaluate a dozen graphs a few hundred times each. Compiling one
takes seconds, and PyTensor's own Python linker spends ten times as long on a node as NumPy does.
"""

import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from importlib import import_module
from typing import Any

import numpy as np
import pytensor.scalar as ps
from numpy.typing import NDArray
from pymc.logprob.utils import CheckParameterValue
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.scalar.math import Softplus
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import TensorType

Kernel = Callable[..., Any]


def is_sparse_matrix(variable: Variable) -> bool:
    """Return whether a graph's values are SciPy matrices, though its type is a ``TensorType``."""
    return hasattr(variable.type, "format")  # PyMC 6 loads pytensor.sparse only on demand


def _is_array(variable: Variable) -> bool:
    return isinstance(variable.type, TensorType) and not is_sparse_matrix(variable)


class Program:
    """Graphs with no random variable, as a list of calls. Equal nodes and constants run once."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._dtypes = [x.type.dtype if _is_numeric(x) else None for x in inputs]
        self._values: list[Any] = [None] * len(inputs)
        self._slots: dict[Any, int] = {x: slot for slot, x in enumerate(inputs)}
        self._shared: dict[int, Any] = {}
        self._fixed: set[int] = set()
        steps, done = [], {}
        for node in toposort(outputs, blockers=inputs):
            sources = [self._slot(x) for x in node.inputs]
            if isinstance(node.op, ViewOp):
                self._slots[node.outputs[0]] = sources[0]
                continue
            if (key := (node.op, *sources)) not in done:
                done[key] = [self._new(None) for _ in node.outputs]
                kernel = _kernel(node)
                if not self._folded(kernel, sources, done[key]):
                    steps.append((kernel, sources, done[key]))
            for x, slot in zip(node.outputs, done[key], strict=True):
                self._slots.setdefault(x, slot)
        self._outputs = [self._slot(x) for x in outputs]
        # Each array is let go at its last use.
        alive, self._steps = set(self._outputs), []
        for kernel, sources, targets in reversed(steps):
            self._steps.append((kernel, sources, targets, set(sources) - alive))
            alive.update(sources)
        self._steps.reverse()
        self._values = [x if slot in alive else None for slot, x in enumerate(self._values)]
        del self._slots

    def _new(self, value: Any) -> int:
        self._values.append(value)
        return len(self._values) - 1

    def _slot(self, variable: Any) -> int:
        if variable in self._slots:
            return self._slots[variable]
        if isinstance(variable, SharedVariable):
            slot = self._new(None)
            self._shared[slot] = variable.container
        elif isinstance(variable, Constant):
            small = isinstance(variable.data, np.ndarray) and variable.data.size == 1
            key = (variable.type, variable.data.tobytes()) if small else variable
            if key not in self._slots:
                self._slots[key] = self._new(variable.data)
            self._fixed.add(slot := self._slots[key])
        else:
            raise ValueError(f"the graph depends on {variable}, which has no value")
        self._slots[variable] = slot
        return slot

    def _folded(self, kernel: Kernel, sources: list[int], targets: list[int]) -> bool:
        if not self._fixed.issuperset(sources):
            return False
        result = kernel(*(self._values[slot] for slot in sources))
        for slot, value in zip(targets, result if len(targets) > 1 else [result], strict=True):
            self._values[slot] = value
        self._fixed.update(targets)
        return True

    def __call__(self, *arguments: Any) -> list[Any]:
        values = self._values.copy()
        for slot, (argument, dtype) in enumerate(zip(arguments, self._dtypes, strict=True)):
            values[slot] = argument if dtype is None else np.asarray(argument, dtype)
        for slot, container in self._shared.items():
            values[slot] = container.storage[0]
        for kernel, sources, targets, spent in self._steps:
            result = kernel(*[values[slot] for slot in sources])
            if len(targets) == 1:
                values[targets[0]] = result
            else:
                for slot, value in zip(targets, result, strict=True):
                    values[slot] = value
            for slot in spent:
                values[slot] = None
        return [values[slot] for slot in self._outputs]


def _kernel(node: Apply) -> Kernel:
    op = node.op
    if isinstance(op, Elemwise | DimShuffle | Sum) and not all(map(_is_real_array, node.inputs)):
        return _by_thunk(node)
    if isinstance(op, Elemwise) and len(node.outputs) == 1 and (own := _elementwise(node)):
        return own
    if isinstance(op, DimShuffle):
        order = [*(axis for axis in op.new_order if axis != "x"), *op.drop]
        index = (
            *(None if axis == "x" else slice(None) for axis in op.new_order),
            *[0] * len(op.drop),
        )
        return lambda x: np.asarray(x).transpose(order)[index]
    if isinstance(op, Blockwise) and not op.batch_ndim(node):
        core = op.core_op.make_node(*node.inputs)
        if core.inputs == node.inputs:
            return _kernel(core)
    if isinstance(op, OpFromGraph) and not any(map(_is_exotic, op.fgraph.variables)):
        program = Program(op.inner_inputs, op.inner_outputs)
        return program if len(node.outputs) > 1 else lambda *x: program(*x)[0]
    if isinstance(op, Sum) and op.acc_dtype == node.outputs[0].dtype:
        return partial(np.add.reduce, axis=op.axis, dtype=op.acc_dtype)
    if isinstance(op, CheckParameterValue) and op.can_be_replaced_by_ninf:
        return lambda x, *conditions: x if all(conditions) else np.full(np.shape(x), -np.inf)
    return _by_thunk(node)


def _is_real_array(variable: Variable) -> bool:
    return _is_array(variable) and not variable.type.dtype.startswith("complex")


def _is_numeric(variable: Variable) -> bool:
    return _is_array(variable) or isinstance(variable.type, ps.ScalarType)


def _is_exotic(variable: Variable) -> bool:
    return not _is_numeric(variable) and bool(variable.owner)


def _fill(template: Any, x: Any) -> Any:
    shape = np.shape(template)
    return x if shape == np.shape(x) else x + np.zeros(shape, x.dtype)


def _clip(x: NDArray, low: NDArray, high: NDArray) -> NDArray:
    if low.size == high.size == 1 and low.item() <= high.item():
        return np.minimum(np.maximum(x, low), high)
    # NumPy's answer differs where the bounds cross or are NaN.
    return np.where(x < low, low, np.where(x > high, high, x))


_ELEMENTWISE: dict[type, Kernel] = {
    ps.Add: lambda *x: reduce(operator.add, x),
    ps.Mul: lambda *x: reduce(operator.mul, x),
    ps.Switch: np.where,
    ps.Second: _fill,
    ps.Identity: lambda x: x,
    ps.Cast: lambda x: x,
    ps.Reciprocal: np.reciprocal,
    ps.Clip: _clip,
    Softplus: partial(np.logaddexp, 0.0),
}


_TESTS = ps.LogicalComparison | ps.FixedLogicalComparison


def _function_of(node: Apply) -> Kernel | None:
    """Return the function that computes an ``Elemwise`` in its own dtype, if there is one."""
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if type(scalar_op) in _ELEMENTWISE:
        return _ELEMENTWISE[type(scalar_op)]
    name, count, _ = getattr(scalar_op, "nfunc_spec", None) or ("", None, None)
    if count != len(node.inputs):
        return None
    # NumPy's arithmetic on booleans gives integers.
    if dtype == "bool" and not isinstance(scalar_op, _TESTS | ps.BinaryBitOp | ps.UnaryBitOp):
        return None
    module, _, name = name.rpartition(".")
    function = getattr(import_module(module or "numpy"), name)
    # Only a ufunc is sure to work in the precision of its arguments.
    return function if isinstance(function, np.ufunc) or dtype == "float64" else None


def _elementwise(node: Apply) -> Kernel | None:
    scalar_op, dtype = node.op.scalar_op, node.outputs[0].dtype
    if (function := _function_of(node)) is None:
        return None
    # NumPy would take the log of a small integer in half precision. A test is left as it is.
    first = int(isinstance(scalar_op, ps.Switch | ps.Second))
    others = [i for i, x in enumerate(node.inputs) if i >= first and x.dtype != dtype]
    if isinstance(scalar_op, _TESTS) or not others:
        return function

    def converting(*arguments: Any) -> Any:
        converted = list(arguments)
        for i in others:
            converted[i] = converted[i].astype(dtype)
        return function(*converted)

    return converting


def _by_thunk(node: Apply) -> Kernel:
    """Run the Op as PyTensor's Python linker would."""
    node = Apply(
        node.op,
        [x.type() if not isinstance(x, Constant) else x for x in node.inputs],
        [x.type() for x in node.outputs],
    )
    storage: dict[Any, list[Any]] = {x: [None] for x in (*node.inputs, *node.outputs)}
    thunk = node.op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")
    sources = [(storage[x], _is_array(x)) for x in node.inputs]
    targets = [storage[x] for x in node.outputs]

    def run(*arguments: Any) -> Any:
        for (cell, is_array), argument in zip(sources, arguments, strict=True):
            cell[0] = np.asarray(argument) if is_array else argument
        thunk()
        results = [cell[0] for cell in targets]
        for cell in storage.values():
            cell[0] = None
        return results if len(results) > 1 else results[0]

    return run
