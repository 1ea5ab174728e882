"""Small PyTensor idioms that the whole package shares."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
import pytensor
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile.mode import Mode
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

Array: TypeAlias = NDArray[Any]

# Stands for log 0. Below any log density that a model yields, yet it can be summed over a sample.
# Huge constants are NumPy scalars: PyTensor 2 tries Python floats in single precision, and warns.
LOG_ZERO = np.float64(-1e200)
# Standardised values are held here, so that their squares can be summed.
_LARGEST_SCORE = np.float64(1e90)

# For graphs that run once: shapes are inferred rather than drawn, and nothing is compiled.
INTERPRETED = Mode(linker="py", optimizer="fast_compile").including("ShapeOpt", "useless")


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


def evaluate(graphs: Sequence[Any]) -> list[Array]:
    """Evaluate graphs that have no inputs, once."""
    outputs = [pt.as_tensor(graph) for graph in graphs]
    # Folded constants would go to the C compiler, whatever the mode.
    with np.errstate(all="ignore"), pytensor.config.change_flags(cxx=""):
        return list(pytensor.function([], outputs, mode=INTERPRETED)())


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
    if any(new.type != old.type for new, old in zip(inputs, node.inputs, strict=True)):
        return node.clone_with_new_inputs(inputs, strict=False)
    # Making the node anew would lose static shapes that were read from the old inputs' graphs.
    clone = node.clone()
    clone.inputs = inputs
    return clone
