"""Constant data under a location that varies, which is how an implicit curve is written."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from inputs.cases import GROUPS, N, X, Y, priors, score
from matplotlib.figure import Figure

import pymc_disparity as disp

ZEROS = np.zeros(N)
_rng = np.random.default_rng(0)
ANGLE, RADIUS = _rng.uniform(0, 2 * np.pi, 500), _rng.normal(1, 0.005, 500)
RADIUS[:50] += _rng.uniform(0.03, 0.2, 50)


def declared(dist_of, observed, **options):
    with pm.Model() as model:
        disp.NED("y", dist_of(*priors()), observed=observed, **options)
    return model


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (pm.Normal.dist, {}),
        (pm.Normal.dist, {"calibrated": False, "bandwidth": 0.5}),
        (lambda mu, s: pm.StudentT.dist(4, mu=mu, sigma=s), {}),
        (lambda mu, s: pm.Normal.dist(pt.stack([mu, mu[::-1]], axis=1), s), {"joint": 1}),
    ],
    ids=["Normal", "literal", "Student-t", "vectors"],
)
def test_it_is_the_regression_with_the_data_moved_into_the_location(family, options):
    y = np.c_[Y, Y[::-1]] if "joint" in options else Y
    usual = declared(lambda a, b, s: family(a + b * X, s), y, **options)
    implicit = declared(lambda a, b, s: family(a + b * X - Y, s), 0 * y, **options)
    np.testing.assert_allclose(score(implicit, gradient=True), score(usual, gradient=True))


def test_a_family_with_no_location_may_vary_in_its_scale():
    usual = declared(lambda a, b, s: pm.Gamma.dist(4 * s, pt.exp(-b * X)), Y)
    ratios = declared(lambda a, b, s: pm.Gamma.dist(4 * s, pt.exp(-b * X) * Y), ZEROS + 1)
    jacobian = np.log(Y).sum()
    np.testing.assert_allclose(score(ratios), score(usual) + jacobian)


@pytest.mark.parametrize(
    "dist_of",
    [
        lambda a, b, s: pm.Normal.dist(a, s),
        lambda a, b, s: pm.Normal.dist(a + b * np.ones(N), s),
        lambda a, b, s: pm.Normal.dist(a, s * np.exp(X)),
    ],
    ids=["scalar", "equal rows", "only the scale"],
)
def test_a_location_that_does_not_vary_is_refused(dist_of):
    with pytest.raises(ValueError, match=r"'y': the data are constant.*differs between rows"):
        declared(dist_of, ZEROS, form="residual")


@pytest.mark.parametrize(
    "options",
    [{"groups": GROUPS}, {"covariates": X}, {"covariates": X, "form": "homoscedastic"}],
    ids=["groups", "conditional", "homoscedastic"],
)
def test_a_form_that_estimates_the_values_density_refuses_them(options):
    with pytest.raises(ValueError, match=r"'y': the data are constant.*form='residual'"):
        declared(lambda a, b, s: pm.Normal.dist(a + b * X - Y, s), ZEROS, **options)


def test_rows_that_share_a_location_are_ties():
    with pytest.warns(disp.DisparityWarning, match="16 of 24 values are tied and share a location"):
        declared(lambda a, b, s: pm.Normal.dist(a - np.where(np.arange(N) < 16, 3, Y), s), ZEROS)


@pytest.fixture(scope="module")
def circle():
    points = RADIUS[:, None] * np.c_[np.cos(ANGLE), np.sin(ANGLE)]
    with pm.Model() as model:
        distance = pt.sqrt(((points - pm.Normal("centre", 0, 0.1, shape=2)) ** 2).sum(axis=1))
        gap = distance - pm.Normal("r", 1, 0.05)
        pm.Normal("gap", gap, pm.HalfNormal("sigma", 0.1), observed=np.zeros(500))
    return disp.robustify(model, "gap")


def test_the_mode_of_a_circle_through_a_cloud_of_points(circle):
    # The posterior sd is 0.0002, and the mean of all the radii is 1.011.
    assert disp.find_mdap(circle)["r"] == pytest.approx(RADIUS[50:].mean(), abs=1e-4)


@pytest.mark.slow
def test_a_circle_is_sampled_with_no_warning(circle, short):
    idata = disp.sample(circle, **short | {"tune": 300, "draws": 300})
    assert idata.posterior.attrs["disparity_findings"] == "none"
    assert float(idata.posterior["r"].mean()) == pytest.approx(RADIUS[50:].mean(), abs=1e-4)
    weights = disp.outlier_weights(idata, circle)["gap"]
    assert np.flatnonzero(weights < 0.1).tolist() == list(range(50))
    assert disp.plot_density(idata, circle, ax=Figure().add_subplot()).lines
