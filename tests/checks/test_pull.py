import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import special

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
N, OUTLIERS, SLOPE, DRAWS = 1000, 200, 0.5, 200
X, NOISE = RNG.normal(size=(2, N))
BAD = np.arange(N) < OUTLIERS
SLOPES = np.linspace(0, 1, 401)


def fitted(dist_of, y):
    """Return the model, and shuffled quantiles of the slope's posterior, found on a grid."""
    with pm.Model() as model:
        disp.NED("y", dist_of(pm.Normal("slope", 0, 10)), observed=y)
    logp = model.compile_logp(mode="FAST_COMPILE")
    mass = special.softmax([logp({"slope": slope}) for slope in SLOPES])
    levels = (np.random.default_rng(1).permutation(DRAWS) + 0.5) / DRAWS
    draws = np.interp(levels, np.cumsum(mass) - mass / 2, SLOPES)
    return model, xr.Dataset({"slope": (("chain", "draw"), draws.reshape(2, -1))})


def line(slope):
    return pm.Normal.dist(slope * X, 1)


def test_outliers_without_the_slope_are_reported_with_the_bias_that_they_cause():
    y = np.where(BAD, 10, SLOPE * X) + NOISE
    model, posterior = fitted(line, y)
    with pytest.warns(disp.DisparityWarning, match="200 values .* still pull slope down"):
        [finding] = disp.check(posterior, model)
    assert (finding.kind, finding.term) == ("pull", "y")

    least_squares = X[~BAD] @ y[~BAD] / (X[~BAD] @ X[~BAD])
    bias = float((least_squares - posterior["slope"].mean()) / posterior["slope"].std())
    reported = float(re.search(r"about (\S+) posterior", finding.message)[1])
    # The first order leaves out that the posterior also widens, here by a fifth in variance.
    assert reported == pytest.approx(bias, rel=0.25)

    kept = disp.outlier_weights(posterior, model)["y"].values >= 0.1
    model, posterior = fitted(lambda slope: pm.Normal.dist(slope * X[kept], 1), y[kept])
    assert disp.check(posterior, model) == []
    assert posterior["slope"].mean() == pytest.approx(least_squares, abs=0.1 / np.sqrt(N))


@pytest.mark.parametrize(
    "y",
    [SLOPE * X + NOISE + 10 * BAD, np.where(BAD, -999, SLOPE * X + NOISE)],
    ids=["shifted", "sentinels"],
)
def test_outliers_that_share_the_slope_or_lie_very_far_out_are_let_pass(y):
    model, posterior = fitted(line, y)
    assert disp.check(posterior, model) == []


def test_the_pull_of_outlying_counts_is_reported():
    mean = np.exp(2 + SLOPE * X)
    y = np.random.default_rng(2).poisson(mean) + BAD * np.round(10 * np.sqrt(mean))
    model, posterior = fitted(lambda slope: pm.Poisson.dist(pm.math.exp(2 + slope * X)), y)
    with pytest.warns(disp.DisparityWarning, match="still pull slope up"):
        disp.check(posterior, model)
