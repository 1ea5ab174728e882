"""Fits in which the effects absorb every row, and leave the noise no scale.

Where effects are about as many as the rows and depend strongly on each other, as in a random walk,
a mean-field bound pays for that dependence unless the noise pins each effect to its row. It then
prefers a noise of zero, which the posterior does not.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, Evaluator, plain
from pymc_disparity.families.law import Law
from pymc_disparity.families.named_axes import positional
from pymc_disparity.families.residuals import standard_residuals
from pymc_disparity.families.structure import rebuilt
from pymc_disparity.families.support import is_distribution, scale_of
from pymc_disparity.inputs.probe import parents, shape_of
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.terms.term import has_free_scale, terms_of

# Under the bound, a row's score varies by the share of the row that the effects take. From this
# share on they absorb it.
_ABSORBED = 0.75


def absorbs_rows(parameters: Parameters, points: Array) -> bool:
    """Return whether the effects pass through a free noise's data, given points around a mode."""
    model = parameters.model
    if not parameters.effects.size:
        return False
    for law, values in _observed(model):
        own = np.intersect1d(parameters.coordinates(parents(model, [law.dist])), parameters.effects)
        many = 2 * own.size >= shape_of(model, values)[0]
        if many and law.family.has_tails and not law.discrete and has_free_scale(model, law):
            scores = standard_residuals(law, scale_of(law.dist)[0], values, None)[0]
            function = Evaluator(parameters.inputs, parameters.express([scores]))
            around = [function(*parameters.split(point))[0] for point in points]
            if np.median(np.var(around, axis=0)) > _ABSORBED:
                return True
    return False


def _observed(model: pm.Model) -> Iterator[tuple[Law, TensorVariable]]:
    """Yield the law and the values of each univariate response, be it a term or not."""
    for term in terms_of(model):
        if not term.latent and term.layout.axis is None:
            yield term.law, term.values
    for rv in model.observed_RVs:
        try:
            dist, data = positional(rv), plain(model.rvs_to_values[rv])
        except ValueError:  # it has no ordinary counterpart
            continue
        if is_distribution(dist) and (law := Law(dist, shape_of(model, data))).parameters:
            # The variable itself would stand for its data.
            unnamed = rebuilt(dist, dist.owner.op.dist_params(dist.owner))
            yield replace(law, dist=unnamed), data.astype("float64").ravel()
