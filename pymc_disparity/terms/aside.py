"""A copy of a model in which some values of its terms are set aside."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._copy import ModelCopy, Swap
from pymc_disparity._graph import Array
from pymc_disparity.inputs.place import Place
from pymc_disparity.terms.declare import observe_without
from pymc_disparity.terms.settle import redescribed
from pymc_disparity.terms.term import Term, terms_of

# The flat positions of the units that are set aside, by the name of their term.
Aside = Mapping[str, Array]


def model_without(model: pm.Model, aside: Aside) -> pm.Model:
    """Return the model without these units, or the model itself if there are none.

    Observations leave their term, which is built anew from the others. Latent effects remain
    variables, under a density that says nothing of their group. Free variables keep their order.

    Raises
    ------
    ValueError
        If the other values cannot make a term, as when they are all equal.
    """
    swaps: dict[TensorVariable, Swap] = {}
    for term in terms_of(model):
        if term.name not in aside or not aside[term.name].size:
            continue
        earlier = term.layout.aside
        rows = aside[term.name] if earlier is None else np.union1d(earlier, aside[term.name])
        if term.latent:
            swaps[term.variable] = _without_effects(model, term, rows)
        else:
            swaps[term.variable] = partial(_without_observations, term, rows)
    return ModelCopy(model, swaps).run() if swaps else model


def _without_effects(model: pm.Model, term: Term, aside: Array) -> Swap:
    rows, present = term.rows(model), term.layout.present
    kept = ~np.isin(rows, aside)
    layout = replace(
        term.layout,
        rows=rows[kept],
        present=None if present is None else present[kept],
        aside=aside,
    )
    description = replace(term.description, form=term.form.keeping(kept), layout=layout)
    return partial(redescribed, description, term.variable.owner.inputs[1:])


def _without_observations(
    term: Term, aside: Array, copy: ModelCopy, original: TensorVariable, clone: TensorVariable
) -> TensorVariable:
    node, place = clone.owner, Place(copy.model, term.name, term.description.dims, sized=True)
    options = term.form.for_rebuilding(term.description.options)
    dist, data = node.op.distribution(node), node.inputs[1]
    return observe_without(place, dist, options, data, term.shape(copy.source), aside)
