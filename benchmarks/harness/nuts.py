"""NUTS through nutpie: compiled once, with the data swapped for each replication."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import arviz as az
import numpy as np
import pymc as pm

from benchmarks.harness.posterior import FitFailed, Posterior, scalar_draws
from pymc_disparity.modes.objectives import rows_of
from pymc_disparity.modes.search import ModeSearch

# Short chains put R-hat above 1.01 by chance; above this they disagree in earnest.
MAX_RHAT = 1.1


def search_again(search: ModeSearch, rng: np.random.Generator) -> None:
    """Run a search anew, after its model has been given other data."""
    search.modes, search.sources = [], [rows_of(search.parameters, t) for t in search.terms]
    search.run(rng)
    if not search.modes:
        raise FitFailed("no mode")


@dataclass(frozen=True)
class Nuts:
    """A compiled model. Build it with `compile`."""

    compiled: Any
    model: pm.Model
    search: ModeSearch | None = None

    @classmethod
    def compile(cls, model: pm.Model, search: bool = False, **options: Any) -> Self:
        """Compile `model`; `options` go to ``nutpie.compile_pymc_model``.

        With `search`, chains start in the best mode, as under ``disp.sample``.
        """
        import nutpie

        return cls(
            nutpie.compile_pymc_model(model, **options),
            model,
            ModeSearch(model) if search else None,
        )

    def with_data(self, **data: np.ndarray) -> Self:
        """Return the same compiled model with other values in its ``pm.Data``."""
        if self.search is not None:
            pm.set_data(data, model=self.model)
        return replace(self, compiled=self.compiled.with_data(**data))

    def starting(self, start: Callable[[np.random.Generator], np.ndarray]) -> Self:
        """Return the same compiled model, with each chain started at a vector from `start`."""
        compiled = replace(
            self.compiled, initial_point_func=lambda seed: start(np.random.default_rng(seed))
        )
        return replace(self, compiled=compiled)

    def _started(self, rng: np.random.Generator) -> Any:
        if (search := self.search) is None:
            return self.compiled
        search_again(search, rng)
        return self.starting(partial(search.scatter, search.modes[0])).compiled

    def sample(
        self,
        rng: np.random.Generator,
        monitor: Sequence[str],
        *,
        chains: int = 2,
        tune: int = 300,
        draws: int = 500,
        max_rhat: float = MAX_RHAT,
        **options: Any,
    ) -> Posterior:
        """Sample on one core; `options` go to ``nutpie.sample``.

        The diagnostics are the largest R-hat and the smallest bulk effective sample size among
        the variables in `monitor`, and the number of divergences.
        """
        import nutpie

        try:
            trace = nutpie.sample(
                self._started(rng),
                chains=chains,
                tune=tune,
                draws=draws,
                cores=1,
                seed=int(rng.integers(2**31)),
                progress_bar=False,
                save_warmup=False,
                **options,
            )
        except RuntimeError as error:
            if "initialization points failed" not in str(error):
                raise
            raise FitFailed("no start") from None
        values = {
            str(name): array.values.reshape(chains * draws, *array.shape[2:])
            for name, array in trace.posterior.data_vars.items()
        }
        monitored = [
            scalar.reshape(chains, draws)
            for scalar in scalar_draws({name: values[name] for name in monitor}).values()
        ]
        with np.errstate(invalid="ignore", divide="ignore"):  # a stuck chain has no variance
            diagnostics = {
                "rhat": float(np.max([az.rhat(scalar) for scalar in monitored])),
                "ess": float(np.min([az.ess(scalar) for scalar in monitored])),
                "divergences": int(trace.sample_stats["diverging"].values.sum()),
            }
        if not diagnostics["rhat"] <= max_rhat:
            raise FitFailed(f"R-hat is {diagnostics['rhat']:.2f}")
        weights = np.full(chains * draws, 1 / (chains * draws))
        return Posterior(scalar_draws(values), weights, diagnostics)
