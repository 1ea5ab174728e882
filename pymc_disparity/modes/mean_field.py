"""Averaging a log density over its random effects, which removes the funnel's false optimum.

The joint density of effects and their scale grows without bound as both shrink. So each effect gets
a spread, and the climb is on the mean height over that spread plus its entropy: a mean-field
variational bound with fixed draws, as in Giordano, Ingram and Broderick's deterministic ADVI.
"""

from dataclasses import dataclass

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.modes.optimiser import Metric, Objective


@dataclass(frozen=True, eq=False)
class MeanField:
    """Lengthens a vector of ``size`` coordinates by the log spread of each of its ``effects``."""

    size: int
    effects: Array

    def __call__(self, objective: Objective) -> Objective:
        """Return the bound, as a function of the longer vector."""
        if not self.effects.size:
            return objective
        # Four points on a circle give each effect a mean of exactly 0 and a variance of exactly 1.
        phases = np.random.default_rng(0).uniform(0, 2 * np.pi, self.effects.size)
        draws = np.sqrt(2) * np.cos(phases + np.pi / 2 * np.arange(4)[:, None])

        def bound(longer: Array) -> tuple[float, Array]:
            log_spreads = longer[self.size :]
            total = log_spreads.sum()
            gradient = np.concatenate([np.zeros(self.size), np.ones_like(log_spreads)])
            for shift in draws * np.exp(log_spreads):
                vector = longer[: self.size].copy()
                vector[self.effects] += shift
                height, slope = objective(vector)
                if not np.isfinite(height):
                    return -np.inf, np.zeros_like(longer)
                total += height / len(draws)
                gradient += np.concatenate([slope, slope[self.effects] * shift]) / len(draws)
            return total, gradient

        return bound

    def around(self, longer: Array, count: int = 12) -> Array:
        """Return fixed plain vectors in which the effects vary by their spreads, in ± pairs."""
        half = np.random.default_rng(0).normal(size=(count // 2, self.effects.size))
        half /= np.sqrt(np.mean(half**2, axis=0))
        vectors = np.tile(longer[: self.size], (2 * len(half), 1))
        vectors[:, self.effects] += np.concatenate([half, -half]) * np.exp(longer[self.size :])
        return vectors

    def lengthen(self, vector: Array, metric: Metric) -> tuple[Array, Metric]:
        """Return the longer vector and its metric, with the spreads that ``metric`` implies."""
        spreads = metric.scales[self.effects]
        scales = np.concatenate([metric.scales, np.ones_like(spreads)])
        return np.concatenate([vector, np.log(spreads)]), Metric(scales, metric.dense, metric.root)

    def shorten(self, metric: Metric) -> Metric:
        """Return the metric of the plain vector."""
        return Metric(metric.scales[: self.size], metric.dense, metric.root)
