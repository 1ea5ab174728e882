"""Forms that compare Gaussian kernel estimates with the model by a quadrature rule."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO, Array, normal_log_density
from pymc_disparity.bandwidth import robust_spread
from pymc_disparity.families.law import Law
from pymc_disparity.families.scales import LARGEST_VALUE, Scale
from pymc_disparity.forms.base import Problem
from pymc_disparity.forms.blocks import BlockForm, Blocks
from pymc_disparity.kde.estimate import Estimate, middle, sort_rows, stack
from pymc_disparity.quadrature import (
    GRID_DENSITY,
    KINK_REFINEMENT,
    MONTE_CARLO_NODES,
    GaussHermite,
    Grid,
    Masses,
    MonteCarlo,
    Rule,
    Target,
)

# With no sample to look at, the spread is taken as this many bandwidths, times n^(1/5).
_SPREAD_IN_BANDWIDTHS = 1.5


@dataclass(frozen=True, eq=False)
class KernelForm(BlockForm):
    """Kernel estimates on the working scale of the support.

    Attributes
    ----------
    bulk
        A centre and a spread of the data on that scale, for families that state none.
    """

    scale: Scale
    bandwidth: float
    rule: Rule
    refinement: int
    bulk: tuple[Any, float]

    @classmethod
    def build(
        cls,
        name: str,
        problem: Problem,
        blocks: Blocks,
        bandwidth: float,
        sample: Array | None,
        **own: Any,
    ) -> Self:
        """Build the form. ``sample`` holds values on the working scale, or residuals, if any."""
        options = problem.options
        if sample is not None and np.isfinite(sample).any():
            bulk = middle(sample), max(robust_spread(sample), bandwidth)
        else:
            bulk = 0.0, _SPREAD_IN_BANDWIDTHS * bandwidth * max(problem.size or 0, 100) ** 0.2
        rule: Rule = Grid()
        if options.quadrature == "monte-carlo":
            rule = MonteCarlo(options.nodes or MONTE_CARLO_NODES, options.random_seed)
        elif options.quadrature == "gauss-hermite":
            resolving = GaussHermite.resolving(bandwidth, bulk[1])
            rule = GaussHermite(options.nodes) if options.nodes else resolving
        kinked = problem.law.family.kinked or problem.moving_bounds
        return cls(
            name=name,
            disparity=problem.disparity,
            calibrated=options.calibrated,
            blocks=blocks,
            anchor=problem.anchor,
            scale=problem.scale,
            bandwidth=bandwidth,
            rule=rule,
            refinement=KINK_REFINEMENT if kinked else 1,
            bulk=bulk,
            **own,
        )

    def estimate_at(self, law: Law, values: TensorVariable) -> Estimate:
        """Return the estimates."""
        raise NotImplementedError

    def target(self, law: Law, values: TensorVariable) -> Target:
        """Return the model's side of the comparison, one row to a block."""
        law = self.compared(law).take(self.blocks.leaders)
        family, columns = law.family, law.columns if law.family.moments else []
        smoothing = self.bandwidth if self.calibrated else None
        centre, spread = family.moments(*columns) if family.moments else self._bulk(law, values)
        if smoothing is not None:
            spread = pt.sqrt(spread**2 + smoothing**2)
        if family.gaussian:
            return Target(lambda t: normal_log_density(t, centre, spread), centre, spread)

        def log_density(t: TensorVariable) -> TensorVariable:
            if family.log_density is not None:
                return family.log_density(t, *columns)
            x, log_jacobian = self.scale.backward(t)
            return law.logp(x, self.anchor) + log_jacobian

        return Target(log_density, centre, spread, smoothing, self.refinement)

    def _bulk(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        return self.bulk

    def masses(self, law: Law, values: TensorVariable) -> Masses:
        """Return the quadrature nodes and the masses of g and f."""
        return self.rule.masses(self.estimate_at(law, values), self.target(law, values))

    def grid_masses(self, law: Law, values: TensorVariable) -> Masses:
        """Return masses on nodes that stay valid when a value is left out."""
        return Grid().masses(self.estimate_at(law, values), self.target(law, values))

    def unit_masses(self, nodes: TensorVariable, log_weights: TensorVariable, at: Any) -> Any:
        """Return the masses that one value, at a point of the working scale, puts on the nodes."""
        return pt.exp(normal_log_density(nodes, at, self.bandwidth) + log_weights)

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the values on the working scale; ±1e100 stands for those outside the support."""
        scale = self.scale
        inside = scale.contains(values)
        placed = scale.forward(pt.switch(inside, values, scale.interior))
        far = pt.switch(values < scale.interior, -LARGEST_VALUE, LARGEST_VALUE)
        return pt.switch(inside, pt.clip(placed, -LARGEST_VALUE, LARGEST_VALUE), far)

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return log g and log f, each (blocks or 1, points), at ``x`` on the working scale."""
        return self._densities(law, values, x[None] if x.ndim == 1 else x)

    def _densities(self, law: Law, values: TensorVariable, x: TensorVariable) -> tuple[Any, Any]:
        log_g = self.estimate_at(law, values).log_density(x)
        return log_g, self.target(law, values).log_density(x)

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each value; it is enormous outside the support."""
        log_g, log_f = self._densities(law, values, self.blocks.arrange(self.points(law, values)))
        # A value's own kernel keeps g above this, unless it was too far out to be placed.
        placed = log_g > -np.log(self.bandwidth) - 100
        return self.blocks.restore(pt.switch(placed, log_g - log_f, -LOG_ZERO))

    def refined(self) -> Self:
        """Return the form on a grid four times as fine as the default."""
        return replace(self, rule=Grid(4 * GRID_DENSITY))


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

    def _bulk(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        centres, weights = self.estimate.centres, self.estimate.weights
        order = np.argsort(centres, axis=1)
        cumulative = np.cumsum(np.take_along_axis(weights, order, axis=1), axis=1)
        halfway = np.argmax(cumulative >= cumulative[:, -1:] / 2, axis=1)[:, None]
        medians = np.take_along_axis(np.take_along_axis(centres, order, axis=1), halfway, axis=1)
        return medians, self.bulk[1]


@dataclass(frozen=True, eq=False)
class MovingForm(KernelForm):
    """Estimates of values, or of value − location, that move with the parameters.

    Attributes
    ----------
    centred
        Whether the location is taken off both the values and the law.
    """

    centred: bool = False

    def compared(self, law: Law) -> Law:
        """Return the law, row by row, that the estimates are compared with."""
        return replace(law, centred=self.centred)

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the values on the working scale, less their locations if centred."""
        points = super().points(law, values)
        return points - location_of(law) if self.centred else points

    def estimate_at(self, law: Law, values: TensorVariable) -> Estimate:
        """Return the estimates."""
        centres, sizes = self.blocks.arrange(self.points(law, values)), self.blocks.sizes
        if self.blocks.codes is None:
            weights = pt.ones_like(centres) / values.shape[0]
        else:
            weights = stack([np.full(int(size), 1 / size) for size in sizes], fill=0.0)
        return Estimate(centres, weights, self.bandwidth)

    def _bulk(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        if self.centred:
            return self.bulk
        centres = self.blocks.arrange(self.points(law, values))
        [ordered] = sort_rows(centres, centres)
        return ordered[:, centres.shape[1] // 2, None], self.bulk[1]


def location_of(law: Law) -> TensorVariable:
    """Return the location of each row of a location family."""
    parameters, position = law.parameters, law.family.location
    assert parameters is not None
    assert position is not None
    return parameters[position]
