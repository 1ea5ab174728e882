"""Reading what the user hands in, once, with every check that no form affects."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.shape import Shape
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, evaluate, plain
from pymc_disparity.families.atoms import CensoredLaw
from pymc_disparity.families.law import Law
from pymc_disparity.families.roles import (
    check_distribution,
    is_censored,
    is_hurdle,
    is_vector,
    lags_of,
)
from pymc_disparity.families.structure import resized
from pymc_disparity.families.support import check_precision, family_name, is_discrete
from pymc_disparity.inputs.arrays import as_numbers, is_data, is_mutable
from pymc_disparity.inputs.chunked import Chunked, dask_array, read_chunked
from pymc_disparity.inputs.copies import copies_of
from pymc_disparity.inputs.design import Design, check_axes, undefined_rows
from pymc_disparity.inputs.layout import Layout, innovations
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.place import Place
from pymc_disparity.inputs.probe import shape_of, without_nans
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.inputs.trust import integration_for
from pymc_disparity.inputs.values import check_continuous, check_count, check_counts, check_whole


def read_observed(place: Place, dist: TensorVariable, options: Options, observed: Any) -> Inputs:
    """Return the record of a term on data."""
    root, lazy = place.model.root, dask_array(observed)
    chunked = None if lazy is None else read_chunked(lazy, options.random_seed)
    if chunked is not None:
        _check_chunked(place, dist, options, chunked)
    observed = plain(observed)
    numbers = as_numbers(observed, "observed") if chunked is None else chunked.subsample
    check_count(numbers.size, numbers.size)
    dist, dims, shape = place.fit(dist, numbers.shape)
    data = pt.as_tensor(observed if isinstance(observed, Variable) else numbers)
    if not place.sized and shape_of(root, dist) != shape:
        dist = resized(dist, tuple(data.shape) if is_mutable(data) else shape)
    check_axes(observed, "observed", dims)

    layout = _vectors(dist, options, shape, dims)
    units, flat = layout.of_units(shape), layout.flatten(numbers)
    design = Design.read(options, units, layout.of_units(dims))
    undefined = design.missing | undefined_rows(root, dist, units, _law_of(layout, data))
    missing = np.isnan(flat).reshape(len(flat), -1).any(axis=1) | undefined
    if lags := lags_of(dist):
        missing |= _after(np.isnan(numbers), lags).ravel()
    layout = _chosen(layout, dist, flat, units, ~missing, design.weights)
    usable = dist if layout.rows is None else without_nans(dist, root.basic_RVs)
    gaps = np.isnan(numbers) | layout.spread(undefined, shape)

    def record(layout: Layout) -> Inputs:
        values = flat if layout.rows is None else flat[layout.rows]
        check_count(len(values), len(flat))
        law, vector = layout.apply(usable, data)
        own = gaps if gaps.any() else None
        described = values, shape, dims, layout, own, design, chunked, root
        return Inputs(place.name, options, dist, data, law, vector, *described)

    inputs = record(layout)
    if (copies := copies_of(inputs)) is not None:
        inputs = record(replace(layout, rows=copies))
    if dropped := (chunked.missing if chunked else int(missing.sum())):
        total = chunked.size + dropped if chunked else len(flat)
        inputs.warnings.append(f"dropped {dropped} of {total} rows with missing values")
    inputs.warnings.extend(_check_values(inputs))
    return _with_integration(inputs)


def read_latent(place: Place, dist: TensorVariable, options: Options) -> Inputs:
    """Return the record of a term on a free variable."""
    root, (dist, dims, shape) = place.model.root, place.fit(dist, None)
    layout = _vectors(dist, options, shape, dims)
    units = layout.of_units(shape)
    if np.prod(units) < 2 + lags_of(dist):
        raise ValueError(
            f"a latent term needs at least two effects, but its shape is {shape}; pass dims or "
            "shape, or observed if there are data"
        )
    if is_mutable(options.groups):
        raise ValueError("a latent term's groups cannot follow pm.set_data; pass an array")
    options.refuse("weights", because="they count observations, and this variable is latent")
    design = Design.read(options, units, layout.of_units(dims))
    if np.any(design.missing):
        raise ValueError("a latent effect cannot have a missing group; label every one")
    undefined = undefined_rows(root, dist, units, _law_of(layout, pt.zeros(shape)))
    if undefined.any():
        raise ValueError(
            f"effect {undefined.argmax()} has a parameter that is computed from NaN, and a "
            "latent effect cannot be dropped; fill in or impute the missing covariate"
        )
    layout = replace(layout, rows=innovations(dist, shape))
    data, name = pt.tensor(dtype="float64", shape=shape), place.model.name_for(place.name)
    law, vector = layout.apply(dist, data)
    described = None, shape, dims, layout, None, design, None, root
    return _with_integration(Inputs(name, options, dist, data, law, vector, *described))


def read_iid(dist: TensorVariable, options: Options, source: Any) -> Inputs:
    """Return the record of i.i.d. values, numeric or symbolic, that belong to no model."""
    check_distribution(dist)
    if dist.owner.op.ndim_supp or is_hurdle(dist) or (is_censored(dist) and not is_discrete(dist)):
        raise ValueError(
            f"a {family_name(dist)} is multivariate or has point masses, so it has no univariate "
            "density to compare an estimate with; use it in a model, with disp.Potential"
        )
    check_precision()
    values, dropped = None, 0
    if not isinstance(source, Variable) or (is_data(source) and not is_mutable(source)):
        given = as_numbers(source, "values").ravel()
        source = values = given[~np.isnan(given)]
        check_count(values.size, given.size)
        dropped = given.size - values.size
    data = pt.as_tensor(source)
    law, vector = Law(dist, tuple(data.shape)), data.astype("float64").ravel()
    inputs = Inputs("disparity", options, dist, data, law, vector, values, data.type.shape)
    if not inputs.identical:
        raise ValueError(
            f"dist has parameters of shape {dist.type.shape}, but all values must share scalar "
            "ones; for a regression, pass residuals, or use disp.Potential in a model"
        )
    if values is not None:
        check_whole(values) if law.discrete else check_continuous(values, inputs.scale)
    if dropped:
        inputs.warnings.append(f"dropped {dropped} of {given.size} values that are missing")
    return inputs


def _check_chunked(place: Place, dist: TensorVariable, options: Options, chunked: Chunked) -> None:
    check_count(chunked.size, chunked.size + chunked.missing)
    extras = place.dims, place.shape, options.groups, options.covariates, options.weights
    special = is_censored(dist) or is_hurdle(dist) or not all(dist.type.broadcastable)
    if special or any(extra is not None for extra in extras):
        raise ValueError(
            "a Dask array can be observed only as i.i.d. data, with scalar parameters and no "
            "dims, shape, groups, covariates, weights or censoring; load it with .compute()"
        )


def _law_of(layout: Layout, data: TensorVariable) -> Callable[[TensorVariable], Law]:
    return lambda dist: layout.whole(dist, data)[0]


def _vectors(dist: TensorVariable, options: Options, shape: Shape, dims: Any) -> Layout:
    """Return the layout that says along which axis, if any, the values form vectors."""
    joint, last = options.joint, len(shape) - 1
    if joint is None or joint is False:
        axis = last if is_vector(dist) else None
    elif isinstance(joint, str):
        if joint not in (dims or ()):
            raise ValueError(f"joint is {joint!r}, which is not among the dims, {dims}")
        axis = dims.index(joint)
    elif not -len(shape) <= joint <= last:
        raise ValueError(
            f"joint is {joint}, but the values have shape {shape}; name one of its axes"
        )
    else:
        axis = int(joint) % len(shape)
    if axis is None:
        return Layout()
    if not (axis == last if is_vector(dist) else isinstance(dist.owner.op, pm.Normal.rv_type)):
        raise ValueError(
            f"joint makes vectors of Normal values, and cannot be {joint!r} for this "
            f"{family_name(dist)}; leave it out"
        )
    if np.prod(shape) < 2 * shape[axis]:
        raise ValueError(
            f"the values form one vector of {shape[axis]}, and a term compares two or more; "
            "for a Gaussian process or the like, put the term on independent noise around it"
        )
    return Layout(axis=axis, length=shape[axis])


def _after(flags: Array, lags: int) -> Array:
    """Return which values of a series come up to ``lags`` steps after a flagged one."""
    later = np.zeros_like(flags)
    for lag in range(1, lags + 1):
        later[..., lag:] |= flags[..., :-lag]
    return later


def _chosen(
    layout: Layout, dist: TensorVariable, flat: Array, shape: Shape, used: Array, weights: Any
) -> Layout:
    """Return the layout with the rows that the form takes, among those ``used``."""
    if weights is not None:
        used = used & (weights > 0)
    if (later := innovations(dist, shape)) is not None:
        used = used & np.isin(np.arange(used.size), later)
    zeros = used & (flat == 0) if is_hurdle(dist) else np.zeros_like(used)
    return replace(
        layout,
        rows=None if (used & ~zeros).all() else np.flatnonzero(used & ~zeros),
        unjudged=np.flatnonzero(zeros) if zeros.any() else None,
        weights=weights,
    )


def _with_integration(inputs: Inputs) -> Inputs:
    if inputs.layout.axis is not None:
        return inputs
    assert inputs.model is not None
    # Unlike a latent term's placeholder, zeros can be evaluated.
    law = (
        inputs.law
        if inputs.values is not None
        else inputs.layout.apply(inputs.dist, pt.zeros(inputs.shape))[0]
    )
    rule = integration_for(inputs.model, law, inputs.values)
    layout, law = replace(inputs.layout, integration=rule), replace(inputs.law, integration=rule)
    return inputs if rule is None else replace(inputs, layout=layout, law=law)


def _check_values(inputs: Inputs) -> list[str]:
    law, values, scale = inputs.law, inputs.values, inputs.scale
    assert values is not None
    if values.ndim == 2:
        return [message for column in values.T for message in check_continuous(column, scale)]
    if isinstance(law, CensoredLaw) and not law.discrete:
        [[censored]] = inputs.probe([law.censored(pt.as_tensor(values))[0]], 1)
        values = values[~censored]
        return check_continuous(values, scale) if np.unique(values).size > 1 else []
    if not law.discrete:
        return check_continuous(values, scale)
    bounds = law.family.bounds(*law.parameters or ()) if law.family.bounds else ()
    graphs = [pt.as_tensor(bound) for bound in bounds]
    known = evaluate(graphs) if graphs and all(map(is_data, graphs)) else ()
    return check_counts(values, *known)
