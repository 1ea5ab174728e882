"""The fixed law that far residuals get in the entropy, as a graph and as a routine.

The entropy of g alone would fit the outliers a density of their own, and reward any parameter that
packs them closer. With p the cells' masses, U the raw residual at a node and step(t) = 3t² − 2t³::

    w = p·(1 − step((|U|/√c − 2.5)/1.5))       the inliers; m is their mean and c·s² their variance
    far = step((d/s − 3.5)/2),  d = |U − m|
    crowded = step((log(g/f) − 2)/1.5)·step(|v| − 2)
    o = 1 − (1 − far)(1 − crowded)              how far a cell counts as outlying;  ε = Σ o·p
    log b = log(A·ε·(1 − ε + 1/n)/d) + log(dU/dv)
    H = −Σ p·[(1 − γo)·log g + γo·log b]

D also discards a crowd on the model's shoulder. Left its own density, a cluster would be parked
there by a wider fit. A law in 1/d is free of the scale, and measuring d from m frees it of the
intercept. What is computed here is the *excess*, H less the entropy of g.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.ops.jit import exp, inlined
from pymc_disparity.ops.residual.grid import FLOOR, KNEE

# Where each smooth step starts, and its width: out of the inliers, and into the outliers.
INLIERS_END, INLIERS_WIDTH = 2.5, 1.5
OUTLIERS_START, OUTLIERS_WIDTH = 3.5, 2.0
# The same for a crowd: in log g/f, where NED has stopped counting, and in distance from zero. With
# an earlier start, a fit gains by shrinking until its own shoulders count as outliers.
CROWD_START, CROWD_WIDTH, SHOULDER_START = 2.0, 1.5, 2.0
# Within so many of the inliers' sds, a crowd's law is flat.
NEAREST = 2.0
# A. With more, σ collapses where parameters are many, and the scale of noisy effects shrinks.
OBSERVED_LEVEL, LATENT_LEVEL = 1.5, 0.6
# γ is a half at this n. In fewer observations a tight cluster is evidence that should count, or the
# wide fit that keeps it wins too often.
HALFWAY_SIZE = 100.0


class OutlierLaw(NamedTuple):
    """Which version of the law a term takes.

    Attributes
    ----------
    latent
        Whether the values are latent effects.
    centred
        Whether b falls with d, which suits Normal tails. Otherwise it falls with √(1 + U²), since a
        shift that moves the inliers' residuals by m does not move a far one by as much.
    """

    latent: bool = False
    centred: bool = True

    def share(self, n: Any) -> Any:
        """Return γ."""
        return 1.0 if self.latent else n**2 / (n**2 + HALFWAY_SIZE**2)

    @property
    def level(self) -> float:
        """A."""
        return LATENT_LEVEL if self.latent else OBSERVED_LEVEL


def smooth_step(x: Any, start: float, width: float) -> TensorVariable:
    """Return 0 up to ``start`` and 1 from ``start + width`` on, with a cubic between."""
    t = pt.clip((x - start) / width, 0.0, 1.0)
    return t * t * (3 - 2 * t)


class Excess(NamedTuple):
    """The parts of the excess as graphs, on a grid of compressed residuals, for n values."""

    law: OutlierLaw
    grid: TensorVariable
    step: TensorVariable
    n: TensorVariable
    variance: TensorVariable

    @property
    def _raw(self) -> tuple[TensorVariable, TensorVariable]:
        """U and dU/dv at each node."""
        beyond = pt.maximum(abs(self.grid) / KNEE - 1, 0)
        raw = pt.clip(self.grid, -KNEE, KNEE) + pt.sign(self.grid) * KNEE * pt.sinh(beyond)
        return raw, pt.cosh(beyond)

    @property
    def powers(self) -> list[TensorVariable]:
        """What the masses are multiplied by and summed with, to give Σw, ΣwU and ΣwU²."""
        raw = self._raw[0]
        kept = 1 - smooth_step(abs(raw) / pt.sqrt(self.variance), INLIERS_END, INLIERS_WIDTH)
        return [kept, kept * raw, kept * raw**2]

    def inliers(self, sums: Sequence[Any]) -> tuple[TensorVariable, TensorVariable]:
        """Return m and s from those three sums. One value's worth of the model keeps s positive."""
        weight = sums[0] + 1 / self.n
        mean = sums[1] / weight
        square = (sums[2] + self.variance / self.n) / weight
        return mean, pt.sqrt((square - mean**2) / self.variance)

    def zone(self, mean: Any, spread: Any) -> tuple[TensorVariable, TensorVariable]:
        """Return ``far`` at each node, and what turns log p into log(g/b), but for b's level."""
        raw, stretch = self._raw
        distance = abs(raw - mean)
        outlying = smooth_step(distance / spread, OUTLIERS_START, OUTLIERS_WIDTH)
        span = pt.maximum(distance, NEAREST * spread) if self.law.centred else pt.sqrt(1 + raw**2)
        return outlying, pt.log(span / (stretch * self.step))

    @staticmethod
    def outlying(far: Any, log_ratio: Any, grid: Any) -> TensorVariable:
        """Return o."""
        crowded = smooth_step(log_ratio, CROWD_START, CROWD_WIDTH)
        return far + (1 - far) * crowded * smooth_step(abs(grid), SHOULDER_START, 1.0)

    def total(self, log_ratios: Any, share: Any) -> TensorVariable:
        """Return the excess, given Σ o·p·(log p + the zone's offset) and ε."""
        level = self.law.level * (share + np.float64(FLOOR)) * (1 - share + 1 / self.n)
        return self.law.share(self.n) * (log_ratios - share * pt.log(level))

    def at(self, mass: Any, log_p: Any, log_q: Any, inliers: Any = None) -> TensorVariable:
        """Return the excess of these masses."""
        inliers = inliers or self.inliers([(mass * power).sum() for power in self.powers])
        far, offset = self.zone(*inliers)
        outlying = self.outlying(far, log_p - log_q, self.grid)
        return self.total((mass * outlying * (log_p + offset)).sum(), (mass * outlying).sum())


@inlined
def step_and_slope(x: float, start: float, width: float) -> tuple[float, float]:
    """Return `smooth_step` and its derivative."""
    t = min(max((x - start) / width, 0.0), 1.0)
    return t * t * (3 - 2 * t), 6 * t * (1 - t) / width


@inlined
def _raw_at(v: float) -> tuple[float, float]:
    growth = exp(max(abs(v) / KNEE - 1, 0.0))
    size = min(abs(v), KNEE) + KNEE / 2 * (growth - 1 / growth)
    return math.copysign(size, v), (growth + 1 / growth) / 2


@inlined
def add_excess(
    masses: np.ndarray,
    log_masses: np.ndarray,
    log_ratios: np.ndarray,
    slopes: np.ndarray,
    first: float,
    step: float,
    n: float,
    variance: float,
    latent: bool,
    centred: bool,
) -> float:
    """Return the excess, and add its derivatives to ``slopes``. The cells start at ``first``."""
    size, root = masses.size, math.sqrt(variance)
    table = np.empty(4 * size)
    raw, stretch = table[:size], table[size : 2 * size]
    kept, outlying = table[2 * size : 3 * size], table[3 * size :]
    weight, total, square = 1 / n, 0.0, variance / n
    for j in range(size):
        raw[j], stretch[j] = _raw_at(first + j * step)
        kept[j] = 1 - step_and_slope(abs(raw[j]) / root, INLIERS_END, INLIERS_WIDTH)[0]
        weight += kept[j] * masses[j]
        total += kept[j] * masses[j] * raw[j]
        square += kept[j] * masses[j] * raw[j] * raw[j]
    mean, square = total / weight, square / weight
    spread = math.sqrt((square - mean * mean) / variance)

    share = 0.0
    for j in range(size):
        far = step_and_slope(abs(raw[j] - mean) / spread, OUTLIERS_START, OUTLIERS_WIDTH)[0]
        shoulder = step_and_slope(abs(first + j * step), SHOULDER_START, 1.0)[0]
        outlying[j] = (
            far + (1 - far) * shoulder * step_and_slope(log_ratios[j], CROWD_START, CROWD_WIDTH)[0]
        )
        share += outlying[j] * masses[j]
    if share == 0:
        return 0.0
    gamma = 1.0 if latent else n * n / (n * n + HALFWAY_SIZE**2)
    rest = 1 - share + 1 / n
    level = (LATENT_LEVEL if latent else OBSERVED_LEVEL) * (share + FLOOR) * rest * step

    log_level, excess, of_mean, of_spread = math.log(level), 0.0, 0.0, 0.0
    for j in range(size):
        if outlying[j] > 0 and masses[j] > 0:
            gap, held = raw[j] - mean, outlying[j] * masses[j]
            if not centred:
                span = math.sqrt(1 + raw[j] * raw[j])
            elif abs(gap) > NEAREST * spread:
                span = abs(gap)
                of_mean -= held / gap
            else:
                span = NEAREST * spread
                of_spread += held / spread
            log_gain = log_masses[j] + math.log(span / stretch[j]) - log_level
            excess += held * log_gain

            of_outlying = log_gain - 1 + share / rest
            far, of_far = step_and_slope(abs(gap) / spread, OUTLIERS_START, OUTLIERS_WIDTH)
            crowded, of_crowd = step_and_slope(log_ratios[j], CROWD_START, CROWD_WIDTH)
            shoulder = step_and_slope(abs(first + j * step), SHOULDER_START, 1.0)[0]
            through_crowd = of_outlying * (1 - far) * shoulder * of_crowd
            slopes[j] += gamma * (outlying[j] * (of_outlying + 1) + through_crowd)
            of_gap = masses[j] * of_outlying * (1 - shoulder * crowded) * of_far / spread
            of_spread -= of_gap * abs(gap) / spread
            of_mean -= of_gap if gap > 0 else -of_gap
    of_square = gamma * of_spread / (2 * variance * spread * weight)
    of_mean = gamma * of_mean / weight - 2 * mean * of_square
    for j in range(size):
        slopes[j] += kept[j] * (of_mean * (raw[j] - mean) + of_square * (raw[j] * raw[j] - square))
    return gamma * excess
