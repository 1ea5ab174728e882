"""``form="homoscedastic"``: a kernel mean function m, and one estimate g of y − m(x).

L = −Σᵢ D(g(· − m(xᵢ)), f(·|xᵢ)).
"""

from typing import NoReturn

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.families.law import Law
from pymc_disparity.forms.blocks import Blocks, check_cells
from pymc_disparity.forms.conditional import neighbours_of, response_bandwidth
from pymc_disparity.forms.fixed import FixedForm
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.estimate import estimate_of, middle, within_reach
from pymc_disparity.kde.grid import node_count
from pymc_disparity.kde.quadrature import GRID_DENSITY
from pymc_disparity.kde.spread import robust_spread

# In the calibrated mean function a response's biweight falls to zero this many spreads from the
# local median. A hard cut would make the term jump as a value crosses it.
_OUTLIER_SPREADS = 5


class HomoscedasticForm(FixedForm):
    """A form whose mean function has seen every value, which reweighting draws cannot undo."""

    def deletion_cells(self, law: Law, values: TensorVariable) -> NoReturn:
        """Refuse, as no value can be left out of the mean function."""
        raise ValueError(
            "form 'homoscedastic' fits its mean function to all the values beforehand, so "
            "reweighting draws cannot leave one out; use form='conditional' or form='residual', "
            "or refit on folds"
        )

    def contamination(
        self,
        law: Law,
        values: TensorVariable,
        locations: Array,
        at: TensorVariable,
        fraction: float,
    ) -> NoReturn:
        """Refuse, as contamination would move the mean function."""
        raise ValueError(
            "form 'homoscedastic' has no influence function, as contamination would also move the "
            "mean function that it fits beforehand; use form='conditional' or form='residual', or "
            "refit to data that you contaminate yourself"
        )

    @property
    def _label_suffix(self) -> str:
        return ", less the kernel mean"


def build(inputs: Inputs) -> FixedForm:
    """Build the form."""
    assert inputs.values is not None
    if inputs.law.discrete:
        raise ValueError("counts are not homoscedastic; use form='conditional' or form='residual'")
    neighbours = neighbours_of(inputs, "homoscedastic")
    sample = inputs.scale.place(inputs.values)
    bandwidth, pilot = response_bandwidth(inputs, sample)
    weights, sample = neighbours.weights(), neighbours.detrended(sample)
    used = within_reach(sample, bandwidth)
    if inputs.options.calibrated:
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
    return HomoscedasticForm.build(
        "homoscedastic", inputs, blocks, bandwidth, pilot, estimate=estimate, shifts=shifts
    )


def _local_medians(sample: Array, weights: Array) -> Array:
    """Return the weighted median of the sample under each row of the weights."""
    order = np.argsort(sample)
    cumulative = np.cumsum(weights[:, order], axis=1)
    return sample[order][np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)]
