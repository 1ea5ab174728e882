import datetime
import io
import warnings

import numpy as np
import pandas as pd
import polars as pl
import pymc as pm
import pytensor.tensor as pt
import pytest
from inputs.cases import (
    CONTINUOUS,
    COUNTS,
    DISCRETE,
    FORMS,
    GROUPS,
    N,
    X,
    Y,
    data_of,
    ingredients,
    priors,
    refused,
    robustified,
)
from scipy import sparse

import pymc_disparity as disp


@pytest.fixture
def model():
    with pm.Model(coords={"row": range(N), "short": range(5)}) as model:
        priors()
    return model


def declare(model, form, y, /, **more):
    dist, options = ingredients(form, model.free_RVs)
    return disp.Potential("y", dist, observed=y, model=model, **options | more)


@pytest.mark.parametrize("form", FORMS)
def test_too_few_values(model, form):
    one = np.where(np.arange(N) == 3, 2, np.nan)
    for y, cause in [
        ([], "are empty"),
        (np.full(N, np.nan), "are all missing"),
        ([None] * N, "are all missing"),
        (2, "a single value"),
        (one, "a single value"),
    ]:
        with refused(model, cause):
            declare(model, form, y)
    assert declare(model, form, data_of(form)) is model["y"]


@pytest.mark.parametrize("form", [form for form in CONTINUOUS if "residual" not in form])
def test_constant_continuous_data(model, form):
    with refused(model, "constant"):
        declare(model, form, np.full(N, 2.5))
    with pytest.raises(ValueError, match="'y': the data are constant"):
        robustified(form, np.full(N, 2.5))


@pytest.mark.parametrize("form", DISCRETE)
def test_counts_must_be_whole_and_possible(model, form):
    with refused(model, "non-integer 2.5"):
        declare(model, form, np.r_[COUNTS[1:], 2.5])
    with refused(model, "no value lies inside the support"):
        declare(model, form, -1 - COUNTS)
    with refused(model, "too large to be held exactly"):
        declare(model, form, 1e20 * COUNTS)


@pytest.mark.parametrize("unit", [1e-200, 1e200])
def test_units_beyond_double_precision(model, unit):
    with refused(model, "another unit"):
        declare(model, "residual", unit * Y)


@pytest.mark.parametrize(
    ("source", "quoted"),
    [
        ([1.0, "3,5", "x"], "'3,5'"),
        (pd.Series(["1.5", None, "n/a", "x"]), "'n/a'"),
        (pd.read_csv(io.StringIO("x;y\n1;2\n2;3,5\n"), sep=";")["y"], "'3,5'"),
        (pl.Series(["1", "2"]), "'1'"),
        (np.array(["a", "b"]), "'a'"),
        (pd.Series(pd.to_datetime(["2020-01-02", "2021-01-01"])), "2020-01-02"),
        ([datetime.date(2020, 1, 2)] * 2, "2020-01-02"),
        (np.array([3, 4], dtype="timedelta64[D]"), "3 days"),
        (np.array([1, 2 + 1j]), "(2+1j)"),
        ([[1, 2], [3]], "unequal length"),
        ("weight", "frame['weight']"),
        ({"a": 1.0, "b": 2.0}, "dict"),
        ({1.0, 2.0}, "set"),
        (iter([1.0, 2.0]), "iterator"),
        (np.zeros(3, dtype=[("y", float)]), "plain dense array"),
        (sparse.eye(3), "plain dense array"),
        ([pt.as_tensor(X), pt.as_tensor(X)], "pm.math.stack"),
    ],
)
def test_what_is_not_numbers_is_quoted(model, source, quoted):
    with refused(model, quoted):
        declare(model, "density", source)
    with refused(model, quoted):
        declare(model, "density", Y, covariates=source)
    with pytest.raises((TypeError, ValueError), match="'y': covariates"):
        robustified("density", Y, covariates=source)


@pytest.mark.parametrize("form", FORMS)
def test_shapes_that_do_not_broadcast(model, form):
    _, regression, options = FORMS[form]
    y = data_of(form)
    if regression:
        with refused(model, "dist has shape (24,), but observed has shape (23,)"):
            declare(model, form, y[1:])
        with refused(model, "dist has shape (24,), but observed has shape (24, 1)"):
            declare(model, form, y[:, None])
    for option in {"groups", "covariates"} & set(options):
        with refused(model, f"{option} has shape (5,) but the values have shape (24,)"):
            declare(model, form, y, **{option: np.arange(5)})
    with refused(model, "observed has shape (24,), but dims or shape ask for (5,)"):
        declare(model, form, y, dims="short")


BAD_OPTIONS = [
    ({"bandwith": 1}, "did you mean 'bandwidth'"),
    ({"sigma": 1}, "valid are bandwidth, calibrated, covariates"),
    ({"kind": "Hellinger"}, "'hellinger', 'ned', 'kl'"),
    ({"form": "marginal"}, "'conditional', 'homoscedastic', 'residual'"),
    ({"quadrature": "gh"}, "'grid', 'gauss-hermite', 'monte-carlo'"),
    *(
        ({"bandwidth": h}, "'sj', 'silverman', a positive")
        for h in (0, -1, np.nan, np.inf, "scott")
    ),
    ({"bandwidth": 1e-300}, "must lie between"),
    ({"bandwidth": 1e-20}, "rounding error"),
    ({"bandwidth": [1, 1]}, "needs covariates"),
    *(({"nodes": k, "quadrature": "monte-carlo"}, "integer from 2") for k in (1, 2.5, True, 10**7)),
    ({"nodes": 50}, "no meaning for the grid"),
    ({"calibrated": "no"}, "True or False"),
    ({"random_seed": -1}, "non-negative integer"),
    ({"groups": GROUPS, "covariates": X}, "cannot be combined"),
    ({"form": "conditional"}, "needs the option covariates"),
    ({"form": "density", "groups": GROUPS}, "no use for it"),
    ({"form": "residual", "bandwidth": 1}, "bandwidth cannot be set"),
    ({"covariates": np.r_[X[1:], np.inf]}, "covariates holds inf"),
    ({"covariates": np.ones(N)}, "constant"),
]


@pytest.mark.parametrize(("options", "cause"), BAD_OPTIONS)
def test_bad_options(model, options, cause):
    with refused(model, cause):
        declare(model, "density", Y, **options)
    with model:
        pm.Normal("y", model["a"], model["s"], observed=Y)
    with refused(model, cause):
        disp.robustify(model, "y", **options)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({}, "at least two effects"),
        ({"dims": "school"}, "no dimension 'school'"),
        ({"shape": (-2, -2)}, "non-negative integers"),
        ({"shape": (2.5,)}, "non-negative integers"),
        ({"shape": 4, "dims": "short"}, "stand for (5,)"),
        *(({"shape": 4, "dims": dim}, f"{dim!r} is taken") for dim in ("y", "a", "chain")),
        *(({"observed": Y, "dims": dim}, f"{dim!r} is taken") for dim in ("y", "a", "chain")),
        ({"shape": 4, "initval": [1, 2]}, "initval has shape (2,)"),
        ({"shape": 4, "initval": np.nan}, "finite numbers"),
        ({"observed": Y, "initval": 0}, "initval cannot be set"),
        ({"dims": "row", "covariates": X}, "needs observed data"),
        ({"shape": 4, "model": "mine"}, "must be a pm.Model"),
        ({"observed": pm.Minibatch(Y, batch_size=4)}, "minibatch"),
    ],
)
def test_bad_layouts(model, options, cause):
    with refused(model, cause):
        disp.NED("y", pm.Normal.dist(), **options)


@pytest.mark.parametrize("name", ["a", "row", "a/b", "a:", ""])
def test_bad_names(model, name):
    with refused(model, "choose another", name):
        disp.NED(name, pm.Normal.dist(), observed=Y)


def foreign():
    with pm.Model(model=None):
        return pm.Normal("stray")


@pytest.mark.parametrize("layout", [{"observed": Y}, {"shape": N}], ids=["observed", "latent"])
@pytest.mark.parametrize(
    ("dist_of", "cause"),
    [
        (lambda a: a, "pm.Normal.dist(mu, sigma) rather than"),
        (lambda a: pm.Normal, "such as pm.Normal.dist(mu, sigma)"),
        (lambda a: a + 1, "such as pm.Normal.dist(mu, sigma)"),
        (lambda a: pm.MvNormal.dist(np.zeros(N), np.eye(N)), "one vector of 24"),
        (lambda a: pm.Dirichlet.dist(np.ones(N)), "ratios to one share as pm.MvNormal"),
        (lambda a: pm.Flat.dist(), "improper"),
        (lambda a: pm.Normal.dist(foreign()), "not a variable of this model"),
        (lambda a: pm.Normal.dist(pm.Normal.dist(a)), "not a variable of this model"),
        (lambda a: pm.Normal.dist(pt.vector("free")), "symbolic input free"),
    ],
)
def test_bad_distributions(model, dist_of, cause, layout):
    with refused(model, cause):
        disp.NED("y", dist_of(model["a"]), **layout)


def test_an_improper_prior_is_named_however_far_upstream():
    with pm.Model():
        effect = pm.Normal("effect", pm.Flat("mean"), shape=3)
        with pytest.warns(disp.DisparityWarning, match="'y': 'mean' has an improper prior"):
            disp.NED(
                "y", pm.Normal.dist(effect[GROUPS]), observed=Y, groups=GROUPS, calibrated=False
            )


def test_an_improper_prior_that_a_likelihood_informs_is_let_be():
    with pm.Model() as model:
        sigma = pm.HalfFlat("sigma")
        pm.Normal("pilot", 0, sigma, observed=X)
        pm.Normal("y", 3, sigma, observed=Y)
    robust = disp.robustify(model, "y", calibrated=False)
    disp.robustify(robust, "pilot")
    disp.robustify(robust, "pilot", "kl", calibrated=False)
    with pytest.warns(disp.DisparityWarning, match="'pilot': 'sigma' .* a proper prior"):
        disp.robustify(robust, "pilot", calibrated=False)


def test_a_warning_raised_as_an_error_leaves_the_model_alone(model):
    with model, warnings.catch_warnings():
        warnings.simplefilter("error")
        with pytest.raises(disp.DisparityWarning):
            declare(model, "density", np.r_[Y[1:], np.nan], dims="new")
    assert "y" not in model.named_vars
    assert "new" not in model.coords


def test_nested_and_named_models():
    with pm.Model("outer") as outer:
        mean = pm.Normal("mean")
        disp.NED("y", pm.Normal.dist(mean), observed=Y)
        with pm.Model("inner") as inner:
            effect = disp.NED("effect", pm.Normal.dist(mean), shape=3, dims="level")
            disp.NED("y", pm.Normal.dist(effect[GROUPS]), observed=Y, dims="row")
    assert [term.name for term in outer.potentials] == ["outer::y", "outer::inner::y"]
    with refused(inner, "already has"):
        disp.NED("y", pm.Normal.dist(mean), observed=Y)
    twin = disp.unrobustify(outer)
    assert twin.named_vars_to_dims["outer::inner::y"] == ("row",)
    again = disp.robustify(twin, ["y", "inner::y", "inner::effect"])
    point = {"outer::mean": 3.0, "outer::inner::effect": np.array([2.0, 3.0, 3.5])}
    first, second = (m.compile_logp(mode="FAST_COMPILE")(point) for m in (outer, again))
    assert first == pytest.approx(second)
