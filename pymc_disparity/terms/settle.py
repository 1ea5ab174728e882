"""What can be decided of a latent term only from the finished model."""

from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._copy import ModelCopy, Swap
from pymc_disparity.forms import as_vectors
from pymc_disparity.inputs.place import Place
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.terms import latent
from pymc_disparity.terms.declare import observe
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.mixing import mixing_of
from pymc_disparity.terms.observed import StandIn
from pymc_disparity.terms.reach import within_reach
from pymc_disparity.terms.term import Term, terms_of


def settled(model: pm.Model) -> pm.Model:
    """Return the model, or a copy whose latent terms suit the rest of it.

    Offsets that a matrix mixes are judged as vectors, effects that no data reach get the ordinary
    density, and a term that ``pm.observe`` gave data becomes one on observations.
    """
    swaps: dict[Any, Swap] = {}
    for term in terms_of(model):
        if term.variable in model.observed_RVs:
            swaps[term.variable] = _observed
        elif term.latent and term.form.has_scores:
            description, companion = _vectorised(model, term)
            description = within_reach(model, term, description)
            if len(companion) >= len(term.variable.owner.inputs) or _differ(description, term):
                swaps[term.variable] = partial(redescribed, description, companion)
    return ModelCopy(model, swaps).run() if swaps else model


def _vectorised(model: pm.Model, term: Term) -> tuple[Description, list[Any]]:
    """Return the description with its values as vectors if they are mixed, and its companion."""
    description, companion = term.description, term.variable.owner.inputs[1:]
    if companion or description.options.joint is False or not (mixing := mixing_of(model, term)):
        return description, companion
    if description.layout.axis is None:
        length = shape_of(model, term.variable)[mixing.axis]
        layout = replace(description.layout, axis=mixing.axis, length=length)
        description = replace(description, form=as_vectors(description.form), layout=layout)
    known = mixing.axis == description.layout.axis and mixing.factor is not None
    return description, [mixing.factor] if known else []


def _differ(description: Description, term: Term) -> bool:
    pairs = [
        (getattr(description.layout, n), getattr(term.layout, n))
        for n in ("axis", "rows", "present")
    ]
    return not all(np.array_equal(*pair) for pair in pairs)


def redescribed(
    description: Description, companion: list[Any], copy: ModelCopy, original: Any, clone: Any
) -> Any:
    """Swap a latent term for one with this description and companion."""
    variable = latent.wrap(clone.owner.inputs[0], description, *map(copy.clone, companion))
    return copy.add_free(original, variable, copy.source.rvs_to_transforms[original])


def _observed(copy: ModelCopy, original: Any, clone: Any) -> Any:
    data = copy.clone(copy.source.rvs_to_values[original])
    place = Place(copy.model, original.name, copy.dims(original), sized=True)
    observe(place, clone.owner.inputs[0], clone.owner.op.description.options, data)
    return StandIn(original.name)(data)
