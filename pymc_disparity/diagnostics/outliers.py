"""A table of a term's rows, with the probability that each is an outlier."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_disparity._compat.bambi import is_bambi
from pymc_disparity._compat.results import Result
from pymc_disparity._graph import Array, evaluate
from pymc_disparity._rows import without
from pymc_disparity.diagnostics.weights import weights_at_draws
from pymc_disparity.families.roles import is_judged_by_steps
from pymc_disparity.inputs.values import check_whole
from pymc_disparity.partitions.graph import RowGraph
from pymc_disparity.partitions.judging import RULE, Rule
from pymc_disparity.partitions.source import is_lazy
from pymc_disparity.partitions.table import lazy_table
from pymc_disparity.posterior.draws import Draws, posterior_of
from pymc_disparity.posterior.given import require_all_rows
from pymc_disparity.posterior.labels import layout_of
from pymc_disparity.posterior.lookup import named_data, one_term
from pymc_disparity.posterior.provenance import own_draws, require_defined
from pymc_disparity.prediction.estimate import EVERY_ROW
from pymc_disparity.prediction.fit import Fit
from pymc_disparity.prediction.request import (
    Coords,
    Data,
    blaming_new_data,
    fitted_index,
    labelled,
    read_rows,
)
from pymc_disparity.prediction.rows import Rows, listed, unchosen
from pymc_disparity.prediction.scores import Scores, expectation_of, score_rows
from pymc_disparity.prediction.simulation import Simulation
from pymc_disparity.prediction.values import AtDraws
from pymc_disparity.terms.term import Term

if TYPE_CHECKING:
    import dask.dataframe as dd

# A row is called an outlier if its probability is above this.
OUTLIER = 0.5
# So many draws give a probability to 0.025 at the very worst, and mostly far better.
_DRAWS = 400


def outliers(
    idata: Result,
    model: pm.Model | None = None,
    var_name: str | None = None,
    *,
    data: Data = None,
    coords: Coords = None,
    progressbar: bool = True,
) -> "pd.DataFrame | dd.DataFrame":
    """Return a table of a term's values or effects, with the probability that each is an outlier.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``model``.
    model : pm.Model or bambi.Model, optional
        The robust model; by default that of the enclosing ``with`` block. It is left as it is.
    var_name : str, optional
        The term; by default the only one, or else the only observed one.
    data : mapping or pandas.DataFrame, optional
        New rows to score, with no refit: a mapping as for ``pm.set_data`` that also has the
        responses under the term's name, or a data frame for Bambi. Data on Dask, as for
        :func:`fit`, give a lazy Dask frame, in which rows are scored at the posterior's centre.
    coords : mapping, optional
        New labels of dimensions, as for :func:`predict`.
    progressbar : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    pandas.DataFrame
        Its index is the term's coords, or that of Bambi's data frame. ``attrs["share"]`` is the
        estimated share of outliers among the fitted rows, and ``attrs["share_interval"]`` its 95%
        interval. A missing row has NaN, and the entries of a vector share their last four columns.

        ``observed``
            The value, or an effect's posterior mean.
        ``expected``
            Its mean under the model, or its median if PyMC knows no mean.
        ``residual``
            How far out it is, on the scale of a standard normal.
        ``probability``
            That it does not follow the model. Above 0.5 it is called an outlier.
        ``weight``
            As from :func:`outlier_weights`; for a new row, about what it would get.
        ``set_aside``
            Whether :func:`sample` or :func:`fit` took it out of the fit.

    Examples
    --------
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_disparity as disp
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 100)
    ...     y = disp.NED("y", pm.Normal.dist(mu, 5), observed=disp.datasets.newcomb())
    >>> idata = xr.Dataset({"mu": (("chain", "draw"), [[27.2, 27.7, 28.2]])})  # or disp.sample()
    >>> table = disp.outliers(idata, model)
    >>> sorted(table.query("probability > 0.5")["observed"].tolist())
    [-44.0, -2.0]
    >>> disp.outliers(idata, model, data={"y": [30, 60]})["probability"].round(1).tolist()
    [0.0, 1.0]
    """
    fit = Fit.of(idata, model)
    term = fit.terms[one_term(fit.model, var_name).name]
    if is_lazy(data):
        return _of_partitions(fit, term, data, coords)
    if data is None and coords is None:
        if not term.latent:
            require_all_rows(idata, "A table or a plot of the fitted rows")
        [weights] = weights_at_draws(fit.idata, fit.model, [term], progressbar).values()
        table = _of_fitted(fit, term, weights.values.ravel(), progressbar)
    else:
        table = _of_new(fit, term, data, coords, progressbar)
    share = fit.estimate(term.name).share
    table.attrs = {"share": share.estimate, "share_interval": (share.lower, share.upper)}
    return table


def _of_fitted(fit: Fit, term: Term, weights: Array, progressbar: bool) -> pd.DataFrame:
    rows, draws = Rows.of(fit.model, term), Draws.of(fit.idata, fit.model, _DRAWS, progressbar)
    at_draws = partial(draws.each, label=f"Scoring {term.name}")
    scores = score_rows(at_draws(rows.residuals()), fit.estimate(term.name), EVERY_ROW)
    require_defined(term.name, scores.probability)
    [values] = draws.mean([term.data]) if term.latent else evaluate([term.data])
    columns = _columns(rows, values, scores, at_draws)
    # A row has a weight but no residual if it starts a series, or follows a gross error in one.
    columns["residual"][listed(term.layout.restarts)] = np.nan
    columns["probability"][np.isnan(columns["residual"]) & ~np.isnan(weights)] = 0.0
    columns["weight"] = weights
    columns["set_aside"][listed(term.layout.aside)] = True
    if term.description.zero_sum:
        [centred] = draws.mean([fit.model[term.name]])
        columns["expected"] = columns["expected"] + centred - values
        columns["observed"] = centred
    dims = fit.model.named_vars_to_dims.get(term.name, term.description.dims)
    index = _index_of(layout_of(fit.model, term.name, dims, values.shape))
    if is_bambi(fit.given) and not term.latent:
        index = fitted_index(fit.given)
    return _table(rows, columns, index)


def _of_partitions(fit: Fit, term: Term, data: Data, coords: Coords) -> "dd.DataFrame":
    if coords is not None or is_bambi(fit.given):
        raise ValueError(
            "data on Dask take no coords, and no Bambi model; load them with .compute()"
        )
    given = named_data(fit.model, data)
    graph, posterior = RowGraph.of(fit.model, list(given)), posterior_of(fit.idata)
    if graph.term.name != term.name:
        raise ValueError(f"these data are for {graph.term.name!r}, and not for {term.name!r}")
    draws, variables = Draws.of(fit.idata, fit.model, progressbar=False), fit.model.free_RVs
    centres = [_central(x) for x in draws.stack(variables)]
    centre = {str(rv.name): own for rv, own in zip(variables, centres, strict=True)}
    # A fit in memory has no rule for other rows than its own.
    rule = Rule(centre, bulk=1, limit=np.inf)
    if RULE in posterior.attrs:
        rule = Rule.from_text(posterior.attrs[RULE])
    rows = given if isinstance(data, Mapping) else data
    return lazy_table(rows, graph, fit.estimate(term.name), centre, rule)


def _central(draws: Array) -> Array:
    """Return the mean, which keeps a constraint such as a sum; or a discrete variable's median."""
    if draws.dtype.kind == "f":
        return np.asarray(draws.mean(axis=(0, 1)))
    return np.asarray(np.quantile(draws, 0.5, axis=(0, 1), method="lower"))


def _of_new(fit: Fit, term: Term, data: Data, coords: Coords, progressbar: bool) -> pd.DataFrame:
    if term.latent:
        raise ValueError(
            f"{term.name!r} is latent, and only a fit can estimate new effects; leave out data and "
            "coords, or name an observed term"
        )
    draws = own_draws(fit.idata, fit.model, [term], _DRAWS, progressbar)
    new = read_rows(fit, draws, data, coords, [term.name], scoring=True)
    if term.name not in new.responses:
        raise ValueError(f"data has no {term.name!r}; pass the responses to score under that name")
    simulation = Simulation(fit, new, draws, "all", np.random.default_rng(0), conditional=True)
    values = new.responses[term.name]
    with blaming_new_data(True):
        rows, scores = score_new(simulation, term)
        at_draws = partial(simulation.each, label=f"Scoring {term.name}")
        columns = _columns(rows, values, scores, at_draws)
    columns["weight"][rows.judged] = scores.weight
    columns["weight"][rows.unjudged] = 1.0
    if new.index is None:
        return _table(rows, columns, _index_of(labelled(new, term.name, values)))
    return _table(rows, columns, pd.RangeIndex(values.size))[: len(new.index)].set_axis(new.index)


def score_new(simulation: Simulation, term: Term) -> tuple[Rows, Scores]:
    """Return the new rows of an observed term, and the scores of those that have a residual."""
    name, new = term.name, simulation.new
    rows = Rows.new(new.model, simulation.dist_of(name)[0], new.responses[name], term.layout)
    if term.layout.axis is not None and new.responses[name].shape[term.layout.axis] != (
        length := term.layout.length
    ):
        raise ValueError(f"data[{name!r}] must hold vectors of {length}, as in the fit")
    if rows.law_at(rows.judged)[0].discrete:
        check_whole(new.responses[name][~np.isnan(new.responses[name])])
    if not rows.judged.size:
        return rows, Scores(*np.zeros((4, 0)))
    residuals = simulation.each(rows.residuals(), f"Scoring {name}")
    scores = score_rows(residuals, simulation.fit.estimate(name))
    require_defined(name, scores.probability)
    return rows, scores


def _columns(rows: Rows, values: Array, scores: Scores, at_draws: AtDraws) -> dict[str, Array]:
    """Return the first two columns in the shape of the values, and the others flat, by row."""
    size = int(np.prod(rows.layout.of_units(values.shape)))
    residual, probability = np.full((2, size), np.nan)
    residual[rows.judged], probability[rows.judged] = scores.residual, scores.probability
    probability[rows.unjudged] = 0.0
    return {
        "observed": values.astype(float),
        "expected": _expected(rows, values, at_draws),
        "residual": residual,
        "probability": probability,
        "weight": np.full(size, np.nan),
        "set_aside": np.zeros(size, dtype=bool),
    }


def _expected(rows: Rows, values: Array, at_draws: AtDraws) -> Array:
    layout, units = unchosen(rows.layout), rows.layout.of_units(values.shape)
    size = int(np.prod(units))
    inputs, over = expectation_of(layout.whole(rows.dist, rows.data).law)
    expected = np.array(over(at_draws(inputs), size), float)
    expected[without(np.arange(size), np.r_[rows.judged, rows.unjudged])] = np.nan
    if layout.axis is not None:
        return np.moveaxis(expected.reshape(*units, layout.length), -1, layout.axis)
    expected = expected.reshape(units)
    if is_judged_by_steps(rows.dist):
        expected[..., 1:] += values[..., :-1]
    return expected


def _index_of(layout: xr.DataArray) -> pd.Index:
    indexes = [layout.get_index(dim) for dim in layout.dims]
    if len(indexes) > 1:
        return pd.MultiIndex.from_product(indexes)
    return indexes[0] if indexes else pd.RangeIndex(1)


def _table(rows: Rows, columns: dict[str, Array], index: pd.Index) -> pd.DataFrame:
    shape, flat = columns["observed"].shape, {}
    for name, column in columns.items():
        by_value = name in ("observed", "expected")
        flat[name] = (column if by_value else rows.layout.spread(column, shape)).ravel()
    return pd.DataFrame(flat, index)
