"""The residual form for vectors, each judged whole.

The estimate takes u and −u with half a weight each, so that a vector at the centre is no outlier.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.families.law import Law
from pymc_disparity.families.vectors import VectorLaw, Whitened
from pymc_disparity.forms.base import Form
from pymc_disparity.forms.residual import ResidualForm, finite, log_taper, settings_of
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.ops.residual.graph import Residuals
from pymc_disparity.ops.residual.outliers import smooth_step
from pymc_disparity.ops.residual.score import residual_score

# From this |u| on, over this width, a vector's own distance is measured as an outlier's.
_FREED_START, _FREED_WIDTH = 3.0, 2.0


@dataclass(frozen=True, eq=False)
class VectorForm(ResidualForm):
    """The form. Its ``weights`` are always given, and so fix the number of vectors."""

    follows_data = False

    @property
    def size(self) -> int:
        """The number of vectors that it was built for."""
        return np.size(self.weights)

    @property
    def _halves(self) -> Array:
        return np.tile(self.weights, 2) / 2  # type: ignore[arg-type]

    def residuals(self, law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return u, with the sign of the first coordinate, and all that a vector adds by itself."""
        size, alone, vectors = self._judged(law, values)
        return pt.switch(vectors.white[:, 0] < 0, -size, size), alone

    def _judged(self, law: Law, values: TensorVariable) -> tuple[Any, Any, Whitened]:
        assert isinstance(law, VectorLaw)
        vectors = law.whiten(finite(values))
        size, alone = law.sizes(vectors)
        alone += self._freed(law, vectors, size)
        return size, alone + log_taper(size) if self.outliers.latent else alone, vectors

    def _freed(self, law: VectorLaw, vectors: Whitened, size: TensorVariable) -> TensorVariable:
        """Return what frees an outlier's density of the covariance and of the mean.

        Left alone it would be Tyler's, in 1/dᵏ, which pulls the ellipse towards it. Its distance is
        taken without the correlations instead, and in the inliers' own centre and spreads.
        """
        far = smooth_step(size, _FREED_START, _FREED_WIDTH)
        counted = 1.0 if law.present is None else law.present
        inlying = ((1 - far) * self.weights)[:, None] * counted
        # One vector's worth of the model keeps the spreads positive.
        total, weighted = inlying.sum(axis=0) + 1, inlying * vectors.marginal
        centre = weighted.sum(axis=0) / total
        variance = ((weighted * vectors.marginal).sum(axis=0) + 1) / total - centre**2
        own = ((vectors.marginal - centre) ** 2 / variance * counted).sum(axis=1)
        stretch = pt.log1p((vectors.white**2).sum(axis=1)) - pt.log1p(own)
        log_spreads = (pt.log(variance) * counted).sum(axis=-1) / 2
        return far * (vectors.log_volume - log_spreads + law.lengths / 2 * stretch)

    def _mirrored(self, size: TensorVariable) -> Residuals:
        return Residuals(pt.concatenate([size, -size]), self._halves)

    def logp(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the scalar that stands in for the log density."""
        size, alone, _ = self._judged(law, values)
        both = pt.concatenate([size, -size])
        score = residual_score(both, self.disparity, self.outliers, self._halves)
        return law.checked(score + (self.weights * alone).sum(), self.anchor)

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each compressed residual."""
        return self._mirrored(self._judged(law, values)[0]).log_ratio()[: self.size]

    def deletions(self, law: Law, values: TensorVariable, rows: TensorVariable) -> TensorVariable:
        """Return the change in ``logp`` on leaving out each of ``rows``: twice that of a half."""
        size, alone, _ = self._judged(law, values)
        half = self._mirrored(size).deletions(self.disparity, self.outliers, rows, most=0.5)
        return 2 * half - (pt.minimum(self.weights, 1.0) * alone)[rows]

    def contamination(
        self, law: Law, values: TensorVariable, locations: Array, at: Any, fraction: float
    ) -> TensorVariable:
        """Refuse, as a location is a number."""
        raise ValueError(
            "its values are vectors, and a location is one number; replace some rows of the data "
            "and compare the two fits with disp.compare_posteriors"
        )

    def _estimated(self, law: Law, values: TensorVariable) -> tuple[Any, Any]:
        points = self.points(law, values)
        return pt.concatenate([points, -points]), pt.as_tensor(self._halves)

    def for_rows(self, count: int) -> "VectorForm":
        """Return the form of a latent term for so many of its vectors."""
        return replace(self, weights=np.ones(count))


def build(inputs: Inputs) -> VectorForm:
    """Build the form."""
    settings = settings_of(inputs)
    if settings["weights"] is None:
        settings["weights"] = np.ones(inputs.size or 0)
    return VectorForm(**settings | {"outliers": settings["outliers"]._replace(centred=True)})


def as_vectors(form: Form) -> VectorForm:
    """Return the form for vectors that has the settings of one for single values."""
    assert isinstance(form, ResidualForm)
    return VectorForm(**{field.name: getattr(form, field.name) for field in fields(ResidualForm)})
