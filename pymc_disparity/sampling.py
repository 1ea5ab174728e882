"""``pm.sample``, started in the best basin and checked afterwards."""

from collections.abc import Mapping, Sequence
from itertools import chain, count
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.backends.base import MultiTrace
from pymc.util import get_random_generator
from pytensor.graph.traversal import ancestors

from pymc_disparity._compat.results import data_group, group_of, set_group
from pymc_disparity._compat.sampling import sample_from
from pymc_disparity._copy import ModelCopy
from pymc_disparity._graph import INTERPRETED, evaluate
from pymc_disparity._warnings import warn
from pymc_disparity.checks import findings_of
from pymc_disparity.checks.findings import FINDINGS, STARTED
from pymc_disparity.families.support import LARGEST_INTEGER
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.modes import find_mdap
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.draws import posterior_of
from pymc_disparity.posterior.lookup import SETTLED, robust_model
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.settle import settled
from pymc_disparity.transform import robustify, unrobustify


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
    **pm_sample_kwargs: Any,
) -> Any:
    """Run ``pm.sample`` from the D-posterior's best mode, and check the result.

    A robust posterior can have several modes, and PyMC's default start may lead to the wrong one.
    This searches as :func:`find_mdap` does, starts every chain within the best basin, and ends
    with :func:`check`.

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
    **pm_sample_kwargs
        Any other argument of ``pm.sample``. Of ``init``, only the adaptation is used.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with the terms' data in ``observed_data``. Dask data are left out.
        The posterior's attribute ``disparity_findings`` holds the check's findings as text.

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
    model = given = robust_model(options.pop("model", None))
    # A step method has already compiled the model that it was made for.
    if "step" not in options:
        model = settled(given)
    wanted = options.get("var_names")
    if wanted is not None:
        options["var_names"] = _with_free_variables(model, wanted)

    likelihoods = _log_likelihoods(model, options)

    rng = get_random_generator(options.get("random_seed"))
    search = search_modes(model, rng)
    if search is None:
        result = pm.sample(model=model, **options)
    else:
        result = _sample_best(search, rng, options)

    if group_of(result, "posterior") is None or hasattr(result, "to_inferencedata"):
        _check(_as_arviz(result, model), model, search, options)
        return result
    _add_observed_data(result, model)
    if model is not given:
        result.posterior.attrs[SETTLED] = ", ".join(
            term.name for term in terms_of(given) if term.variable in given.basic_RVs
        )
    if result.posterior.sizes["draw"]:
        _check(result, model, search, options)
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


def _check(idata: Any, model: pm.Model, search: ModeSearch | None, options: dict[str, Any]) -> None:
    """Record the findings in the result as text, one to a line, and warn of each."""
    attrs = idata.posterior.attrs
    attrs[STARTED] = "search" if options.get("initvals") is None else "initvals"
    findings = findings_of(idata, model, search)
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


def _sample_best(search: ModeSearch, rng: np.random.Generator, options: dict[str, Any]) -> Any:
    """Run the sampler from points around the heaviest mode."""
    parameters = search.parameters
    first = search.scatter(search.modes[0], rng)
    with np.errstate(all="ignore"):
        level = search.height(first)[1] == 0
    if flat := [rv.name for rv, own in parameters.positions.items() if level[own].any()]:
        literal = any(t.latent and not t.description.options.calibrated for t in search.terms)
        warn(
            f"The log density is exactly flat in {flat[0]!r} at the best start, so the posterior "
            f"may be improper. Give it a proper prior{', or use calibrated=True' * literal}."
        )
        # nutpie sets its first step sizes from the gradient, and refuses a zero.
        options = options | {"nuts_sampler": options.get("nuts_sampler") or "pymc"}
    others = (search.scatter(search.modes[0], rng) for _ in count())
    return sample_from(parameters.model, map(parameters.point, chain([first], others)), options)


def _with_free_variables(model: pm.Model, names: Sequence[str]) -> list[str]:
    """Return the names and those of the free variables, which the check needs."""
    known = [variable.name for variable in model.unobserved_RVs]
    if isinstance(names, str) or not set(names) <= set(known):
        raise ValueError(f"var_names must be a list of names from {known}, not {names!r}")
    return list(dict.fromkeys([*names, *(rv.name for rv in model.free_RVs)]))


def _as_arviz(trace: Any, model: pm.Model) -> Any:
    if isinstance(trace, MultiTrace):
        return pm.to_inference_data(trace, model=model)
    return trace.to_inferencedata()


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


def two_step(
    scale: str,
    plug_in: float | None = None,
    *,
    model: pm.Model | None = None,
    **pm_sample_kwargs: Any,
) -> Any:
    """Sample with the scale fixed, and then the scale with all else at its posterior mean.

    This is Hooker and Vidyashankar's remedy for the marginal formulation (``form="residual",
    calibrated=False``), in which the scale trades off against the slopes. The two sets of draws
    are independent, so they are not a joint posterior. The calibrated form needs none of this.

    Parameters
    ----------
    scale : str
        The name of the free variable that sets the residuals' scale, such as σ or σ².
    plug_in : float, optional
        Its value in the first step; by default its value at the mode under calibrated NED.
    model : pm.Model, optional
        A model with disparity terms; by default the one in context.
    **pm_sample_kwargs
        Passed to :func:`sample` in both steps; ``step`` and ``var_names`` cannot be.

    Returns
    -------
    InferenceData or DataTree
        The first step's result with the second's draws of ``scale`` added. The posterior's
        attribute ``plug_in`` records the value used.
    """
    model = robust_model(model)
    names = [rv.name for rv in model.free_RVs]
    if scale not in names or len(names) < 2:
        raise ValueError(f"scale must name one of two or more free variables, {names}: {scale!r}")
    if unusable := {"step", "var_names"} & set(pm_sample_kwargs):
        raise ValueError(f"two_step samples two models of its own, so it takes no {min(unusable)}")
    if plug_in is None:
        calibrated = robustify(unrobustify(model), [term.name for term in terms_of(model)])
        plug_in = find_mdap(calibrated)[scale].tolist()
    elif not np.isfinite(pm.logp(model[scale], plug_in).eval(mode=INTERPRETED)).all():
        raise ValueError(f"plug_in is {plug_in}, which the prior of {scale!r} rules out")

    idata = _sample_given(model, {scale: plug_in}, pm_sample_kwargs)
    first = posterior_of(idata)
    means = {name: first[name].mean(("chain", "draw")).values for name in names if name != scale}
    second = posterior_of(_sample_given(model, means, pm_sample_kwargs))
    lines = [line for step in (first, second) for line in step.attrs[FINDINGS].splitlines()]
    findings = "\n".join(line for line in dict.fromkeys(lines) if line != "none") or "none"
    posterior = first.assign({scale: second[scale]}).assign_attrs(
        {"plug_in": plug_in, FINDINGS: findings}
    )
    if stale := [d.name for d in model.deterministics if model[scale] in ancestors([d])]:
        fresh = pm.compute_deterministics(
            posterior, var_names=stale, model=model, progressbar=False
        )
        posterior = posterior.assign(fresh.data_vars)
    set_group(idata, "posterior", posterior)
    return idata


def _sample_given(model: pm.Model, fixed: Mapping[str, Any], options: Mapping[str, Any]) -> Any:
    def constant(_: ModelCopy, original: Any, clone: Any) -> Any:
        value = np.broadcast_to(fixed[original.name], shape_of(model, original))
        return pt.constant(value.astype(clone.dtype))

    swaps: dict[Any, Any] = {model[name]: constant for name in fixed}
    options = dict(options)
    if isinstance(initvals := options.get("initvals"), Mapping):
        options["initvals"] = {name: x for name, x in initvals.items() if name not in fixed}
    return sample(model=ModelCopy(model, swaps).run(), **options)
