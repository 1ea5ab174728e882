"""A result that does not belong to the model gets a warning or an error, and its own gets none."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from diagnostics.reference import posterior
from matplotlib.figure import Figure
from scipy import stats

import pymc_disparity as disp

RNG = np.random.default_rng(0)
X, Y = RNG.normal(size=12), RNG.normal(size=12) + 9 * (np.arange(12) == 0)
DRAWS = posterior(2, z=RNG.normal(0, 0.05, (100, 2)), s=RNG.gamma(900, 1 / 900, 100))
DRAWS = DRAWS.rename(z_dim_0="g").assign_coords(g=["a", "b"], chain=[0, 1], draw=range(50))
with pm.Model(coords={"g": ["a", "b"]}) as ORDINARY:
    Z, S = pm.Normal("z", dims="g"), pm.HalfNormal("s", 5)
    pm.Normal("y", Z[0] + Z[1] * pm.Data("x", X), S, observed=pm.Data("data", Y))
    pm.Deterministic("prediction", Z[1] * pm.Data("new_x", 1.0))
ROBUST = disp.robustify(ORDINARY, "y")


def ordinary_lp():
    z, s = DRAWS["z"].values, DRAWS["s"].values
    likelihood = stats.norm.logpdf(Y, z[..., :1] + z[..., 1:] * X, s[..., None]).sum(axis=-1)
    prior = stats.norm.logpdf(z).sum(axis=-1) + stats.halfnorm.logpdf(s, scale=5) + np.log(s)
    return DRAWS["s"].copy(data=likelihood + prior)


LP = ordinary_lp()


def result(draws=DRAWS, **groups):
    datasets = {name: xr.Dataset(group) for name, group in groups.items()}
    return xr.DataTree.from_dict({"posterior": draws, **datasets})


@pytest.mark.parametrize(
    "record", [{"lp": LP}, {"logp": LP}, {"lp": -LP}], ids=["pymc", "nutpie", "numpyro"]
)
def test_the_twins_draws_are_told_by_their_log_density(record):
    idata = result(sample_stats=record)
    assert disp.loo(idata, ORDINARY, exclude=Y > 5).n_data_points == 11
    with pytest.warns(disp.DisparityWarning, match="come from another model"):
        disp.outlier_weights(idata, ROBUST)


@pytest.mark.parametrize(
    "idata",
    [
        result(sample_stats={"lp": LP, "accepted": LP}),
        result(DRAWS.assign_attrs(plug_in=1.0), sample_stats={"lp": LP}),
        result(DRAWS.isel(draw=slice(9)), sample_stats={"lp": LP}),
        result(constant_data={"x": ("row", X), "new_x": 2.0}, observed_data={"y": ("row", Y)}),
        result(DRAWS.assign_coords(g=[0, 1])),
    ],
    ids=["compound step", "two steps", "other draws", "unused data", "no labels"],
)
def test_a_record_that_says_nothing_against_the_model_is_passed(idata):
    assert disp.outlier_weights(idata, ROBUST)["y"].argmin(...)["y_dim_0"] == 0


@pytest.mark.parametrize(
    ("idata", "name"),
    [
        (result(constant_data={"x": ("row", -X)}), "x"),
        (result(observed_data={"y": ("row", Y[::-1])}), "y"),
        (result(DRAWS.assign_coords(g=["b", "c"])), "g"),
    ],
    ids=["covariate", "response", "coords"],
)
def test_other_data_are_reported_once(idata, name):
    for call in (
        lambda: disp.plot_density(idata, ROBUST, num_samples=2, ax=Figure().add_subplot()),
        lambda: disp.loo(idata, ORDINARY, exclude=Y > 5),
        lambda: disp.influence(idata, ORDINARY, locations=0, fraction=0.01),
    ):
        with pytest.warns(disp.DisparityWarning, match=f"'{name}' has changed") as caught:
            call()
        assert len(caught) == 1


@pytest.mark.parametrize(
    ("signs", "message"),
    [(-np.ones(99), "no density at these draws"), ([1, -1, *[1] * 97], "undefined at some")],
)
def test_invalid_parameters_are_refused(signs, message):
    with pm.Model() as model:
        disp.NED("y", pm.Normal.dist(X, pm.Normal("variance") ** 0.5), observed=Y)
    with pytest.raises(ValueError, match=message):
        disp.outlier_weights(posterior(variance=signs), model)


@pytest.mark.filterwarnings("ignore:.*(dropped 1 of 12|Pareto k)")
def test_a_terms_draws_are_not_those_of_the_twin_that_imputes():
    y = np.append(np.nan, Y[1:])
    with pm.Model() as model:
        disp.NED("y", pm.Normal.dist(0, pm.HalfNormal("s")), observed=y)
    with pytest.warns(disp.DisparityWarning, match="come from another model"):
        disp.loo(result(observed_data={"y": ("row", y)}), disp.unrobustify(model))


def test_an_ordinary_model_of_infinite_data_has_no_posterior():
    twin = disp.unrobustify(ROBUST)
    pm.set_data({"data": np.append(Y[1:], np.inf)}, model=twin)
    with pytest.raises(ValueError, match="'y' has no density at these draws"):
        disp.loo(DRAWS, twin)


def test_data_that_another_machine_rounded_otherwise_are_the_same_data():
    disp.outlier_weights(result(constant_data={"x": ("row", X + 1e-14)}), ROBUST)
    with pytest.warns(disp.DisparityWarning, match="'x' has changed"):
        disp.outlier_weights(result(constant_data={"x": ("row", X + 1e-9)}), ROBUST)
