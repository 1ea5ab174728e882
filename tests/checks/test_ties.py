"""A collapse is reported where a scale can collapse, and nowhere else."""

import warnings

import numpy as np
import pymc as pm
import pytest

import pymc_disparity as disp

pytestmark = pytest.mark.filterwarnings("ignore::pymc_disparity.DisparityWarning")

RNG = np.random.default_rng(1)
X, NOISE = RNG.normal(size=(2, 200))
FAR = np.arange(200) < 24


def kinds(dist_of, y, posterior):
    with pm.Model() as model:
        disp.NED("y", dist_of(), observed=y)
    return [finding.kind for finding in disp.check(posterior, model)]


def test_rare_counts_are_no_ties_unless_all_are_zero(scatter):
    def rate():
        return pm.Poisson.dist(pm.Exponential("rate", 0.1))

    rare = np.where(FAR, 20 + 9 * np.arange(200), np.arange(200) % 20 == 0)
    assert kinds(rate, rare, scatter(rate=([0.05], 0.008))) == []
    assert kinds(rate, rare * FAR, scatter(rate=([0.005], 0.001))) == ["ties"]


def test_known_error_bars_cannot_collapse(scatter):
    def line():
        return pm.Normal.dist(pm.Normal("b", 0, 10) * X, 1)

    assert kinds(line, 2 * X + NOISE / 5 + 20 * FAR, scatter(b=([2], 0.01))) == ["misfit"]


def test_a_scale_at_the_rounding_error_is_a_collapse(scatter):
    def line():
        return pm.Normal.dist(pm.Normal("a") + pm.Normal("b") * X, pm.HalfNormal("s"))

    rating = np.clip(np.round(4 * (0.6 + 0.7 * X + 1.3 * NOISE)) / 4, 1, 5)
    posterior = scatter(a=([1], 1e-16), b=([0], 1e-16), s=([1e-16], 1e-18))
    assert kinds(line, rating, posterior) == ["ties"]


def test_a_spike_short_of_half_is_reported_only_by_a_fit_that_collapses(scatter):
    with warnings.catch_warnings(action="error"), pm.Model() as model:
        dist = pm.Normal.dist(pm.Normal("mu", 0, 100), pm.HalfNormal("s", 100))
        disp.NED("y", dist, observed=np.where(np.arange(200) < 86, 0, NOISE), form="residual")
    collapsed = scatter(mu=([0], 1e-6), s=([1e-4], 1e-6))
    assert "ties" in [finding.kind for finding in disp.check(collapsed, model)]


def test_advice_depends_on_how_the_chains_were_started(scatter):
    with pm.Model() as model:
        disp.NED("y", pm.Normal.dist(pm.Normal("mu", 0, 100), 1), observed=NOISE)
    lost = scatter(mu=([50], 1))
    for start, advice in {None: "with disp.sample", "initvals": "Leave out initvals"}.items():
        lost.attrs["disparity_start"] = start
        message = disp.check(lost, model)[0].message
        assert advice in message
        assert "calibrated=True" not in message
