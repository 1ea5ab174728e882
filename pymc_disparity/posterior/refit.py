"""Short NUTS runs of a model whose log density changes between them, compiled once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiagAdapt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.sampling import seed_step
from pymc_disparity._graph import Array, Evaluator
from pymc_disparity.posterior.draws import Draws, unconstrained
from pymc_disparity.posterior.importance import largest_rhat

# The chains start at posterior draws with the posterior's scales, so they need little tuning.
CHAINS, TUNE, DRAWS = 2, 300, 500
# How many draws' worth of trust the starting scales get, as in PyMC's own initialisation.
_SCALE_WEIGHT = 10
# Looser than for a final fit: R-hat is noisy in runs this short, and only means are wanted.
_LARGEST_RHAT = 1.05
_LARGEST_DIVERGENT_SHARE = 0.01


@dataclass(frozen=True, eq=False)
class Refit:
    """A sampler that starts from posterior draws.

    Attributes
    ----------
    starts
        The draws of each value variable, (draws, ...).
    """

    model: pm.Model
    step: pm.NUTS
    starts: dict[str, Array]
    rng: np.random.Generator

    @classmethod
    def near(cls, draws: Draws, rng: np.random.Generator) -> "Refit":
        """Compile the sampler for the draws' model, all of whose variables are continuous."""
        model, graphs = draws.model, unconstrained(draws.model)
        starts = {
            str(value.name): np.concatenate(chains)
            for value, chains in zip(graphs, draws.stack(list(graphs.values())), strict=True)
        }
        flat = np.hstack([x.reshape(len(draws), -1) for x in starts.values()])
        variance = np.where(np.ptp(flat, axis=0) > 0, flat.var(axis=0), 1.0)
        scales = QuadPotentialDiagAdapt(variance.size, flat.mean(axis=0), variance, _SCALE_WEIGHT)
        first = {name: np.asarray(x[0]) for name, x in starts.items()}
        step = pm.NUTS(list(graphs), potential=scales, model=model, initial_point=first)
        return cls(model, step, starts, rng)

    def sample(self, graphs: Sequence[TensorVariable]) -> tuple[list[Array], bool]:
        """Return new draws of the graphs, (chains, draws, ...), and whether the run looks sound."""
        chains = [self._chain() for _ in range(CHAINS)]
        points = [point for chain, _ in chains for point in chain]
        flat = np.array([np.concatenate([x.ravel() for x in point]) for point in points])
        sound = (
            sum(divergent for _, divergent in chains) <= _LARGEST_DIVERGENT_SHARE * len(points)
            and largest_rhat(flat.reshape(CHAINS, DRAWS, -1)) <= _LARGEST_RHAT
        )
        outputs = self.model.replace_rvs_by_values(graphs)
        evaluator = Evaluator(self.model.value_vars, outputs)
        results = zip(*evaluator.map(points, len(points)), strict=True)
        return [np.reshape(x, (CHAINS, DRAWS, *x[0].shape)) for x in results], sound

    def _chain(self) -> tuple[list[list[Array]], int]:
        """Run one chain; return its points and how many of them diverged."""
        step, start = self.step, self.rng.integers(len(next(iter(self.starts.values()))))
        point = {name: np.asarray(x[start]) for name, x in self.starts.items()}
        seed_step(step, self.rng.spawn(1)[0], TUNE, DRAWS)
        step.reset_tuning()
        points, divergent = [], 0
        for iteration in range(TUNE + DRAWS):
            if iteration == TUNE:
                step.stop_tuning()
            with np.errstate(all="ignore"):
                point, [statistics] = step.step(point)
            if iteration >= TUNE:
                points.append([np.asarray(point[name]) for name in self.starts])
                divergent += bool(statistics["diverging"])
        return points, divergent
