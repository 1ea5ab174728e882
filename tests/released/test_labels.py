"""A stored fit to labels goes on working, although their default form has changed."""

import arviz as az
import pytest
from matplotlib.figure import Figure
from released.record_labels import STORED, Y, labels_model

import pymc_disparity as disp


@pytest.mark.parametrize("form", ["auto", "residual"])
def test_the_diagnostics_accept_it(form):
    idata, model = az.from_netcdf(STORED), labels_model(form=form)
    assert disp.outlier_weights(idata, model)["y"].min() > 0.5
    assert disp.loo(idata, model).n_data_points == Y.size
    change = disp.influence(idata, model, locations=1, fraction=0.005, refit=False)
    assert change["level"].item() > 0
    assert disp.plot_density(idata, model, ax=Figure().add_subplot()).lines
    assert disp.check(idata, model) == []
