"""One seeded data set from each study in ``benchmarks/calibration.py``.

Each tolerance is a few times the spread that the study shows from one data set to the next.
"""

from functools import cache

import numpy as np
import pytest

pytest.importorskip("joblib")
pytest.importorskip("nutpie")

from benchmarks import calibration
from benchmarks.comparison import fits
from benchmarks.comparison.models import observation_model
from benchmarks.harness import FitFailed, LogDensity, importance_posterior

pytestmark = pytest.mark.slow


@cache
def log_density(design, method):
    data = calibration.Cell(design, 100).simulate(np.random.default_rng(0))
    return LogDensity.compile(observation_model(design, method, data), mode="FAST_COMPILE")


def simulate(cell):
    return cell.simulate(np.random.default_rng(1))


def weigh(cell, method, data):
    target = log_density(cell.design, method).with_data(**data)
    return importance_posterior(target, fits.starts(cell, data), np.random.default_rng(2))


def assert_close(posterior, reference, names, shift, spread):
    for name in names:
        sd = reference.sd(name)
        assert posterior.mean(name) == pytest.approx(reference.mean(name), abs=shift * sd)
        assert posterior.sd(name) == pytest.approx(sd, rel=spread)


@pytest.mark.parametrize(
    ("method", "shift", "spread"), [("KL", 0.15, 0.05), ("NED", 0.4, 0.1), ("Hellinger", 0.4, 0.1)]
)
def test_clean_regression_gives_the_ordinary_posterior(method, shift, spread):
    cell = calibration.REGRESSION
    data = simulate(cell)
    ordinary = weigh(cell, "likelihood", data)
    assert_close(weigh(cell, method, data), ordinary, ["intercept", "slope"], shift, spread)


@pytest.mark.parametrize(
    "cell", [calibration.SHIFTED_REGRESSION, calibration.SHIFTED_POISSON], ids=lambda c: c.design
)
def test_ned_gives_the_posterior_of_the_inliers_alone(cell):
    data = simulate(cell)
    inliers = weigh(cell, "likelihood", cell.good_rows(data))
    assert_close(weigh(cell, "NED", data), inliers, cell.truth, shift=1, spread=0.25)
    spoiled = weigh(cell, "likelihood", data).mean("intercept")
    assert spoiled > inliers.mean("intercept") + 5 * inliers.sd("intercept")


def test_nuts_on_a_regression_is_healthy_and_agrees_with_importance_sampling():
    cell = calibration.SHIFTED_REGRESSION
    data = simulate(cell)
    sampler = calibration.regression_sampler(cell.design, "NED").with_data(**data)
    posterior = sampler.sample(np.random.default_rng(3), list(cell.truth), draws=3000)
    assert posterior.diagnostics["rhat"] < 1.01
    assert posterior.diagnostics["divergences"] == 0
    assert_close(posterior, weigh(cell, "NED", data), cell.truth, shift=0.15, spread=0.1)
    with pytest.raises(FitFailed, match="R-hat"):
        sampler.sample(np.random.default_rng(3), ["sigma"], max_rhat=0.5)


def sample_effects(data):
    return fits.sample_effects("NED", data, True, np.random.default_rng(4), draws=4000)


def test_noisy_effects_are_pooled_as_the_ordinary_model_pools_them():
    cell = calibration.EFFECTS
    data = simulate(cell)
    ordinary, posterior = weigh(cell, "likelihood", data), sample_effects(data)
    assert_close(posterior, ordinary, cell.truth, shift=0.5, spread=0.25)
    variance = ordinary.draws["sigma"] ** 2
    kept = posterior.diagnostics["shrinkage"]
    assert kept == pytest.approx(ordinary.weights @ (variance / (variance + 1)), abs=0.08)


def test_three_outlying_effects_leave_the_others_sd_alone():
    cell = calibration.SHIFTED_EFFECTS
    data = simulate(cell)
    inliers, posterior = (
        weigh(cell, "likelihood", cell.good_rows(data)),
        sample_effects(data),
    )
    assert posterior.mean("sigma") == pytest.approx(inliers.mean("sigma"), abs=0.5)
    assert weigh(cell, "likelihood", data).mean("sigma") > 3
    assert posterior.diagnostics["divergences"] < 0.01 * len(posterior.weights)


def typical_drift(exposure):
    # The tail is a Cauchy's, so one short run says little: take the median of nine.
    rng = np.random.default_rng(5)
    runs = [calibration.drift(exposure, rng, max_rhat=np.inf)[0] for _ in range(9)]
    return {name: np.median([run[name] for run in runs]) for name in runs[0]}


def test_an_effect_with_no_data_stays_among_the_others():
    drift = typical_drift(0.0)
    assert drift["median"] == pytest.approx(0.674, abs=0.1)  # of a standard normal's size
    assert drift["q95"] == pytest.approx(1.96, abs=0.4)


def test_a_poisson_group_with_no_counts_does_not_drift_away():
    drift = typical_drift(1.0)
    # It may be taken for an outlier, but an improper tail would carry it hundreds of sds off.
    assert 1 < drift["median"] < 15
    assert drift["divergences"] <= 1
