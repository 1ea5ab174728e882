import sys
from itertools import combinations

import matplotlib
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from diagnostics.reference import CASES, THETA, Case, posterior
from matplotlib import pyplot
from matplotlib.text import Text
from scipy import stats
from scipy.integrate import trapezoid

import pymc_disparity as disp

matplotlib.use("agg")
RNG = np.random.default_rng(0)
WEIGHTS = xr.Dataset(
    {"y": (("school", "day"), [[1, 0.1, 0.9], [np.nan, 1, 0.8]]), "z": ("school", [0.2, 1])},
    {"school": ["b", "a"], "day": [5, 6, 7]},
)
CURVE = xr.Dataset(
    {"mu": ("location", [3.0, 1, 2]), "mu_mcse": ("location", [0.5, 0.5, 0.5])},
    {"location": [3, 1, 2]},
)


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


def drawn(ax, label):
    [line] = [line for line in ax.lines if line.get_label() == label]
    return line.get_xdata(), line.get_ydata()


@pytest.mark.parametrize("case", [c for c in CASES if c.hostile and c.family != "gamma"], ids=str)
def test_density_shows_the_average_estimate_and_model(case):
    ax = disp.plot_density(posterior(theta=[THETA]), case.model)
    x, model = drawn(ax, "model")
    data = [bar.get_height() for bar in ax.patches] or drawn(ax, "data")[1]
    own, _, *curves = zip(*case.curves(THETA), strict=True)
    for found, functions in zip((data, model), curves, strict=True):
        expected = np.average([f(x) for f in functions], axis=0, weights=np.sum(own, axis=1))
        assert found == pytest.approx(expected, abs=1e-4)
    assert "(3 beyond the axis)" in ax.get_xlabel()
    assert np.ptp(x) < 60


def test_density_of_one_group_with_a_curve_to_a_draw():
    case, (_, given) = Case("groups", hostile=True), pyplot.subplots()
    draws = posterior(theta=THETA + RNG.normal(0, 0.1, (50, 4)))
    ax = disp.plot_density(draws, case.model, position=12, num_samples=5, ax=given)
    [g] = [g for own, _, g, _ in case.curves(THETA) if 12 in case.rows[own]]
    x, data = drawn(ax, "data")
    assert ax is given
    assert data == pytest.approx(g(x), abs=1e-5)
    assert sum(line.get_color() == "C0" for line in ax.lines) == 5
    with pytest.raises(ValueError, match="that is not missing, not 3"):
        disp.plot_density(draws, case.model, position=3)


def test_density_of_latent_effects_moves_with_the_draws():
    with pm.Model() as model:
        z = disp.NED("z", pm.Normal.dist(), shape=8)
        disp.NED("y", pm.Normal.dist(z), observed=np.arange(8.0))
    draws = posterior(z=RNG.normal(size=(3, 8)))
    ax = disp.plot_density(draws, model, var_name="z")
    assert sum(len(line.get_xdata()) > 8 for line in ax.lines) == 3 + 1
    assert "residual of y" in disp.plot_density(draws, model).get_xlabel()


def test_density_resolves_groups_that_lie_far_apart():
    groups = np.arange(60) % 3
    with pm.Model() as model:
        y = 1000 * groups + RNG.normal(size=60)
        disp.NED("y", pm.Normal.dist(pm.Normal("b") * groups), observed=y, groups=groups)
    x, data = drawn(disp.plot_density(posterior(b=[1000.0]), model), "data")
    for centre in (0, 1000, 2000):
        near = abs(x - centre) < 10
        assert trapezoid(data[near], x[near]) == pytest.approx(1 / 3, abs=0.02)


def test_many_dated_weights_can_be_read():
    values = np.where(np.isin(np.arange(3000), [0, 1, 2, 1500, 1510, 2999]), 0.0, 1.0)
    days = pd.date_range("2020-01-01", periods=3000)
    ax = disp.plot_weights(xr.DataArray(values, {"day": days}))
    ax.figure.canvas.draw()
    assert {text.get_text() for text in ax.texts} == set(days[values == 0].strftime("%Y-%m-%d"))
    boxes = [Text.get_window_extent(text) for text in [*ax.texts, *ax.get_xticklabels()]]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


def test_weights_name_the_lowest():
    ax = disp.plot_weights(WEIGHTS, "z")
    assert [text.get_text() for text in ax.get_xticklabels()] == ["b", "a"]
    assert [text.get_text() for text in ax.texts] == ["b"]
    assert ax.collections[1].get_offsets().tolist() == [[0, 0.2]]


@pytest.mark.parametrize(("groups", "strip"), [("school", 0), ([["b"] * 3, ["a"] * 3], 1)])
def test_weights_by_group(groups, strip):
    ax = disp.plot_weights(WEIGHTS["y"], groups=groups)
    assert ax.get_xticklabels()[strip].get_text() == "b"
    assert [(text.get_text(), text.xy) for text in ax.texts] == [("b, 6", (strip, 0.1))]


def test_posteriors_get_a_panel_to_a_scalar():
    ordinary = posterior(z=RNG.normal([0, 5], 2, (4000, 2)), k=RNG.integers(2, size=4000))
    robust = posterior(z=RNG.exponential(size=(4000, 2)), k=np.ones(4000))
    axes = disp.plot_posteriors(ordinary, robust)
    assert [ax.get_xlabel() for ax in axes] == ["z[0]", "z[1]", "k"]
    x, density = drawn(axes[1], "ordinary")
    assert density == pytest.approx(stats.norm.pdf(x, 5, 2), abs=0.02)
    x, density = drawn(axes[0], "robust")
    assert density == pytest.approx(np.exp(-x), abs=0.2)
    assert drawn(axes[2], "ordinary")[1] == pytest.approx([0.5, 0.5], abs=0.04)


def test_an_ordinary_posterior_at_a_sentinel_leaves_the_robust_one_visible():
    draws = RNG.normal(size=400)
    [ax] = disp.plot_posteriors(posterior(mu=1e35 * (draws + 5)), posterior(mu=draws))
    assert np.ptp(ax.get_xlim()) < 10
    assert f"{1e35 * (draws + 5).mean():.4g}" in ax.get_legend().get_texts()[0].get_text()


def test_a_far_location_does_not_squeeze_the_others():
    [ax] = disp.plot_influence({"far": CURVE.assign_coords(location=[1e37, 1, 2])})
    assert np.array(drawn(ax, "far")).tolist() == [[0, 1, 2], [1, 2, 3]]
    assert [text.get_text() for text in ax.get_xticklabels()] == ["1", "2", "1e+37"]


def test_influence_curves_share_a_panel():
    _, given = pyplot.subplots()
    [ax] = disp.plot_influence({"robust": CURVE, "ordinary": 2 * CURVE}, ax=given)
    assert ax is given
    assert np.array(drawn(ax, "ordinary")).tolist() == [[1, 2, 3], [2, 4, 6]]
    assert np.ptp(ax.collections[0].get_paths()[0].vertices[:, 1]) == 4


MANY = posterior(z=RNG.normal(size=(5, 30)))


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: disp.plot_weights(WEIGHTS, groups=[1]), ValueError, "one of 'y', 'z'"),
        (lambda: disp.plot_weights(MANY), TypeError, "result of disp.outlier_weights"),
        (lambda: disp.plot_weights(WEIGHTS, "z", groups=[1]), ValueError, "groups has shape"),
        (lambda: disp.plot_weights(WEIGHTS, "z", ax=3), TypeError, "Matplotlib axes"),
        (lambda: disp.plot_weights(WEIGHTS, "z", threshold="low"), ValueError, "threshold must"),
        (lambda: disp.plot_weights(5 * WEIGHTS, "z"), ValueError, "'z' must hold weights"),
        (lambda: disp.plot_posteriors(MANY, MANY, ax=pyplot.gca()), ValueError, "30 panels"),
        (lambda: disp.plot_influence(WEIGHTS), TypeError, "result of disp.influence"),
        (lambda: disp.plot_influence(CURVE, "s"), ValueError, "choose from 'mu'"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call()


def test_a_missing_extra_names_its_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match=r"pip install 'pymc-disparity\[plot\]'"):
        disp.plot_influence(CURVE)


def test_a_hierarchical_fit_needs_no_further_arguments():
    assert [ax.get_ylabel() for ax in disp.plot_weights(WEIGHTS)] == ["weight of y", "weight of z"]
    fit = posterior(z=RNG.normal(size=(50, 85)), mu=RNG.normal(size=50))
    assert [ax.get_xlabel() for ax in disp.plot_posteriors(fit, fit)] == ["mu"]
    moved = MANY.assign(z=MANY["z"] + 9 * (np.arange(30) == 17))
    assert disp.plot_posteriors(moved, MANY)[0].get_xlabel() == "z[17]"


@pytest.mark.parametrize("form", ["density", "residual"])
def test_a_correct_poisson_model_lies_within_chance(form):
    with pm.Model() as model:
        y = np.random.default_rng(0).poisson(12, 80)
        disp.NED("y", pm.Poisson.dist(pm.HalfNormal("rate", 20)), observed=y, form=form)
    inside = []
    for rate in (12.0, 7.0):
        ax = disp.plot_density(posterior(rate=[rate]), model)
        x = drawn(ax, "model")[0]
        data = np.array([bar.get_height() for bar in ax.patches] or drawn(ax, "data")[1])
        band = ax.collections[0].get_paths()[0].contains_points(np.c_[x, data])
        inside.append(band[data > 0.02].mean())
    assert inside[0] > 0.9 > 0.6 > inside[1]
