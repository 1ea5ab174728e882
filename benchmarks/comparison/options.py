"""NED in the conditional forms, on a steep slope: ``python -m benchmarks.comparison.options``."""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_disparity as disp
from benchmarks.comparison.cells import CLEAN, Cell, Errors
from benchmarks.comparison.fits import job, starts
from benchmarks.comparison.models import LOCATION_SD, location_scale_prior
from benchmarks.comparison.scores import CELL
from benchmarks.harness import (
    LogDensity,
    argument_parser,
    batched_function,
    importance_posterior,
    run,
    save_table,
    summarise,
)

CELLS = [Cell("steep regression", 100, errors) for errors in (CLEAN, Errors(0.1, 10))]
OPTIONS = {
    "conditional": {},
    "conditional, literal": {"calibrated": False},
    "homoscedastic": {"form": "homoscedastic"},
    "homoscedastic, literal": {"form": "homoscedastic", "calibrated": False},
}


def priors() -> pm.Model:
    """Return a model that holds the comparison's priors alone."""
    with pm.Model() as model:
        location_scale_prior()
        pm.Normal("slope", 0, LOCATION_SD)
    return model


@cache
def log_prior() -> LogDensity:
    """Compile the priors once."""
    return LogDensity.compile(priors(), vectorize=True)


def replicate(cell: Cell, option: str, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the estimates from one simulated data set."""
    data = cell.simulate(rng)
    with priors() as model:
        dist = pm.Normal.dist(model["intercept"] + model["slope"] * data["x"], model["sigma"])
        term = disp.NED(
            "y", dist, observed=data["response"], covariates=data["x"], **OPTIONS[option]
        )
    target = log_prior().plus(batched_function(model.free_RVs, term))
    return importance_posterior(target, starts(cell, data), rng).estimates(cell.truth)


def main() -> None:
    jobs = [
        replace(job(cell, name), replicate=partial(replicate, cell, name))
        for cell in CELLS
        for name in OPTIONS
    ]
    rows = run(jobs, "options", **vars(argument_parser(__doc__).parse_args()))
    save_table(table := summarise(rows, [*CELL, "method"]), "options")
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
