"""Latent effects that no data reach. They cannot be outliers, so they get the ordinary density.

Under a term, such an effect would hold some of its mass in a Cauchy tail, which chains visit in
long stays. Which effects these are can be read only from the finished model.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedInputError, NullTypeGradError
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._copy import ModelCopy, Swap
from pymc_disparity._graph import Array, substitute
from pymc_disparity.families.structure import cut
from pymc_disparity.families.support import scale_of
from pymc_disparity.inputs.probe import at_random_points, parents, shape_of
from pymc_disparity.terms import latent
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.term import Term, terms_of

# A slope can vanish at one random point by bad luck, but at this many only through the data.
_PROBES = 3


def unreached_effects(model: pm.Model, term: Term) -> Array:
    """Return the flat positions of the effects on which nothing that leads to data depends."""
    none: Array = np.zeros(0, dtype=np.int64)
    if not (term.latent and term.form.follows_data and (graphs := _dependents(model, term))):
        return none
    effects, rng = term.variable, np.random.default_rng(0)
    # Uneven weights keep slopes of opposite sign from cancelling.
    cost = sum(
        (graph.ravel() * pt.sqrt(rng.uniform(1, 2) + pt.arange(graph.size))).sum()
        for graph in graphs
    )
    free = effects.type()
    try:
        [slope] = substitute(
            [pt.grad(substitute([cost], {effects: free})[0], free)], {free: effects}
        )
        slopes = np.array(at_random_points(model, [slope], _PROBES)).reshape(_PROBES, -1)
    except (NullTypeGradError, NotImplementedError, DisconnectedInputError):
        return none
    flat = (slopes == 0).all(axis=0)
    if flat.all() or not flat.any():
        return none
    # A threshold or a clip has no slope either, so the effects are moved to make sure.
    mask = flat.reshape(shape_of(model, effects))
    moved = [substitute([cost], {effects: pt.switch(mask, x, effects)})[0] for x in (-30.0, 30.0)]
    costs = np.array(at_random_points(model, [cost, *moved], _PROBES))
    return np.flatnonzero(flat) if np.allclose(costs, costs[:, :1], rtol=1e-12, atol=0) else none


def _dependents(model: pm.Model, term: Term) -> list[TensorVariable]:
    """Return the parameters and Potentials through which the effects reach any data."""
    leading = set(ancestors([*model.observed_RVs, *model.potentials]))
    terms = {other.variable: other for other in terms_of(model)}
    graphs: list[Any] = []
    for variable in [*model.basic_RVs, *model.potentials]:
        if variable is term.variable or variable not in leading:
            continue
        if (other := terms.get(variable)) is not None:
            graphs += other.law.fingerprint(scale_of(other.dist)[0].interior)
        else:
            graphs += [variable] if variable in model.potentials else cut(variable)[1]
    floats = [x for x in graphs if isinstance(x, TensorVariable) and "float" in x.dtype]
    return [x for x in floats if term.variable in parents(model, [x])]


def settled(model: pm.Model) -> pm.Model:
    """Return the model, or a copy in which just the unreached effects have the ordinary density."""
    swaps: dict[Any, Swap] = {}
    for term in (term for term in terms_of(model) if term.latent):
        size, unreached = (
            int(np.prod(shape_of(model, term.variable))),
            unreached_effects(model, term),
        )
        rows = np.setdiff1d(np.arange(size), unreached) if unreached.size else None
        if not np.array_equal(rows, term.description.rows):  # type: ignore[arg-type]
            description = replace(term.description, rows=rows, size=None if rows is None else size)
            swaps[term.variable] = partial(_redescribed, description)
    return ModelCopy(model, swaps).run() if swaps else model


def _redescribed(description: Description, copy: ModelCopy, original: Any, clone: Any) -> Any:
    variable = latent.wrap(clone.owner.inputs[0], description)
    return copy.add_free(original, variable, copy.source.rvs_to_transforms[original])
