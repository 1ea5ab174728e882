"""Declaring a term: read the inputs, build the form, and only then change the model."""

from dataclasses import replace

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
from pymc_disparity.forms import build_form, copies_of
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.place import Place, check_initval
from pymc_disparity.inputs.probe import without_nans
from pymc_disparity.inputs.read import read_latent, read_observed
from pymc_disparity.inputs.record import Inputs, Pilot
from pymc_disparity.terms import latent, watch
from pymc_disparity.terms.description import Description
from pymc_disparity.terms.display import show_terms
from pymc_disparity.terms.flat import left_improper
from pymc_disparity.terms.observed import mark
from pymc_disparity.terms.term import UNCENTRED


def observe(
    place: Place,
    dist: TensorVariable,
    options: Options,
    observed: object,
    pilot: Pilot | None = None,
) -> TensorVariable:
    """Add the Potential that stands in for the likelihood of ``observed``."""
    with naming(place.name):
        place.check(dist, latent=False)
        inputs = replace(read_observed(place, dist, options, observed, copies_of), pilot=pilot)
        description, logp = _build(inputs)
        logp, unchanged = watch.watched(logp, place.name, inputs, description.form)
    description = _warn(place, inputs, description)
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
    weights, given = (~dropped).astype(float), None
    follows_gross = dropped & ~gross
    if options.weights is not None:
        stated = np.asarray(options.weights)
        weights, given = weights * stated, stated.ravel()
        follows_gross &= stated > 0
    inputs = read_observed(place, dist, replace(options, weights=weights), observed, copies_of)
    restarts = np.flatnonzero(follows_gross)
    if inputs.missing is not None and restarts.size:
        restarts = restarts[~inputs.missing.ravel()[restarts]]
    layout = replace(inputs.layout, weights=given, aside=aside, restarts=restarts)
    description, logp = _build(replace(inputs, layout=layout))
    description = replace(description, options=options)
    return _add(place, mark(logp, description, inputs.dist, inputs.data, None))


def _add(place: Place, potential: TensorVariable) -> TensorVariable:
    """Register a marked log density as a Potential of the model."""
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
    description = _warn(place, inputs, description)
    dist = inputs.dist
    if not place.sized:
        # A copy with its own random state, in case the same dist serves several terms.
        template, parameters = cut(dist)
        dist = template.fill(template.dist, parameters)
    return latent.wrap(dist, description), inputs.dims


def zero_sum_effects(
    place: Place,
    dist: TensorVariable,
    options: Options,
    initval: object,
    pilot: Pilot | None = None,
) -> TensorVariable:
    """Add effects e under a term, and return e − mean(e) under the name asked for.

    An outlier moves all the other zero-sum effects off zero, so the bulk needs a free centre.
    """
    model = place.model
    with naming(place.name):
        place.check(dist, latent=True)
        dist, dims, _ = place.fit(dist, None)
        shape = constant_fold(tuple(dist.shape), raise_not_constant=False)
        normal = pm.Normal.dist(0.0, dist.owner.op.dist_params(dist.owner)[0], shape=shape)
        initval = check_initval(model, normal, initval)
    uncentred = replace(place, name=place.name + UNCENTRED, dims=dims, sized=True)
    node = latent_variable(uncentred, normal, options, pilot)[0].owner
    variable = latent.wrap(node.inputs[0], replace(node.op.description, zero_sum=True), dist)
    effects = model.register_rv(variable, uncentred.name, dims=dims, initval=initval)
    for axis in range(-dist.owner.op.ndim_supp, 0):
        effects = effects - effects.mean(axis=axis, keepdims=True)
    return pm.Deterministic(place.name, effects, dims=dims, model=model)


def _build(inputs: Inputs) -> tuple[Description, TensorVariable]:
    """Return what the term remembers, and its log density."""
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


def _warn(place: Place, inputs: Inputs, description: Description) -> Description:
    """Issue the warnings on a term that stands, and return its description with them."""
    improper = left_improper(place.model.root, inputs.dist) if description.form.is_bounded else []
    texts = [
        f"{rv.name!r} has an improper prior, and so an improper posterior: with calibrated=False "
        "the term levels off far from the data. Give it a proper prior, however wide"
        for rv in improper
    ]
    messages = tuple(f"{place.name!r}: {text}." for text in [*texts, *inputs.warnings])
    for message in messages:
        warn(message)
    return replace(description, warnings=messages)


def _check_closed(model: pm.Model, logp: TensorVariable) -> None:
    """Refuse a log density that draws from anything but the model's variables."""
    known = model.root.basic_RVs
    for variable in ancestors([logp], blockers=known):
        if is_random(variable) and variable not in known:
            raise ValueError(
                f"a parameter of dist is random ({variable}) but is not a variable of this model; "
                "give it a named prior in the same model"
            )
