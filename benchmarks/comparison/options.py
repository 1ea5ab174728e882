"""NED under other options than the default: ``python -m benchmarks.comparison.options``.

For i.i.d. data, the residual form. For regression, the conditional forms,
and a second fit without the values that the first discards.
"""

from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pymc_disparity as disp
from benchmarks.comparison.cells import AT_ONE_END, CLEAN, NEAR, Cell, Errors
from benchmarks.comparison.fits import fit, job, log_density, starts
from benchmarks.comparison.models import LOCATION_SD, location_scale_prior, observation_model
from benchmarks.comparison.scores import score
from benchmarks.harness import (
    LogDensity,
    argument_parser,
    batched_function,
    importance_posterior,
    run,
    save_table,
)

IID_CELLS = [
    Cell("location-scale", 20, CLEAN),
    *(Cell("location-scale", 100, errors) for errors in (CLEAN, Errors(0.1, 5), NEAR)),
]
IID_OPTIONS = ("default", "residual form")
REGRESSION_CELLS = [
    Cell("steep regression", 100, errors, 100) for errors in (CLEAN, Errors(0.1, 10))
]
REGRESSION_OPTIONS = {
    "conditional": {},
    "conditional, literal": {"calibrated": False},
    "homoscedastic": {"form": "homoscedastic"},
    "homoscedastic, literal": {"form": "homoscedastic", "calibrated": False},
}
PULLED_CELLS = [Cell("regression", 2000, AT_ONE_END, 100)]
# The weight below which the check's message says to leave a row out.
GROSS_WEIGHT = 0.1


def priors(slope: bool) -> pm.Model:
    """Return a model that holds the comparison's priors alone."""
    with pm.Model() as model:
        location_scale_prior()
        if slope:
            pm.Normal("slope", 0, LOCATION_SD)
    return model


@cache
def log_prior(slope: bool) -> LogDensity:
    """Compile the priors once."""
    return LogDensity.compile(priors(slope), vectorize=True)


@cache
def iid_residual_form() -> LogDensity:
    """Compile the location-scale model once, in the form that follows its data."""
    with priors(slope=False) as model:
        dist = pm.Normal.dist(model["intercept"], model["sigma"])
        disp.NED("y", dist, observed=pm.Data("response", np.arange(100.0)), form="residual")
    return LogDensity.compile(model)


def log_posterior(cell: Cell, option: str, data: dict[str, np.ndarray]) -> LogDensity:
    """Return the log posterior under one option."""
    if option in ("residual form", "refitted"):
        compiled = log_density(cell.design, "NED") if "x" in data else iid_residual_form()
        return compiled.with_data(**data)
    y, x = data["response"], data.get("x")
    with priors(x is not None) as model:
        if x is None:
            mean, options = model["intercept"], {}
        else:
            mean = model["intercept"] + model["slope"] * x
            options = {"covariates": x, **REGRESSION_OPTIONS[option]}
        term = disp.NED("y", pm.Normal.dist(mean, model["sigma"]), observed=y, **options)
    return log_prior(x is not None).plus(batched_function(model.free_RVs, term))


def without_outliers(
    cell: Cell, data: dict[str, np.ndarray], rng: np.random.Generator
) -> dict[str, np.ndarray]:
    """Return the rows that NED keeps, judged at its posterior mean."""
    first = fit(cell, "NED", data, rng)
    mean = {name: (("chain", "draw"), [[first.weights @ x]]) for name, x in first.draws.items()}
    weights = disp.outlier_weights(xr.Dataset(mean), observation_model(cell.design, "NED", data))
    return {name: column[weights["y"].values >= GROSS_WEIGHT] for name, column in data.items()}


def replicate(cell: Cell, option: str, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the estimates from one simulated data set."""
    data = cell.simulate(rng)
    if option == "refitted":
        data = without_outliers(cell, data, rng)
    posterior = importance_posterior(log_posterior(cell, option, data), starts(cell, data), rng)
    return posterior.estimates(cell.truth)


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [job(cell, "oracle") for cell in IID_CELLS + REGRESSION_CELLS + PULLED_CELLS]
    for cells, names in [
        (IID_CELLS, IID_OPTIONS),
        (REGRESSION_CELLS, ["residual form", *REGRESSION_OPTIONS]),
        (PULLED_CELLS, ["refitted"]),
    ]:
        jobs += [
            replace(job(cell, name), replicate=partial(replicate, cell, name))
            for cell in cells
            for name in names
        ]
    table = score(run(jobs, "options", **vars(options)))
    save_table(table, "options")
    print(table.to_string(index=False, float_format="%.3f"))


if __name__ == "__main__":
    main()
