"""New groups, series and vectors."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_disparity as disp

GROUPS = [f"g{i}" for i in range(40)]
EFFECTS = np.r_[np.full(4, 25.0), stats.norm.ppf((np.arange(36) + 0.5) / 36)]
MEMBERS = np.repeat(np.arange(40), 3)
Y = EFFECTS[MEMBERS] + np.random.default_rng(0).normal(0, 0.1, 120)
NEW = {"data": {"member": [0, 1, 2, 2]}, "coords": {"group": ["g20", "g0", "new"]}}


def grouped(effects):
    with pm.Model(coords={"group": GROUPS}) as model:
        disp.NED("y", pm.Normal.dist(effects()[pm.Data("member", MEMBERS)], 0.1), observed=Y)
    return model


@pytest.mark.parametrize(("errors", "far"), [("all", 0.1), ("kept", 0.0), ("model", 0.0)])
def test_fitted_groups_keep_their_effects_and_new_ones_are_drawn(fitted, errors, far):
    model = grouped(lambda: disp.NED("u", pm.Normal.dist(0, pm.HalfNormal("tau")), dims="group"))
    idata = fitted(model, draws=500, u=EFFECTS, tau=1.0)
    new = disp.predict(idata, model, **NEW, errors=errors, var_names=["u", "y"], random_seed=0)
    u, y = new.predictions["u"].values, new.predictions["y"].values
    np.testing.assert_array_equal(u[..., :2], idata.posterior["u"][..., [20, 0]])
    assert (u[..., 2] > 10).mean() == pytest.approx(far, abs=0.035)
    assert stats.iqr(u[..., 2][u[..., 2] < 10]) == pytest.approx(1.35, abs=0.2)
    # The two rows of the new group share its effect.
    assert stats.iqr(y - u[..., [0, 1, 2, 2]]) == pytest.approx(0.135, abs=0.02)
    if errors == "all":
        table = disp.outliers(idata, model, "u")
        assert table.index[table["probability"] > 0.5].tolist() == GROUPS[:4]
        # A value of 25 is odd for a usual group, and not for a new one.
        data = NEW["data"] | {"y": [25, 25, 0.5, 25]}
        scored = disp.outliers(idata, model, data=data, coords=NEW["coords"])
        assert (scored["probability"] > 0.5).tolist() == [True, False, False, False]
        with pytest.raises(ValueError, match="For new groups, pass coords"):
            disp.predict(idata, model, {"member": [40]})


def test_new_groups_of_an_ordinary_variable(fitted):
    model = grouped(lambda: pm.Normal("u", 3, 10, dims="group"))
    idata = fitted(model, draws=200, u=EFFECTS)
    u = disp.predict(idata, model, **NEW, var_names="u", random_seed=0).predictions["u"].values
    np.testing.assert_array_equal(u[..., 1], idata.posterior["u"][..., 0])
    assert stats.kstest(u[..., 2].ravel(), stats.norm(3, 10).cdf).pvalue > 0.01


def test_a_new_group_does_not_move_zero_sum_effects(fitted):
    model = grouped(lambda: pm.ZeroSumNormal("u", dims="group"))
    with pytest.raises(ValueError, match="entries of 'u' are joint"):
        disp.predict(fitted(model, u=EFFECTS), model, **NEW)
    model = disp.robustify(model, "u")
    idata = fitted(model, u_uncentred=EFFECTS)
    u = disp.predict(idata, model, **NEW, var_names="u", random_seed=0).predictions["u"].values
    np.testing.assert_allclose(u[..., 1], 25 - EFFECTS.mean(), atol=0.01)
    assert np.median(u[..., 2]) == pytest.approx(-EFFECTS.mean(), abs=0.5)


def test_other_rows_get_effects_of_their_own(fitted):
    with pm.Model() as model:
        x = pm.Data("x", np.arange(40.0))
        disp.NED("y", pm.Normal.dist(x + pm.Normal("u", shape=x.shape), 1), observed=Y[::3])
    idata = fitted(model, u=EFFECTS)
    other = disp.predict(idata, model, {"x": [7.0, 8.0]}, var_names=["y", "u"], random_seed=0)
    assert abs(other.predictions["u"]).max() < 5
    longer = disp.predict(idata, model, {"x": np.arange(41.0)}, var_names=["y", "u"])
    np.testing.assert_array_equal(longer.predictions["u"][..., :40], idata.posterior["u"])


def test_a_gaussian_process_is_predicted_by_its_conditional(fitted):
    places = np.linspace(0, 5, 8)[:, None]
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.gp.cov.ExpQuad(1, 1))
        pm.Normal("y", process.prior("f", places, reparameterize=False), 1, observed=Y[-8:])
    with disp.robustify(model, "y") as model:
        idata = fitted(model, draws=5, f=np.full(8, 2.0))
        process.conditional("new", places[3:5] + 0.01)
        new = disp.predict(idata, var_names="new", random_seed=0).posterior_predictive["new"]
    np.testing.assert_allclose(new, 2, atol=0.05)


def test_a_latent_walk_is_continued(fitted):
    rng = np.random.default_rng(0)
    level = stats.zscore(rng.normal(size=60)).cumsum() + 50
    with pm.Model(coords={"year": range(1900, 1960)}) as model:
        own = pm.GaussianRandomWalk("level", 0, 1, init_dist=pm.Normal.dist(0, 100), dims="year")
        pm.Normal("y", own, 0.1, observed=level + rng.normal(0, 0.1, 60), dims="year")
    model = disp.robustify(model, ["level", "y"])
    idata = fitted(model, draws=200, level=level)
    new = disp.predict(idata, model, coords={"year": range(1900, 1969)}, random_seed=0)
    y = new.predictions["y"].values.reshape(400, 69)
    np.testing.assert_allclose(np.median(y[:, :60], axis=0), level, atol=0.05)
    assert np.median(y[:, -1]) == pytest.approx(level[-1], abs=0.8)
    assert stats.iqr(y[:, -1]) == pytest.approx(3 * 1.35, rel=0.25)
    with pytest.raises(ValueError, match="can only be continued"):
        disp.predict(idata, model, coords={"year": range(1960, 1969)})


def test_an_observed_autoregression_is_replicated_continued_and_scored(fitted):
    rng, y = np.random.default_rng(0), np.zeros(200)
    for t in range(2, 200):
        y[t] = 1 + 0.9 * y[t - 1] - 0.3 * y[t - 2] + rng.normal(0, 0.1)
    y[100] += 50
    with pm.Model(coords={"t": range(200)}) as model:
        start = pm.Normal.dist(0, 0.1, shape=2)
        rho = pm.Normal("rho", shape=3)
        pm.AR("y", rho, 0.1, constant=True, init_dist=start, observed=y, dims="t")
    model = disp.robustify(model, "y")
    idata = fitted(model, noise=1e-4, rho=np.array([1, 0.9, -0.3]))
    idata.posterior.attrs["disparity_set_aside"] = '{"y": [100]}'
    paths = (
        disp.predict(idata, model, errors="kept", random_seed=0).posterior_predictive["y"].values
    )
    steps = paths[..., 2:] - 1 - 0.9 * paths[..., 1:-1] + 0.3 * paths[..., :-2]
    assert (steps.mean(), steps.std()) == pytest.approx((0, 0.1), abs=0.02)
    ahead = disp.predict(idata, model, coords={"t": range(201)}, errors="model", random_seed=0)
    following = 1 + 0.9 * y[-1] - 0.3 * y[-2]
    assert float(ahead.predictions["y"][..., -1].mean()) == pytest.approx(following, abs=0.04)
    table = disp.outliers(idata, model)
    assert table.index[table["probability"] > 0.9].tolist() == [100]
    assert table["expected"][50] == pytest.approx(1 + 0.9 * y[49] - 0.3 * y[48], abs=0.001)


def test_vectors_keep_their_correlation_and_are_outliers_whole(fitted):
    rng, covariance = np.random.default_rng(0), np.array([[1, 0.8], [0.8, 1]])
    y = rng.multivariate_normal([0, 5], covariance, 200)
    y[:20] += [12, -12]
    with pm.Model(coords={"row": range(200), "side": ["left", "right"]}) as model:
        dist = pm.MvNormal.dist(pm.Normal("mu", dims="side"), covariance)
        disp.NED("y", dist, observed=y, dims=("row", "side"))
    idata = fitted(model, mu=np.array([0.0, 5]))
    drawn = {
        errors: disp.predict(idata, model, errors=errors, random_seed=0).posterior_predictive["y"]
        for errors in ("all", "model")
    }
    np.testing.assert_allclose(
        np.cov(drawn["model"].values.reshape(-1, 2).T), covariance, atol=0.04
    )
    deviations = drawn["all"].values.reshape(-1, 2) - [0, 5]
    squares = (deviations @ np.linalg.inv(covariance) * deviations).sum(axis=1)
    assert (squares > 200).mean() == pytest.approx(0.1, abs=0.01)
    table = disp.outliers(idata, model)
    assert table.index.names == ["row", "side"]
    np.testing.assert_array_equal(table["observed"], y.ravel())
    np.testing.assert_array_equal(table["set_aside"], np.arange(400) < 40)
    scored = disp.outliers(idata, model, data={"y": [[2, 7], [2, 3]]})
    assert (scored["probability"] > 0.5).tolist() == [False, False, True, True]
