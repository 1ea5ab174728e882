"""The disparity terms of a model, read back from its graph."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import require
from pymc_disparity.families.law import Law
from pymc_disparity.forms import Form
from pymc_disparity.inputs.probe import without_nans
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.latent import LatentTerm
from pymc_disparity.terms.observed import ObservedTerm
from pymc_disparity.terms.watch import stale_message


@dataclass(frozen=True, eq=False)
class Term:
    """One term. Its graphs are written in the model's random variables, like a Deterministic.

    Attributes
    ----------
    variable
        The Potential, or the free variable of a latent term.
    dist
        The unnamed ordinary distribution.
    data
        All the values in their own shape, NaN where missing; for a latent term, ``variable``.
    law, values
        What each method of ``form`` takes: the rows that are not missing, flat.
    """

    name: str
    variable: TensorVariable
    description: Description
    dims: tuple[str, ...] | None
    dist: TensorVariable
    data: TensorVariable
    law: Law
    values: TensorVariable

    @property
    def latent(self) -> bool:
        """Whether the values are a free variable."""
        return self.data is self.variable

    @property
    def form(self) -> Form:
        """The recipe for the term's density and diagnostics."""
        return self.description.form


def is_term(variable: Any) -> bool:
    """Return whether a model variable is a disparity term."""
    return variable.owner is not None and isinstance(variable.owner.op, ObservedTerm | LatentTerm)


def terms_of(model: pm.Model) -> list[Term]:
    """Return the model's terms, in the order in which they were declared."""
    return [_read(model, name, v) for name, v in model.named_vars.items() if is_term(v)]


def _read(model: pm.Model, name: str, variable: TensorVariable) -> Term:
    node = variable.owner
    description = node.op.description
    if isinstance(node.op, LatentTerm):
        dist, dims = node.inputs[0], model.named_vars_to_dims.get(name)
        description = description.for_effects(dist)
        law, values = description.lay_out(dist, variable)
        return Term(name, variable, description, dims and tuple(dims), dist, variable, law, values)
    dist, (_, data, unchanged) = node.op.distribution(node), node.inputs[:3]
    usable = dist if description.rows is None else without_nans(dist, model.basic_RVs)
    watched = not description.form.follows_data or description.rows is not None
    fresh = require(data.astype("float64"), unchanged, stale_message(name)) if watched else data
    law, values = description.lay_out(usable, fresh)
    return Term(name, variable, description, description.dims, dist, data, law, values)
