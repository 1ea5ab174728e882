"""Forms that compare Gaussian kernel estimates with the model by a quadrature rule."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO, Array, normal_log_density
from pymc_disparity.families.law import Law
from pymc_disparity.families.support import LARGEST_VALUE, Scale, scale_of
from pymc_disparity.forms.base import Axis, margin_of
from pymc_disparity.forms.blocks import MAX_CELLS, BlockForm, Blocks
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.estimate import Estimate, middle
from pymc_disparity.kde.grid import REACH, SMOOTHING_REACH
from pymc_disparity.kde.quadrature import (
    GRID_DENSITY,
    KINK_REFINEMENT,
    MONTE_CARLO_NODES,
    GaussHermite,
    Masses,
    MonteCarlo,
    Rule,
    Target,
    Trapezoid,
)
from pymc_disparity.kde.spread import robust_spread

# With no sample to look at, the spread is taken as this many bandwidths, times n^(1/5).
_SPREAD_IN_BANDWIDTHS = 1.5
# The grid's nodes under one kernel of the estimate, and under the kernel that smooths the model.
KERNEL_NODES = 2 * REACH * GRID_DENSITY + 1
WINDOW_NODES = 2 * SMOOTHING_REACH * GRID_DENSITY + 1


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
        inputs: Inputs,
        blocks: Blocks,
        bandwidth: float,
        sample: Array | None,
        **own: Any,
    ) -> Self:
        """Build the form. ``sample`` holds values on the working scale, or residuals, if any."""
        options = inputs.options
        if sample is not None and np.isfinite(sample).any():
            bulk = middle(sample), max(robust_spread(sample), bandwidth)
        else:
            bulk = 0.0, _SPREAD_IN_BANDWIDTHS * bandwidth * max(inputs.size or 0, 100) ** 0.2
        rule: Rule = Trapezoid()
        if options.quadrature == "monte-carlo":
            rule = MonteCarlo(options.nodes or MONTE_CARLO_NODES, options.random_seed)
        elif options.quadrature == "gauss-hermite":
            resolving = GaussHermite.resolving(bandwidth, bulk[1])
            rule = GaussHermite(options.nodes) if options.nodes else resolving
        kinked = inputs.law.family.kinked or scale_of(inputs.law.dist)[1]
        form = cls(
            name=name,
            disparity=inputs.disparity,
            calibrated=options.calibrated,
            blocks=blocks,
            anchor=inputs.anchor,
            scale=inputs.scale,
            bandwidth=bandwidth,
            rule=rule,
            refinement=KINK_REFINEMENT if kinked else 1,
            bulk=bulk,
            **own,
        )
        if (cells := form._cells(inputs)) <= MAX_CELLS:
            return form
        if not isinstance(rule, Trapezoid):
            remedy = "use fewer nodes, the default quadrature, or "
        else:
            remedy = "use a larger bandwidth, or " if inputs.given_bandwidth else "use "
        raise ValueError(
            f"form {name!r} would need a table of {cells:,} cells here, and the limit is "
            f"{MAX_CELLS:,}; {remedy}the calibrated form='residual', which scales to any size"
        )

    def _cells(self, inputs: Inputs) -> int:
        """Return about how many entries the largest array has, in setting up or in evaluating."""
        law = inputs.law
        # A mixture's rows cannot be picked out, so it is evaluated for every value.
        picked = law.parameters is not None or inputs.identical
        rows = self.blocks.sizes.size if picked else inputs.size or 0
        smoothed = self.calibrated and not law.family.gaussian
        if isinstance(self.rule, Trapezoid):
            return self._grid_cells(rows, smoothed)
        return rows * self.rule.nodes * (WINDOW_NODES * self.refinement if smoothed else 1)

    @abstractmethod
    def _grid_cells(self, rows: int, smoothed: bool) -> int:
        """Return ``_cells`` under the default rule."""

    @abstractmethod
    def estimate_at(self, law: Law, values: TensorVariable) -> Estimate:
        """Return the estimates."""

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
        return Trapezoid().masses(self.estimate_at(law, values), self.target(law, values))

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

    def quadrature_error(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return ``logp`` less its value on a grid four times as fine as the default."""
        finer = replace(self, rule=Trapezoid(4 * GRID_DENSITY))
        return self.logp(law, values) - finer.logp(law, values)

    def covariate_smoothing(self, law: Law, values: TensorVariable) -> tuple[Any, ...] | None:
        """Return the `Neighbours` and each row's centre and spread, if the family offers them."""
        if self.blocks.neighbours is None or law.family.moments is None:
            return None
        return self.blocks.neighbours, *law.family.moments(*law.columns)

    @property
    def resolution(self) -> float:
        """The span within which points count as tied."""
        return self.bandwidth

    @property
    def axis(self) -> Axis:
        """The working scale."""
        scale = "" if self.scale.name == "identity" else f", {self.scale.name} scale"
        return Axis("{}" + scale + self._taken_off, self._plot_grid)

    @property
    @abstractmethod
    def _taken_off(self) -> str:
        """The end of the axis label."""

    def _plot_grid(self, shown: Array, nodes: int) -> Array:
        margin = max(margin_of(shown), 3 * self.bandwidth, 3 * self.bulk[1] * (shown.size == 1))
        even = np.linspace(shown.min() - margin, shown.max() + margin, nodes)
        if even[1] - even[0] < self.bandwidth:
            return even
        # An even grid would step over the peaks, as of groups far apart, so it gets points on them.
        kernels = shown[:, None] + self.bandwidth * np.linspace(-4, 4, 9)
        return np.union1d(even[::2], np.quantile(kernels, np.linspace(0, 1, nodes // 2)))
