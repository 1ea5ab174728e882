"""A stored fit to labels goes on working, although their default form has changed."""

import arviz as az
import pytest
from matplotlib.figure import Figure
from released.record_labels import STORED, Y, labels_model

import pymc_disparity as disp


@pytest.mark.parametrize(
    "options",
    [
        {"form": "residual"},
        pytest.param({}, marks=pytest.mark.filterwarnings("ignore:.*An earlier version")),
    ],
    ids=["as it was sampled", "by default"],
)
def test_the_diagnostics_accept_it(options):
    idata, model = az.from_netcdf(STORED), labels_model(**options)
    assert disp.outlier_weights(idata, model)["y"].min() > 0.5
    assert disp.loo(idata, model).n_data_points == Y.size
    change = disp.influence(idata, model, locations=1, fraction=0.005, refit=False)
    assert change["level"].item() > 0
    assert disp.plot_density(idata, model, ax=Figure().add_subplot()).lines
    assert disp.check(idata, model) == []
