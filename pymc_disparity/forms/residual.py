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
from pymc_disparity.families.residuals import standard_residuals
from pymc_disparity.families.support import LARGEST_VALUE, Scale
from pymc_disparity.forms.base import Axis, Form
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.quadrature import golden_sequence
from pymc_disparity.ops.disparity import KIND_CODES
from pymc_disparity.ops.kde.density import log_kde
from pymc_disparity.ops.residual.graph import (
    compress,
    reference_score,
    residual_deletions,
    residual_log_ratio,
)
from pymc_disparity.ops.residual.grid import kernel_width
from pymc_disparity.ops.residual.score import residual_score

# ψ′ alone leaves a latent effect an improper 1/|u| tail, which is tapered to a Cauchy's from here
# on. An earlier knee makes outlying effects so costly that the group scale grows to take them in.
TAPER_KNEE = 10.0
# Compressed residuals end at 24, and are drawn up to here, which is 85 standard deviations.
_VISIBLE_RESIDUAL = 15.0


@dataclass(frozen=True, eq=False)
class ResidualForm(Form):
    """The calibrated residual form.

    Attributes
    ----------
    latent
        Whether the values are latent effects, whose density needs a proper tail.
    jitter_offset, jitter_by_rank
        The start of the sequence that spreads each count over its step of the distribution
        function, and whether it follows the values' ranks, so that their order does not matter.
    """

    disparity: Disparity
    scale: Scale
    anchor: float
    latent: bool
    jitter_offset: float
    jitter_by_rank: bool

    name = "residual"
    follows_data = True

    def residuals(self, law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the residuals u, standard normal under the model, and log |∂u/∂value|."""
        values, jitter = pt.clip(values, -LARGEST_VALUE, LARGEST_VALUE), None
        if law.discrete:
            index = pt.arange(values.shape[0])
            if self.jitter_by_rank:
                index = pt.argsort(pt.argsort(values))
            jitter = golden_sequence(index, self.jitter_offset)
        return standard_residuals(law, self.scale, values, jitter)

    def logp(self, law: Law, values: TensorVariable, rows: Array | None = None) -> TensorVariable:
        """Return the scalar that stands in for the log likelihood, of all values or of ``rows``."""
        residuals, log_jacobian = self.residuals(law, values)
        # The residuals' own length would add PyTensor's broadcast check, ahead of the term's.
        size = values.shape[0]
        if rows is not None:
            residuals, size = residuals[rows], len(rows)
            log_jacobian = log_jacobian[rows] if log_jacobian.ndim else log_jacobian
        if self.disparity.name in KIND_CODES:
            score = residual_score(residuals, self.disparity.name)
        else:
            score = reference_score(residuals, self.disparity.divergence)
        if self.latent:
            score += _log_taper(residuals).sum()
        total = log_jacobian.sum() if log_jacobian.ndim else size * log_jacobian
        return law.checked(score + total, self.anchor)

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each compressed residual."""
        return residual_log_ratio(self.residuals(law, values)[0])

    def deletions(self, law: Law, values: TensorVariable, rows: TensorVariable) -> TensorVariable:
        """Return the change in ``logp`` on leaving out each of ``rows``, the kernel held fixed."""
        residuals, log_jacobian = self.residuals(law, values)
        cell_terms, constant = self.disparity.cell_terms, self.disparity.constant
        changes = residual_deletions(residuals, cell_terms, constant)
        return (changes - log_jacobian - (_log_taper(residuals) if self.latent else 0))[rows]

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the compressed residuals ψ(u)."""
        return compress(self.residuals(law, values)[0])

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return log g and log N(0, c), each (1, points), at ``x`` on the compressed scale."""
        size = values.shape[0]
        width, points = kernel_width(size), self.points(law, values)[None]
        log_g = log_kde(x[None] / width, points / width, pt.ones_like(points) / size, 1.0)
        return log_g - pt.log(width), normal_log_density(x[None], 0.0, pt.sqrt(1 + width**2))

    def contamination(
        self, law: Law, values: TensorVariable, locations: Array, at: Any, fraction: float
    ) -> TensorVariable:
        """Return the change in ``logp`` when each value gives a share of its weight to ``at``."""
        (own, jacobian), (moved, moved_jacobian) = (
            self.residuals(law, x) for x in (values, pt.full_like(values, at))
        )
        divergence = self.disparity.divergence
        change = reference_score(own, divergence, moved, fraction) - reference_score(
            own, divergence
        )
        return change + fraction * (moved_jacobian - jacobian + pt.zeros_like(own)).sum()

    def without(self, law: Law, values: TensorVariable, outliers: Array) -> TensorVariable:
        """Return ``logp`` without the flagged rows."""
        return self.logp(law, values, rows=np.flatnonzero(~outliers))

    @property
    def axis(self) -> Axis:
        """The compressed residuals, which must show the standard normal's range at least."""

        def grid(shown: Array, nodes: int) -> Array:
            return np.linspace(min(shown.min(), -2.0) - 2, max(shown.max(), 2.0) + 2, nodes)

        label = "standardised residual of {} (compressed beyond ±3)"
        return Axis(label, grid, reach=_VISIBLE_RESIDUAL)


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
        latent=inputs.values is None,
        jitter_offset=np.random.default_rng(options.random_seed).uniform(),
        jitter_by_rank=inputs.identical,
    )
