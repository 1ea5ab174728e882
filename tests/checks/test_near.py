import warnings
from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import pymc_disparity as disp
from pymc_disparity.checks.near import check_near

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


@pytest.mark.parametrize(("shift", "least", "most"), [(0, 0, 0.07), (3, 0.75, 1)])
def test_the_rates_in_a_hundred_values(shift, least, most):
    term, rng = SimpleNamespace(name="y"), np.random.default_rng(1)
    scores = stats.zscore(rng.normal(size=(300, 100)) + shift * (np.arange(100) < 10), axis=1)
    found = [any(check_near(term, z[None], abs(z) < 3, free=True)) for z in scores]
    # The rates are 0.03 and 0.85, with standard errors of 0.01 and 0.02.
    assert least <= np.mean(found) <= most


def test_scattered_errors_are_not_taken_for_a_scale_that_is_held_back():
    rng = np.random.default_rng(1)
    scores = rng.normal(size=16000) * np.where(np.arange(16000) < 4000, 10, 1)
    term = SimpleNamespace(name="y")
    [scattered] = check_near(term, scores[None], abs(scores) < 3.5, free=True)
    [held] = check_near(term, 1.2 * scores[None, 4000:], np.ones(12000, dtype=bool), free=True)
    assert (scattered.kind, held.kind) == ("near", "dispersion")
