"""The log density that an outlier gets, in families whose tails are not Normal.

The residual form gives an outlier a density in 1/|u|. In a Normal family that is 1/distance, which
is free of the parameters but for a trace. In other families it is not: in a Weibull's upper tail it
rewards a large shape, and among counts it tilts the slopes. These laws take its place. Each takes
the values, and then the parameters in the order of the PyMC Op.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_disparity.families.support import Scale
from pymc_disparity.families.tails.parameters import MAX_SHAPE, clip, log_odds_of, safe_log
from pymc_disparity.ops.residual.correction import Levels, Outlying

OutlierDensity = Callable[..., Outlying]

# The factor on 1/distance, below the centre and above it, that makes it about 1/|u| where the
# outliers begin: less in an exponential tail, and more in one that falls doubly exponentially.
LIGHT_ABOVE, LIGHT_BELOW, EXPONENTIAL = (0.6, 1.4), (1.4, 0.6), (0.7, 0.7)
# An outlying count gets the density that 1/|u| has so many standard deviations out.
_TYPICAL_DISTANCE = 5.0


def by_distance(
    moments: Callable[..., tuple[Any, Any]], scale: Scale, levels: Levels
) -> OutlierDensity:
    """Return the law in 1/distance on a working scale, on which the family has these moments."""

    def density(x: Any, *parameters: Any) -> Outlying:
        t, (centre, spread) = scale.forward(x), moments(*parameters)
        deviations, precision = (
            clip(t - centre, -MAX_SHAPE, MAX_SHAPE),
            clip(spread, 1e-50, 1e50) ** -2,
        )
        return Outlying(-scale.backward(t)[1], deviations, precision, levels)

    return density


def negative_binomial(x: Any, n: Any, p: Any) -> Outlying:
    """Return the law in 1/distance on the scale of log(1 + count)."""
    t, centre = pt.log1p(x), pt.softplus(safe_log(n) - log_odds_of(p)[0])
    return Outlying(-t, t - centre, 1.0, LIGHT_ABOVE)


def poisson(x: Any, mu: Any) -> Outlying:
    """Return a level that no parameter enters, as the family has no scale to be free of."""
    return Outlying(-np.log(_TYPICAL_DISTANCE) - pt.log1p(x) / 2)


def binomial(x: Any, n: Any, *others: Any) -> Outlying:
    """Return the same for the rarer of successes and failures."""
    return poisson(pt.maximum(pt.minimum(x, n - x), 0), None)


def nominal(x: Any) -> Outlying:
    """Return the same level for every category."""
    return Outlying(-np.log(_TYPICAL_DISTANCE))
