"""How far values lie from the centre of their distribution, in its spreads.

A normal score says how improbable a value is. In a heavy tail that hardly grows with the distance,
and a free shape can lower it at will, so gross errors are measured this way too.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.families.law import Law
from pymc_disparity.families.residuals import standard_residuals
from pymc_disparity.families.support import LARGEST_VALUE, scale_of
from pymc_disparity.families.vectors import VectorLaw

# The law of a far effect becomes a Cauchy's so many spreads out, only so that it is proper.
_FAR_KNEE = 1e6
# Effects count towards the centre and the spread of the others up to so many spreads out.
_BULK_EDGE = 4.0


def distances(law: Law, values: TensorVariable) -> TensorVariable | None:
    """Return (value − centre)/spread in the values' own unit; None if the normal score serves."""
    if isinstance(law, VectorLaw) or law.family.gaussian:
        return None
    values = pt.clip(values, -LARGEST_VALUE, LARGEST_VALUE)
    if law.family.moments is not None:
        centre, spread = law.family.moments(*law.floats)
        place, log_stretch = scale_of(law.dist)[0].backward(centre)
        return (values - place) / (spread * pt.exp(log_stretch))
    if isinstance(law.dist.owner.op, pm.NegativeBinomial.rv_type):
        n, p = law.floats
        mean = n * (1 - p) / p
        # A count of one or two is never far, however small the mean.
        return (values - mean) / pt.sqrt(1 + mean / p)
    return None


def far_effects_logp(
    kept: Law, bulk: TensorVariable, far: Law, values: TensorVariable
) -> TensorVariable:
    """Return the log density of latent effects that are set aside, given the ``bulk`` of others.

    It is 1/dᵏ for an effect of k coordinates, with d its distance from the others' centre in their
    spreads. Only such a law is free of the group's mean, scales and correlations, whether the
    effects are centred or not.
    """
    others = pt.clip(_standardised(kept, bulk)[0], -_BULK_EDGE, _BULK_EDGE)
    centre = others.mean(axis=0)
    # One effect's worth of the model keeps the spreads positive.
    variance = (((others - centre) ** 2).sum(axis=0) + 1) / (others.shape[0] + 1)
    own, log_jacobian = _standardised(far, values)
    squares = ((own - centre) ** 2 / variance).sum(axis=1)
    length = far.length if isinstance(far, VectorLaw) else 1
    decay = length * pt.log1p(squares) + pt.log1p(squares / np.float64(_FAR_KNEE**2))
    return (log_jacobian - (decay + pt.log(variance).sum()) / 2).sum()


def _standardised(law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
    """Return each coordinate in its spreads, (rows, k), and the log Jacobian of that map."""
    if isinstance(law, VectorLaw):
        vectors = law.whiten(values)
        return vectors.marginal, vectors.log_volume - vectors.log_unit
    scale = scale_of(law.dist)[0]
    if law.family.moments is None:
        scores, log_jacobian = standard_residuals(law, scale, values, None)
        return scores[:, None], log_jacobian
    centre, spread = law.family.moments(*law.floats)
    placed = scale.forward(values)
    return ((placed - centre) / spread)[:, None], -pt.log(spread) - scale.backward(placed)[1]
