"""Running the sampler: from the best mode, and without the gross errors."""

from collections.abc import Mapping, Sequence
from itertools import chain, count, cycle
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pymc as pm
from pymc.initial_point import StartDict, convert_str_to_rv_dict, make_initial_point_fn
from pymc.util import get_random_generator

from pymc_disparity._compat.results import group_of
from pymc_disparity._compat.sampling import overlay, tree_stores
from pymc_disparity._graph import Array
from pymc_disparity._warnings import warn
from pymc_disparity.checks.improper import improper_variables
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import gross_at_draws
from pymc_disparity.posterior.progress import progress
from pymc_disparity.sampling.chains import Trace, as_arviz, run_chains
from pymc_disparity.sampling.interrupts import Interrupts
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import Aside, model_without
from pymc_disparity.terms.gross import can_set_aside

# PyMC's default, by which a run that a callback ended early is known.
_DRAWS = 1000

Initvals: TypeAlias = StartDict | Sequence[StartDict | None] | None


class Run(NamedTuple):
    """The sampler's result, the model that it sampled, and that model's modes if they are known.

    ``aside`` is None if no rows were looked at to be set aside.
    """

    result: Trace
    model: pm.Model
    search: ModeSearch | None
    aside: Aside | None


def shows_progress(options: Mapping[str, Any]) -> bool:
    """Return whether these options of ``pm.sample`` ask for a progress bar."""
    return bool(options.get("progressbar", True)) and not options.get("quiet")


def run(model: pm.Model, set_aside: bool, options: dict[str, Any], interrupts: Interrupts) -> Run:
    """Sample the model with these options of ``pm.sample``."""
    rng, aside = get_random_generator(options.get("random_seed")), None
    stores = tree_stores(model)
    before = [len(store) for store in stores]
    with interrupts.allowed(), progress("Searching for modes", shows_progress(options)):
        search = search_modes(model, rng)
        if search is not None and set_aside and not _has_discrete_parameters(model):
            aside, search = without_gross_errors(search, _chosen(search, options.get("initvals")))
            model = search.parameters.model
    if search is None:
        result = run_chains(model, None, options, interrupts)
    else:
        result = _sample_best(search, rng, options, interrupts)
    first = Run(result, model, search, aside)
    if not set_aside or aside is not None:
        return first
    between = [len(store) for store in stores]
    try:
        final = _again_without_errors(first, rng, options, interrupts)
    except KeyboardInterrupt:
        final = first
    except Exception as error:
        warn(f"No values could be set aside ({error!r}), so these draws are of all the data.")
        final = first
    # Only the trees of the run that is returned may stay.
    for store, start, end in zip(stores, before, between, strict=True):
        del store[slice(end, None) if final.result is first.result else slice(start, end)]
    return final


def _has_discrete_parameters(model: pm.Model) -> bool:
    """Return whether a term depends on a variable that the search leaves at its initial value."""
    upstream = parents(model, [term.dist for term in terms_of(model) if can_set_aside(term)])
    return any(rv in model.free_RVs and not rv.dtype.startswith("float") for rv in upstream)


def _again_without_errors(
    first: Run, rng: np.random.Generator, options: dict[str, Any], interrupts: Interrupts
) -> Run:
    """Judge the rows at the draws, as no mode can, and go on from there without the gross ones."""
    unchanged = first._replace(aside={})
    with interrupts.allowed(), progress("Looking for gross errors", shows_progress(options)):
        idata = as_arviz(first.result, first.model)
        posterior = group_of(idata, "posterior")
        assert posterior is not None
        # A trace of the user's own cannot be filled twice.
        if "trace" in options or posterior.sizes["draw"] < max(options.get("draws", _DRAWS), 1):
            return unchanged
        if not (aside := gross_at_draws(idata, first.model)):
            return unchanged
        try:
            model = model_without(first.model, aside)
        except ValueError:  # the other rows make no term
            return unchanged
        search = None if first.search is None else search_modes(model, rng)
    last = posterior[[rv.name for rv in first.model.free_RVs]].isel(draw=-1)
    ends = [
        {str(name): x.values[i] for name, x in last.items()} for i in range(last.sizes["chain"])
    ]
    result = run_chains(model, cycle(ends), options, interrupts)
    # A whole run with the errors is worth more than part of one without them.
    return first if interrupts.seen else Run(result, model, search, aside)


def _chosen(search: ModeSearch, initvals: Initvals) -> list[Array]:
    """Return the modes other than the best to which the user's initial values lead."""
    if initvals is None:
        return []
    model, best = search.parameters.model, search.modes[0]
    start, chosen = search.parameters.point(best.optimum.vector), []
    if isinstance(initvals, Mapping):
        initvals = [initvals]
    for given in initvals:
        values = overlay(model, start, given)
        overrides = convert_str_to_rv_dict(model, values)
        point = make_initial_point_fn(model=model, overrides=overrides)(0)
        pieces = [point[model.rvs_to_values[rv].name].ravel() for rv in search.parameters.positions]
        mode = search.mode_above(np.concatenate(pieces))
        if mode is not None and not search.same(mode, search.modes[0]):
            chosen.append(mode.optimum.vector)
    return chosen


def _sample_best(
    search: ModeSearch, rng: np.random.Generator, options: dict[str, Any], interrupts: Interrupts
) -> Trace:
    """Run the sampler from points around the heaviest mode."""
    parameters = search.parameters
    with interrupts.allowed(), np.errstate(all="ignore"):
        # Chains can take very long over an improper posterior, so this does not wait for the check.
        for finding in improper_variables(search):
            warn(finding.message)
        first = search.scatter(search.modes[0], rng)
        _, gradient = search.height(first)
    if (gradient == 0).any():
        # nutpie sets its first step sizes from the gradient, and refuses a zero.
        options = options | {"nuts_sampler": options.get("nuts_sampler") or "pymc"}
    others = (search.scatter(search.modes[0], rng) for _ in count())
    starts = map(parameters.point, chain([first], others))
    return run_chains(parameters.model, starts, options, interrupts)
