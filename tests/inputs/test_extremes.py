import numpy as np
import pymc as pm
import pytest
from inputs.cases import (
    CONTINUOUS,
    COUNTS,
    FORMS,
    POINT,
    N,
    Y,
    data_of,
    declared,
    gamma,
    posterior,
    robustified,
    score,
    term_function,
)
from numpy.testing import assert_allclose

import pymc_disparity as disp

WILD = [np.inf, -np.inf, -999, 1e37, -1e308]


def spoilt(form):
    y = data_of(form)
    y[: len(WILD)] = WILD
    return y


@pytest.mark.parametrize(
    ("form", "family"),
    [(form, None) for form in FORMS]
    + [(form, gamma) for form in ("density", "groups", "conditional", "homoscedastic", "residual")],
)
def test_wild_values_leave_the_density_and_its_gradient_finite(form, family):
    model = declared(form, spoilt(form), family=family)
    function = term_function(model, gradient=True)
    for point in (POINT.values(), (40.0, -3.0, 0.01), (-40.0, 0.0, 1e4)):
        assert np.isfinite(function(*point)).all()


@pytest.mark.parametrize(
    "form", ["count density", pytest.param("count residual", marks=pytest.mark.slow)]
)
def test_the_gradient_stays_finite_when_most_counts_are_a_code(form):
    def inflated(location, s):
        return pm.ZeroInflatedPoisson.dist(s / (1 + s), location**2)

    y = np.where(np.arange(N) < 14, -999, COUNTS)
    assert np.isfinite(score(declared(form, y, family=inflated), gradient=True)).all()


@pytest.mark.parametrize("form", FORMS)
def test_wild_values_get_no_weight(form):
    weights = disp.outlier_weights(posterior(), model=declared(form, spoilt(form)))["y"].to_numpy()
    assert (weights[: len(WILD)] < 0.01).all()
    assert np.median(weights[len(WILD) :]) > 0.5


def test_robustify_takes_wild_values():
    y = spoilt("residual")
    assert score(robustified("residual", y)) == score(declared("residual", y))


@pytest.mark.parametrize(("offset", "unit"), [(1e9, 1.0), (0.0, 1e-9), (0.0, 1e9)])
@pytest.mark.parametrize("form", CONTINUOUS)
def test_offsets_and_units_change_the_density_by_a_constant(form, offset, unit):
    def differences(offset, unit):
        options = {"bandwidth": 0.5 * unit} if form == "literal residual" else {}
        function = term_function(declared(form, offset + unit * Y, **options))
        points = [(3.0, 0.5, 1.0), (2.5, 0.2, 1.5), (6.0, 0.0, 0.5)]
        return np.diff([function(offset + unit * a, unit * b, unit * s)[0] for a, b, s in points])

    assert_allclose(differences(offset, unit), differences(0.0, 1.0), atol=1e-3)


@pytest.mark.parametrize("form", CONTINUOUS)
def test_rounded_data_are_usable(form):
    assert np.isfinite(score(declared(form, np.round(Y)), gradient=True)).all()


@pytest.mark.parametrize("form", CONTINUOUS)
def test_mostly_tied_data_are_usable_with_a_warning(form):
    y = np.where(np.arange(N) < 16, 3.0, Y)
    with pytest.warns(disp.DisparityWarning, match="'y': 16 of 24 values are tied at 3"):
        model = declared(form, y)
    assert np.isfinite(score(model, gradient=True)).all()


@pytest.mark.parametrize(
    ("dist", "y", "caution"),
    [
        (pm.Gamma.dist(2, 1), np.where(np.arange(N) < 6, 0, Y), "6 of 24 .* on a bound"),
        (pm.Gamma.dist(2, 1), Y - np.median(Y), "12 of 24 .* outside the support"),
        (pm.Poisson.dist(2), np.where(np.arange(N) < 9, -9, COUNTS), "9 of 24 values, such as -9"),
        (pm.Binomial.dist(1, 0.5), 1 + np.arange(N) % 2, "12 of 24 values, such as 2"),
    ],
)
def test_data_that_do_not_suit_the_family_get_a_warning(dist, y, caution):
    with pm.Model(), pytest.warns(disp.DisparityWarning, match=caution):
        disp.NED("y", dist, observed=y)


def test_a_parameter_may_be_invalid_at_the_default_start():
    """So it is under an identity link. The response's shape is inferred, as it cannot be drawn."""
    with pm.Model(coords={"row": range(30)}) as model:
        x = pm.Data("x", np.linspace(-1, 1, 30), dims="row")
        rate = pm.Normal("a", -5, 10) + pm.Normal("b") * x
        pm.Poisson("y", rate, observed=pm.Data("counts", np.arange(30) % 7), dims="row")
    assert [term.name for term in disp.robustify(model, "y").potentials] == ["y"]
