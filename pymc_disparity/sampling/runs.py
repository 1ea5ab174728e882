"""Running the sampler: from the best mode, and without the gross errors."""

from collections.abc import Mapping
from itertools import chain, count, cycle
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.backends.base import MultiTrace
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_fn
from pymc.util import get_random_generator

from pymc_disparity._compat.results import group_of
from pymc_disparity._compat.sampling import overlay, sample_from
from pymc_disparity._graph import Array
from pymc_disparity._warnings import warn
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import gross_at_draws
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import Aside, model_without
from pymc_disparity.terms.gross import can_set_aside

# PyMC's default, by which a run that was interrupted is known.
_DRAWS = 1000


class Run(NamedTuple):
    """The sampler's result, the model that it sampled, and that model's modes if they are known."""

    result: Any
    model: pm.Model
    search: ModeSearch | None
    aside: Aside


def run(model: pm.Model, set_aside: bool, options: dict[str, Any]) -> Run:
    """Sample the model with these options of ``pm.sample``."""
    rng = get_random_generator(options.get("random_seed"))
    search = search_modes(model, rng)
    if search is None:
        first = Run(pm.sample(model=model, **options), model, None, {})
    elif set_aside and not _has_discrete_parameters(model):
        aside, search = without_gross_errors(search, _chosen(search, options.get("initvals")))
        return Run(_sample_best(search, rng, options), search.parameters.model, search, aside)
    else:
        first = Run(_sample_best(search, rng, options), model, search, {})
    return _again_without_errors(first, rng, options) if set_aside else first


def as_arviz(result: Any, model: pm.Model) -> Any:
    """Return a sampler's result as ArviZ data, which it may be already."""
    if isinstance(result, MultiTrace):
        return pm.to_inference_data(result, model=model)
    return result.to_inferencedata() if hasattr(result, "to_inferencedata") else result


def _has_discrete_parameters(model: pm.Model) -> bool:
    """Return whether a term depends on a variable that the search leaves at its initial value."""
    upstream = parents(model, [term.dist for term in terms_of(model) if can_set_aside(term)])
    return any(rv in model.free_RVs and not rv.dtype.startswith("float") for rv in upstream)


def _again_without_errors(first: Run, rng: np.random.Generator, options: dict[str, Any]) -> Run:
    """Judge the rows at the draws, as no mode can, and go on from there without the gross ones."""
    idata = as_arviz(first.result, first.model)
    posterior = group_of(idata, "posterior")
    assert posterior is not None
    # A trace of the user's own cannot be filled twice.
    if "trace" in options or posterior.sizes["draw"] < max(options.get("draws", _DRAWS), 1):
        return first
    last = posterior[[rv.name for rv in first.model.free_RVs]].isel(draw=-1)
    if any(x.isnull().any() for x in last.values()):  # nutpie pads a chain that was interrupted
        return first
    if not (aside := gross_at_draws(idata, first.model)):
        return first
    try:
        model = model_without(first.model, aside)
    except ValueError:  # the other rows make no term
        return first
    ends = [
        {str(name): x.values[i] for name, x in last.items()} for i in range(last.sizes["chain"])
    ]
    result = sample_from(model, cycle(ends), options)
    return Run(result, model, first.search and search_modes(model, rng), aside)


def _chosen(search: ModeSearch, initvals: Any) -> list[Array]:
    """Return the modes other than the best to which the user's initial values lead."""
    if initvals is None:
        return []
    model, best = search.parameters.model, search.modes[0]
    start, chosen = search.parameters.point(best.optimum.vector), []
    for given in [initvals] if isinstance(initvals, Mapping) else initvals:
        values = overlay(model, start, given)
        point = make_initial_point_fn(model=model, overrides=convert_str_to_rv_dict(model, values))(
            0
        )
        pieces = [point[model.rvs_to_values[rv].name].ravel() for rv in search.parameters.positions]
        mode = search.mode_above(np.concatenate(pieces))
        if mode is not None and not search.same(mode, search.modes[0]):
            chosen.append(mode.optimum.vector)
    return chosen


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
