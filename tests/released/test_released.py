"""Programs and results of released versions go on working; `record.py` made the files."""

import json

import arviz as az
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure
from released.record import CASES, HERE, Y, literal_values, stored_model

import pymc_disparity as disp

LITERAL = json.loads((HERE / "literal.json").read_text())


@pytest.mark.parametrize("case", CASES)
def test_the_literal_forms_keep_their_values(case):
    np.testing.assert_allclose(literal_values(case), LITERAL[case], rtol=1e-8, atol=1e-9)


def test_a_recorded_density_that_is_not_the_models_may_be_an_earlier_versions():
    idata = az.from_netcdf(HERE / "format-1.nc")
    idata.sample_stats["lp"].values *= 1.5
    with pytest.warns(disp.DisparityWarning, match="An earlier version of pymc-disparity may"):
        disp.outlier_weights(idata, stored_model())


# The first release's calibrated terms differ from today's, and the second's do not.
FIRST = pytest.param("format-1.nc", marks=pytest.mark.filterwarnings("ignore:.*An earlier version"))


@pytest.mark.parametrize("file", [FIRST, "format-1-checked.nc"])
def test_a_stored_result_opens_whole_and_works_in_the_diagnostics(file):
    idata, model = az.from_netcdf(HERE / file), stored_model()
    assert dict(idata.posterior.sizes) == {"chain": 2, "draw": 100, "group": 3}
    assert idata.observed_data["y"].values == pytest.approx(Y)
    assert {"lp", "diverging"} <= set(idata.sample_stats.data_vars)

    weights = disp.outlier_weights(idata, model)
    assert list(np.flatnonzero(weights["y"] < 0.5)) == [0]
    assert disp.loo(idata, model, var_name="y", exclude=weights["y"] < 0.5).n_data_points == 23
    change = disp.influence(
        idata, model, observed="y", locations=1000, fraction=0.01, var_names="slope"
    )
    assert abs(change["slope"].item()) < 0.5
    assert disp.plot_density(idata, model, var_name="y", ax=Figure().add_subplot()).lines
    slopes = idata.posterior["slope"]
    lower = xr.Dataset({"slope": slopes - 2 * slopes.std()})
    shift = disp.compare_posteriors(lower, idata, var_names="slope")["shift"]
    assert shift["slope"] == pytest.approx(2, rel=0.01)
    assert disp.check(idata, model) == []
