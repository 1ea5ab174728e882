"""A fit to labels, which release 0.1.0 gave the residual form. Run with that release installed."""

from pathlib import Path

import numpy as np
import pymc as pm

import pymc_disparity as disp

STORED = Path(__file__).parent / "labels-1.nc"
# No random generator, whose stream a later NumPy may change.
X = 2 * np.sin(2.1 * np.arange(150))
Y = (np.arange(150) * 0.618034 % 1 < 1 / (1 + np.exp(-1.5 * X))).astype(int)


def labels_model(**options):
    with pm.Model() as model:
        log_odds = pm.Normal("level", 0, 5) + pm.Normal("slope", 0, 5) * X
        disp.NED("y", pm.Bernoulli.dist(logit_p=log_odds), observed=Y, **options)
    return model


if __name__ == "__main__":
    fit = disp.sample(
        100, model=labels_model(), chains=2, cores=1, random_seed=1, nuts_sampler="pymc"
    )
    fit.to_netcdf(STORED)
