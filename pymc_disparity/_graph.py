"""Small PyTensor idioms that the whole package shares."""

import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.mode import Mode
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import ancestors, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._interpreter import Program, is_sparse_matrix

Array: TypeAlias = NDArray[Any]

# Stands for log 0. Below any log density that a model yields, yet it can be summed over a sample.
# Huge constants are NumPy scalars: PyTensor 2 tries Python floats in single precision, and warns.
LOG_ZERO = np.float64(-1e200)
# Standardised values are held here, so that their squares can be summed.
_LARGEST_SCORE = np.float64(1e90)

# For graphs that run once: shapes are inferred rather than drawn, and nothing is compiled.
INTERPRETED = Mode(linker="py", optimizer="fast_compile").including("ShapeOpt", "useless")
# About what compiling costs with a cold cache: shorter work is left to the interpreter.
_COMPILE_SECONDS = 10.0
# Compiling saves little on long arrays, so the work that is left must be this many times that.
_COMPILE_MARGIN = 3.0


def has_dims(variable: Any) -> bool:
    """Return whether a graph is one of ``pymc.dims``, whose axes have names."""
    return isinstance(variable, Variable) and hasattr(variable.type, "dims")


def plain(variable: Any) -> Any:
    """Return a graph of ``pymc.dims`` as a tensor, and anything else as it is."""
    return variable.values if has_dims(variable) else variable


def like(template: Any, tensor: Any) -> Any:
    """Return a tensor as a graph that can take the place of ``template``."""
    if is_sparse_matrix(template):
        return template.type.filter_variable(tensor)
    tensor = pt.as_tensor(plain(tensor)).astype(template.dtype)
    if not has_dims(template):
        return tensor
    from pytensor.xtensor import as_xtensor  # its import warns that it is experimental

    return as_xtensor(tensor, dims=template.type.dims)


def entries(variable: Variable) -> list[TensorVariable]:
    """Return the tensors that make up a graph: itself, or a sparse matrix's values and indices."""
    if not is_sparse_matrix(variable):
        return [plain(variable)]
    from pytensor.sparse import csm_properties  # PyMC 6 loads it only on demand

    return list(csm_properties(variable))


def logsumexp(x: TensorVariable, axis: int = -1, keepdims: bool = False) -> TensorVariable:
    """Return log Σ exp(x). Unlike PyTensor's, its gradient is stable before any rewrite."""
    peak = disconnected_grad(x).max(axis=axis, keepdims=True)
    total = peak + pt.log(pt.exp(x - peak).sum(axis=axis, keepdims=True))
    return total if keepdims else total.squeeze(axis)


def normal_log_density(t: Any, mean: Any, sd: Any) -> TensorVariable:
    """Return the Normal log density, finite however far out ``t`` is."""
    score = pt.clip((t - mean) / sd, -_LARGEST_SCORE, _LARGEST_SCORE)
    return -(score**2) / 2 - pt.log(sd) - np.log(2 * np.pi) / 2


def require(x: TensorVariable, condition: TensorVariable, message: str) -> TensorVariable:
    """Return ``x``, raising ``ValueError(message)`` at run time unless ``condition`` holds."""
    # JAX drops assertions, so the value is spoilt as well.
    return CheckAndRaise(ValueError, message)(pt.switch(condition, x, np.nan), condition)


class Evaluator:
    """Graphs as a function of their inputs: interpreted, until compiling would have been quicker.

    Results are copies, and overflow is silent. Random variables start from a fixed seed.
    """

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._graphs = list(inputs), [pt.as_tensor(plain(output)) for output in outputs]
        self.compiled, self._stable, self._calls, self._seconds = False, False, 0, 0.0
        self._planned = np.inf
        # Inner graphs would go to the C compiler, whatever the mode.
        with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
            if _needs_rewrites(*self._graphs):
                self._rewrite(INTERPRETED)
            else:
                self._function: Any = Program(*self._graphs)

    def stabilise(self) -> bool:
        """Apply PyTensor's numerical rewrites from now on; return False if that is nothing new."""
        if self._stable or self.compiled:
            return False
        with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
            self._rewrite(INTERPRETED.including("canonicalize", "stabilize"))
        self._stable = True
        return True

    def _rewrite(self, mode: Mode) -> None:
        self._function = self._compile(mode)
        rewritten = self._function.maker.fgraph
        inputs = rewritten.inputs[: len(self._graphs[0])]
        # The others update generators, and would draw from a variable of which only the shape is
        # wanted, even where its parameters are invalid.
        outputs = rewritten.outputs[: len(self._graphs[1])]
        if not _needs_rewrites(inputs, outputs):
            self._function = Program(inputs, outputs)

    def _compile(self, mode: Mode | None) -> Any:
        options = {"on_unused_input": "ignore", "allow_input_downcast": True}
        return pm.compile(*self._graphs, mode=mode, random_seed=0, **options)

    def __call__(self, *arguments: Any) -> list[Array]:
        with np.errstate(all="ignore"):
            if self._compiling_pays():
                self._function, self.compiled = self._compile(None), True
            start = time.thread_time()
            results = [np.array(output) for output in self._function(*arguments)]
        # The first call may include loading a routine, which says nothing about the others.
        self._seconds += (time.thread_time() - start) * bool(self._calls)
        self._calls += 1
        return results

    def _compiling_pays(self) -> bool:
        if self.compiled or self._seconds <= _COMPILE_SECONDS:
            return False
        left = self._seconds / max(self._calls, 1) * (self._planned - self._calls)
        return left > _COMPILE_MARGIN * _COMPILE_SECONDS

    def map(self, calls: Iterable[Sequence[Any]], total: int) -> Iterator[list[Array]]:
        """Yield the result of each call, of which there are ``total``."""
        self._planned = self._calls + total
        return (self(*arguments) for arguments in calls)


def _needs_rewrites(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> bool:
    return any(
        has_dims(x)
        or isinstance(x.type, RandomType)
        or isinstance(op := x.owner and x.owner.op, MeasurableOp)
        or type(op).__name__ == "IfElse"  # it has moved between PyTensor's modules
        for x in ancestors(outputs, blockers=inputs)
    )


def evaluate(graphs: Sequence[Any]) -> list[Array]:
    """Evaluate graphs that have no inputs, once."""
    return Evaluator([], graphs)()


def substitute(
    graphs: Sequence[Any], replacements: Mapping[Any, Any], blockers: Sequence[Any] = ()
) -> list[Any]:
    """Return the graphs with some variables replaced, even by ones of another static shape.

    Only what depends on a replaced variable is cloned, and nothing at or above ``blockers``, so
    that a model's random variables keep their identity.
    """
    new = dict(replacements)
    for node in toposort(graphs, blockers=[*blockers, *replacements]):
        if any(variable in new for variable in node.inputs):
            clone = clone_node(node, [new.get(variable, variable) for variable in node.inputs])
            for old, fresh in zip(node.outputs, clone.outputs, strict=True):
                new.setdefault(old, fresh)
    return [new.get(graph, graph) for graph in graphs]


def clone_node(node: Apply, inputs: list[Any]) -> Apply:
    """Return ``node`` on other inputs that stand for the same values."""
    retyped = any(new.type != old.type for new, old in zip(inputs, node.inputs, strict=True))
    if not isinstance(node, Apply):  # the frozen inner graph of an Op
        node = Apply(node.op, list(node.inputs), [x.type() for x in node.outputs])
    if retyped:
        return node.clone_with_new_inputs(inputs, strict=False)
    # Making the node anew would lose static shapes that were read from the old inputs' graphs.
    clone = node.clone()
    clone.inputs = inputs
    return clone
