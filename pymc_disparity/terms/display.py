"""Naming a term on observations in its model's listing and picture, where PyMC says "Potential"."""

import re
from functools import partial
from typing import Any

import pymc as pm
from pymc.model_graph import DEFAULT_NODE_FORMATTERS, NodeType
from pymc.printing import str_for_model

from pymc_disparity.terms.latent import title
from pymc_disparity.terms.term import is_term


def show_terms(model: pm.Model) -> None:
    """Make the model's text and LaTeX name its terms."""
    model.str_repr = partial(_listing, model)
    model._repr_latex_ = partial(_listing, model, formatting="latex")


def _title(potential: Any) -> str:
    node = potential.owner
    return (
        title(node.op.description, node.op.distribution(node))
        if is_term(potential)
        else "Potential"
    )


def _listing(model: pm.Model, formatting: str = "plain", include_params: bool = True) -> str:
    titles = map(_title, model.potentials)
    text = str_for_model(model, formatting, include_params)
    return re.sub(r"(?:(?<=~ )|(?<=operatorname\{))Potential\b", lambda m: next(titles, m[0]), text)


def _node(usual: Any, potential: Any) -> dict[str, Any]:
    node = usual(potential)
    return (
        node | {"label": f"{potential.name}\n~\n{_title(potential)}"}
        if is_term(potential)
        else node
    )


DEFAULT_NODE_FORMATTERS[NodeType.POTENTIAL] = partial(
    _node, DEFAULT_NODE_FORMATTERS[NodeType.POTENTIAL]
)
