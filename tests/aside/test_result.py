"""What ``disp.sample`` records of the rows it sets aside, and that the diagnostics follow it."""

import logging
import warnings

import arviz as az
import naive
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")

N = 60
X, NOISE = np.random.default_rng(0).normal(size=(2, N))
BAD, LABELS = np.arange(N) % 10 == 3, [f"row {i}" for i in range(N)]
Y = 0.5 * X + NOISE + 30 * BAD
# Of the slope given the good rows, under the likelihood.
MEAN, SD = X[~BAD] @ Y[~BAD] / (X[~BAD] @ X[~BAD]), (X[~BAD] @ X[~BAD]) ** -0.5
QUICK = {"tune": 50, "chains": 1, "random_seed": 1, "nuts_sampler": "pymc", "progressbar": False}
QUICK |= {"compute_convergence_checks": False}


def line(rows=slice(None), **options):
    with pm.Model(coords={"row": np.array(LABELS)[rows]}) as model:
        mean = pm.Normal("slope", 0, 10) * pm.Data("x", X[rows], dims="row")
        y = pm.Data("response", Y[rows], dims="row")
        disp.NED("y", pm.Normal.dist(mean, 1), observed=y, dims="row", **options)
    return model


def bare_draws(idata):
    return xr.Dataset({"slope": idata.posterior["slope"].drop_attrs()})


class Lines(logging.Handler):
    def __init__(self):
        super().__init__()
        self.lines = []

    def emit(self, record):
        self.lines.append(record.getMessage())


@pytest.fixture(scope="module")
def fit(interpreted, tmp_path_factory):
    """The model, its result after a trip through netCDF, the log, and its density beforehand."""
    model, handler, logger = line(), Lines(), logging.getLogger("pymc.disparity")
    before = naive.logp_of(model, {"slope": 0.3})
    logger.addHandler(handler)
    idata = disp.sample(model, 200, **QUICK)
    logger.removeHandler(handler)
    path = tmp_path_factory.mktemp("aside") / "fit.nc"
    idata.to_netcdf(path)
    return model, az.from_netcdf(path), handler.lines, before


def test_the_result_and_the_log_say_what_was_set_aside(fit):
    _, idata, lines, _ = fit
    flags = idata.constant_data["y_set_aside"]
    assert flags.dtype == bool
    assert list(flags["row"].values) == LABELS
    assert np.array_equal(flags, BAD)
    assert np.array_equal(idata.observed_data["y"], Y)
    assert lines == ["Values set aside as gross errors: 6 of the 60 in 'y'."]


def test_the_draws_are_of_the_good_rows_and_the_model_is_unchanged(fit):
    model, idata, _, before = fit
    assert naive.logp_of(model, {"slope": 0.3}) == before
    good, slopes = line(~BAD), idata.posterior["slope"].values[0, :5]
    expected = [float(naive.logp_of(good, {"slope": slope})) for slope in slopes]
    assert idata.sample_stats["lp"].values[0, :5] == pytest.approx(expected)
    assert idata.posterior["slope"].mean() == pytest.approx(MEAN, abs=4 * SD / np.sqrt(60))


def test_the_weights_are_zero_there_and_else_those_of_the_good_rows(fit):
    model, idata, *_ = fit
    weights = disp.outlier_weights(idata, model)["y"]
    assert list(weights["row"].values) == LABELS
    assert np.all(weights[BAD] == 0)
    good = disp.outlier_weights(bare_draws(idata), line(~BAD))["y"]
    assert weights.values[~BAD] == pytest.approx(good.values)


def test_loo_scores_a_row_that_was_set_aside_as_new_data(fit):
    model, idata, *_ = fit
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        result = disp.loo(idata, model, progressbar=False)
    scores = result.elpd_i if hasattr(result, "elpd_i") else result.loo_i
    slopes = idata.posterior["slope"].values.reshape(-1, 1)
    logs = stats.norm.logpdf(Y[BAD], slopes * X[BAD])
    expected = logs.max(axis=0) + np.log(np.exp(logs - logs.max(axis=0)).mean(axis=0))
    assert scores.values[BAD] == pytest.approx(expected)


def test_influence_is_that_on_the_fit_to_the_good_rows(fit):
    model, idata, *_ = fit
    bare, options = bare_draws(idata), {"locations": 2.0, "fraction": 0.01}
    ours, good = (
        disp.influence(idata, model, **options),
        disp.influence(bare, line(~BAD), **options),
    )
    assert ours["slope"].values == pytest.approx(good["slope"].values)


def test_the_density_plot_marks_them(fit):
    model, idata, *_ = fit
    ax = disp.plot_density(idata, model, ax=Figure().add_subplot())
    assert any("set aside" in label for label in ax.get_legend_handles_labels()[1])


def test_the_check_accepts_the_draws_and_still_knows_another_model(fit):
    model, idata, *_ = fit
    assert disp.check(idata, model) == []
    with pytest.warns(disp.DisparityWarning):
        disp.outlier_weights(idata, line(weights=1 + BAD[::-1]))


def test_draws_that_fit_what_was_set_aside_are_reported(fit):
    model, idata, *_ = fit
    draws = bare_draws(idata).assign_attrs(disparity_set_aside='{"y": [0, 3]}')
    with pytest.warns(disp.DisparityWarning, match=r"y\[row 0\] looked like gross errors"):
        findings = disp.check(draws, model)
    assert [(finding.kind, finding.rows.tolist()) for finding in findings] == [("aside", [0])]


@pytest.mark.parametrize("how", ["set_aside=False", "step"])
def test_the_model_can_be_sampled_as_declared(how):
    model = line()
    options = {"set_aside": False} if how != "step" else {"step": pm.Metropolis(model=model)}
    idata = disp.sample(model, 20, **QUICK | options)
    assert "y_set_aside" not in idata.constant_data
    assert np.all(disp.outlier_weights(idata, model)["y"][BAD] > 0)


def test_set_aside_takes_no_rows():
    with pytest.raises(TypeError, match="give them zero in the term's weights"):
        disp.sample(line(), set_aside=BAD)


def test_rows_are_judged_at_the_draws_if_a_parameter_is_discrete(monkeypatch):
    y = NOISE + 12 * (np.arange(N) >= 40) + 60 * BAD
    with pm.Model() as model:
        switch = pm.DiscreteUniform("switch", 0, N)
        mean = pm.Normal("level", 0, 10) + 12 * (np.arange(N) >= switch)
        disp.NED("y", pm.Normal.dist(mean, 1), observed=y)
    # As BART does, the variable keeps something of every chain that is run.
    trees, chains = ["of an earlier fit"], iter(["with the errors", "without"])
    monkeypatch.setattr(type(switch.owner.op), "all_trees", trees, raising=False)

    def keep_trees(trace, draw):
        if draw.draw_idx == 0:
            trees.append(next(chains))

    idata = disp.sample(model, 40, **QUICK | {"tune": 150, "chains": 1, "callback": keep_trees})
    assert np.array_equal(idata.constant_data["y_set_aside"], BAD)
    assert np.all(idata.posterior["switch"] == 40)
    assert trees == ["of an earlier fit", "without"]


@pytest.mark.filterwarnings("ignore:::bambi", "ignore:::formulae", "ignore:DataTree.ds")
def test_a_robust_bambi_model_sets_them_aside():
    bambi = pytest.importorskip("bambi")
    model = disp.robustify_bambi(bambi.Model("y ~ x", pd.DataFrame({"x": X, "y": Y})))
    options = {"tune": 40, "draws": 20, "chains": 1, "random_seed": 1, "inference_method": "pymc"}
    options |= {"progressbar": False, "compute_convergence_checks": False}
    idata = model.fit(**options)
    assert np.array_equal(idata.constant_data["y_set_aside"], BAD)
    assert np.all(disp.outlier_weights(idata, model)["y"].values[BAD] == 0)
    assert "disparity_set_aside" not in model.fit(set_aside=False, **options).posterior.attrs
