"""A random walk's term is the term on its steps, whatever their family."""

import naive
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")
N = 60
STEPS = np.random.default_rng(0).lognormal(-1.2, 0.3, (2, N - 1))
POINTS = [{"t": np.array([-1.0, -1.1])}, {"t": np.array([-1.3, -0.7])}]
FAMILIES = {
    "LogNormal": pm.LogNormal.dist,
    "LogitNormal": pm.LogitNormal.dist,
    "Gamma": lambda a, b: pm.Gamma.dist(mu=pt.exp(a), sigma=b / 3),
    "Weibull": lambda a, b: pm.Weibull.dist(1 / b, pt.exp(a)),
    "Laplace": lambda a, b: pm.Laplace.dist(pt.exp(a), b / 3),
}


def summed(steps):
    return np.cumsum(np.insert(steps, 0, 2.0, axis=-1), axis=-1)


def walk(family, shape=(N,), offsets=0.0, observed=None):
    with pm.Model() as model:
        t = pm.Normal("t", shape=2)
        step = FAMILIES[family](t[0] + offsets, pt.exp(t[1]))
        start = pm.Normal.dist(0, 5)
        pm.RandomWalk("x", init_dist=start, innovation_dist=step, shape=shape, observed=observed)
    return model


def assert_as_on_steps(model, family, steps, offsets=0.0):
    with pm.Model() as direct:
        t = pm.Normal("t", shape=2)
        step = FAMILIES[family](t[0] + offsets, pt.exp(t[1]))
        disp.NED("x", step, observed=steps, form="residual")
    found, expected = (naive.density_of(m, m["x"]) for m in (model, direct))
    gaps = [found(point)[0] - expected(point)[0] for point in POINTS]
    assert gaps[0] == pytest.approx(gaps[1])
    np.testing.assert_allclose(found(POINTS[0])[1], expected(POINTS[0])[1], rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_with_a_jump_and_a_step_back(family):
    steps = STEPS[0].copy()
    steps[[10, 30]] = 40.0, -3.0
    robust = disp.robustify(walk(family, observed=summed(steps)), "x")
    assert_as_on_steps(robust, family, steps)


def test_several_walks_each_with_its_own_parameter():
    offsets = np.array([0.0, 0.2])
    robust = disp.robustify(walk("LogNormal", (2, N), offsets, summed(STEPS)), "x")
    assert_as_on_steps(robust, "LogNormal", STEPS, offsets[:, None])


@pytest.mark.parametrize("family", ["LogNormal", "Laplace"])
def test_a_parameter_that_changes_with_time(family):
    offsets = np.linspace(-0.2, 0.2, N - 1)
    robust = disp.robustify(walk(family, (N,), offsets, summed(STEPS[0])), "x")
    assert_as_on_steps(robust, family, STEPS[0], offsets)


def test_the_mode_has_the_moments_of_the_log_steps():
    mode = disp.find_mdap(disp.robustify(walk("LogNormal", observed=summed(STEPS[0])), "x"))["t"]
    logs = np.log(STEPS[0])
    # Half a standard error of each.
    assert mode[0] == pytest.approx(logs.mean(), abs=0.02)
    assert mode[1] == pytest.approx(np.log(logs.std()), abs=0.05)


def test_a_latent_walk_cannot_take_an_impossible_step():
    robust = disp.robustify(walk("LogNormal"), "x")
    density, logs = naive.density_of(robust, robust["x"]), np.log(STEPS[0])

    def gap(point):
        mean, log_sd = point["t"]
        score = naive.residual_score("ned", (logs - mean) / np.exp(log_sd), latent=True)
        return density(point | {"x": summed(STEPS[0])})[0] - (score - logs.size * log_sd)

    assert gap(POINTS[0]) == pytest.approx(gap(POINTS[1]), abs=0.05)
    back = summed(np.where(np.arange(N - 1) == 5, -0.1, STEPS[0]))
    assert density(POINTS[0] | {"x": back})[0] == -np.inf


def test_discrete_steps_are_refused_with_what_to_write():
    with pm.Model() as model:
        start, step = pm.Poisson.dist(3), pm.Poisson.dist(pm.HalfNormal("rate"))
        pm.RandomWalk("x", init_dist=start, innovation_dist=step, observed=np.arange(N))
    with pytest.raises(ValueError, match="write its steps as a variable of their own"):
        disp.robustify(model, "x")
