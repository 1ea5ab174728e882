"""The disparity terms of a model, read back from its graph."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, require
from pymc_disparity.families.law import Law
from pymc_disparity.families.residuals import standard_residuals
from pymc_disparity.families.support import scale_of
from pymc_disparity.families.vectors import VectorLaw
from pymc_disparity.forms import Form
from pymc_disparity.forms.residual import finite
from pymc_disparity.inputs.layout import Layout
from pymc_disparity.inputs.probe import parents, shape_of, without_nans
from pymc_disparity.kde.quadrature import golden_sequence
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.latent import LatentTerm, factor_of
from pymc_disparity.terms.observed import ObservedTerm
from pymc_disparity.terms.watch import stale_message

# Ends the name of the free effects behind a zero-sum variable.
UNCENTRED = "_uncentred"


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
    dims
        Those of the units, each of which gets a weight: the values, or the vectors that they form.
    usable
        ``dist`` with any NaN in the data behind its parameters filled in.
    """

    name: str
    variable: TensorVariable
    description: Description
    dims: tuple[str, ...] | None
    dist: TensorVariable
    data: TensorVariable
    law: Law
    values: TensorVariable
    usable: TensorVariable

    @property
    def latent(self) -> bool:
        """Whether the values are a free variable."""
        return self.data is self.variable

    @property
    def form(self) -> Form:
        """The recipe for the term's density and diagnostics."""
        return self.description.form

    @property
    def layout(self) -> Layout:
        """What becomes of each unit."""
        return self.description.layout

    @property
    def scores(self) -> TensorVariable:
        """Φ⁻¹(F(value)) for each of ``values``, which is standard normal if the model is right."""
        law, values = self.law, self.values
        if (own := self.form.scores(law, values)) is not None:
            return own
        # Each count is spread over its step of the distribution function.
        jitter = golden_sequence(pt.arange(values.shape[0]), 0.5) if law.discrete else None
        return standard_residuals(law, scale_of(law.dist)[0], finite(values), jitter)[0]

    @property
    def logp(self) -> TensorVariable:
        """What the term adds to the model's log density."""
        if not self.latent:
            return self.variable
        factor = factor_of(self.variable.owner)
        return self.layout.total(self.form, self.dist, self.data, False, factor)

    def shape(self, model: pm.Model) -> tuple[int, ...]:
        """Return the present shape of the units."""
        return tuple(self.layout.of_units(shape_of(model, self.data)))

    def rows(self, model: pm.Model) -> Array:
        """Return the flat position of each unit that the form takes."""
        rows = self.layout.rows
        return np.arange(np.prod(self.shape(model), dtype=int)) if rows is None else rows


def has_free_scale(model: pm.Model, law: Law) -> bool:
    """Return whether a law's spread is estimated, apart from its location."""
    if isinstance(law, VectorLaw):
        return bool(parents(model, law.fingerprint(0.0)[1:]))
    if (parameters := law.parameters) is None:
        return True
    free = {i for i, x in enumerate(parameters) if parents(model, [x])}
    return len(free) > 1 if law.family.location is None else bool(free - {law.family.location})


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
        # pm.observe may have given it data.
        data = model.rvs_to_values[variable] if variable in model.observed_RVs else variable
        law, values = description.layout.apply(dist, data, factor_of(node))
        name = name.removesuffix(UNCENTRED) if description.zero_sum else name
        dims = description.layout.of_units(tuple(dims)) if dims else None
        return Term(name, variable, description, dims, dist, data, law, values, dist)
    dist, (_, data, unchanged) = node.op.distribution(node), node.inputs[:3]
    layout = description.layout
    usable = dist if layout.rows is None else without_nans(dist, model.basic_RVs)
    watched = not description.form.follows_data or not layout.is_whole
    fresh = require(data.astype("float64"), unchanged, stale_message(name)) if watched else data
    law, values = layout.apply(usable, fresh)
    dims = layout.of_units(description.dims)
    return Term(name, variable, description, dims, dist, data, law, values, usable)
