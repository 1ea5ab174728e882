"""``fit``: an approximation to the posterior, in the best mode, tested and then checked."""

import json
from collections.abc import Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import pymc as pm
from pymc.util import RandomState, get_random_generator

from pymc_disparity._compat.results import Result, set_group
from pymc_disparity._warnings import recording
from pymc_disparity.checks.findings import STARTED
from pymc_disparity.checks.names import coordinate_name
from pymc_disparity.fitting.importance import pool_size, tested
from pymc_disparity.fitting.methods import Method, method_named
from pymc_disparity.fitting.partitioned import fit_partitions, prepare
from pymc_disparity.fitting.result import Outcome, result_of
from pymc_disparity.fitting.start import require_continuous, searched
from pymc_disparity.partitions.source import is_lazy
from pymc_disparity.posterior.draws import posterior_of
from pymc_disparity.posterior.given import GIVEN, model_on
from pymc_disparity.posterior.lookup import named_data, robust_model
from pymc_disparity.posterior.progress import log, progress
from pymc_disparity.report.terms import replace_overview
from pymc_disparity.sampling.afterwards import Afterwards
from pymc_disparity.sampling.common import check_flags, describe_aside, with_free_variables
from pymc_disparity.sampling.interrupts import Interrupts
from pymc_disparity.sampling.runs import Run
from pymc_disparity.terms.settle import settled

if TYPE_CHECKING:
    import dask.dataframe as dd

# Fewer rows than this are too few to find the modes of many more.
_LEAST_SUBSAMPLE = 1000


def fit(
    model: pm.Model | None = None,
    method: str = "laplace",
    *,
    draws: int = 1000,
    data: "Mapping[str, Any] | pd.DataFrame | dd.DataFrame | None" = None,
    random_seed: RandomState = None,
    progressbar: bool = True,
    var_names: Sequence[str] | None = None,
    set_aside: bool = True,
    check: bool = True,
    subsample: int = 100_000,
    **options: Any,
) -> Result:
    """Approximate a D-posterior in its best mode, without gross errors, and check it.

    It searches, sets aside and checks as :func:`sample` does, and is much quicker on large data.
    The approximation is tested by importance sampling. The draws are corrected by those weights
    where that is needed and reliable; where it is not, there is a warning.

    Parameters
    ----------
    model : pm.Model, optional
        By default the one in context. Its free variables must be continuous. It is left as it is.
    method : {"laplace", "advi", "fullrank_advi", "pathfinder"}
        The last needs pymc-extras. Data on Dask take only the first.
    draws : int, default 1000
        How many to return, as one chain.
    data : mapping or data frame, optional
        Rows to fit in place of the model's own, which may then be any few. It maps the names of the
        ``pm.Data``, and the term's name for the response, to arrays, or is a data frame with such
        columns. Dask arrays and frames are read a partition at a time, on the active scheduler.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search and the draws.
    progressbar : bool, default True
        Whether long work shows a progress bar.
    var_names : sequence of str, optional
        The variables to return. By default these are all the free ones and the deterministics,
        but for those that are computed from rows on Dask.
    set_aside, check : bool, default True
        As for :func:`sample`.
    subsample : int, default 100,000
        For data on Dask, how many rows are searched, checked and kept in the result.
    **options
        For ADVI, ``n``, ``obj_optimizer``, ``obj_n_mc``, ``total_grad_norm_constraint`` and
        ``callbacks`` of ``pm.fit``. For Pathfinder, ``num_paths``, ``num_elbo_draws``, ``jitter``,
        ``maxcor``, ``maxiter``, ``ftol``, ``gtol`` and ``maxls``. Both work in coordinates in
        which the posterior is roughly standard normal.

    Returns
    -------
    InferenceData or DataTree
        As from :func:`sample`, without ``sample_stats``. Pass it to the diagnostics with the same
        ``model``; they find any ``data`` in the result.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_disparity as disp
    >>> with pm.Model():
    ...     mu, sigma = pm.Normal("mu", 0, 100), pm.HalfNormal("sigma", 50)
    ...     y = disp.NED("y", pm.Normal.dist(mu, sigma), observed=disp.datasets.newcomb())
    ...     idata = disp.fit(random_seed=1, progressbar=False)
    >>> round(float(idata.posterior["mu"].mean())), round(float(idata.posterior["sigma"].mean()))
    (28, 5)
    """
    model = robust_model(model)
    chosen, lazy = method_named(method, options), is_lazy(data)
    check_flags(set_aside, check)
    _require_count("draws", draws, 1)
    _require_count("subsample", subsample, _LEAST_SUBSAMPLE)
    require_continuous(model)
    given = {} if data is None else named_data(model, data)
    names = [str(x.name) for x in model.unobserved_RVs]
    if var_names is not None:
        names = with_free_variables(model, var_names)
    if lazy:
        if method != "laplace":
            raise ValueError(f"data on Dask take only method='laplace', not {method!r}")
        source, graph = prepare(model, given if isinstance(data, Mapping) else data, list(given))
        given = {column.name: None for column in source.columns}
        by_row = [name for name in names if graph.depends_on_rows(model[name])]
        if var_names is not None and by_row:
            raise ValueError(f"{by_row[0]!r} is computed from the rows on Dask; leave it out")
        names = [name for name in names if name not in by_row]

    rng = get_random_generator(random_seed)
    with recording() as warned, progress("Fitting", progressbar):
        if lazy:
            outcome = fit_partitions(source, graph, draws, subsample, set_aside, rng)
        else:
            declared = model_on(model, given, _labels_of(data)) if given else model
            outcome = _fit_in_memory(declared, chosen, options, draws, set_aside, rng)
        idata = result_of(outcome, names)
    with Interrupts() as interrupts:
        idata.posterior.attrs[STARTED] = "search"
        if given:
            idata.posterior.attrs[GIVEN] = json.dumps(list(given))
        if outcome.aside and progressbar and not lazy:
            log.info(describe_aside(outcome.model, outcome.aside))
        run = Run(idata, outcome.search.parameters.model, outcome.search, outcome.aside)
        afterwards = Afterwards(bool(check), False, [], bool(progressbar))
        afterwards.run(idata, outcome.model, run, warned, interrupts)
        if outcome.overview is not None:
            replace_overview(idata, outcome.overview)
        if var_names is not None:
            set_group(idata, "posterior", posterior_of(idata)[list(var_names)])
    return idata


def _require_count(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number, {least:,} or more, not {value!r}")


def _labels_of(data: object) -> Sequence[object] | None:
    return list(data.index) if isinstance(data, pd.DataFrame) else None


def _fit_in_memory(
    declared: pm.Model,
    method: Method,
    options: Mapping[str, Any],
    draws: int,
    set_aside: bool,
    rng: np.random.Generator,
) -> Outcome:
    model = settled(declared)
    aside, search = searched(model, rng, set_aside)
    pool = method.draw(search, pool_size(draws), rng, options)
    rows = sum(term.rows(search.parameters.model).size for term in search.terms)
    name_of = partial(coordinate_name, search.parameters)
    result = tested(method.title, pool, search.heights, draws, rows, name_of, rng)
    return Outcome(declared, model, aside, search, result)
