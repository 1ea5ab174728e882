"""``pm.sample``, started in the best basin without the gross errors, and checked afterwards."""

import logging
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._compat.results import data_group, group_of, set_group
from pymc_disparity._graph import evaluate
from pymc_disparity._warnings import warn
from pymc_disparity.checks import findings_of
from pymc_disparity.checks.findings import FINDINGS, STARTED
from pymc_disparity.families.support import LARGEST_INTEGER
from pymc_disparity.posterior.aside import record_aside
from pymc_disparity.posterior.lookup import SETTLED, robust_model
from pymc_disparity.sampling.runs import Run, as_arviz, run
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import Aside
from pymc_disparity.terms.settle import settled

# Under PyMC's logger, so that it is shown and silenced with the sampler's own lines.
_log = logging.getLogger("pymc.disparity")


def sample(
    first: pm.Model | int | None = None,
    second: pm.Model | int | None = None,
    /,
    *,
    draws: int | None = None,
    model: pm.Model | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    random_seed: Any = None,
    progressbar: Any = True,
    step: Any = None,
    nuts_sampler: str | None = None,
    target_accept: float | None = None,
    initvals: Any = None,
    var_names: Sequence[str] | None = None,
    set_aside: bool = True,
    **pm_sample_kwargs: Any,
) -> Any:
    """Run ``pm.sample`` from the D-posterior's best mode, without gross errors, and check it.

    A robust posterior can have several modes, and PyMC's default start may lead to the wrong one.
    This searches as :func:`find_mdap` does, sets aside the values that lie over six standard
    deviations out, starts every chain within the best basin, and ends with :func:`check`.

    Parameters
    ----------
    first, second
        ``model``, ``draws`` or both, in either order.
    draws, tune, chains, cores, progressbar, step, nuts_sampler, target_accept, var_names
        As for ``pm.sample``, whose defaults None stands for.
    model : pm.Model, optional
        By default the one in context.
    random_seed : int or numpy.random.Generator, optional
        Seeds the search as well as the chains.
    initvals : dict or list of dict, optional
        The variables named start here, and the others in the best mode.
    set_aside : bool, default True
        Whether gross errors leave their terms before sampling, so that they have no say at all.
        The model itself is not changed. Literal and KL terms keep all their values, and so does
        every term under a ``step``, which is bound to the model as declared.
    **pm_sample_kwargs
        Any other argument of ``pm.sample``. Of ``init``, only the adaptation is used.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with the terms' data in ``observed_data``. Dask data are left out.
        The posterior's attribute ``disparity_findings`` holds the check's findings as text,
        and ``constant_data`` has a flag for each value of a term, as ``<name>_set_aside``.

    Examples
    --------
    >>> import pymc as pm
    >>> import pymc_disparity as disp
    >>> with pm.Model():
    ...     rate = pm.Exponential("rate", 0.01)
    ...     y = disp.NED("y", pm.Poisson.dist(rate), observed=[2, 3, 4] * 9 + [60] * 3)
    ...     idata = disp.sample(100, tune=100, chains=1, random_seed=1, quiet=True)
    >>> round(float(idata.posterior["rate"].mean()))
    3
    """
    options = {name: value for name, value in locals().items() if value is not None}
    options |= options.pop("pm_sample_kwargs")
    for argument in [options.pop(name) for name in ("first", "second") if name in options]:
        name = "draws" if isinstance(argument, Real) else "model"
        if name in options:
            raise TypeError(f"sample got {name} twice; give all else by name, as to pm.sample")
        options[name] = argument
    options.pop("set_aside", None)
    if not isinstance(set_aside, bool | np.bool_):
        raise TypeError(
            f"set_aside must be True or False, not {set_aside!r}; to leave out rows of your own "
            "choice, give them zero in the term's weights"
        )
    model = given = robust_model(options.pop("model", None))
    # A step method has already compiled the model that it was made for.
    if "step" in options:
        set_aside = False
    else:
        model = settled(given)
    wanted = options.get("var_names")
    if wanted is not None:
        options["var_names"] = _with_free_variables(model, wanted)

    likelihoods = _log_likelihoods(model, options)

    sampled = run(model, set_aside, options)
    result, idata = sampled.result, as_arviz(sampled.result, sampled.model)
    if set_aside:
        record_aside(idata, model, sampled.aside)
    if sampled.aside and not options.get("quiet"):
        _log.info(_counts(model, sampled.aside))
    if idata is not result:
        _check(idata, model, sampled, options)
        return result
    _add_observed_data(result, model)
    if model is not given:
        result.posterior.attrs[SETTLED] = ", ".join(
            term.name for term in terms_of(given) if term.variable in given.basic_RVs
        )
    if result.posterior.sizes["draw"]:
        _check(result, model, sampled, options)
    if likelihoods:
        pm.compute_log_likelihood(result, var_names=likelihoods, model=model, progressbar=False)
    if wanted is not None:
        extra = set(options["var_names"])
        if not options.get("idata_kwargs", {}).get("include_transformed"):
            extra |= {value.name for value in model.value_vars}  # older nutpie adds these
        for name in ("posterior", "warmup_posterior"):
            if (group := group_of(result, name)) is not None:
                set_group(result, name, group.drop_vars(extra - set(wanted), errors="ignore"))
    return result


def _counts(model: pm.Model, aside: Aside) -> str:
    """Return the line that says how many values were set aside."""
    counts = [
        f"{aside[term.name].size:,} of the {np.unique(term.rows(model)).size:,} in {term.name!r}"
        for term in terms_of(model)
        if term.name in aside
    ]
    return f"Values set aside as gross errors: {', '.join(counts)}."


def _check(idata: Any, model: pm.Model, sampled: Run, options: dict[str, Any]) -> None:
    """Record the findings in the result as text, one to a line, and warn of each."""
    attrs = idata.posterior.attrs
    attrs[STARTED] = "search" if options.get("initvals") is None else "initvals"
    findings = findings_of(idata, model, sampled.search, sampled.model)
    attrs[FINDINGS] = "\n".join(f"{f.kind}: {f.message}" for f in findings) or "none"
    for finding in findings:
        warn(finding.message)


def _log_likelihoods(model: pm.Model, options: dict[str, Any]) -> list[str]:
    """Take a request for log likelihoods out of the options; return the variables that have one."""
    others = dict(options.pop("idata_kwargs", None) or {})
    wanted = others.pop("log_likelihood", False)
    if others:
        options["idata_kwargs"] = others
    if not wanted:
        return []
    terms, ordinary = (
        [x.name for x in group if wanted is True or x.name in wanted]
        for group in ([t for t in terms_of(model) if not t.latent], model.observed_RVs)
    )
    if wanted is not True and (unknown := set(wanted) - {*terms, *ordinary}):
        raise ValueError(
            f"log_likelihood names {min(unknown)!r}, which is not an observed variable"
        )
    if terms:
        warn(
            f"{terms[0]!r} is a disparity term, which is not a sum over its values, so it gets no "
            "log_likelihood. Use disp.loo(idata, model) in place of az.loo."
        )
    return ordinary


def _with_free_variables(model: pm.Model, names: Sequence[str]) -> list[str]:
    """Return the names and those of the free variables, which the check needs."""
    known = [variable.name for variable in model.unobserved_RVs]
    if isinstance(names, str) or not set(names) <= set(known):
        raise ValueError(f"var_names must be a list of names from {known}, not {names!r}")
    return list(dict.fromkeys([*names, *(rv.name for rv in model.free_RVs)]))


def _add_observed_data(idata: Any, model: pm.Model) -> None:
    """Add each term's data in their own shape; counts are integers unless some are missing."""
    terms = [t for t in terms_of(model) if not t.latent and not t.description.subsampled]
    if not terms:
        return
    arrays = {}
    for term, data in zip(terms, evaluate([term.data for term in terms]), strict=True):
        whole = term.law.discrete and bool(np.all(abs(data) <= LARGEST_INTEGER))
        arrays[term.name] = data.astype(np.int64 if whole else np.float64)
    ours = data_group(
        model, arrays, {t.name: list(t.description.dims) for t in terms if t.description.dims}
    )
    theirs = group_of(idata, "observed_data")
    set_group(idata, "observed_data", ours if theirs is None else theirs.assign(ours.data_vars))
