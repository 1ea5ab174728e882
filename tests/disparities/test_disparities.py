"""A user's own G."""

import naive
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_disparity as disp

VALUES = np.append(np.random.default_rng(0).normal(0, 1, 40), 9.0)
MU = pt.dscalar("mu")


def ours(kind):
    scalar = disp.disparity(pm.Normal.dist(MU, 1.1), VALUES, kind, bandwidth=0.5, calibrated=False)
    return naive.value_and_gradient(scalar, [MU])


@pytest.mark.parametrize(
    ("name", "generator"),
    [
        ("hellinger", lambda d: 2 * (pt.sqrt(d + 1) - 1) ** 2),
        ("ned", lambda d: pt.exp(-d) - 1 + d),
        ("ned", lambda d: np.exp(-d) - 1),
        ("kl", lambda d: (d + 1) * pt.log(d + 1) - d),
    ],
)
def test_own_generator_reproduces_the_built_in_one(name, generator):
    own, built_in = ours(generator), ours(name)
    for mu in [0.2, 3.0, 500.0]:
        assert np.hstack(own(mu)) == pytest.approx(np.hstack(built_in(mu)), rel=1e-5, abs=1e-6)


def test_a_new_generator_matches_brute_force():
    x = np.linspace(-15, 20, 3501)
    g, f = naive.kde(x, VALUES, 0.5), stats.norm.pdf(x, 0.2, 1.1)
    brute = np.sum((g - f) ** 2 / (g + f)) * (x[1] - x[0])
    assert ours(lambda d: d**2 / (d + 2))(0.2)[0] == pytest.approx(brute, abs=1e-5)


@pytest.mark.parametrize(
    ("generator", "message"),
    [
        (lambda d: pt.exp(-d), r"G\(0\) = 0"),
        (lambda d: (pt.sqrt(d + 1) - 1) ** 2, r"G''\(0\) = 0.5"),
        (lambda d: 1 - pt.cos(d), "not convex"),
        (lambda d: -(d**2) / 2, "not convex"),
        (lambda d: d - pt.log1p(d), r"finite G\(-1\)"),
        (lambda d: pt.exp(d) - 1 - d, "finite for all"),
        (float, "PyTensor"),
        (lambda d: (d**2).sum(), "each element"),
    ],
)
def test_a_generator_that_is_no_disparity_is_refused(generator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours(generator)
