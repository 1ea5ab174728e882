"""Figures on real data that others have published or recomputed, here by integration.

The sources are Simpson (1987) for the Drosophila counts and a recomputation of the examples of
Hooker and Vidyashankar (2014), whose own results are plots. Those figures have two or three digits
and Monte Carlo error of their own. Survey rows that need a sampler are in the survey notebook.
"""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph import vectorize_graph
from scipy import special, stats

import pymc_disparity as disp

PLUG_IN_WARNING = "defeats pooling"


def on_grid(model, **axes):
    """Return the log density over a grid of value variables, as a function of the other ones."""
    values = {value.name: value for value in model.value_vars}
    meshes = [mesh.ravel() for mesh in np.meshgrid(*axes.values(), indexing="ij")]
    batches = {values.pop(name): pt.as_tensor(x) for name, x in zip(axes, meshes, strict=True)}
    logp = vectorize_graph(model.logp(), batches)
    return pm.compile(list(values.values()), logp, mode="FAST_COMPILE"), *meshes


def test_drosophila_minimum_hellinger_estimate():
    flies = np.repeat([0, 1, 2, 91], [23, 7, 3, 1])
    rate, rates = pt.scalar(), np.arange(0.1, 5, 0.0002)
    distance = disp.disparity(pm.Poisson.dist(rate), flies, "hellinger", calibrated=False)
    distances = vectorize_graph(distance, {rate: pt.as_tensor(rates)}).eval(mode="FAST_COMPILE")
    assert rates[distances.argmin()] == pytest.approx(0.364, abs=0.0005)


def test_newcomb_calibrated_hellinger():
    with pm.Model() as model:
        dist = pm.Normal.dist(pm.Normal("mu", 0, 100), pm.HalfNormal("sigma", 50))
        disp.Hellinger("y", dist, observed=disp.datasets.newcomb())
    logp, mu, log_sigma = on_grid(
        model, mu=np.linspace(22, 33, 34), sigma_log__=np.linspace(0.8, 2.6, 31)
    )
    weights = special.softmax(logp())
    assert weights @ mu == pytest.approx(27.7, abs=0.1)
    assert weights @ np.exp(log_sigma) == pytest.approx(5.1, abs=0.1)


def parasite_model(horses):
    with pm.Model() as model:
        mu, variance = pm.Normal("mu", 0, 5), pm.InverseGamma("variance", 3, 0.5)
        logit = pm.Normal("logit", mu, pt.sqrt(variance), shape=len(horses))
        pm.Binomial("post", horses["pre"].to_numpy(), logit_p=logit, observed=horses["post"])
    return model


def parasite_means(model, horses, draws=32):
    """Integrate over μ and σ on a grid, and over the logits by draws from their own likelihood."""
    logp, mu, log_variance = on_grid(
        model, mu=np.linspace(-3.6, 0, 25), variance_log__=np.linspace(-3.2, 1.8, 16)
    )
    pre, post = horses["pre"].to_numpy(), horses["post"].to_numpy()
    uniform = stats.qmc.Sobol(len(horses), seed=0).random(draws)
    shares = stats.beta.ppf(uniform, post, pre - post)
    log_weights = [logp(special.logit(p)) - stats.binom.logpmf(post, pre, p).sum() for p in shares]
    weights = special.softmax(log_weights).sum(axis=0)
    return weights @ mu, weights @ np.exp(log_variance / 2)


def test_parasite_bandwidth():
    horses = disp.datasets.parasites()
    logits = special.logit(horses["post"] / horses["pre"])
    assert disp.sheather_jones(logits) == pytest.approx(0.465, rel=0.01)


@pytest.mark.parametrize(("left_out", "expected"), [(0, (-1.84, 0.85)), (5, (-1.48, 0.51))])
def test_parasites_under_the_likelihood(left_out, expected):
    horses = disp.datasets.parasites().query(f"horse != {left_out}")
    assert parasite_means(parasite_model(horses), horses) == pytest.approx(expected, abs=0.02)


def test_parasites_under_literal_ned():
    horses = disp.datasets.parasites()
    with pytest.warns(disp.DisparityWarning, match=PLUG_IN_WARNING):
        model = disp.robustify(parasite_model(horses), "logit", calibrated=False, bandwidth=0.465)
    assert parasite_means(model, horses) == pytest.approx((-1.54, 0.63), abs=0.02)


def test_parasites_under_calibrated_ned():
    horses = disp.datasets.parasites()
    model = disp.robustify(parasite_model(horses), "logit")
    # Seven horses leave it open whether the fifth is an outlier: between the two ordinary fits.
    mu, sigma = parasite_means(model, horses)
    assert -1.84 + 0.1 < mu < -1.48
    assert 0.51 < sigma < 0.85 - 0.1


@pytest.fixture(scope="module")
def survey_draws():
    """Exact draws of the ordinary random-intercept model, which is Gaussian given its variances."""
    survey, rng, count = disp.datasets.survey(), np.random.default_rng(0), 2000
    y, age = survey["log_income"].to_numpy().reshape(-1, 4), np.array([-15, -5, 5, 15])
    status = (survey["status"] == "foreign").to_numpy()[::4].astype(int)
    axes = np.geomspace(0.08, 0.4, 60), np.geomspace(0.2, 3, 60)
    sigma2, tau2 = (mesh.ravel()[:, None] for mesh in np.meshgrid(*axes))

    # Ages are centred, so students' means, their slopes and the rest are independent.
    means, sizes = y.mean(axis=1), np.bincount(status)
    levels, slopes = (np.bincount(status, x) / sizes for x in (means, y @ age / (age @ age)))
    residuals = y - means[:, None] - slopes[status, None] * age
    between, slope_variance = tau2 + sigma2 / 4, sigma2 / (sizes * (age @ age))
    logp = (
        stats.invgamma.logpdf(sigma2, 3, scale=0.05)
        + stats.invgamma.logpdf(tau2, 3, scale=0.5)
        + np.log(sigma2 * tau2)
        - ((residuals**2).sum() / sigma2 + (3 * len(y) - 2) * np.log(sigma2)) / 2
        - (((means - levels[status]) ** 2).sum() / between + (len(y) - 2) * np.log(between)) / 2
    )[:, 0] + stats.norm.logpdf(slopes, 0, np.sqrt(0.5**2 + slope_variance)).sum(axis=1)

    picked = rng.choice(logp.size, count, p=special.softmax(logp))
    sigma2, tau2, between = sigma2[picked], tau2[picked], between[picked]
    # The levels' prior, of sd 150, is flat over the range of the data.
    level = rng.normal(levels, np.sqrt(between / sizes))[:, status]
    effects = rng.normal(tau2 / between * (means - level), np.sqrt(tau2 * sigma2 / 4 / between))
    precision = 1 / slope_variance[picked] + 1 / 0.5**2
    difference = (slopes / slope_variance[picked] / precision) @ [-1, 1]
    return {
        "sigma": np.sqrt(sigma2[:, 0]),
        "tau": np.sqrt(tau2[:, 0]),
        "effects": effects,
        "foreign_steeper": special.ndtr(difference / np.sqrt((1 / precision).sum(axis=1))),
        "bandwidth": disp.sheather_jones(means - levels[status]),
    }


def test_survey_has_one_more_student_than_the_paper_says():
    students = disp.datasets.survey().groupby("status")["student"].nunique()
    assert students.to_dict() == {"American": 11, "foreign": 10}


def test_survey_under_the_likelihood(survey_draws):
    assert survey_draws["foreign_steeper"].mean() == pytest.approx(0.022, abs=0.005)
    assert survey_draws["sigma"].mean() == pytest.approx(0.417, abs=0.005)


def test_survey_slopes_still_differ_with_robust_effects(survey_draws):
    effects, tau = pt.vector(shape=(21,)), pt.scalar()
    distance = disp.disparity(
        pm.Normal.dist(0, tau),
        effects,
        "hellinger",
        bandwidth=survey_draws["bandwidth"],
        calibrated=False,
    )
    swap = -21 * distance - pm.logp(pm.Normal.dist(0, tau), effects).sum()
    log_weight = pytensor.function([effects, tau], swap, mode="FAST_COMPILE")
    pairs = zip(survey_draws["effects"], survey_draws["tau"], strict=True)
    weights = special.softmax([log_weight(*pair) for pair in pairs])
    assert 1 / (weights @ weights) > 30
    assert weights @ survey_draws["foreign_steeper"] == pytest.approx(0.018, abs=0.005)
