"""Each shape of the residuals is told from the others, and warns only where it matters."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from checks.fits import judged
from scipy import stats

import pymc_disparity as disp
from pymc_disparity.checks.mixtures import count_scattered, near_cluster
from pymc_disparity.checks.trends import trends_in

pytestmark = pytest.mark.usefixtures("interpreted")
RNG = np.random.default_rng(0)
N = 1000
X, NOISE = RNG.normal(size=(2, N))
BAD = np.arange(N) < 120


def at_a_robust_line(errors):
    """Judge the line through the errors' median, with their robust spread for its scale."""
    with pm.Model() as model:
        line = pm.Normal("a", 0, 10) + pm.Normal("b", 0, 10) * X
        disp.NED("y", pm.Normal.dist(line, pm.HalfNormal("s")), observed=X + errors)
    bulk = stats.sigmaclip(errors, 3, 3)[0]
    point = {"a": bulk.mean(), "b": 1.0, "s": bulk.std()}
    return judged(xr.Dataset({k: (("chain", "draw"), [[v]]) for k, v in point.items()}), model)


@pytest.mark.parametrize(
    ("errors", "warnings", "notes"),
    [
        (NOISE, [], []),
        (NOISE + 2.5 * BAD, ["near"], []),
        (NOISE + 3.5 * BAD, ["near"], []),
        (NOISE + BAD * RNG.uniform(-10, 10, N), ["near"], []),
        (RNG.gamma(5, size=N), [], ["skew"]),
        (RNG.standard_t(3, N), [], ["tails"]),
        (NOISE * np.exp(0.2 * X), [], ["spread"]),
        (NOISE + 0.2 * X**2, [], ["curve"]),
    ],
    ids=["clean", "at 2.5", "at 3.5", "scattered", "skew", "tails", "spread", "curve"],
)
def test_the_cause_is_named_at_its_level(errors, warnings, notes):
    fit = at_a_robust_line(errors)
    assert (list(fit.warnings), list(fit.notes)) == (warnings, notes)


def test_far_outliers_are_no_shape():
    with pm.Model() as model:
        disp.NED("y", pm.Normal.dist(pm.Normal("b") * X, 1), observed=X + NOISE + 10 * BAD)
    assert judged(xr.Dataset({"b": (("chain", "draw"), [[1.0]])}), model)[1:] == ({}, {})


@pytest.mark.parametrize(("shift", "least", "most"), [(0, 0, 0.06), (3, 0.8, 1)])
def test_the_rates_of_a_cluster_in_a_hundred_values(shift, least, most):
    scores = np.random.default_rng(1).normal(size=(150, 100)) + shift * (np.arange(100) < 10)
    # The rates are 0.02 and 0.89, with standard errors of 0.012 and 0.026.
    assert least <= np.mean([near_cluster(z) is not None for z in scores]) <= most


def test_a_cluster_is_found_beside_a_bulk_that_is_not_quite_normal():
    rng = np.random.default_rng(1)
    bulk = stats.zscore(-rng.gamma(20, size=5000))
    assert near_cluster(bulk) is None
    cluster = near_cluster(bulk + 4 * (np.arange(5000) < 500))
    assert cluster == (pytest.approx(0.1, abs=0.02), pytest.approx(4, abs=0.4))


def test_scattered_errors_are_told_from_a_heavy_tail_in_a_hundred_values():
    rng = np.random.default_rng(1)
    errors = rng.normal(size=(200, 100)) + (np.arange(100) < 20) * rng.uniform(-20, 20, (200, 100))
    # The rate is 0.82, with a standard error of 0.03.
    assert np.mean([count_scattered(z) > 0 for z in errors]) > 0.72
    assert np.mean([count_scattered(z) > 0 for z in rng.standard_t(3, (200, 100))]) < 0.03


def test_the_sizes_of_the_trends_are_the_true_ones():
    x = np.linspace(-1, 1, N)

    def trends(scores, fitted=x):
        return trends_in(scores[None], fitted[None], np.c_[X, x])

    assert trends(NOISE + x**2).curve == pytest.approx(np.std(x**2), abs=0.1)
    spread = trends(NOISE * np.exp(x / 2))
    assert spread[:3] == (0, pytest.approx(np.exp(2 / 3), rel=0.2), None)
    assert trends(spread.straightened).spread_ratio == 1
    assert trends(NOISE * np.exp(x / 2), fitted=X).covariate == 1


def test_values_outside_the_support_have_no_weight_and_no_say_in_the_shape():
    y = np.r_[0.98, 0.99, np.linspace(1.005, 2.995, 200)]
    with pm.Model() as model:
        disp.NED("y", pm.Uniform.dist(pm.Uniform("start", 0, 2), 3), observed=y)
    posterior = xr.Dataset({"start": (("chain", "draw"), [[1.0]])})
    weights = disp.outlier_weights(posterior, model)["y"].values
    assert weights[:2].tolist() == [0, 0]
    assert weights[2:].min() > 0.5
    fit = judged(posterior, model)
    # The grid is at its limit on a density that jumps.
    assert set(fit.warnings) | set(fit.notes) <= {"quadrature"}
