"""Declaring a term: read the inputs, build the form, and only then change the model."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.dims import adapt_to_dims
from pymc_disparity._graph import Array
from pymc_disparity._warnings import naming, warn
from pymc_disparity.families.roles import lags_of
from pymc_disparity.families.structure import cut
from pymc_disparity.families.support import is_random
from pymc_disparity.forms import build_form
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.place import Place, check_initval
from pymc_disparity.inputs.probe import without_nans
from pymc_disparity.inputs.read import read_latent, read_observed
from pymc_disparity.inputs.record import Inputs, Pilot
from pymc_disparity.terms import latent, watch
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.display import show_terms
from pymc_disparity.terms.observed import mark
from pymc_disparity.terms.term import UNCENTRED, is_term


def observe(
    place: Place, dist: TensorVariable, options: Options, observed: Any, pilot: Pilot | None = None
) -> TensorVariable:
    """Add the Potential that stands in for the likelihood of ``observed``."""
    with naming(place.name):
        place.check(dist, latent=False)
        inputs = replace(read_observed(place, dist, options, observed), pilot=pilot)
        description, logp = _build(inputs)
        logp, unchanged = watch.watched(logp, place.name, inputs, description.form)
    _warn(place, inputs)
    for dim, length in zip(inputs.dims or (), inputs.shape, strict=False):
        if dim not in place.model.dim_lengths:
            place.model.add_coord(dim, length=length)
    return _add(place, mark(logp, description, inputs.dist, inputs.data, unchanged))


def observe_without(
    place: Place,
    dist: TensorVariable,
    options: Options,
    observed: TensorVariable,
    shape: tuple[int, ...],
    aside: Array,
) -> TensorVariable:
    """Add a term again, to a private copy of its model, as if these units had no weight.

    The term has given its warnings already, and nobody can change the copy's data.
    """
    gross = np.isin(np.arange(np.prod(shape)), aside).reshape(shape)
    dropped = gross.copy()
    if isinstance(dist.owner.op, pm.AR.rv_type):
        # A gross value would still have its say as the covariate of those that follow it.
        for lag in range(1, lags_of(dist) + 1):
            dropped[..., lag:] |= gross[..., :-lag]
    own = None if options.weights is None else options.weights.ravel()
    weights = ~dropped * (1.0 if own is None else options.weights)
    inputs = read_observed(place, dist, replace(options, weights=weights), observed)
    restarts = np.flatnonzero(dropped & ~gross & (True if own is None else options.weights > 0))
    if inputs.missing is not None and restarts.size:
        restarts = restarts[~inputs.missing.ravel()[restarts]]
    layout = replace(inputs.layout, weights=own, aside=aside, restarts=restarts)
    description, logp = _build(replace(inputs, layout=layout))
    description = replace(description, options=options)
    return _add(place, mark(logp, description, inputs.dist, inputs.data, None))


def _add(place: Place, potential: TensorVariable) -> TensorVariable:
    show_terms(place.model.root)
    potential = pm.Potential(place.name, potential, model=place.model)
    adapt_to_dims(place.model.root)
    return potential


def latent_variable(
    place: Place, dist: TensorVariable, options: Options, pilot: Pilot | None = None
) -> tuple[TensorVariable, tuple[str, ...] | None]:
    """Return the free variable whose density is the term, not yet registered, and its dims."""
    with naming(place.name):
        place.check(dist, latent=True)
        inputs = replace(read_latent(place, dist, options), pilot=pilot)
        description, _ = _build(inputs)
    _warn(place, inputs)
    # A copy with its own random state, in case the same dist serves several terms.
    template, parameters = cut(inputs.dist)
    own = inputs.dist if place.sized else template.fill(template.dist, parameters)
    return latent.wrap(own, description), inputs.dims


def zero_sum_effects(
    place: Place, dist: TensorVariable, options: Options, initval: Any, pilot: Pilot | None = None
) -> TensorVariable:
    """Add effects e under a term, and return e − mean(e) under the name asked for.

    An outlier moves all the other zero-sum effects off zero, so the bulk needs a free centre.
    """
    model, own = place.model, replace(place, name=place.name + UNCENTRED, sized=False)
    with naming(place.name):
        place.check(dist, latent=True)
        dist, dims, _ = place.fit(dist, None)
        shape = constant_fold(tuple(dist.shape), raise_not_constant=False)
        normal = pm.Normal.dist(0.0, dist.owner.op.dist_params(dist.owner)[0], shape=shape)
        initval = check_initval(model, normal, initval)
    node = latent_variable(replace(own, dims=dims, sized=True), normal, options, pilot)[0].owner
    variable = latent.wrap(node.inputs[0], replace(node.op.description, zero_sum=True), dist)
    effects = model.register_rv(variable, own.name, dims=dims, initval=initval)
    for axis in range(-dist.owner.op.ndim_supp, 0):
        effects = effects - effects.mean(axis=axis, keepdims=True)
    return pm.Deterministic(place.name, effects, dims=dims, model=model)


def _build(inputs: Inputs) -> tuple[Description, TensorVariable]:
    form, layout, observed = build_form(inputs), inputs.layout, inputs.values is not None
    assert inputs.model is not None
    dist = inputs.dist
    if observed and layout.rows is not None:
        dist = without_nans(dist, inputs.model.basic_RVs)
    logp = sum(layout.rest(dist, inputs.data, observed), form.logp(inputs.law, inputs.vector))
    _check_closed(inputs.model, logp)
    options = inputs.design.stored_in(inputs.options, layout.of_units(inputs.shape))
    subsampled = inputs.chunked is not None
    description = Description(
        form, options, layout, inputs.shape, inputs.dims, inputs.missing, subsampled
    )
    return description, logp


def _warn(place: Place, inputs: Inputs) -> None:
    for message in [*_improper_priors(place.model, inputs.dist), *inputs.warnings]:
        warn(f"{place.name!r}: {message}.")


def _check_closed(model: pm.Model, logp: TensorVariable) -> None:
    """Refuse a log density that draws from anything but the model's variables."""
    known = model.root.basic_RVs
    for variable in ancestors([logp], blockers=known):
        if is_random(variable) and variable not in known:
            raise ValueError(
                f"a parameter of dist is random ({variable}) but is not a variable of this model; "
                "give it a named prior in the same model"
            )


def _improper_priors(model: pm.Model, dist: TensorVariable) -> list[str]:
    """Return warnings for flat priors on parameters that no ordinary term informs."""
    root, flat = model.root, (pm.Flat.rv_type, pm.HalfFlat.rv_type)
    ordinary = [*root.observed_RVs, *(p for p in root.potentials if not is_term(p))]
    # What lies behind a latent term reaches the data only through that term.
    latent = [rv for rv in root.free_RVs if is_term(rv)]
    informed = set(ancestors(ordinary, blockers=latent))
    upstream = set(ancestors([dist], blockers=latent))
    return [
        f"{rv.name!r} has an improper prior. A disparity is bounded, so the D-posterior needs a "
        "proper prior, however wide, unless an ordinary likelihood also informs it"
        for rv in root.free_RVs
        if isinstance(rv.owner.op, flat) and rv in upstream and rv not in informed
    ]
