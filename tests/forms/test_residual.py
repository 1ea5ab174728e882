"""The calibrated residual form gives the fit of the good rows alone."""

import naive
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, special, stats

import pymc_disparity as disp

N = 2000
RNG = np.random.default_rng(0)
X, NOISE = RNG.normal(size=(2, N))
BAD, UNIFORM, MEAN = np.arange(N) < N // 5, special.ndtr(NOISE), np.exp(2 + 0.4 * X)


def normal(t, x):
    return pm.Normal.dist(t[0] + t[1] * x, pt.exp(t[2]))


def varying(t, x):
    return pm.Normal.dist(t[0] + t[1] * x, pt.exp(t[2] + t[3] * x))


def poisson(t, x):
    return pm.Poisson.dist(pt.exp(t[0] + t[1] * x))


def negative_binomial(t, x):
    return pm.NegativeBinomial.dist(pt.exp(t[0] + t[1] * x), pt.exp(t[2]))


def binomial(t, x):
    return pm.Binomial.dist(60, logit_p=t[0] + t[1] * x)


def gamma(t, x):
    return pm.Gamma.dist(pt.exp(t[2]), pt.exp(t[2] - t[0] - t[1] * x))


def weibull(t, x):
    return pm.Weibull.dist(pt.exp(t[2]), pt.exp(t[0] + t[1] * x))


def located(family):
    return lambda t, x: family.dist(t[0] + t[1] * x, pt.exp(t[2]))


LINE, COUNTS = 0.5 * X + NOISE, stats.poisson.ppf(UNIFORM, MEAN)
TIMES, SIZES = MEAN * stats.weibull_min.ppf(UNIFORM, 2), MEAN * stats.gamma.ppf(UNIFORM, 5) / 5
SPREAD = stats.nbinom.ppf(UNIFORM, 10, 10 / (10 + MEAN))
GUMBEL, LOGISTIC = 0.5 * X + stats.gumbel_r.ppf(UNIFORM), 0.5 * X + special.logit(UNIFORM)
SUCCESSES = stats.binom.ppf(UNIFORM, 60, special.expit(-1.5 + 0.3 * X))
# The model, the true parameters, the good values and the bad.
CASES = {
    "a stuck sensor": (normal, [0, 0.5, 0], LINE, 10),
    "another line": (normal, [0, 0.5, 0], LINE, LINE + 12 + X),
    "a varying scale": (varying, [0, 0.5, 0, 0.4], 0.5 * X + np.exp(0.4 * X) * NOISE, 25 + NOISE),
    "a code among counts": (poisson, [2, 0.4], COUNTS, 88),
    "all successes": (binomial, [-1.5, 0.3], SUCCESSES, 60),
    "negative binomial": (negative_binomial, [2, 0.4, 2.3], SPREAD, 100 * SPREAD + 500),
    "gamma, too large": (gamma, [2, 0.4, 1.6], SIZES, 60 * SIZES),
    "gamma, too small": (gamma, [2, 0.4, 1.6], SIZES, SIZES / 1e4),
    "Weibull, too large": (weibull, [2, 0.4, 0.7], TIMES, 1000 * TIMES),
    "Weibull, too small": (weibull, [2, 0.4, 0.7], TIMES, TIMES / 1e9),
    "Gumbel, below": (located(pm.Gumbel), [0, 0.5, 0], GUMBEL, GUMBEL - 12),
    "logistic": (located(pm.Logistic), [0, 0.5, 0], LOGISTIC, LOGISTIC + 50),
}


def gradient_of(dist_of, size, x, y, robust):
    with pm.Model() as model:
        dist = dist_of(pm.Normal("theta", shape=size), x)
        term = disp.NED("y", dist, observed=y) if robust else pm.Potential("y", pm.logp(dist, y))
    function = naive.density_of(model, term)
    return lambda theta: function({"theta": theta})[1]


@pytest.mark.parametrize("case", CASES)
def test_a_fifth_of_outliers_move_no_parameter(case):
    dist_of, truth, good, bad = CASES[case]
    oracle = gradient_of(dist_of, len(truth), X[~BAD], good[~BAD], robust=False)
    ours = gradient_of(dist_of, len(truth), X, np.where(BAD, bad, good), robust=True)
    best, fit = (optimize.root(gradient, truth, tol=1e-6).x for gradient in (oracle, ours))
    sds, own = (np.diag(np.linalg.inv(-naive.slopes(f, best))) ** 0.5 for f in (oracle, ours))
    # A shift of 0.6 sd would take the coverage of a 95% interval down to 91%.
    np.testing.assert_array_less(abs(fit - best) / sds, 0.6)
    assert own == pytest.approx(sds, rel=0.12)


def test_a_trend_in_the_response_changes_nothing():
    y = np.where(BAD, 10, LINE)
    flat, steep = (gradient_of(normal, 3, X, y + b * X, robust=True) for b in (0, 100))
    assert steep(np.array([0, 100.5, 0])) == pytest.approx(flat(np.array([0, 0.5, 0])), abs=1e-6)


@pytest.mark.parametrize("share", [0, 0.2])
@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("n", [20, 200, 2000])
def test_the_profile_of_the_scale_has_no_false_mode_below_the_truth(n, latent, share):
    def scores(count):
        return stats.norm.ppf((np.arange(count) + 0.5) / count)

    y = np.r_[scores(round(n * (1 - share))), 10 + scores(round(n * share))]
    with pm.Model() as model:
        dist, data = (
            pm.Normal.dist(0, pm.HalfNormal("s")),
            {"shape": n} if latent else {"observed": y},
        )
        term = naive.density_of(model, disp.NED("y", dist, form="residual", **data))
    slopes = [term({"s_log__": x, "y": y})[1][0] for x in np.arange(-6, -0.2, 0.1)]
    assert min(slopes) > 0
