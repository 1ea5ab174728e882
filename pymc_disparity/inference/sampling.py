"""``pm.sample``, started in the best basin and checked afterwards."""

from collections.abc import Sequence
from itertools import chain, count
from numbers import Real
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.util import get_random_generator

from pymc_disparity._compat.results import data_group, group_of, set_group
from pymc_disparity._compat.sampling import sample_from
from pymc_disparity._graph import evaluate
from pymc_disparity._warnings import warn
from pymc_disparity.families.scales import LARGEST_INTEGER
from pymc_disparity.inference.checks import check_against
from pymc_disparity.inference.landscape import Landscape, explored
from pymc_disparity.inference.models import robust_model
from pymc_disparity.terms import terms_of


def sample(*args: Any, **pm_sample_kwargs: Any) -> Any:
    """Run ``pm.sample`` from the D-posterior's best mode, and check the result.

    A robust posterior can have several modes, and PyMC's default start may lead to the wrong one.
    This searches as :func:`find_mdap` does, starts every chain within the best basin, and ends
    with :func:`check`.

    Parameters
    ----------
    *args
        The model, the number of draws, or both; each may also be given by name, as ``model`` and
        ``draws``. The model is by default the one in context.
    **pm_sample_kwargs
        Passed to ``pm.sample``. Variables named in ``initvals`` start there. ``random_seed`` also
        seeds the search.

    Returns
    -------
    InferenceData or DataTree
        As from ``pm.sample``, with the terms' data in ``observed_data``. Dask data are left out.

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
    options = dict(pm_sample_kwargs)
    for argument in args:
        name = "draws" if isinstance(argument, Real) else "model"
        if name in options:
            raise TypeError(f"sample got {name} twice; give all else by name, as to pm.sample")
        options[name] = argument
    model = robust_model(options.pop("model", None))
    wanted = options.get("var_names")
    if wanted is not None:
        options["var_names"] = _with_free_variables(model, wanted)

    rng = get_random_generator(options.get("random_seed"))
    landscape = explored(model, rng)
    if landscape is None:
        result = pm.sample(model=model, **options)
    else:
        result = _sample_best(landscape, rng, options)

    if group_of(result, "posterior") is None or hasattr(result, "to_inferencedata"):
        check_against(_as_arviz(result, model), model, landscape)
        return result
    _add_observed_data(result, model)
    if result.posterior.sizes["draw"]:
        check_against(result, model, landscape)
    if wanted is not None:
        extra = set(options["var_names"]) - set(wanted)
        for name in ("posterior", "warmup_posterior"):
            if (group := group_of(result, name)) is not None:
                set_group(result, name, group.drop_vars(extra, errors="ignore"))
    return result


def _sample_best(landscape: Landscape, rng: np.random.Generator, options: dict[str, Any]) -> Any:
    """Run the sampler from points around the heaviest peak."""
    space = landscape.space
    first = landscape.scatter(landscape.peaks[0], rng)
    with np.errstate(all="ignore"):
        level = landscape.height(first)[1] == 0
    if flat := [rv.name for rv, own in space.positions.items() if level[own].any()]:
        warn(
            f"The log density is exactly flat in {flat[0]!r} at the best start, so the posterior "
            "may be improper. Give it a proper prior, or for a latent term use calibrated=True."
        )
        # nutpie sets its first step sizes from the gradient, and refuses a zero.
        options = options | {"nuts_sampler": options.get("nuts_sampler") or "pymc"}
    others = (landscape.scatter(landscape.peaks[0], rng) for _ in count())
    return sample_from(space.model, map(space.point, chain([first], others)), options)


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
    ours = data_group(model, arrays, {t.name: list(t.dims) for t in terms if t.dims})
    theirs = group_of(idata, "observed_data")
    set_group(idata, "observed_data", ours if theirs is None else theirs.assign(ours.data_vars))
