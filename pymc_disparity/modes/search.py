"""The modes of a D-posterior, found by climbing from many starts."""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
from pytensor.gradient import NullTypeGradError
from scipy import special

from pymc_disparity._graph import Array, Evaluator
from pymc_disparity._warnings import warn
from pymc_disparity.inputs.labels import is_binary
from pymc_disparity.modes.mean_field import MeanField
from pymc_disparity.modes.objectives import SubsetLikelihood, log_posterior, rows_of
from pymc_disparity.modes.optimiser import Metric, Optimum, estimate_metric, maximise
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.starts import Starts
from pymc_disparity.terms import terms_of

# A climb ends when it gains less than this, without random effects and with.
_GAIN, _HIERARCHICAL_GAIN = 1e-2, 0.2
# Optima are one mode if they are this few standard deviations apart, or if the valley between
# them is shallower than this many nats.
_SAME_PLACE, _SHALLOW = 1.0, 0.1
# The volume of a mode takes one gradient to a coordinate, up to this many.
_LARGEST_HESSIAN = 200
# The search ends early if each term has so many rows, and this share of them lie within so many
# sds, and their Kolmogorov distance from the model is below either bound (the second over √n).
_FEWEST_ROWS, _BULK, _FAR, _CLOSE, _CLOSE_BY_CHANCE = 150, 0.8, 4.0, 0.03, 1.1


class Mode(NamedTuple):
    """An optimum and the Laplace estimate of its log posterior mass, up to a shared constant."""

    optimum: Optimum
    log_mass: float


class ModeSearch:
    """A model's log density, and the distinct modes found so far with the heaviest first."""

    def __init__(self, model: pm.Model, prior: bool = True) -> None:
        self.parameters, self.prior = Parameters(model), prior
        self.size = self.parameters.start.size
        self.hierarchical = bool(self.parameters.effects.size)
        self.mean_field = MeanField(self.size, self.parameters.effects)
        self.modes: list[Mode] = []
        self.terms = terms_of(model)
        self.sources = [rows_of(self.parameters, term) for term in self.terms]
        self._log_posterior = log_posterior(self.parameters, prior)
        self._objective = self.mean_field(self.height)

    def height(self, vector: Array) -> tuple[float, Array]:
        """Return the log density that a sampler sees, and its gradient."""
        return self._log_posterior(vector, np.array(float(self.prior)))

    def natural_height(self, vector: Array) -> tuple[float, Array]:
        """Return the log density on the variables' own scales, with no Jacobian."""
        return self._log_posterior(vector, np.array(0.0))

    @np.errstate(all="ignore")
    def run(self, rng: np.random.Generator, subsets: int | None = None) -> None:
        """Climb from the ordinary fit and from the best trimmed ones.

        One remote covariate would spoil every fit's metric, so such rows are left out at first.
        """
        near = [source.near() for source in self.sources]
        sizes = [source.positions.size for source in near]
        enough = self._is_explained if subsets is None and min(sizes) >= _FEWEST_ROWS else None
        starts = Starts(self.parameters, self.mean_field, self._likelihood, near)
        for start in starts.candidates(self.height, subsets, rng, enough):
            self._add_mode(start.vector, start.metric)
        if sizes != [source.positions.size for source in self.sources]:
            starts = replace(starts, sources=self.sources)
            done = enough is not None and enough()
            for start in (
                [starts.ordinary()] if done else starts.candidates(self.height, subsets, rng)
            ):
                self._add_mode(start.vector, start.metric)
        if any(is_binary(term.law) for term in self.terms):
            # Trimming by density drops a rare label whole, and a flat fit has healthy scores. The
            # wrong labels that matter lie far out among the covariates, so trim by those instead.
            central = [own.near(np.quantile(own.remoteness, 0.7)) for own in self.sources]
            start = replace(starts, sources=central).ordinary()
            self._add_mode(start.vector, start.metric)
        chosen = any(
            value is not None for value in self.parameters.model.rvs_to_initial_values.values()
        )
        if chosen or not self.modes:
            self.mode_above(self.parameters.start)

    @cached_property
    def _likelihood(self) -> SubsetLikelihood:
        return SubsetLikelihood(self.parameters, self.terms, self.prior)

    @cached_property
    def _scores(self) -> Evaluator:
        graphs = self.parameters.express([term.scores for term in self.terms])
        return Evaluator(self.parameters.inputs, graphs)

    def _is_explained(self) -> bool:
        """Return whether, at the best mode, nearly all values look like draws from their terms."""
        if not self.modes:
            return False
        for scores in self._scores(*self.parameters.split(self.modes[0].optimum.vector)):
            bulk = np.sort(special.ndtr(scores[abs(scores) < _FAR]))
            if bulk.size < _BULK * scores.size:
                return False
            distance = abs(bulk - (np.arange(bulk.size) + 0.5) / bulk.size).max()
            if distance > max(_CLOSE, _CLOSE_BY_CHANCE / np.sqrt(bulk.size)):
                return False
        return True

    @np.errstate(all="ignore")
    def mode_above(self, vector: Array) -> Mode | None:
        """Return the mode above a point, or None if the density there is not finite."""
        metric = estimate_metric(self.height, vector, Metric.unit(self.size, self.parameters.core))
        return self._add_mode(*self.mean_field.lengthen(vector, metric))

    @np.errstate(all="ignore")
    def scatter(self, mode: Mode, rng: np.random.Generator) -> Array:
        """Return a random point well within a mode's basin."""
        vector, _, metric = mode.optimum
        centre, effects = vector[: self.size], self.parameters.effects
        step = self.mean_field.shorten(metric).step(rng.uniform(-1, 1, self.size))
        step[effects] = np.exp(vector[self.size :]) * rng.normal(size=effects.size)
        # A typical draw lies half a nat to a coordinate below the optimum.
        floor = self.height(centre)[0] - self.size - 2
        for shrinkage in 0.5 ** np.arange(20):
            if self.height(centre + shrinkage * step)[0] > floor:
                return centre + shrinkage * step
        return centre

    @np.errstate(all="ignore")
    def same(self, one: Mode, other: Mode) -> bool:
        """Return whether two modes are one mode."""
        return one is other or self._joined(one.optimum, other.optimum)

    def _add_mode(self, start: Array, metric: Metric) -> Mode | None:
        gain = _HIERARCHICAL_GAIN if self.hierarchical else _GAIN
        optimum = maximise(self._objective, start, metric, gain, self._is_known)
        if not np.isfinite(optimum.height):
            return None
        equals = [mode for mode in self.modes if self._joined(mode.optimum, optimum)]
        for mode in equals:
            if mode.optimum.height > optimum.height - gain:
                return mode
        optimum = optimum._replace(
            metric=estimate_metric(self._objective, optimum.vector, optimum.metric)
        )
        found = Mode(optimum, optimum.height + self._log_volume(optimum))
        others = [mode for mode in self.modes if not any(mode is equal for equal in equals)]
        self.modes = sorted([*others, found], key=lambda mode: -mode.log_mass)
        return found

    def _is_known(self, vector: Array) -> bool:
        return self.parameters.core.size == self.size and any(
            mode.optimum.metric.distance(vector - mode.optimum.vector) < _SAME_PLACE / 2
            for mode in self.modes
        )

    def _joined(self, known: Optimum, new: Optimum) -> bool:
        way = new.vector - known.vector
        if self.parameters.core.size and known.metric.distance(way) < _SAME_PLACE:
            return True
        floor = min(known.height, new.height) - _SHALLOW
        shares = (0.5, 0.25, 0.75, 0.1, 0.9, 0.02, 0.98)
        return all(self._objective(known.vector + share * way)[0] > floor for share in shares)

    def _log_volume(self, optimum: Optimum) -> float:
        """Return the log volume of all but the effects, whose own is in the height."""
        metric = optimum.metric
        fixed = np.setdiff1d(np.arange(self.size), self.parameters.effects)
        if metric.dense.size < fixed.size <= _LARGEST_HESSIAN:
            root = np.diag(metric.scales[fixed])
            root[np.ix_(*[np.searchsorted(fixed, metric.dense)] * 2)] = metric.root
            wider = replace(metric, dense=fixed, root=root).dense_only()
            metric = estimate_metric(self._objective, optimum.vector, wider)
        rest = metric.scales[np.setdiff1d(fixed, metric.dense)]
        return float(np.linalg.slogdet(metric.root)[1] + np.log(rest).sum())


def search_modes(model: pm.Model, rng: np.random.Generator) -> ModeSearch | None:
    """Return the search of the model, with at least one mode, or None if it cannot be searched."""
    if not model.continuous_value_vars:
        return None
    try:
        search = ModeSearch(model)
        search.run(rng)
    except (NullTypeGradError, NotImplementedError):
        reason = "the model has no gradient"
    else:
        if search.modes:
            return search
        reason = "the log density or its gradient was not finite at any start"
    warn(
        f"No search for modes could be made, because {reason}. The chains may settle on outliers: "
        "give initvals near a fit to the bulk of the data, and look at disp.outlier_weights."
    )
    return None
