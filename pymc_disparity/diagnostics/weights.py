"""How much each value counts in a fit."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.results import Result
from pymc_disparity._graph import LOG_ZERO, Array, evaluate
from pymc_disparity.families.roles import lags_of
from pymc_disparity.posterior.given import require_all_rows
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.posterior.lookup import fit_of, require_terms, require_values
from pymc_disparity.posterior.provenance import own_draws, require_defined
from pymc_disparity.terms.term import Term

# A weight lies in [0, 1], so this many independent draws give its mean to 0.016 at the very worst.
_WEIGHT_DRAWS = 1000


def weights_of(term: Term) -> TensorVariable:
    """Return the graph of the weights of a term's values, without the missing rows."""
    root = pt.exp(-pt.maximum(term.form.log_ratio(term.law, term.values), 0.0) / 2)
    weights = root * (2 - root)
    if term.form.has_scores:
        return weights
    # A model that is smoothed as the data are has some density just outside its support.
    return pt.switch(term.law.pointwise(term.values) <= LOG_ZERO, 0.0, weights)


def outlier_weights(
    idata: Result, model: pm.Model | None = None, *, progressbar: bool = True
) -> xr.Dataset:
    """Return a weight in [0, 1] for each value of each term; a low one marks an outlier.

    With r the ratio of the data's density estimate to the model's density at the value, the weight
    is 1 if r ≤ 1 and (2√r − 1)/r otherwise, averaged over up to 1,000 evenly spaced draws. A
    value that :func:`sample` set aside has a weight of exactly 0.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``model``.
    model : pm.Model or bambi.Model, optional
        The model with the terms; by default that of the enclosing ``with`` block.
    progressbar : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    xarray.Dataset
        One variable to a term, observed or latent, under the term's name. It has the shape, dims
        and coords of the term's values, and NaN where a row is missing or has a case weight of
        zero. A vector gets one weight.

    Examples
    --------
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_disparity as disp
    >>> light = disp.datasets.newcomb()
    >>> with pm.Model() as model:
    ...     y = disp.NED("y", pm.Normal.dist(pm.Normal("mu", 0, 100), 5), observed=light)
    >>> idata = xr.Dataset({"mu": (("chain", "draw"), [[27.2, 27.7, 28.2]])})  # or disp.sample()
    >>> weights = disp.outlier_weights(idata, model)["y"].values
    >>> sorted(int(value) for value in light[weights < 0.1])
    [-44, -2]
    """
    require_all_rows(idata, "outlier_weights")
    idata, model = fit_of(idata, model)
    return weights_at_draws(idata, model, require_terms(model), progressbar)


def weights_at_draws(
    idata: Result, model: pm.Model, terms: list[Term], progressbar: bool
) -> xr.Dataset:
    """Return the weights of some terms of the model as it was sampled."""
    for term in terms:
        require_values(term)
    draws = own_draws(idata, model, terms, _WEIGHT_DRAWS, progressbar)
    means = draws.mean([weights_of(term) for term in terms], "Outlier weights")
    return xr.Dataset(
        {term.name: _labelled(model, term, mean) for term, mean in zip(terms, means, strict=True)}
    )


def _labelled(model: pm.Model, term: Term, weights: Array) -> xr.DataArray:
    """Return the weights in the term's own shape, with NaN at the dropped positions only."""
    require_defined(term.name, weights)
    layout, rows = layout_of_term(model, term), term.rows(model)
    # What keeps its ordinary density is no outlier.
    if term.latent:
        layout.values[...] = 1.0
    elif lags := lags_of(term.dist):
        [data] = evaluate([term.data])
        layout.values[..., :lags] = np.where(np.isnan(data[..., :lags]), np.nan, 1)
    own = term.layout
    for positions, weight in ((own.unjudged, 1.0), (own.restarts, 1.0), (own.aside, 0.0)):
        if positions is not None:
            np.put(layout.values, positions, weight)
    # The copies of a weighted row share their mean.
    np.put(layout.values, rows, np.bincount(rows, weights)[rows] / np.bincount(rows)[rows])
    return layout
