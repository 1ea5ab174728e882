import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special

from pymc_disparity.families.special.incomplete import (
    GAMMA_LIMIT,
    TailRatio,
    beta_tail_ratio,
    gamma_tail_ratio,
)
from pymc_disparity.families.special.normal import NormalScore, normal_score
from pymc_disparity.families.special.stirling import LogGammaPeak, log_beta, log_gamma_peak

PYTHON = pytensor.compile.Mode(linker="py", optimizer=None)
LOG_PROBABILITIES = -np.concatenate([np.geomspace(1e-12, 1e3, 200), np.geomspace(1e3, 1e200, 20)])
SHAPES = np.geomspace(1e-8, 1e4, 49)


def evaluate(build, *values, mode=PYTHON):
    inputs = [pt.dvector() for _ in values]
    return pytensor.function(inputs, build(*inputs), mode=mode)(*values)


def beta_points():
    shapes = [0.05, 1.0, 2.0, 7.5, 300.0]
    a, b, shift = (x.ravel() for x in np.meshgrid(shapes, shapes, [-6, -0.5, -0.01, 0.01, 0.5, 6]))
    return a, b, np.log((a + 1) / (b + 1)) + shift, (shift > 0) * 1.0


def test_normal_score_matches_scipy():
    u, log_mills = evaluate(normal_score, LOG_PROBABILITIES)
    assert_allclose(special.log_ndtr(u), LOG_PROBABILITIES, rtol=1e-13)
    assert_allclose(np.exp(log_mills), special.erfcx(-u / 2**0.5) * (np.pi / 2) ** 0.5, rtol=1e-12)


@pytest.mark.parametrize("output", [0, 1])
def test_normal_score_has_two_derivatives_at_any_distance(output):
    def derivatives(log_p):
        value = normal_score(log_p)[output]
        slope = pytensor.grad(value.sum(), log_p)
        return [value, slope, pytensor.grad(slope.sum(), log_p)]

    log_p = -np.geomspace(1e-3, 1e100, 300)
    above, centre, below = (np.array(evaluate(derivatives, log_p * f)) for f in (1.0001, 1, 0.9999))
    assert_allclose(centre[1:], (above - below)[:2] / (2e-4 * log_p), rtol=1e-5)


def test_log_gamma_peak_matches_scipy():
    value, slope = evaluate(LogGammaPeak(), SHAPES)
    assert_allclose(value, SHAPES * np.log(SHAPES) - SHAPES - special.gammaln(SHAPES), atol=1e-10)
    assert_allclose(slope, np.log(SHAPES) - special.digamma(SHAPES), rtol=1e-9)


def test_log_beta_survives_one_huge_shape():
    b = np.array([0.5, 1e3, 1e15, 1e90])
    # B(2, b) = 1/(b(b + 1))
    assert_allclose(evaluate(log_beta, np.full(4, 2.0), b), -np.log(b * (b + 1)), rtol=1e-13)


@pytest.mark.parametrize("shape", [(), (1,), (2, 3), (0,)])
def test_any_shape_is_kept(shape):
    result = log_gamma_peak(np.ones(shape)).eval(mode=PYTHON)
    assert result.shape == shape
    assert_allclose(result, -1)


def integrated(a, b, log_odds, upper):
    """Return the ratio and its derivatives in a, b and the log odds, as integrals over the tail."""

    def integrand(distance):
        t = log_odds + (distance if upper else -distance)
        log_x, log_y = special.log_expit([t, -t]) - special.log_expit([log_odds, -log_odds])
        by_odds = (a + b) * (special.expit(log_odds) - special.expit(t))
        return np.exp(a * log_x + b * log_y) * np.array([1, log_x, log_y, by_odds])

    return integrate.quad_vec(integrand, 0, np.inf, epsrel=1e-11)[0]


def with_gradient(a, b, log_odds, upper):
    ratio = beta_tail_ratio(a, b, log_odds, upper)
    return [ratio, *pytensor.grad(ratio.sum(), [a, b, log_odds])]


def test_beta_ratio_and_gradient_match_quadrature():
    points = beta_points()
    expected = np.array([integrated(*point) for point in zip(*points, strict=True)]).T
    assert_allclose(evaluate(with_gradient, *points), expected, rtol=1e-8, atol=1e-12)


def test_gamma_ratio_matches_scipy():
    a, shift = (x.ravel() for x in np.meshgrid(SHAPES, [-2, -0.01, 0.01, 2]))
    z, upper = (a + 1) * np.exp(shift / np.sqrt(a + 1)), shift > 0
    mass = np.where(upper, special.gammaincc(a, z), special.gammainc(a, z))
    expected = mass * np.exp(z - a * np.log(z) + special.gammaln(a))
    assert_allclose(evaluate(gamma_tail_ratio, a, np.log(z), upper * 1.0), expected, rtol=1e-9)


@pytest.mark.parametrize("wrt", [0, 2])
def test_gamma_ratio_of_a_huge_shape_is_the_normal_one(wrt):
    shape, z = (x.ravel() for x in np.meshgrid([1e14, 1e16, 1e18], [-30, -3, -0.3, 0.3, 3, 30]))
    inputs = shape, np.full(z.size, GAMMA_LIMIT), np.log(shape + z * shape**0.5), (z > 0) * 1.0
    ratio, slope = evaluate(TailRatio(wrt), *inputs)
    mills = special.erfcx(abs(z) / 2**0.5) * (np.pi / 2) ** 0.5
    assert_allclose(ratio * shape**0.5, mills, rtol=1e-4)
    assert np.isfinite(slope).all()


def test_lengths_must_agree():
    with pytest.raises(ValueError, match="differ in length"):
        evaluate(TailRatio(), np.ones(3), np.ones(2), np.zeros(3), np.zeros(3))


def gamma_points():
    a, log_z = (x.ravel() for x in np.meshgrid([0.3, 2.0, 500.0], [-700.0, 0.5, 6.2, 85.0]))
    return a, np.full(12, GAMMA_LIMIT), log_z, (log_z > np.log(a + 1)) * 1.0


CASES = [
    (NormalScore(), [LOG_PROBABILITIES]),
    (LogGammaPeak(), [SHAPES]),
    (TailRatio(), list(np.hstack([beta_points(), gamma_points()]))),
    (TailRatio(0), list(np.hstack([beta_points(), gamma_points()]))),
]


@pytest.mark.parametrize("mode", ["NUMBA", "JAX"])
@pytest.mark.parametrize(("op", "values"), CASES)
def test_back_ends_agree(op, values, mode):
    if mode == "JAX":
        pytest.importorskip("jax")
    assert_allclose(evaluate(op, *values, mode=mode), evaluate(op, *values), rtol=1e-9, atol=1e-14)


def test_jax_differentiates_as_pytensor_does():
    # NumPyro takes the gradient of the converted graph itself.
    jax = pytest.importorskip("jax")
    points = beta_points()
    with jax.enable_x64():
        gradient = jax.jit(jax.grad(lambda *x: TailRatio().jax(*x, points[3])[0].sum(), (0, 1, 2)))
        assert_allclose(gradient(*points[:3]), evaluate(with_gradient, *points)[1:], rtol=1e-9)
