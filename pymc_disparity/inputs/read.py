"""Reading what the user hands in, once, with every check that no form affects."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, evaluate
from pymc_disparity.families.law import Law
from pymc_disparity.families.support import Scale, check_distribution, check_precision, is_discrete
from pymc_disparity.inputs.arrays import as_numbers, is_data, is_mutable
from pymc_disparity.inputs.chunked import Chunked, dask_array, read_chunked
from pymc_disparity.inputs.design import Design, check_axes, undefined_rows
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.place import Place
from pymc_disparity.inputs.probe import shape_of, without_nans
from pymc_disparity.inputs.record import Inputs, lay_out
from pymc_disparity.inputs.values import check_continuous, check_count, check_counts, check_whole


def read_observed(place: Place, dist: TensorVariable, options: Options, observed: Any) -> Inputs:
    """Return the record of a term on data."""
    root, lazy = place.model.root, dask_array(observed)
    chunked = None if lazy is None else read_chunked(lazy, options.random_seed)
    if chunked is not None:
        _check_chunked(place, dist, options, chunked)
    numbers = as_numbers(observed, "observed") if chunked is None else chunked.subsample
    check_count(numbers.size, numbers.size)
    dist, dims, shape = place.fit(dist, numbers.shape)
    data = pt.as_tensor(observed if isinstance(observed, Variable) else numbers)
    if not place.sized and shape_of(root, dist) != shape:
        dist = change_dist_size(dist, tuple(data.shape) if is_mutable(data) else shape)

    check_axes(observed, "observed", dims)
    design, values = Design.read(options, shape, dims), numbers.ravel()
    missing = np.isnan(values) | design.missing | undefined_rows(root, dist, shape)
    rows = np.flatnonzero(~missing) if missing.any() else None
    values = values if rows is None else values[rows]
    check_count(values.size, numbers.size)

    law, vector = lay_out(dist if rows is None else without_nans(dist, root.basic_RVs), data, rows)
    inputs = Inputs(
        place.name,
        options,
        dist,
        data,
        law,
        vector,
        values,
        shape,
        dims,
        rows,
        design,
        chunked,
        root,
    )
    if dropped := (chunked.missing if chunked else int(missing.sum())):
        total = chunked.size + dropped if chunked else numbers.size
        inputs.warnings.append(f"dropped {dropped} of {total} rows with missing values")
    inputs.warnings.extend(_check_values(law, values, inputs.scale))
    return inputs


def read_latent(place: Place, dist: TensorVariable, options: Options) -> Inputs:
    """Return the record of a term on a free variable."""
    if is_discrete(dist):
        raise ValueError("a latent term needs a continuous distribution; for counts, pass observed")
    root, (dist, dims, shape) = place.model.root, place.fit(dist, None)
    if np.prod(shape) < 2:
        raise ValueError(
            f"a latent term needs at least two effects, but its shape is {shape}; pass dims or "
            "shape, or observed if there are data"
        )
    if is_mutable(options.groups):
        raise ValueError("a latent term's groups cannot follow pm.set_data; pass an array")
    design = Design.read(options, shape, dims)
    if np.any(design.missing):
        raise ValueError("a latent effect cannot have a missing group; label every one")
    if (undefined := undefined_rows(root, dist, shape)).any():
        raise ValueError(
            f"effect {undefined.argmax()} has a parameter that is computed from NaN, and a "
            "latent effect cannot be dropped; fill in or impute the missing covariate"
        )
    data, name = pt.tensor(dtype="float64", shape=shape), place.model.name_for(place.name)
    law, vector = lay_out(dist, data, None)
    return Inputs(
        name, options, dist, data, law, vector, None, shape, dims, None, design, None, root
    )


def read_iid(dist: TensorVariable, options: Options, source: Any) -> Inputs:
    """Return the record of i.i.d. values, numeric or symbolic, that belong to no model."""
    check_distribution(dist)
    check_precision()
    values, dropped = None, 0
    if not isinstance(source, Variable) or (is_data(source) and not is_mutable(source)):
        given = as_numbers(source, "values").ravel()
        source = values = given[~np.isnan(given)]
        check_count(values.size, given.size)
        dropped = given.size - values.size
    data = pt.as_tensor(source)
    law, vector = lay_out(dist, data, None)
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
    extras = place.dims, place.shape, options.groups, options.covariates
    if any(extra is not None for extra in extras) or not all(dist.type.broadcastable):
        raise ValueError(
            "a Dask array can be observed only as i.i.d. data, with scalar parameters and no "
            "dims, shape, groups or covariates; load it into memory with .compute()"
        )


def _check_values(law: Law, values: Array, scale: Scale) -> list[str]:
    if not law.discrete:
        return check_continuous(values, scale)
    bounds = law.family.bounds(*law.parameters or ()) if law.family.bounds else ()
    graphs = [pt.as_tensor(bound) for bound in bounds]
    known = evaluate(graphs) if graphs and all(map(is_data, graphs)) else ()
    messages = check_counts(values, *known)
    if isinstance(law.dist.owner.op, pm.Bernoulli.rv_type):
        messages.append(
            "a Bernoulli response carries almost no evidence of being an outlier, so this term "
            "will act much like the likelihood; robustify the random effects, or group the "
            "responses into binomial counts"
        )
    return messages
