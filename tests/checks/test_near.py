import warnings

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
N = 1000
X, NOISE = RNG.normal(size=(2, N))
BAD, MEAN = np.arange(N) < 120, np.exp(2 + 0.4 * X)


def kinds(y, counts=False):
    """Return the kinds of finding at the mode."""
    with pm.Model() as model:
        line = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X
        dist = (
            pm.Poisson.dist(pm.math.exp(line))
            if counts
            else pm.Normal.dist(line, pm.HalfNormal("s"))
        )
        disp.NED("y", dist, observed=y)
    best = disp.find_mdap(model, subsets=2)
    draws = xr.Dataset({rv.name: (("chain", "draw"), [[best[rv.name]]]) for rv in model.free_RVs})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        return [finding.kind for finding in disp.check(draws, model)]


@pytest.mark.parametrize(
    ("shifts", "expected"),
    [(0, []), (10, []), (2.5, ["near"]), (3.5, ["near"]), (RNG.uniform(-10, 10, N), ["near"])],
    ids=["clean", "far", "at 2.5", "at 3.5", "scattered"],
)
def test_only_outliers_near_the_bulk_are_reported(shifts, expected):
    assert kinds(X + NOISE + BAD * shifts) == expected


def test_overdispersed_counts_are_reported():
    assert kinds(RNG.poisson(MEAN), counts=True) == []
    assert kinds(RNG.poisson(MEAN * RNG.gamma(10, 0.1, N)), counts=True) == ["dispersion"]
