"""A random walk or an autoregression, as a regression of each value on those before it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.families.registry import family_of
from pymc_disparity.families.roles import lags_of
from pymc_disparity.families.structure import derived, rebuilt
from pymc_disparity.families.support import LARGEST_VALUE

# A sentinel among the initial values must not swamp the rest of the log density.
_LEAST_INITIAL = -1e6


def _usable(data: TensorVariable) -> TensorVariable:
    values = data.astype("float64")
    return pt.clip(pt.switch(pt.isnan(values), 0.0, values), -LARGEST_VALUE, LARGEST_VALUE)


def given_the_past(dist: TensorVariable, data: TensorVariable) -> TensorVariable:
    """Return the univariate distribution of each value; that of the initial ones is a filler."""
    node, lags, values = dist.owner, lags_of(dist), _usable(data)

    def lagged(lag: int) -> TensorVariable:
        return pt.concatenate([values[..., :lag], values[..., :-lag]], axis=-1)

    if isinstance(node.op, pm.AR.rv_type):
        rho, sigma = node.inputs[:2]
        first = int(node.op.constant_term)
        terms = [rho[..., first + i, None] * lagged(i + 1) for i in range(lags)]
        return pm.Normal.dist(
            sum(terms[1:] + [rho[..., 0, None]] * first, terms[0]), sigma[..., None]
        )
    step = node.inputs[1].owner
    # The steps have time on their first axis.
    parameters = [
        pt.moveaxis(pt.atleast_Nd(p, n=data.ndim), 0, -1) for p in step.op.dist_params(step)
    ]
    location = family_of(step.op).location
    assert location is not None
    parameters[location] += lagged(1)
    return rebuilt(node.inputs[1], parameters)


def initial_logp(dist: TensorVariable, data: TensorVariable, observed: bool) -> TensorVariable:
    """Return the log density of the initial values, but for missing ones."""
    node, first = dist.owner, data[..., : lags_of(dist)]
    if isinstance(node.op, pm.AR.rv_type):
        initial = node.inputs[2]
    else:
        initial, first = node.inputs[0], pt.moveaxis(first, -1, 0)
    if not observed:
        return derived(pm.logp, initial, first).sum()
    missing = pt.isnan(first).any(axis=-1) if initial.owner.op.ndim_supp else pt.isnan(first)
    logp = pt.maximum(derived(pm.logp, initial, _usable(first)), np.float64(_LEAST_INITIAL))
    return pt.switch(missing, 0.0, logp).sum()
