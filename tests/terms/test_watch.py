import numpy as np
import pymc as pm
import pytensor
import pytest
from inputs.cases import (
    FORMS,
    GROUPS,
    POINT,
    N,
    X,
    Y,
    data_of,
    declared,
    ingredients,
    posterior,
    priors,
    refused,
    score,
    term_function,
)
from numpy.testing import assert_allclose
from pymc.distributions.shape_utils import change_dist_size

import pymc_disparity as disp

FOLLOWING = ["residual", "count residual"]


def mutable(form, robustify=False):
    """Return a model with its response, covariate and groups in ``pm.Data``."""
    y = data_of(form)
    with pm.Model() as model:
        parameters, x, groups = priors(), pm.Data("x", X.copy()), pm.Data("g", GROUPS.copy())
        dist, options = ingredients(form, parameters, x, groups)
        data = pm.Data("data", y.astype(int) if "count" in form else y)
        if not robustify:
            disp.Potential("y", dist, observed=data, **options)
            return model
        model.register_rv(change_dist_size(dist, data.shape), "y", observed=data)
    return disp.robustify(model, "y", **options)


def set_rows(model, rows):
    y = model["data"].get_value()
    pm.set_data({"data": y[rows], "x": X[rows], "g": GROUPS[rows]}, model=model)


@pytest.mark.parametrize("robustify", [False, True])
@pytest.mark.parametrize("form", FOLLOWING)
def test_the_residual_form_follows_data_of_another_length(form, robustify):
    model = mutable(form, robustify)
    function, rows = term_function(model), np.arange(3, 18)
    set_rows(model, rows)
    assert_allclose(function(*POINT.values()), score(declared(form, data_of(form)[rows], X[rows])))


@pytest.mark.parametrize("robustify", [False, True])
@pytest.mark.parametrize("form", [form for form in FORMS if form not in FOLLOWING])
def test_other_forms_raise_rather_than_go_stale(form, robustify):
    model = mutable(form, robustify)
    function, y = term_function(model), model["data"].get_value()
    before = function(*POINT.values())
    assert_allclose(before, score(declared(form, y)))
    for rows in (np.arange(2), np.arange(N + 1) % N, np.arange(N) // 2):
        set_rows(model, rows)
        with pytest.raises(ValueError, match=r"'y': .*pm\.set_data"):
            function(*POINT.values())
        pm.set_data({"data": y, "x": X, "g": GROUPS}, model=model)
    assert function(*POINT.values()) == before


@pytest.mark.parametrize(
    ("form", "change"),
    [
        ("groups", {"g": GROUPS[::-1]}),
        ("conditional", {"x": -X}),
        ("residual", {"x": X[:5]}),
        ("residual", {"data": Y[:5]}),
        ("residual", {"data": Y[:1], "x": X[:1]}),
        ("literal residual", {"x": X[:5]}),
    ],
)
def test_changing_one_part_alone_fails_clearly_after_rewriting(form, change):
    model = mutable(form)
    mode = pytensor.compile.mode.Mode("py", "fast_run").excluding("fusion", "inplace", "BlasOpt")
    logp, start = model.compile_logp(mode=mode), {"a": 3.0, "b": 0.0, "s_log__": 0.0}
    assert np.isfinite(logp(start))
    pm.set_data(change, model=model)
    with pytest.raises(ValueError, match=r"'y': .*pm\.set_data"):
        logp(start)


def test_a_copy_of_the_covariate_does_not_hide_its_change():
    with pm.Model() as model:
        a, b, s = priors()
        disp.NED("y", pm.Normal.dist(a + b * pm.Data("x", X.copy()), s), observed=Y, covariates=X)
        pm.set_data({"x": -X})
    with pytest.raises(ValueError, match="'y': the data changed"):
        score(model)


def test_a_scalar_parameter_may_change_under_any_form():
    with pm.Model() as model:
        a, b, _ = priors()
        disp.NED("y", pm.Normal.dist(a + b * X, pm.Data("sd", 9.0)), observed=Y, covariates=X)
        pm.set_data({"sd": POINT["s"]})
    assert_allclose(score(model), score(declared("conditional", Y)))


def test_diagnostics_follow_new_data_or_raise():
    model = mutable("residual")
    set_rows(model, np.arange(10))
    assert disp.outlier_weights(posterior(), model=model)["y"].shape == (10,)
    model = mutable("density")
    set_rows(model, np.arange(10))
    with pytest.raises(ValueError, match="'y': the data changed"):
        disp.outlier_weights(posterior(), model=model)


def effects(**options):
    with pm.Model(coords={"level": range(6)}) as model:
        disp.NED("z", pm.Normal.dist(), dims="level", **options)
    return model


def test_latent_effects_follow_their_dimension():
    model = effects()
    model.set_dim("level", 9, coord_values=range(9))
    with pm.Model() as fresh:
        disp.NED("z", pm.Normal.dist(), shape=9)
    resized, built = (m.compile_logp(mode="FAST_COMPILE")({"z": X[:9]}) for m in (model, fresh))
    assert resized == pytest.approx(built)


def test_literal_latent_effects_do_not_keep_a_stale_size():
    with pytest.warns(disp.DisparityWarning, match="plug-in"):
        model = effects(calibrated=False, bandwidth=0.5)
    model.set_dim("level", 9, coord_values=range(9))
    with pytest.raises(ValueError, match="Build the model again"):
        model.compile_logp(mode="FAST_COMPILE")({"z": X[:9]})


def test_latent_groups_cannot_be_mutable():
    with pm.Model() as model:
        groups = pm.Data("g", GROUPS.copy())
    with refused(model, "cannot follow pm.set_data"):
        disp.NED("y", pm.Normal.dist(), shape=N, groups=groups, bandwidth=0.5)
