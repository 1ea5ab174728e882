"""The Op that marks a Potential as a disparity term, and keeps its distribution and data.

It returns its first input and is removed at compile time. The distribution cannot be an input, as
PyMC allows no unregistered random variable in a log density, so the Op holds it as a template
whose parameters are inputs. They then follow the model through every copy and transformation.
"""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile import optdb
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.replace import _vectorize_node
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.ops import PortableOp, Shape
from pymc_disparity._graph import Array
from pymc_disparity.families.structure import Template, cut
from pymc_disparity.terms.description import Description


class ObservedTerm(PortableOp):
    """``(logp, data, unchanged, *parameters) -> logp``; ``unchanged`` watches ``pm.Data``."""

    def __init__(self, description: Description, template: Template) -> None:
        self.description, self.template = description, template

    def make_node(self, *inputs: Variable) -> Apply:
        """Return a node whose output has the type of ``logp``."""
        return Apply(self, inputs, [inputs[0].type()])

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Pass ``logp`` through."""
        outputs[0][0] = np.copy(inputs[0])

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the output to ``logp`` alone."""
        return [[position == 0] for position in range(len(node.inputs))]

    def vjp(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Pass the gradient through."""
        return [cotangents[0], *(DisconnectedType()() for _ in inputs[1:])]

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> list[Shape]:
        """Return the shape of ``logp``."""
        return [input_shapes[0]]

    def distribution(self, node: Apply) -> TensorVariable:
        """Return a new copy of the term's distribution, on the node's parameters."""
        return self.template.fill(self.template.dist, node.inputs[3:])


def mark(
    logp: TensorVariable,
    description: Description,
    dist: TensorVariable,
    data: TensorVariable,
    unchanged: TensorVariable | None,
) -> TensorVariable:
    """Return ``logp``, marked."""
    template, parameters = cut(dist)
    flag = pt.as_tensor(np.array(True)) if unchanged is None else unchanged
    return pt.as_tensor(ObservedTerm(description, template)(logp, data, flag, *parameters))


class StandIn(PortableOp):
    """Marks data that later variables use in place of an observed variable that became a term.

    It is no ``ViewOp``, which PyMC would strip from a copy of the model.
    """

    __props__ = ("term_name",)

    def __init__(self, term_name: str) -> None:
        self.term_name = term_name

    def make_node(self, *inputs: Variable) -> Apply:
        """Keep the type of the data."""
        return Apply(self, inputs, [inputs[0].type()])

    def perform(
        self, node: Apply, inputs: Sequence[Array], outputs: list[list[Array | None]]
    ) -> None:
        """Pass the data through."""
        outputs[0][0] = np.copy(inputs[0])

    def do_constant_folding(self, fgraph: FunctionGraph, node: Apply) -> bool:
        """Stay in the graph until it is compiled."""
        return False

    def vjp(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        cotangents: Sequence[Variable],
    ) -> list[Variable]:
        """Pass the gradient through."""
        return list(cotangents)

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> list[Shape]:
        """Return the shape of the data."""
        return list(input_shapes)


def stand_in(name: str, data: TensorVariable) -> TensorVariable:
    """Return the data, marked as standing in for the observed variable of this name."""
    return pt.as_tensor(StandIn(name)(data))


@_vectorize_node.register(ObservedTerm)
def _vectorize(op: ObservedTerm, node: Apply, logp: TensorVariable, *others: Variable) -> Apply:
    return logp.copy().owner


@node_rewriter([ObservedTerm, StandIn])
def _unmark(fgraph: FunctionGraph, node: Apply) -> list[Variable]:
    return [node.inputs[0]]


# First of all rewrites, so that none of the others spends time on the data.
optdb.register("unmark_disparity_terms", in2out(_unmark), "fast_run", "fast_compile", position=-5)
optdb["canonicalize"].register("unmark_disparity_term", _unmark, "fast_run", "fast_compile")
