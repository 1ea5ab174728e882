"""Gradients for Potentials that depend on ``pymc.dims``, which PyMC lowers only in other terms."""

from functools import partial
from typing import Any

import pymc as pm
from pytensor.graph import FunctionGraph, rewrite_graph
from pytensor.graph.traversal import ancestors

from pymc_disparity._graph import has_dims


def lower_potentials(model: pm.Model) -> None:
    """Make ``model.logp`` return plain tensor operations, if its Potentials hold any others."""
    if isinstance(model, pm.Model) and any(map(has_dims, ancestors(model.potentials))):
        model.logp = partial(_lowered_logp, model)


def _lowered_logp(model: pm.Model, *arguments: Any, **options: Any) -> Any:
    return lowered(type(model).logp(model, *arguments, **options))


def lowered(graph: Any) -> Any:
    """Return a graph, or a list of them, without the operations of ``pymc.dims``.

    Asking PyTensor 2 for that rewrite before ``pymc.dims`` is imported would break the import.
    """
    graphs = graph if isinstance(graph, list) else [graph]
    if not any(map(has_dims, ancestors(graphs))):
        return graph
    # PyTensor 2 would copy the inputs too.
    copy = FunctionGraph(outputs=graphs, clone=True, copy_inputs=False, copy_orphans=False)
    rewrite_graph(copy, include=("lower_xtensor",))
    return list(copy.outputs) if isinstance(graph, list) else copy.outputs[0]
