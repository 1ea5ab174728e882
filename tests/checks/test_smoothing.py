import re

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymc_disparity as disp

pytestmark = pytest.mark.usefixtures("interpreted")

RNG = np.random.default_rng(0)
N, WIDTH = 150, 0.4
X, NOISE = RNG.normal(size=(2, N))


def fitted(dist_of, y, **options):
    """Return the slope at the mode, and what the check finds there."""
    with pm.Model() as model:
        disp.NED("y", dist_of(pm.Normal("slope", 0, 10)), observed=y, covariates=X, **options)
    slope = float(disp.find_mdap(model, subsets=0)["slope"])
    return slope, disp.check(xr.Dataset({"slope": (("chain", "draw"), [[slope]])}), model)


@pytest.mark.parametrize("form", ["conditional", "homoscedastic"])
def test_a_steep_line_is_recovered_by_default_and_its_literal_bias_reported(form):
    y, error = 3 * X + NOISE, 1 / np.linalg.norm(X)
    least_squares = X @ y / (X @ X)
    options = {"form": form, "bandwidth": (0.4, WIDTH)}

    slope, found = fitted(lambda b: pm.Normal.dist(b * X, 1), y, **options)
    assert (slope, found) == (pytest.approx(least_squares, abs=error), [])

    with pytest.warns(disp.DisparityWarning, match="smoothing over the covariates"):
        slope, [finding] = fitted(
            lambda b: pm.Normal.dist(b * X, 1), y, calibrated=False, **options
        )
    reported = float(re.search(r"about (\S+) standard", finding.message)[1])
    assert finding.kind == "smoothing"
    # It is worked out from the flattened slope, and the two estimates differ by noise as well.
    assert reported == pytest.approx((least_squares - slope) / error, abs=2)
    assert reported > 3


@pytest.mark.parametrize(
    ("dist_of", "y"),
    [
        (lambda b: pm.Normal.dist(b * np.sin(2 * X), 1), 2 * np.sin(2 * X) + NOISE),
        (lambda b: pm.Poisson.dist(pm.math.exp(2 + b * X)), RNG.poisson(np.exp(2 + 0.6 * X))),
    ],
    ids=["a curve", "counts"],
)
def test_a_bias_that_no_trend_removes_is_reported(dist_of, y):
    with pytest.warns(disp.DisparityWarning):
        assert "smoothing" in [finding.kind for finding in fitted(dist_of, y)[1]]
