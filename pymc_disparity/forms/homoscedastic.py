"""``form="homoscedastic"``: a kernel mean function m, and one estimate g of y − m(x).

L = −Σᵢ D(g(· − m(xᵢ)), f(·|xᵢ)).
"""

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.bandwidth import robust_spread
from pymc_disparity.forms.base import Problem
from pymc_disparity.forms.blocks import Blocks, check_cells
from pymc_disparity.forms.conditional import neighbours_of, response_bandwidth
from pymc_disparity.forms.kernel import FixedForm
from pymc_disparity.kde.estimate import estimate_of, middle, within_reach
from pymc_disparity.kde.lattice import node_count
from pymc_disparity.quadrature import GRID_DENSITY

# In the calibrated mean function a response's biweight falls to zero this many spreads from the
# local median. A hard cut would make the term jump as a value crosses it.
_OUTLIER_SPREADS = 5


def build(problem: Problem) -> FixedForm:
    """Build the form."""
    assert problem.values is not None
    if problem.law.discrete:
        raise ValueError("counts are not homoscedastic; use form='conditional' or form='residual'")
    neighbours = neighbours_of(problem, "homoscedastic")
    sample = problem.scale.place(problem.values)
    bandwidth, pilot = response_bandwidth(problem, sample)
    weights, sample = neighbours.weights(), neighbours.detrended(sample)
    used = within_reach(sample, bandwidth)
    if problem.options.calibrated:
        deviations = sample - _local_medians(sample[used], weights[:, used])
        reach = _OUTLIER_SPREADS * max(robust_spread(deviations), robust_spread(sample))
        used &= np.abs(deviations) < reach
        weights[:, used] *= (1 - (deviations[used] / reach) ** 2) ** 2
    origin = middle(sample)
    # The floor gives the overall mean to a row whose neighbours were all left out.
    kept = weights[:, used] + 1e-300
    means = origin + kept @ (sample[used] - origin) / kept.sum(axis=1)

    residuals, size = sample - means, sample.size
    estimate = estimate_of([residuals], bandwidth)
    check_cells(size * node_count(estimate.centres[0], bandwidth, GRID_DENSITY), "homoscedastic")
    blocks = Blocks.one_to_a_value(np.full((1, size), 1 / size), neighbours)
    shifts = means if neighbours.trend is None else means + neighbours.trend
    return FixedForm.build(
        "homoscedastic", problem, blocks, bandwidth, pilot, estimate=estimate, shifts=shifts
    )


def _local_medians(sample: Array, weights: Array) -> Array:
    order = np.argsort(sample)
    cumulative = np.cumsum(weights[:, order], axis=1)
    return sample[order][np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)]
