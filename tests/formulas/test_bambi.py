"""A robust Bambi model fits, predicts and is diagnosed as an ordinary one is."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymc_disparity as disp
from pymc_disparity._compat.bambi import components_of
from pymc_disparity._compat.results import group_of

bmb = pytest.importorskip("bambi")
pytestmark = pytest.mark.filterwarnings(
    "ignore:::bambi",
    "ignore:::formulae",
    "ignore:'sample_new_groups",
    "ignore:DataTree.ds",
    "ignore:The samples argument",
    "ignore:.*Pareto k is above",
)

N, BAD = 120, [3, 17, 40, 66, 90, 111]
RUN = {"chains": 1, "cores": 1, "random_seed": 1, "progressbar": False, "tune": 250, "draws": 250}
RUN["compute_convergence_checks"] = False
NEW = pd.DataFrame({"x": [45.0, 50.0, 55.0], "g": ["0", "1", "2"], "n": 20})


def frame():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(50, 5, N), "g": (np.arange(N) % 10).astype(str), "n": 20})
    effects = rng.normal(size=10)[np.arange(N) % 10]
    eta = 0.06 * (data.x - 50) + 0.2 * effects
    return data.assign(
        y=1 + 2 * data.x + effects + rng.normal(size=N),
        count=rng.poisson(np.exp(2 + eta)),
        k=rng.binomial(20, special.expit(eta)),
        size=rng.gamma(5, np.exp(eta) / 5),
        w=rng.integers(1, 4, N),
    )


CLEAN = frame()
DIRTY = CLEAN.assign(y=CLEAN.y + 300 * CLEAN.index.isin(BAD))


def predicted(model, idata, name="mu", data=NEW, **options):
    result = model.predict(idata, data=data, inplace=False, **options)
    draws = (group_of(result, "predictions") or group_of(result, "posterior"))[name]
    return draws.mean(("chain", "draw")).values, draws.std(("chain", "draw")).values


def priors(model):
    return {name: str(term.prior) for name, term in components_of(model)["mu"].terms.items()}


@pytest.fixture(scope="module")
def fitted():
    model = disp.robustify_bambi(bmb.Model("y ~ x + (1|g)", DIRTY))
    return model, model.fit(**RUN)


def test_predictions_are_those_of_the_good_rows(fitted):
    good = CLEAN.drop(BAD)
    offsets = (good.y - 2 * good.x).groupby(good.g).mean()
    means, sds = predicted(*fitted)
    assert (abs(means - 2 * NEW.x - offsets[NEW.g].values) < 2 * sds).all()
    assert sds.max() < 0.5
    means, sds = predicted(*fitted, data=NEW.assign(g="new"), sample_new_groups=True)
    assert means == pytest.approx(2 * NEW.x + offsets.mean(), abs=0.5)
    assert sds.min() > 0.5


def test_bambis_other_tools_work(fitted):
    model, idata = fitted
    assert group_of(model.prior_predictive(5, random_seed=0), "prior_predictive")["y"].size == 5 * N
    table = bmb.interpret.slopes(
        model, idata, "x", average_by="all" if hasattr(model, "parameters") else True
    )
    assert getattr(table, "summary", table)["estimate"].item() == pytest.approx(2, abs=0.06)
    assert "NED[Normal]" in model.graph().source
    assert "Disparity terms (ned): y" in repr(model)
    with pytest.warns(disp.DisparityWarning, match="disp.loo"):
        model.compute_log_likelihood(idata, inplace=False)
    with pytest.raises(ValueError, match="cannot be checked"):
        model.fit(inference_method="vi")


def test_the_diagnostics_take_the_bambi_model(fitted):
    model, idata = fitted
    weights = disp.outlier_weights(idata, model)["y"]
    assert np.flatnonzero(weights < 0.1).tolist() == BAD
    assert idata.posterior.attrs["disparity_findings"] == "none"
    assert disp.check(idata, model) == []
    scores = disp.loo(idata, model, exclude=weights < 0.1)
    assert scores.n_data_points == N - len(BAD)
    with (
        pytest.warns(disp.DisparityWarning, match="Pass the bambi.Model itself"),
        pytest.raises(ValueError, match="no draws"),
    ):
        disp.outlier_weights(idata, model.backend.robust)


def test_loo_of_an_ordinary_fit_is_bambis_own():
    model = bmb.Model("y ~ x", CLEAN)
    idata = model.fit(**RUN)
    ours, theirs = (
        disp.loo(idata, model),
        az.loo(model.compute_log_likelihood(idata, inplace=False)),
    )
    name = "elpd" if hasattr(ours, "elpd") else "elpd_loo"
    assert getattr(ours, name) == pytest.approx(getattr(theirs, name), abs=0.05)
    with pytest.raises(TypeError, match="robustify_bambi"):
        disp.sample(model=model)
    with pytest.warns(disp.DisparityWarning, match="would be wrong with its draws"):
        disp.robustify(model, "y")


def test_automatic_priors_are_rescaled_and_the_users_own_are_not():
    clean = bmb.Model("y ~ x + (1|g)", CLEAN)
    assert priors(disp.robustify_bambi(clean)) == priors(clean)
    own = {"1|g": bmb.Prior("Normal", mu=0, sigma=bmb.Prior("HalfNormal", sigma=7))}
    coded = DIRTY.assign(x=DIRTY.x.mask(DIRTY.index == 5, -999))
    model = bmb.Model("y ~ x + (1|g)", coded, priors=own)
    before, robust = priors(model), disp.robustify_bambi(model)
    assert (priors(model), model.built) == (before, False)
    assert priors(robust)["1|g"] == before["1|g"]
    ours, wanted = (components_of(x) for x in (robust, clean))
    for pick in (lambda parts: parts["mu"].terms["x"], lambda parts: parts["sigma"]):
        assert pick(ours).prior.args["sigma"] == pytest.approx(
            pick(wanted).prior.args["sigma"], 0.05
        )


@pytest.mark.parametrize("formula", ["y ~ rare", "y ~ 1 + (1|g)"])
def test_what_a_predictor_accounts_for_keeps_the_priors_wide(formula):
    data = CLEAN.assign(rare=CLEAN.g == "3", y=CLEAN.y + 1e4 * (CLEAN.g == "3"))
    model = bmb.Model(formula, data)
    assert priors(disp.robustify_bambi(model)) == priors(model)


def test_terms_go_by_bambis_names():
    model = bmb.Model("y ~ x + (1|g)", CLEAN)
    robust = disp.robustify_bambi(model, ["y", "1|g"], "hellinger").backend.robust
    assert "1|g_offset ~ Hellinger[Normal]" in robust.str_repr()
    with pytest.raises(ValueError, match="choose from 'y', '1|g'"):
        disp.robustify_bambi(model, "x")
    with pytest.raises(TypeError, match="disp.robustify"):
        disp.robustify_bambi(pm.Model())


def test_weighted_responses_are_case_weights(interpreted):
    options = {"center_predictors": False, "auto_scale": False}
    options["priors"] = {name: bmb.Prior("Normal", mu=0, sigma=9) for name in ("Intercept", "x")}
    models = [
        disp.robustify_bambi(bmb.Model(formula, data, **options)).backend.robust
        for formula, data in {
            "weighted(y, w) ~ x": DIRTY,
            "y ~ x": DIRTY.loc[DIRTY.index.repeat(DIRTY.w)],
        }.items()
    ]
    point = {"Intercept": 1.0, "x": 2.0, "sigma_log__": 0.3}
    assert models[0].compile_logp()(point) == pytest.approx(models[1].compile_logp()(point))


@pytest.mark.slow
@pytest.mark.parametrize("groups", ["", " + (1|g)"])
@pytest.mark.parametrize(
    ("response", "options", "name", "others"),
    [
        ("y", {}, "mu", []),
        ("count", {"family": "poisson"}, "mu", []),
        ("p(k, n)", {"family": "binomial"}, "p", []),
        ("size", {"family": "gamma", "link": "log"}, "mu", []),
        ("y", {}, "mu", ["sigma ~ x"]),
    ],
    ids=["Gaussian", "Poisson", "binomial", "Gamma", "distributional"],
)
@pytest.mark.filterwarnings("ignore::pymc_disparity.DisparityWarning", "ignore::RuntimeWarning")
def test_on_clean_data_predictions_are_the_ordinary_models(response, options, name, others, groups):
    model = bmb.Model(bmb.Formula(f"{response} ~ x{groups}", *others), CLEAN, **options)
    # Jitter strands the ordinary model's chain under a log link.
    run = RUN | {"draws": 600, "init": "adapt_diag"}
    (usual, sds), (means, own) = (
        predicted(each, each.fit(**run), name) for each in (model, disp.robustify_bambi(model))
    )
    # At 300 effective draws each, the Monte Carlo errors are 0.08 sds and 6%.
    assert (abs(means - usual) < 0.5 * sds).all()
    assert own == pytest.approx(sds, rel=0.25)
