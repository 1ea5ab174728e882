"""Residuals that are standard normal under the model, for any family."""

import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO, Array
from pymc_disparity.families import tails
from pymc_disparity.families.law import Law
from pymc_disparity.families.quantile import quantile_residuals
from pymc_disparity.families.scales import Scale

# The residual of a value outside the support: past the end of the residual form's grid.
_OUTSIDE = 1e6


def standard_residuals(
    law: Law, scale: Scale, values: TensorVariable, jitter: Array | TensorVariable | None
) -> tuple[TensorVariable, TensorVariable]:
    """Return the residuals u of a vector of values, and log |∂u/∂value|.

    The latter is a scalar if it is the same for all. A value outside the support gets a fixed,
    enormous residual, and so says nothing.
    """
    family, parameters = law.family, [p.astype("float64") for p in law.parameters or ()]
    if family.gaussian and scale.name == "identity":
        mean, sd = parameters
        return (values - mean) / sd, -pt.log(sd)

    if family.bounds is not None:
        least, most = family.bounds(*parameters)
        inside, anchor = (values >= least) & (values <= most), least
    elif family.gaussian or family.tail is not None:
        inside, anchor = scale.contains(values), scale.interior
    else:
        inside = disconnected_grad(law.raw_logp(values[:, None])[:, 0] > LOG_ZERO)
        anchor = values[pt.argmax(inside)]
    safe = pt.switch(inside, values, anchor)

    if family.gaussian:
        mean, sd = parameters
        residuals, log_jacobian = (pt.log(safe) - mean) / sd, -pt.log(sd) - pt.log(safe)
    elif family.tail is not None:
        residuals, log_jacobian = quantile_residuals(family.tail(safe, *parameters), jitter)
    else:
        tail = tails.from_logcdf(
            safe,
            lambda x: law.raw_logp(x[:, None])[:, 0],
            lambda x: law.raw_logcdf(x[:, None])[:, 0],
            law.discrete,
        )
        residuals, log_jacobian = quantile_residuals(tail, jitter)
    outside = pt.switch(values < anchor, -_OUTSIDE, _OUTSIDE)
    return pt.switch(inside, residuals, outside), pt.switch(inside, log_jacobian, 0.0)
