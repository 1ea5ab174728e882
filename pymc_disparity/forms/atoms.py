"""The residual form for values with point masses: censored ones, and those past a hurdle."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.families.atoms import CensoredLaw, HurdleLaw
from pymc_disparity.families.law import Law
from pymc_disparity.families.outliers import by_distance
from pymc_disparity.families.residuals import as_outliers
from pymc_disparity.forms.residual import ResidualForm, finite, settings_of
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.ops.residual.correction import corrections
from pymc_disparity.ops.residual.outliers import OUTLIERS_START, OUTLIERS_WIDTH, smooth_step


@dataclass(frozen=True, eq=False)
class CensoredForm(ResidualForm):
    """A censored value gets a seeded point of the tail that it stands for.

    Far out, that tail is given a mass that no parameter enters.
    """

    def residuals(self, law: Law, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the residuals u, standard normal under the model, and their log Jacobians."""
        assert isinstance(law, CensoredLaw)
        return law.residuals(finite(values), self._jitter(values))

    def _corrections(self, law: Law, values: Any, u: Any, log_jacobian: Any, weights: Any) -> Any:
        assert isinstance(law, CensoredLaw)
        family, censored = law.family, law.censored(values)[0]
        density = family.outliers
        if family.gaussian and family.moments is not None:
            density = by_distance(family.moments, self.scale, (1.0, 1.0))
        if density is None:
            return censored * corrections(u, log_jacobian, 0.0)
        own = as_outliers(law.base, self.scale, values, density).log_density(u, weights)
        return corrections(u, log_jacobian, pt.switch(censored, 0.0, own))

    def _total_correction(self, law: Law, values: Any, u: Any, log_jacobian: Any) -> Any:
        weights = 1.0 if self.weights is None else self.weights
        return (weights * self._corrections(law, values, u, log_jacobian, weights)).sum()

    def _fuses(self, law: Law) -> bool:
        return False


@dataclass(frozen=True, eq=False)
class HurdleForm(ResidualForm):
    """The values that are not zero. An outlier among them does not inform the chance of a zero.

    Attributes
    ----------
    log_share
        The log of their share of all the values, which an outlier gets for that chance.
    """

    log_share: float = field(kw_only=True)

    def _besides(self, law: Law, u: Any, log_jacobian: Any) -> Any:
        assert isinstance(law, HurdleLaw)
        far = smooth_step(abs(u), OUTLIERS_START, OUTLIERS_WIDTH)
        chance = law.log_chances[0]
        chance += far * (self.log_share - pt.maximum(chance, np.float64(-1e100)))
        return super()._besides(law, u, log_jacobian) + chance


def build_censored(inputs: Inputs) -> CensoredForm:
    """Build the form."""
    settings = settings_of(inputs)
    return CensoredForm(**settings | {"outliers": settings["outliers"]._replace(centred=False)})


def build_hurdle(inputs: Inputs) -> HurdleForm:
    """Build the form."""
    layout = inputs.layout
    if layout.rows is None or layout.unjudged is None:
        return HurdleForm(**settings_of(inputs), log_share=0.0)
    weights = np.ones(np.prod(inputs.shape)) if layout.weights is None else layout.weights
    odds = weights[layout.unjudged].sum() / weights[np.unique(layout.rows)].sum()
    return HurdleForm(**settings_of(inputs), log_share=-np.log1p(odds))
