"""``disparity`` against brute-force integration and finite differences."""

import naive
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from naive import BOUND, KINDS
from pytensor.gradient import verify_grad
from scipy import stats

import pymc_disparity as disp

RULES = ["grid", "gauss-hermite", "monte-carlo"]
THETA = pt.dvector("theta")


def sample(size, seed=0):
    values = np.random.default_rng(seed).normal(5, 2, size)
    values[: size // 20] += 14
    return values


def normal_disparity(values, **options):
    scalar = disp.disparity(pm.Normal.dist(THETA[0], THETA[1]), values, **options)
    return naive.value_and_gradient(scalar, [THETA])


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("quadrature", ["grid", "gauss-hermite"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("size", [20, 200])
def test_default_rules_match_brute_force(size, kind, quadrature, calibrated):
    values = sample(size, seed=size)
    bandwidth = disp.sheather_jones(values)
    x = np.linspace(-25, 35, 6001)
    g = naive.kde(x, values, bandwidth)

    def brute(theta):
        sd = np.hypot(theta[1], bandwidth * calibrated)
        return size * naive.divergence(kind, g, stats.norm.pdf(x, theta[0], sd), x[1] - x[0])

    ours = normal_disparity(values, kind=kind, quadrature=quadrature, calibrated=calibrated)
    for theta in [(5, 2), (5.3, 1.7), (4.7, 2.4)]:
        value, gradient = ours(theta)
        assert size * value == pytest.approx(brute(theta), abs=0.01)
        assert size * gradient == pytest.approx(naive.slopes(brute, theta), abs=0.01)


def exp_gamma(shape, rate, size):
    return pt.log(pm.Gamma.dist(shape, rate, size=size))


LOG, LOGIT = (np.exp, np.log), (stats.logistic.cdf, stats.logistic.ppf)
# PyMC's distribution, SciPy's, the true parameters, and the working scale if it is not the identity
FAMILIES = {
    "student-t": (
        lambda a, b: pm.StudentT.dist(4, mu=a, sigma=b),
        lambda a, b: stats.t(4, a, b),
        (1, 2),
        None,
    ),
    "laplace": (pm.Laplace.dist, stats.laplace, (1, 2), None),
    "gamma": (pm.Gamma.dist, lambda a, b: stats.gamma(a, scale=1 / b), (3, 2), LOG),
    "spiky gamma": (pm.Gamma.dist, lambda a, b: stats.gamma(a, scale=1 / b), (0.4, 2), LOG),
    "exponential": (
        lambda a, b: pm.Exponential.dist(a * b),
        lambda a, b: stats.expon(0, 1 / (a * b)),
        (1, 2),
        LOG,
    ),
    "weibull": (pm.Weibull.dist, lambda a, b: stats.weibull_min(a, scale=b), (1.5, 2), LOG),
    "lognormal": (pm.LogNormal.dist, lambda a, b: stats.lognorm(b, scale=np.exp(a)), (1, 0.5), LOG),
    "inverse gamma": (pm.InverseGamma.dist, lambda a, b: stats.invgamma(a, scale=b), (3, 2), LOG),
    "half-normal": (
        lambda a, b: pm.HalfNormal.dist(a * b),
        lambda a, b: stats.halfnorm(0, a * b),
        (1, 2),
        LOG,
    ),
    "beta": (pm.Beta.dist, stats.beta, (2, 5), LOGIT),
    "exp-gamma": (
        lambda a, b: pm.CustomDist.dist(a, b, dist=exp_gamma),
        lambda a, b: stats.loggamma(a, -np.log(b)),
        (5, 4),
        None,
    ),
}


@pytest.mark.parametrize(("kind", "calibrated"), [("hellinger", False), ("ned", True)])
@pytest.mark.parametrize("family", FAMILIES)
def test_families_match_brute_force(family, kind, calibrated):
    dist, twin, truth, scale = FAMILIES[family]
    backward, forward = scale or (np.asarray, np.asarray)
    values = twin(*truth).rvs(100, random_state=1)
    bandwidth = disp.sheather_jones(forward(values))
    step = bandwidth / 100
    x = np.arange(
        forward(values).min() - 16 * bandwidth, forward(values).max() + 16 * bandwidth, step
    )
    g = naive.kde(x, forward(values), bandwidth)

    def brute(theta):
        f = np.diff(twin(*theta).cdf(backward(np.append(x, x[-1] + step) - step / 2))) / step
        f = naive.smoothed(x, f, bandwidth) if calibrated else f
        # Beyond the grid g is zero, so each unit of the model's mass there adds G(−1).
        rest = naive.generator(kind, -1.0) * (1 - f.sum() * step)
        return 100 * (naive.divergence(kind, g, f, step) + rest)

    scalar = disp.disparity(dist(THETA[0], THETA[1]), values, kind, calibrated=calibrated)
    value, gradient = naive.value_and_gradient(100 * scalar, [THETA])(truth)
    assert value == pytest.approx(brute(truth), abs=0.01)
    # A corner between two nodes leaves an error of first order in the step in the gradient.
    tolerance = 0.3 if family == "laplace" else 0.02
    assert gradient == pytest.approx(naive.slopes(brute, truth), abs=tolerance)


@pytest.mark.parametrize("kind", [*KINDS, "kl"])
@pytest.mark.parametrize(
    ("dist", "twin"),
    [
        (pm.Poisson.dist(4.0), stats.poisson(4)),
        (pm.NegativeBinomial.dist(n=3, p=0.4), stats.nbinom(3, 0.4)),
        (pm.Binomial.dist(40, 0.1), stats.binom(40, 0.1)),
    ],
)
def test_counts_use_the_empirical_pmf(dist, twin, kind):
    values = np.append(twin.rvs(60, random_state=2), 30)
    support = np.arange(200)
    g = np.bincount(values, minlength=support.size) / values.size
    ours = naive.function([], disp.disparity(dist, values, kind))()
    assert ours == pytest.approx(naive.divergence(kind, g, twin.pmf(support), 1), rel=1e-7)


def test_kl_is_the_cross_entropy_less_the_entropy():
    values, bandwidth = sample(50), 0.7
    x = np.linspace(-15, 35, 5001)
    g = naive.kde(x, values, bandwidth)
    entropy = -np.sum(g * np.log(g + 1e-300)) * (x[1] - x[0])
    closed_form = bandwidth**2 / (2 * 3**2) - stats.norm.logpdf(values, 5, 3).mean() - entropy
    ours = normal_disparity(values, kind="kl", bandwidth=bandwidth, calibrated=False)
    assert ours([5, 3])[0] == pytest.approx(closed_form, abs=1e-6)


def test_a_binned_sample_matches_brute_force():
    values = sample(5000)
    bandwidth = disp.sheather_jones(values)
    x = np.arange(-15, 35, bandwidth / 8)
    f = stats.norm.pdf(x, 5, np.hypot(2, bandwidth))
    brute = naive.divergence("ned", naive.kde(x, values, bandwidth), f, x[1] - x[0])
    assert 5000 * normal_disparity(values)([5, 2])[0] == pytest.approx(5000 * brute, abs=0.01)


def test_monte_carlo_is_seeded_and_within_its_error():
    values, options = sample(100), {"kind": "hellinger", "calibrated": False}
    exact = normal_disparity(values, **options)([5, 2])[0]
    runs = [
        normal_disparity(values, quadrature="monte-carlo", random_seed=seed, **options)([5, 2])[0]
        for seed in [0, 0, 1, 2]
    ]
    assert runs[0] == runs[1] != runs[2]
    # Independent draws would have this standard error: Var √(f/g) = 1 − S².
    error = 4 * np.sqrt((1 - (1 - exact / 4) ** 2) / 1000)
    assert runs == pytest.approx(np.full(4, exact), abs=2 * error)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("quadrature", RULES)
def test_gradients_reach_the_parameters_and_symbolic_values(quadrature, kind):
    def scalar(mu, sigma, values):
        dist = pm.Normal.dist(mu, sigma)
        return disp.disparity(dist, values, kind, bandwidth=0.8, quadrature=quadrature)

    point = [np.array(4.5), np.array(2.2), sample(6)]
    with np.errstate(all="ignore"):
        verify_grad(scalar, point, n_tests=1, rng=np.random.default_rng(0), mode=naive.PLAIN)
    symbolic = pt.dvector()
    moving = naive.function([symbolic], scalar(4.5, 2.2, symbolic))(point[2])
    assert moving == pytest.approx(naive.function([], scalar(4.5, 2.2, point[2]))(), abs=1e-4)


@pytest.mark.parametrize("quadrature", RULES)
def test_second_derivatives_match_differences_of_the_gradient(quadrature):
    dist = pm.Normal.dist(THETA[0], THETA[1])
    scalar = disp.disparity(dist, sample(30), quadrature=quadrature)
    first = naive.value_and_gradient(scalar, [THETA])
    rows = [pt.grad(slope, THETA) for slope in pt.specify_shape(pt.grad(scalar, THETA), 2)]
    second = naive.function([THETA], pt.stack(rows))([5.2, 2.1])
    assert second == pytest.approx(naive.slopes(lambda t: first(t)[1], [5.2, 2.1]), abs=1e-6)


@pytest.mark.parametrize("calibrated", [False, True])
@pytest.mark.parametrize("quadrature", RULES)
@pytest.mark.parametrize(
    ("family", "kind"),
    [("normal", "hellinger"), ("normal", "ned"), ("weibull", "ned"), ("student-t", "hellinger")],
)
def test_range_and_finite_gradient_for_any_parameters(family, kind, quadrature, calibrated):
    dist = pm.Normal.dist if family == "normal" else FAMILIES[family][0]
    values = np.append(sample(30), [-np.inf, 1e37, -999])
    nodes = None if quadrature == "grid" else 40
    options = {"quadrature": quadrature, "nodes": nodes, "calibrated": calibrated}
    scalar = disp.disparity(dist(THETA[0], THETA[1]), values, kind, **options)
    ours = naive.value_and_gradient(scalar, [THETA])
    for theta in 10 ** np.random.default_rng(3).uniform(-9, 9, (25, 2)):
        value, gradient = ours(theta)
        assert 0 <= value <= BOUND[kind], theta
        assert np.isfinite(gradient).all(), theta


@pytest.mark.parametrize("kind", KINDS)
def test_zero_only_near_the_truth(kind):
    ours = normal_disparity(stats.norm.ppf((np.arange(1500) + 0.5) / 1500, 5, 2), kind=kind)
    assert ours([5, 2])[0] < 1e-3
    rng = np.random.default_rng(4)
    for angle, distance in zip(rng.uniform(0, 7, 20), rng.uniform(0.3, 5, 20), strict=True):
        theta = 5 + 2 * distance * np.cos(angle), 2 * np.exp(distance * np.sin(angle))
        assert ours(theta)[0] > 0.02


@pytest.mark.parametrize("quadrature", RULES)
@pytest.mark.parametrize(("offset", "unit"), [(0, 1), (1e9, 1), (0, 1e-9), (0, 1e9), (3, -2)])
def test_unchanged_by_order_and_units(offset, unit, quadrature):
    values = sample(40)
    expected = normal_disparity(values, quadrature=quadrature)([5, 2])[0]
    converted = offset + unit * np.random.default_rng(5).permutation(values)
    ours = normal_disparity(converted, quadrature=quadrature)([offset + 5 * unit, 2 * abs(unit)])[0]
    # Mirrored data get other Monte Carlo draws.
    mirrored = unit < 0 and quadrature == "monte-carlo"
    assert ours == pytest.approx(expected, abs=0.01 if mirrored else 1e-5)


def test_a_model_narrower_than_a_cell_gains_no_mass():
    values, bandwidth = sample(30), 1.0
    dist = pm.StudentT.dist(30, mu=THETA[0], sigma=THETA[1])
    ours = naive.function([THETA], disp.disparity(dist, values, "hellinger", bandwidth=bandwidth))
    x = np.linspace(-15, 35, 2001)
    g = naive.kde(x, values, bandwidth)
    node = np.quantile(values, 0.5, method="lower")
    for mu in node + np.linspace(0, 0.5, 9):
        point_mass = naive.divergence("hellinger", g, stats.norm.pdf(x, mu, bandwidth), x[1] - x[0])
        assert ours([mu, 1e-4]) > point_mass - 0.05
