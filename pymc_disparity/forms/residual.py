"""The calibrated ``form="residual"``: one estimate of standardised residuals, entropy kept.

L = −c·n·[D(g, N(0, c)) + H(g)] + Σ log ψ′(uᵢ) + Σ log |∂uᵢ/∂valueᵢ| + guard.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, normal_log_density
from pymc_disparity.disparities.standard import Disparity
from pymc_disparity.families.law import Law
from pymc_disparity.families.registry import has_normal_tails
from pymc_disparity.families.residuals import outlier_correction, standard_residuals
from pymc_disparity.families.support import LARGEST_VALUE, Scale
from pymc_disparity.forms.base import Axis, Form
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.quadrature import golden_sequence
from pymc_disparity.ops.kde.density import log_kde
from pymc_disparity.ops.residual.graph import Residuals, compress
from pymc_disparity.ops.residual.grid import kernel_width
from pymc_disparity.ops.residual.outliers import OutlierLaw
from pymc_disparity.ops.residual.score import residual_score

# ψ′ alone leaves a latent effect an improper 1/|u| tail, which is tapered to a Cauchy's from here
# on. An earlier knee charges outlying effects for a small group scale, and so inflates that.
TAPER_KNEE = 30.0
# Compressed residuals end at 24, and are drawn up to here, which is 85 standard deviations.
_VISIBLE_RESIDUAL = 15.0
# The weight of a row that is left out. Zero would have no logarithm.
_NO_WEIGHT = 1e-30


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

    def residuals(self, law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the residuals u, standard normal under the model, and log |∂u/∂value|."""
        jitter = None
        if law.discrete:
            index = pt.arange(values.shape[0])
            if self.jitter_by_rank:
                index = pt.argsort(pt.argsort(values))
            jitter = golden_sequence(index, self.jitter_offset)
        return standard_residuals(law, self.scale, _finite(values), jitter)

    def _alone(self, law: Law, values: Any, u: Any, log_jacobian: Any, weights: Any) -> Any:
        """Return what each value adds by itself, per unit of weight; a scalar if all add alike."""
        if law.family.outliers is not None:
            size = values.shape[-1].astype("float64") if weights is None else weights.sum()
            log_jacobian += self.outliers.share(size) * outlier_correction(
                law,
                self.scale,
                _finite(values),
                u,
                log_jacobian,
                1.0 if weights is None else weights,
            )
        return log_jacobian + _log_taper(u) if self.outliers.latent else log_jacobian

    def logp(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the scalar that stands in for the log likelihood."""
        u, log_jacobian = self.residuals(law, values)
        alone = self._alone(law, values, u, log_jacobian, self.weights)
        if self.weights is not None:
            total = (self.weights * alone).sum()
        else:
            # The residuals' own length would add PyTensor's broadcast check, ahead of the term's.
            total = alone.sum() if alone.ndim else values.shape[0] * alone
        score = residual_score(u, self.disparity, self.outliers, self.weights)
        return law.checked(score + total, self.anchor)

    def without(self, law: Law, values: TensorVariable, outliers: Array) -> TensorVariable:
        """Return ``logp`` without the flagged rows."""
        weights = np.where(outliers, _NO_WEIGHT, 1.0 if self.weights is None else self.weights)
        return replace(self, weights=weights).logp(law, values)

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each compressed residual."""
        return Residuals(self.residuals(law, values)[0], self.weights).log_ratio()

    def deletions(self, law: Law, values: TensorVariable, rows: TensorVariable) -> TensorVariable:
        """Return the change in ``logp`` on leaving out each of ``rows``, the kernel held fixed."""
        u, log_jacobian = self.residuals(law, values)
        residuals = Residuals(u, self.weights)
        alone = residuals.weights * self._alone(law, values, u, log_jacobian, self.weights)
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

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return log g and log N(0, c), each (1, points), at ``x`` on the compressed scale."""
        weights = pt.ones_like(values) if self.weights is None else pt.as_tensor(self.weights)
        width, points = kernel_width(weights.sum()), self.points(law, values)[None]
        log_g = log_kde(x[None] / width, points / width, weights[None] / weights.sum(), 1.0)
        return log_g - pt.log(width), normal_log_density(x[None], 0.0, pt.sqrt(1 + width**2))

    @property
    def axis(self) -> Axis:
        """The compressed residuals, which must show the standard normal's range at least."""

        def grid(shown: Array, nodes: int) -> Array:
            return np.linspace(min(shown.min(), -2.0) - 2, max(shown.max(), 2.0) + 2, nodes)

        label = "standardised residual of {} (compressed beyond ±3)"
        return Axis(label, grid, reach=_VISIBLE_RESIDUAL)


def _finite(values: TensorVariable) -> TensorVariable:
    return pt.clip(values, -LARGEST_VALUE, LARGEST_VALUE)


def _log_taper(residuals: TensorVariable) -> TensorVariable:
    """Return the log of a factor that is 1 up to the knee and falls like 1/|u| beyond."""
    excess = pt.clip(abs(residuals) / TAPER_KNEE - 1, 0, LARGEST_VALUE)
    return -pt.log1p(excess**2) / 2


def has_residuals(inputs: Inputs) -> bool:
    """Return whether the family has the distribution function that quantile residuals need."""
    family = inputs.law.family
    return family.gaussian or family.tail is not None or inputs.law.has_logcdf


def build(inputs: Inputs) -> ResidualForm:
    """Build the form."""
    options = inputs.options
    because = (
        "the calibrated residual form standardises its residuals and has a fixed kernel and grid; "
        "leave it out, or set calibrated=False for the paper's form"
    )
    options.refuse("bandwidth", "nodes", because=because)
    if options.quadrature != "grid":
        options.refuse("quadrature", because=because)
    if not has_residuals(inputs):
        raise ValueError(
            "the residual form needs the logcdf of dist, which PyMC does not have for arrays; "
            "write dist as pm.CustomDist.dist(..., logp=..., logcdf=...), or use form='density', "
            "groups or covariates, which need only its density"
        )
    return ResidualForm(
        inputs.disparity,
        inputs.scale,
        inputs.anchor,
        OutlierLaw(inputs.values is None, has_normal_tails(inputs.law.dist)),
        jitter_offset=np.random.default_rng(options.random_seed).uniform(),
        jitter_by_rank=inputs.identical,
    )
