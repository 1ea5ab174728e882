"""Starting points: fits of the ordinary model to all the data, and to trimmed random subsets.

The scheme is that of Rousseeuw and Van Driessen's FAST-LTS, with log densities for residuals.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle, islice

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.modes.mean_field import MeanField
from pymc_disparity.modes.objectives import Rows, SubsetLikelihood, TermRows
from pymc_disparity.modes.optimiser import (
    LEGS,
    Metric,
    Optimum,
    estimate_metric,
    lbfgs,
    maximise,
)
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.scoring.compression import OUTSIDE

# Subsets are drawn until, with this share of outliers, all are spoilt with this probability.
_CONTAMINATION, _RISK = 0.4, 1e-3
_FEWEST_SUBSETS, _MOST_SUBSETS = 15, 60
# Subsets come from, and are refined on, this many rows at most, so their cost is flat in n.
_POOL = 1000
# The share of rows kept, in turn. The smaller lets a large minority show its rival mode.
_SHARES = (0.5, 0.5, 0.35)
_CONCENTRATIONS = 2
# Those of a dozen subsets, which find the bulk of data that have few outliers.
_FIRST_FITS = 26
# Among so many rows no wide fit rivals one that explains them, and its long climb is spared.
_MANY_ROWS = 200_000
# Where the default start is impossible, so many are tried around it, with PyMC's own jitter.
_JITTERS = 50
# Fits to subsets only have to rank the rows.
_ROUGH_STEPS, _ROUGH_SLOPE, _ROUGH_GAIN = 20, 0.3, 0.5
# Two fits that keep mostly the same rows lead to the same mode.
_SAME_ROWS = 0.75
# How many different trimmed fits go on, without random effects and with.
_FINALISTS, _HIERARCHICAL_FINALISTS = 5, 2
# Trimming noisy effects by half would leave no spread. A trimmed one keeps a little of its prior,
# in case the data do not bound it.
_LATENT_SHARE, _LATENT_WEIGHT = 0.75, 0.01
# The power of the weights in each round of reweighting, and the median of |u| for normal u.
_POWERS, _NORMAL_MEDIAN = (1,) * 6 + (2,) * 4, 0.6745


@dataclass(frozen=True, eq=False)
class Starts:
    """The maker of starting points. They are vectors lengthened by ``mean_field``."""

    parameters: Parameters
    mean_field: MeanField
    likelihood: SubsetLikelihood
    sources: Sequence[TermRows]

    def candidates(
        self,
        posterior: Callable[[Array], Array],
        subsets: int | None,
        rng: np.random.Generator,
        enough: Callable[[], bool] | None = None,
    ) -> Iterator[Optimum]:
        """Yield the best trimmed fits that differ, and the ordinary fit.

        ``posterior`` gives the heights by which they are ranked.
        After a first few, ``enough`` may say that the modes found leave no room for another.
        """
        size, core = self.parameters.start.size, self.parameters.core
        ordinary = self.ordinary
        pools = [rng.permutation(source.positions)[:_POOL] for source in self.sources]
        if core.size < size:
            yield self._refit_to_best(self._refit_to_best(ordinary, _LATENT_SHARE), _SHARES[0])
        trimmed = self._trimmed(ordinary, pools, subsets, rng) if core.size else iter(())
        fits = _with_heights(posterior, list(islice(trimmed, _FIRST_FITS)))
        chosen: list[Array] = []
        if enough is not None:
            yield from islice(self._distinct(fits, ordinary, pools, chosen), 1)
            if min(source.positions.size for source in self.sources) >= _MANY_ROWS and enough():
                return
            yield ordinary
            if enough():
                return
        fits += _with_heights(posterior, list(trimmed))
        finalists = _FINALISTS if core.size == size else _HIERARCHICAL_FINALISTS
        yield from islice(self._distinct(fits, ordinary, pools, chosen), finalists)
        if enough is None:
            yield ordinary

    def _distinct(
        self,
        fits: list[tuple[float, Optimum]],
        ordinary: Optimum,
        pools: list[Array],
        chosen: list[Array],
    ) -> Iterator[Optimum]:
        """Yield the fits, highest first, that keep other rows than those ``chosen`` so far."""
        size = self.parameters.start.size
        for _, fit in sorted(fits, key=lambda pair: -pair[0]):
            best = self._best(fit.vector, pools, _SHARES[0])
            kept = np.concatenate(
                [np.isin(pool, own) for pool, own in zip(pools, best, strict=True)]
            )
            if any(other[kept].mean() > _SAME_ROWS for other in chosen):
                continue
            chosen.append(kept)
            vector = np.concatenate([fit.vector, ordinary.vector[size:]])
            start = Optimum(vector, fit.height, ordinary.metric)
            if self.parameters.core.size < size:
                start = self._refit_to_best(start, _SHARES[0])
            yield start

    @cached_property
    def ordinary(self) -> Optimum:
        """The fit to every row but the sentinels and those that the family cannot produce."""
        start, subsets = self._possible_start(), []
        logps = self.likelihood.pointwise(start, [source.positions for source in self.sources])
        for source, logp in zip(self.sources, logps, strict=True):
            usable = np.isfinite(logp) & source.plausible
            positions = source.positions[usable]
            # A sample of the rows will do, unless some coordinates depend on few of them.
            stride = 1
            if self.parameters.core.size == start.size:
                stride = max(positions.size // _POOL, 1)
            # A fixed stride could beat against a periodic design.
            positions = np.random.default_rng(0).permutation(positions)[::stride]
            subsets.append(Rows(positions, np.full(positions.size, float(stride))))
        objective = self.likelihood.on(subsets)
        metric = estimate_metric(objective, start, Metric.unit(start.size, self.parameters.core))
        longer = self.mean_field.lengthen(start, metric)
        return maximise(self.mean_field(objective), *longer, _ROUGH_GAIN / 50)

    def _possible_start(self) -> Array:
        """Return the default start or, if most rows are impossible there, the best of some others.

        Under an identity link, a rate of zero would leave the ordinary fit no row to climb on.
        """
        start, rng = self.parameters.start, np.random.default_rng(0)
        everything = [source.positions for source in self.sources]

        def possible(vector: Array) -> float:
            logps = self.likelihood.pointwise(vector, everything)
            return min((np.isfinite(logp).mean() for logp in logps if logp.size), default=1.0)

        if possible(start) > _SHARES[0]:
            return start
        return max([start, *(start + rng.uniform(-1, 1, (_JITTERS, start.size)))], key=possible)

    def reweighted(self, residuals: Callable[[Array], list[Array]]) -> Optimum:
        """Return the fit that reweighting leads to from the ordinary one, which needs no luck.

        Weights of s/|u|, with s the typical |u|, lead to least absolute deviations, and so to the
        median of every level, however small. Their squares then let the far rows go.
        """
        fit = self.ordinary
        for power in _POWERS:
            subsets = []
            for source, scores in zip(self.sources, residuals(fit.vector), strict=True):
                sizes = np.nan_to_num(abs(scores[source.positions]), nan=np.inf)
                weights = np.minimum(1, np.median(sizes) / _NORMAL_MEDIAN / sizes) ** power
                usable = source.plausible & (sizes < OUTSIDE)
                subsets.append(
                    Rows(source.positions[usable], np.nan_to_num(weights, nan=1.0)[usable])
                )
            fit = self.refit(fit, subsets, legs=1)
        return fit

    def refit(self, start: Optimum, subsets: Sequence[Rows], legs: int = LEGS) -> Optimum:
        """Fit every coordinate, effects included, to these rows."""
        objective = self.mean_field(self.likelihood.on(subsets))
        return maximise(objective, start.vector, start.metric, _ROUGH_GAIN, legs=legs)

    def _trimmed(
        self, ordinary: Optimum, pools: list[Array], subsets: int | None, rng: np.random.Generator
    ) -> Iterator[Optimum]:
        """Yield fits of the core, each refined on the rows that it fits best."""
        metric = self.mean_field.shorten(ordinary.metric).dense_only()
        sizes = [max(source.parameters, 1) for source in self.sources]
        count = _subset_count(sum(sizes)) if subsets is None else subsets
        seen = set()
        for attempt, share in zip(range(count + 1), cycle(_SHARES)):
            vector = ordinary.vector[: self.parameters.start.size]
            if attempt:
                drawn = [rng.permutation(pool)[:n] for pool, n in zip(pools, sizes, strict=True)]
                vector = self._fit(vector, metric, drawn).vector
            for _ in range(_CONCENTRATIONS):
                best = self._best(vector, pools, share)
                if (key := np.concatenate(best).tobytes()) in seen:
                    break
                seen.add(key)
                # A scale that fitted a few rows almost exactly is a poor start for many.
                fit = self._fit(ordinary.vector[: vector.size], metric, best)
                vector = fit.vector
                yield fit

    def _fit(self, start: Array, metric: Metric, positions: list[Array]) -> Optimum:
        """Fit some rows, weighted to stand for all so that the prior keeps its place."""
        subsets = [
            Rows(own, np.full(own.size, source.positions.size / own.size))
            for own, source in zip(positions, self.sources, strict=True)
        ]
        return lbfgs(self.likelihood.on(subsets), start, metric, _ROUGH_STEPS, _ROUGH_SLOPE)

    def _best(self, vector: Array, pools: list[Array], share: float) -> list[Array]:
        """Return the given share of each pool that has the highest density."""
        best = []
        logps = self.likelihood.pointwise(vector, pools)
        for source, pool, logp in zip(self.sources, pools, logps, strict=True):
            own_share = _LATENT_SHARE if source.latent else share
            count = max(int(own_share * pool.size), source.parameters + 1)
            best.append(np.sort(pool[np.argsort(-logp, kind="stable")[:count]]))
        return best

    def _refit_to_best(self, start: Optimum, share: float) -> Optimum:
        """Refit every coordinate, effects included, to the best of all the rows."""
        everything = [source.positions for source in self.sources]
        best = self._best(start.vector[: self.parameters.start.size], everything, share)
        subsets = [
            Rows(source.positions, np.where(np.isin(source.positions, own), 1.0, _LATENT_WEIGHT))
            if source.latent
            else Rows(own, np.ones(own.size))
            for source, own in zip(self.sources, best, strict=True)
        ]
        return self.refit(start, subsets)


def _with_heights(
    posterior: Callable[[Array], Array], fits: list[Optimum]
) -> list[tuple[float, Optimum]]:
    return list(zip(posterior(np.array([fit.vector for fit in fits])), fits, strict=True))


def _subset_count(rows: int) -> int:
    """Return how many subsets of so many rows to draw, for one to be free of outliers."""
    needed = np.log(_RISK) / np.log1p(-((1 - _CONTAMINATION) ** rows))
    return int(np.clip(needed, _FEWEST_SUBSETS, _MOST_SUBSETS))
