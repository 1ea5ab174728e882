"""Residuals that are standard normal under the model, for any family."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO
from pymc_disparity.families.law import Law
from pymc_disparity.families.special.normal import normal_score
from pymc_disparity.families.special.pointwise import as_float
from pymc_disparity.families.support import Scale
from pymc_disparity.families.tails import CountTail, Tail
from pymc_disparity.families.tails.generic import from_logcdf
from pymc_disparity.ops.residual.outliers import (
    INLIERS_END,
    INLIERS_WIDTH,
    OUTLIERS_START,
    OUTLIERS_WIDTH,
    smooth_step,
)

# The residual of a value outside the support: past the end of the residual form's grid.
_OUTSIDE = 1e6
# A jitter of exactly 0 or 1 would send the first or last count of the support to infinity.
JITTER_MARGIN = 1e-12


def standard_residuals(
    law: Law, scale: Scale, values: TensorVariable, jitter: Any
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals u of a vector of values, and log |∂u/∂value|.

    The latter is a scalar if it is the same for all. A value outside the support gets a fixed,
    enormous residual, and so says nothing.
    """
    family, parameters = law.family, [p.astype("float64") for p in law.parameters or ()]
    if family.gaussian and scale.name == "identity":
        mean, sd = parameters
        return (values - mean) / sd, -pt.log(sd)

    inside, anchor = _support(law, scale, values)
    safe = pt.switch(inside, values, anchor)

    if family.gaussian:
        mean, sd = parameters
        residuals, log_jacobian = (pt.log(safe) - mean) / sd, -pt.log(sd) - pt.log(safe)
    elif family.tail is not None:
        residuals, log_jacobian = quantile_residuals(family.tail(safe, *parameters), jitter)
    else:
        tail = from_logcdf(
            safe,
            lambda x: law.raw_logp(x[:, None])[:, 0],
            lambda x: law.raw_logcdf(x[:, None])[:, 0],
            law.discrete,
        )
        residuals, log_jacobian = quantile_residuals(tail, jitter)
    outside = pt.switch(values < anchor, -_OUTSIDE, _OUTSIDE)
    return pt.switch(inside, residuals, outside), pt.switch(inside, log_jacobian, 0.0)


def _support(law: Law, scale: Scale, values: TensorVariable) -> tuple[TensorVariable, Any]:
    """Return which values are possible, and one that is."""
    family, parameters = law.family, [p.astype("float64") for p in law.parameters or ()]
    if family.bounds is not None:
        least, most = family.bounds(*parameters)
        inside, anchor = (values >= least) & (values <= most), least
    elif family.gaussian or family.tail is not None:
        inside, anchor = scale.contains(values), scale.interior
    else:
        inside = disconnected_grad(law.raw_logp(values[:, None])[:, 0] > LOG_ZERO)
        anchor = values[pt.argmax(inside)]
    return inside, anchor


def outlier_correction(
    law: Law, scale: Scale, values: Any, residuals: Any, log_jacobian: Any, weights: Any
) -> TensorVariable:
    """Return what takes each far value from the law in 1/|u| to its family's own for outliers.

    The arrays have the law's rows on their last axis.
    """
    assert law.family.outliers is not None
    (inside, anchor), size = _support(law, scale, values), abs(residuals)
    inlying = weights * (1 - smooth_step(size, INLIERS_END, INLIERS_WIDTH))
    parameters = [p.astype("float64") for p in law.parameters or ()]
    own = law.family.outliers(pt.switch(inside, values, anchor), inlying, *parameters)
    # An invalid parameter must leave −inf, not NaN.
    change = own + pt.log1p(size**2) / 2 - pt.maximum(log_jacobian, LOG_ZERO)
    return inside * smooth_step(size, OUTLIERS_START, OUTLIERS_WIDTH) * change


def quantile_residuals(tail: Tail, jitter: Any = None) -> tuple[Any, Any]:
    """Return the normal scores of values and the log Jacobian of that map.

    The score is u = Φ⁻¹(F(x)), or Φ⁻¹(F(x − 1) + jitter · f(x)) for counts, and the log Jacobian is
    log f(x) − log φ(u). Far out, those two terms are huge and nearly equal. The tail mass is the
    same on both scales, so their difference is taken between two ratios of tail to density instead.

    Parameters
    ----------
    tail : Tail
        The values' place in their distribution, from a function of `families.tails`.
    jitter : tensor_like, optional
        One number in [0, 1] per value. Counts need it, and other values must not have it.

    Returns
    -------
    u, log_jacobian : TensorVariable
        Two vectors. The log Jacobian is −inf where the parameters are invalid.
    """
    if isinstance(tail, CountTail):
        if jitter is None:
            raise ValueError("Quantile residuals of counts need a jitter.")
        jitter = pt.clip(as_float(jitter), JITTER_MARGIN, 1 - JITTER_MARGIN)
        log_ratio = pt.log(tail.ratio + pt.switch(tail.upper, 1 - jitter, jitter))
        log_mass = tail.log_pmf + log_ratio
    elif jitter is not None:
        raise ValueError("Only counts take a jitter.")
    else:
        log_mass, log_ratio = tail.log_mass, tail.log_ratio
    u, log_mills = normal_score(log_mass)
    return pt.switch(tail.upper, -u, u), pt.switch(tail.valid, log_mills - log_ratio, -np.inf)
