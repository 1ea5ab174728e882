"""Kernel estimates of fixed data, which the density, groups and conditional forms use."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.families.law import Law
from pymc_disparity.forms.blocks import RESERVED, extended
from pymc_disparity.forms.kernel import KERNEL_NODES, WINDOW_NODES, KernelForm
from pymc_disparity.kde.estimate import FARTHEST, Estimate, middle
from pymc_disparity.kde.grid import node_count
from pymc_disparity.kde.quadrature import GRID_DENSITY, Target, Trapezoid


@dataclass(frozen=True, eq=False)
class FixedForm(KernelForm):
    """Estimates of fixed data, computed once.

    Attributes
    ----------
    shifts
        What was taken off each value, by which its estimate is moved back: the homoscedastic
        form's mean, or the conditional form's trend.
    """

    estimate: Estimate
    shifts: Array | None = None

    def estimate_at(self, law: Law, values: TensorVariable) -> Estimate:
        """Return the estimates."""
        return self.estimate

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the values on the working scale, less their shifts."""
        points = super().points(law, values)
        return points if self.shifts is None else points - self.shifts

    def target(self, law: Law, values: TensorVariable) -> Target:
        """Return the model's side of the comparison, one row to a block."""
        target = super().target(law, values)
        if self.shifts is None:
            return target
        shifts = self.shifts[:, None]
        centre = target.centre - shifts if law.family.moments else target.centre + 0 * shifts
        return replace(target, unsmoothed=lambda t: target.unsmoothed(t + shifts), centre=centre)

    def contamination(
        self, law: Law, values: TensorVariable, locations: Array, at: Any, fraction: float
    ) -> TensorVariable:
        """Return the change in ``logp`` when each value gives a share of its weight to ``at``."""
        estimate, points = self.estimate, self.scale.place(locations)
        if self.shifts is not None:
            # Each row has the location at another residual; nodes reach well past a bandwidth.
            points = np.unique(np.round((points[:, None] - self.shifts) / self.bandwidth))
            points *= self.bandwidth
        bulk = middle(estimate.centres)
        points = np.where(np.abs(points - bulk) < FARTHEST * self.bandwidth, points, bulk)
        weights = extended(estimate.weights, np.full(points.size, RESERVED))
        wider = replace(estimate, centres=extended(estimate.centres, points), weights=weights)
        # Both sides are on the same grid, whatever the term's rule, so that its error cancels.
        return replace(self, rule=Trapezoid(), estimate=wider).mixed_in(law, values, at, fraction)

    @property
    def _taken_off(self) -> str:
        return "" if self.shifts is None else ", less a linear trend"

    def _grid_cells(self, rows: int, smoothed: bool) -> int:
        centres, finer = self.estimate.centres, 1 if self.calibrated else self.refinement
        nodes = max(node_count(row, self.bandwidth, GRID_DENSITY) for row in centres)
        convolving = max(rows * 3 * self.refinement, self.blocks.sizes.size * WINDOW_NODES)
        per_node = convolving if smoothed else rows * finer
        return max(nodes * per_node, centres.shape[1] * KERNEL_NODES * finer)

    def _bulk(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        centres, weights = self.estimate.centres, self.estimate.weights
        order = np.argsort(centres, axis=1)
        cumulative = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
        halfway = np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)[:, None]
        medians = np.take_along_axis(np.take_along_axis(centres, order, axis=1), halfway, axis=1)
        return medians, self.bulk[1]
