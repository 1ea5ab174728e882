"""The calibrated ``form="residual"``: one estimate of standardised residuals, entropy kept.

L = −c·n·[D(g, N(0, c)) + H(g)] + Σ log ψ′(uᵢ) + Σ log |∂uᵢ/∂valueᵢ| + guard.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, normal_log_density
from pymc_disparity.disparities.standard import Disparity
from pymc_disparity.families.law import Law
from pymc_disparity.families.registry import has_normal_tails
from pymc_disparity.families.residuals import (
    as_outliers,
    standard_residuals,
)
from pymc_disparity.families.support import LARGEST_VALUE, Scale
from pymc_disparity.forms.base import Axis, Form
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.quadrature import golden_sequence
from pymc_disparity.ops.kde.density import log_kde
from pymc_disparity.ops.residual.correction import Outlying, corrections, total_correction
from pymc_disparity.ops.residual.graph import Residuals, compress
from pymc_disparity.ops.residual.grid import kernel_width
from pymc_disparity.ops.residual.outliers import OutlierLaw
from pymc_disparity.ops.residual.score import residual_score

# ψ′ alone leaves a latent effect an improper 1/|u| tail, which is tapered to a Cauchy's from here
# on. An earlier knee charges outlying effects for a small group scale, and so inflates that.
TAPER_KNEE = 30.0
# Compressed residuals end at 24, and are drawn up to here, which is 85 standard deviations.
_VISIBLE_RESIDUAL = 15.0
# Where the typical count is larger, the plain graph keeps digits that the Op would lose.
_LARGEST_FUSED = 1e6


@dataclass(frozen=True, eq=False)
class ResidualForm(Form):
    """The calibrated residual form.

    Attributes
    ----------
    outliers
        The law of far residuals. That of latent effects also needs a proper tail.
    jitter_offset, jitter_by_rank
        The start of the sequence that spreads each count over its step of the distribution
        function, and whether it follows the values' ranks, so that their order does not matter.
    weights
        How many values each stands for, if not one.
    """

    disparity: Disparity
    scale: Scale
    anchor: float
    outliers: OutlierLaw
    jitter_offset: float
    jitter_by_rank: bool
    weights: Array | None = None

    name = "residual"
    follows_data = True
    has_scores = True

    def _jitter(self, values: TensorVariable) -> TensorVariable:
        index = (
            pt.argsort(pt.argsort(values)) if self.jitter_by_rank else pt.arange(values.shape[0])
        )
        return golden_sequence(index, self.jitter_offset)

    def residuals(self, law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the residuals u, standard normal under the model, and log |∂u/∂value|."""
        jitter = self._jitter(values) if law.discrete else None
        return standard_residuals(law, self.scale, finite(values), jitter, self._fuses(law))

    def _fuses(self, law: Law) -> bool:
        return law.family.fused is not None and not (law.discrete and self.anchor > _LARGEST_FUSED)

    def _as_outliers(self, law: Law, values: Any) -> Outlying | None:
        """Return the values' density as outliers, if the family has one of its own."""
        density = law.family.outliers
        return None if density is None else as_outliers(law, self.scale, values, density)

    def _corrections(self, law: Law, values: Any, u: Any, log_jacobian: Any, weights: Any) -> Any:
        """Return what takes each far value to that density, or None."""
        own = self._as_outliers(law, values)
        return None if own is None else corrections(u, log_jacobian, own.log_density(u, weights))

    def _besides(self, law: Law, u: Any, log_jacobian: Any) -> Any:
        """Return what else each value adds by itself; a scalar if all add alike."""
        return log_jacobian + log_taper(u) if self.outliers.latent else log_jacobian

    def _share(self, values: Any, weights: Any) -> Any:
        return self.outliers.share(
            values.shape[-1].astype("float64") if weights is None else weights.sum()
        )

    def _total_correction(self, law: Law, values: Any, u: Any, log_jacobian: Any) -> Any:
        own = self._as_outliers(law, values)
        return None if own is None else total_correction(u, log_jacobian, own, self.weights)

    def _alone(self, law: Law, values: Any, u: Any, log_jacobian: Any, weights: Any) -> Any:
        """Return all that each value adds by itself, per unit of weight."""
        own = self._corrections(
            law, finite(values), u, log_jacobian, 1.0 if weights is None else weights
        )
        besides = self._besides(law, u, log_jacobian)
        return besides if own is None else besides + self._share(values, weights) * own

    def logp(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the scalar that stands in for the log likelihood."""
        u, log_jacobian = self.residuals(law, values)
        alone = self._besides(law, u, log_jacobian)
        if self.weights is not None:
            total = (self.weights * alone).sum()
        else:
            # The residuals' own length would add PyTensor's broadcast check, ahead of the term's.
            total = alone.sum() if alone.ndim else values.shape[0] * alone
        if (own := self._total_correction(law, finite(values), u, log_jacobian)) is not None:
            total += self._share(values, self.weights) * own
        total += residual_score(u, self.disparity, self.outliers, self.weights)
        # The family's own Op has checked its parameters, and PyMC's test would undo the link again.
        return total if self._fuses(law) else law.checked(total, self.anchor)

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each compressed residual."""
        return Residuals(self.residuals(law, values)[0], self.weights).log_ratio()

    def deletions(self, law: Law, values: TensorVariable, rows: TensorVariable) -> TensorVariable:
        """Return the change in ``logp`` on leaving out each of ``rows``, the kernel held fixed."""
        u, log_jacobian = self.residuals(law, values)
        residuals = Residuals(u, self.weights)
        alone = self._alone(law, values, u, log_jacobian, self.weights)
        alone = pt.minimum(residuals.weights, 1.0) * alone
        return residuals.deletions(self.disparity, self.outliers, rows) - alone[rows]

    def contamination(
        self, law: Law, values: TensorVariable, locations: Array, at: Any, fraction: float
    ) -> TensorVariable:
        """Return the change in ``logp`` when each value gives a share of its weight to ``at``."""
        both = values, pt.full_like(values, at)
        u, log_jacobian = map(pt.stack, zip(*(self.residuals(law, x) for x in both), strict=True))
        own = pt.ones_like(values) if self.weights is None else self.weights
        weights = pt.stack([(1 - fraction) * own, fraction * own])
        alone = self._alone(
            law, pt.stack(both), u, pt.shape_padright(log_jacobian, 2 - log_jacobian.ndim), weights
        )
        score = Residuals(u.ravel(), weights.ravel(), own.sum()).score(
            self.disparity, self.outliers
        )
        return score + (weights * alone).sum() - self.logp(law, values)

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the compressed residuals ψ(u)."""
        return compress(self.residuals(law, values)[0])

    def scores(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the residuals u."""
        return self.residuals(law, values)[0]

    def _estimated(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        """Return the points that make up the estimate, and their weights."""
        weights = pt.ones_like(values) if self.weights is None else pt.as_tensor(self.weights)
        return self.points(law, values), weights

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return log g and log N(0, c), each (1, points), at ``x`` on the compressed scale."""
        points, weights = self._estimated(law, values)
        width = kernel_width(weights.sum())
        log_g = log_kde(x[None] / width, points[None] / width, weights[None] / weights.sum(), 1.0)
        return log_g - pt.log(width), normal_log_density(x[None], 0.0, pt.sqrt(1 + width**2))

    @property
    def axis(self) -> Axis:
        """The compressed residuals, which must show the standard normal's range at least."""

        def grid(shown: Array, nodes: int) -> Array:
            return np.linspace(min(shown.min(), -2.0) - 2, max(shown.max(), 2.0) + 2, nodes)

        label = "standardised residual of {} (compressed beyond ±3)"
        return Axis(
            label,
            grid,
            reach=_VISIBLE_RESIDUAL,
            cell=lambda n: 2 * np.sqrt(np.pi) * kernel_width(n),
        )


def finite(values: TensorVariable) -> TensorVariable:
    """Return the values with infinities moved to where they can be squared."""
    return pt.clip(values, -LARGEST_VALUE, LARGEST_VALUE)


def log_taper(residuals: TensorVariable) -> TensorVariable:
    """Return the log of a factor that is 1 up to the knee and falls like 1/|u| beyond."""
    excess = pt.clip(abs(residuals) / TAPER_KNEE - 1, 0, LARGEST_VALUE)
    return -pt.log1p(excess**2) / 2


def settings_of(inputs: Inputs) -> dict[str, Any]:
    """Return the fields of the form."""
    options = inputs.options
    because = (
        "the calibrated residual form standardises its residuals and has a fixed kernel and grid; "
        "leave it out, or set calibrated=False for the paper's form"
    )
    options.refuse("bandwidth", "nodes", because=because)
    if options.quadrature != "grid":
        options.refuse("quadrature", because=because)
    return {
        "disparity": inputs.disparity,
        "scale": inputs.scale,
        "anchor": inputs.anchor,
        "outliers": OutlierLaw(inputs.values is None, has_normal_tails(inputs.law.dist)),
        "jitter_offset": np.random.default_rng(options.random_seed).uniform(),
        "jitter_by_rank": inputs.identical and not inputs.law.family.nominal,
        "weights": inputs.layout.row_weights,
    }


def build(inputs: Inputs) -> ResidualForm:
    """Build the form."""
    return ResidualForm(**settings_of(inputs))
