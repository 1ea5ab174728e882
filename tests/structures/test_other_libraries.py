"""What other libraries put in their models, written with PyMC alone."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
import xarray as xr

import pymc_disparity as disp

RNG = np.random.default_rng(0)
DATES = pd.date_range("2020-01-06", periods=50, freq="W-MON")
SPEND = RNG.uniform(0, 10, (50, 2))
SALES = 20 + np.tanh(SPEND / 8) @ [10, 5] + RNG.normal(0, 0.5, 50)
WRONG = [10, 25]


def marketing_mix(pmd):
    """As pymc-marketing has it: named axes, constrained arrays, and data scaled in the graph."""
    sales = SALES * np.where(np.isin(np.arange(50), WRONG), 3, 1)
    with pm.Model(coords={"date": DATES, "channel": ["tv", "radio"]}) as model:
        spend = pmd.Data("spend", SPEND, dims=("date", "channel"))
        scale = pmd.Data("scale", np.array(sales.max()), dims=())
        target = pmd.Data("target", sales, dims=("date",)) / scale
        target = pmd.math.switch(pmd.math.isnan(target), 0.0, target)
        target.name = "target_scaled"
        reach = pmd.math.tanh(spend / 10 * pmd.Gamma("lam", 30, 24, dims="channel"))
        effects = pmd.Deterministic("effects", reach * pmd.HalfNormal("beta", 2, dims="channel"))
        mean = pmd.Deterministic("mu", pmd.Normal("level", 0, 2) + effects.sum("channel"))
        pmd.Normal("y", mean, pmd.HalfNormal("sigma", 2), observed=target, dims="date")
    return model


def test_the_same_draws_serve_the_copy_and_the_library_s_own_model(pmd, interpreted):
    model = marketing_mix(pmd)
    robust = disp.robustify(model, "y")
    scale = model["scale"].get_value()
    truth = {
        "lam": [1.25, 1.25],
        "beta": [10, 5] / scale,
        "level": 20 / scale,
        "sigma": 0.5 / scale,
    }
    draws = {
        rv.name: (("chain", "draw", *rv.type.dims), np.stack([[truth[rv.name]] * 50]))
        for rv in model.free_RVs
    }
    posterior = xr.Dataset(draws, {"chain": [0], "draw": range(50), "channel": ["tv", "radio"]})
    weights = disp.outlier_weights(posterior, robust)["y"].to_series()
    assert list(weights.index[weights < 0.1]) == list(DATES[WRONG])

    new = {"spend": np.full((2, 2), 4.0), "target": np.zeros(2)}
    pm.set_data(new, coords={"date": DATES[:2]}, model=model)
    predicted = pm.sample_posterior_predictive(posterior, model, random_seed=0, progressbar=False)
    sales = predicted.posterior_predictive["y"] * scale
    # The standard errors are 0.05 and 0.035.
    assert float(sales.mean()) == pytest.approx(20 + 15 * np.tanh(0.5), abs=0.2)
    assert float(sales.std()) == pytest.approx(0.5, abs=0.14)


def test_the_term_follows_data_that_are_scaled_in_the_graph(pmd, interpreted):
    robust = disp.robustify(marketing_mix(pmd), "y")
    pm.set_data({"target": SALES, "scale": np.array(30.0)}, model=robust)
    with pm.Model() as expected:
        reach = pt.tanh(SPEND / 10 * pm.Gamma("lam", 30, 24, shape=2))
        mean = reach @ pm.HalfNormal("beta", 2, shape=2) + pm.Normal("level", 0, 2)
        disp.NED("y", pm.Normal.dist(mean, pm.HalfNormal("sigma", 2)), observed=SALES / 30)
    point = expected.initial_point()
    assert robust.compile_logp()(point) == pytest.approx(expected.compile_logp()(point))


def marginal_process():
    process = pm.gp.Marginal(cov_func=pm.gp.cov.ExpQuad(1, pm.Gamma("length", 4, 2)))
    process.marginal_likelihood("y", SPEND[:, :1], SALES, sigma=pm.HalfNormal("sigma"))


def pairs():
    def logp(pair, mu):
        return -((pair[..., 0] - mu * pair[..., 1]) ** 2) / 2

    pm.CustomDist("y", pm.Normal("mu"), logp=logp, signature="()->(2)", observed=SPEND)


class KalmanFilterRV(pm.SymbolicRandomVariable):
    """Named and shaped as the likelihood of pymc-extras' state-space models is."""

    _print_name = ("KalmanFilter", "\\operatorname{KalmanFilter}")
    extended_signature = "(t,s)->(t,s)"


def state_space():
    means = pt.matrix(shape=SPEND.shape)
    filtered = KalmanFilterRV([means], [means + 0.0])(pm.Normal("means", shape=SPEND.shape))
    pm.modelcontext(None).register_rv(filtered, "y", observed=SPEND)


@pytest.mark.parametrize(
    ("write", "advice"),
    [(marginal_process, "HSGP"), (pairs, "pm.LogNormal"), (state_space, "GaussianRandomWalk")],
)
def test_a_refusal_names_the_formulation_that_the_manual_runs(write, advice):
    with pm.Model() as model:
        write()
    with pytest.raises(ValueError, match=f"'y': .*{advice}"):
        disp.robustify(model, "y")
