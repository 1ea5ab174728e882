"""Sampling sets gross errors aside in a copy of the model, which must keep each structure."""

import numpy as np
import pymc as pm
import pytensor.sparse as ps
import pytensor.tensor as pt
import pytest
from scipy import sparse, stats

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")

N, BAD = 60, [7, 31, 44]
WRONG = np.isin(np.arange(N), BAD)
NOISE = np.random.default_rng(0).permutation(stats.norm.ppf((np.arange(N) + 0.5) / N))


def assert_fits_the_good_rows(model, wrong, name, mean, sd):
    """Hold one parameter to the posterior mean and sd that the good rows give by formula."""
    robust = disp.robustify(model, "y")
    run = {"chains": 1, "tune": 60, "draws": 100, "nuts_sampler": "pymc", "quiet": True}
    idata = disp.sample(robust, random_seed=1, compute_convergence_checks=False, **run)
    np.testing.assert_array_equal(idata.constant_data["y_set_aside"], wrong)
    np.testing.assert_array_equal(disp.outlier_weights(idata, robust)["y"] < 0.1, wrong)
    # At 40 effective draws, the Monte Carlo errors are 0.16 sds and 11%.
    draws = idata.posterior[name]
    assert draws.mean(("chain", "draw")).values == pytest.approx(mean, abs=0.6 * np.max(sd))
    assert draws.std(("chain", "draw")).values == pytest.approx(sd, rel=0.4)


def summary(good):
    return good.mean(), good.std() / np.sqrt(good.size)


def test_a_walk_with_positive_steps():
    logs = -1 + 0.3 * NOISE
    steps = np.exp(logs)
    steps[BAD] = 50, -4, 300  # two jumps, and a step that is impossible
    with pm.Model() as model:
        step = pm.LogNormal.dist(pm.Normal("mu", 0, 5), pm.HalfNormal("sigma"))
        start = pm.Normal.dist(0, 5)
        pm.RandomWalk("y", init_dist=start, innovation_dist=step, observed=np.cumsum([0, *steps]))
    assert_fits_the_good_rows(model, np.r_[False, WRONG], "mu", *summary(logs[~WRONG]))


@pytest.mark.slow
def test_residuals_observed_at_zero():
    radius, angle = 1 + 0.01 * NOISE + WRONG, np.linspace(0, 2 * np.pi, N, endpoint=False)
    points = radius[:, None] * np.c_[np.cos(angle), np.sin(angle)]
    with pm.Model() as model:
        distance = pt.sqrt(((points - pm.Normal("centre", 0, 0.1, shape=2)) ** 2).sum(axis=1))
        gap = distance - pm.Normal("r", 1, 0.5)
        pm.Normal("y", gap, pm.HalfNormal("sigma", 0.1), observed=np.zeros(N))
    assert_fits_the_good_rows(model, WRONG, "r", *summary(radius[~WRONG]))


def test_a_sparse_design():
    group = np.arange(N) % 2
    y = 3 * group + NOISE + 100 * WRONG
    with pm.Model() as model:
        design = sparse.csr_matrix(np.eye(2)[group])
        mean = ps.structured_dot(design, pm.Normal("b", 0, 10, shape=2)[:, None])[:, 0]
        pm.Normal("y", mean, 1, observed=y)
    good = [y[~WRONG & (group == level)] for level in range(2)]
    means, sds = [x.mean() for x in good], [x.size**-0.5 for x in good]
    assert_fits_the_good_rows(model, WRONG, "b", means, sds)


@pytest.mark.slow
def test_censoring_and_a_constrained_vector_on_named_axes(pmd):
    values = np.minimum(NOISE.reshape(-1, 2) * [1, 2], 1.5)
    wrong = WRONG.reshape(-1, 2)
    with pm.Model(coords={"row": range(N // 2), "column": ["a", "b"]}) as model:
        scale = pmd.HalfNormal("scale", 5, dims="column")
        data = pmd.as_xtensor(values - 100 * wrong, dims=("row", "column"))
        normal = pmd.Normal.dist(0, scale, dim_lengths={})
        pmd.Censored("y", normal, upper=1.5, observed=data, dims=("column", "row"))
    grid, cells = np.linspace(0.3, 5, 500), values[..., None]
    logp = np.where(
        cells < 1.5, stats.norm.logpdf(cells, 0, grid), stats.norm.logsf(cells, 0, grid)
    )
    density = np.exp((logp * ~wrong[..., None]).sum(axis=0)) * stats.norm.pdf(grid, 0, 5)
    mean, square = (density @ grid**power / density.sum(axis=1) for power in (1, 2))
    assert_fits_the_good_rows(model, wrong.T, "scale", mean, np.sqrt(square - mean**2))
