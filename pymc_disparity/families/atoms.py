"""Laws with point masses beside a density: censoring, and a hurdle at zero.

The ``dist`` of each is the continuous distribution within.
"""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.families.law import Law
from pymc_disparity.families.residuals import support, tail_of
from pymc_disparity.families.support import scale_of
from pymc_disparity.families.tails import ContinuousTail, CountTail
from pymc_disparity.families.tails.parameters import log_odds_of, log_probabilities
from pymc_disparity.families.tails.quantiles import JITTER_MARGIN, jittered, quantile_residuals
from pymc_disparity.ops.residual.grid import OUTSIDE


@dataclass(frozen=True)
class CensoredLaw(Law):
    """A value on ``lower`` or ``upper`` stands for the whole tail beyond that bound."""

    lower: Any = field(kw_only=True)
    upper: Any = field(kw_only=True)

    def fingerprint(self, anchor: float) -> list[TensorVariable]:
        """Return quantities that are equal in two rows if these have the same distribution."""
        return [*super().fingerprint(anchor), self.select(self.lower), self.select(self.upper)]

    def censored(self, values: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return which values are censored, and which of them from above."""
        right = pt.eq(values, self.select(self.upper))
        return right | pt.eq(values, self.select(self.lower)), right

    def residuals(self, values: TensorVariable, jitter: Any) -> tuple[Any, Any]:
        """Return the residuals and their log Jacobians, the censored at a point of their tail."""
        (censored, right), tail, log_step, possible, high = self._parts(values, jitter)
        log_share = pt.log(pt.clip(jitter, JITTER_MARGIN, 1 - JITTER_MARGIN))
        u, log_jacobian = quantile_residuals(
            ContinuousTail(
                pt.switch(censored, right, tail.upper),
                pt.switch(censored, log_step + log_share, tail.log_mass),
                pt.switch(censored, log_share, tail.log_ratio),
                tail.valid,
            )
        )
        outside = pt.switch(high, OUTSIDE, -OUTSIDE)
        return pt.switch(possible, u, outside), pt.switch(possible, log_jacobian, 0.0)

    def pointwise(self, values: TensorVariable) -> TensorVariable:
        """Return the ordinary log density, or log probability, of each row."""
        (censored, _), tail, log_step, possible, _ = self._parts(values, 0.5)
        own = pt.switch(censored, log_step, tail.log_mass - tail.log_ratio)
        return pt.switch(possible & tail.valid, own, -np.inf)

    @property
    def base(self) -> Law:
        """The law without the censoring."""
        return Law(self.dist, self.shape, self.rows, integration=self.integration)

    def _parts(self, values: TensorVariable, jitter: Any) -> tuple[Any, ...]:
        (censored, right), base, scale = self.censored(values), self.base, scale_of(self.dist)[0]
        inside, anchor = support(base, scale, values)
        tail = tail_of(base, scale, pt.switch(inside, values, anchor))
        if isinstance(tail, CountTail):
            tail = jittered(tail, pt.switch(censored, ~right, jitter))
        other = pt.log(-pt.expm1(pt.clip(tail.log_mass, -700.0, -1e-16)))
        log_step = pt.switch(inside, pt.switch(pt.eq(tail.upper, right), tail.log_mass, other), 0.0)
        above, below = values > self.select(self.upper), values < self.select(self.lower)
        high = above | (~below & (values > anchor))
        # A time that is censored at zero says nothing, and is no outlier.
        certain = censored & pt.neq(right, values > anchor)
        return (censored, right), tail, log_step, (inside | certain) & ~above & ~below, high


@dataclass(frozen=True)
class HurdleLaw(Law):
    """A value is drawn from ``dist`` with probability ``psi``, and is zero otherwise."""

    psi: Any = field(kw_only=True)

    def fingerprint(self, anchor: float) -> list[TensorVariable]:
        """Return quantities that are equal in two rows if these have the same distribution."""
        return [*super().fingerprint(anchor), self.select(self.psi)]

    @property
    def log_chances(self) -> tuple[TensorVariable, TensorVariable]:
        """The log probabilities of clearing the hurdle and of a zero."""
        log_odds, valid = log_odds_of(self.select(self.psi))
        cleared, zero = log_probabilities(log_odds)
        return pt.switch(valid, cleared, -np.inf), pt.switch(valid, zero, -np.inf)

    def pointwise(self, values: TensorVariable) -> TensorVariable:
        """Return the ordinary log density of values that are not zero."""
        return self.log_chances[0] + super().pointwise(values)

    def unjudged(self, values: TensorVariable) -> TensorVariable:
        """Return the log probability of the zeros."""
        return self.log_chances[1] + pt.zeros_like(values)
