"""A model on other rows than it was declared with, and the record of those rows in a result."""

import json
import warnings
from collections.abc import Collection, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat.results import Result, group_of
from pymc_disparity._copy import ModelCopy
from pymc_disparity._warnings import DisparityWarning, recording
from pymc_disparity.families.structure import resized
from pymc_disparity.families.support import scale_of
from pymc_disparity.inputs.arrays import as_numbers
from pymc_disparity.inputs.layout import Layout
from pymc_disparity.inputs.place import Place
from pymc_disparity.inputs.probe import at_random_points, shape_of
from pymc_disparity.posterior.data import as_input, set_length, settable_in, source_of
from pymc_disparity.posterior.draws import posterior_of
from pymc_disparity.terms.declare import observe
from pymc_disparity.terms.term import Term, terms_of

# The posterior's attribute that lists, as JSON, the names for which `fit` was given data.
GIVEN = "disparity_data"
# That which gives the number of rows, if they were on Dask. The result then holds a subsample.
ALL_ROWS = "disparity_rows"
# What PyTensor raises for arrays that do not fit together.
MISFITS = (ValueError, IndexError, AssertionError)


def model_on(
    model: pm.Model, data: Mapping[str, object], labels: Sequence[object] | None = None
) -> pm.Model:
    """Return a copy of the model with new ``pm.Data`` and responses, its terms declared anew.

    ``data`` has exact names. ``labels`` are those of the rows, which otherwise get their positions.
    """
    source = ModelCopy(model, {}).run()
    settable, terms = settable_in(source), terms_given(source, data)
    inputs = {name: values for name, values in data.items() if name in settable}
    for term in terms:
        refuse_options(term)
        if term.name in data and (own := source_of(term.data)) in settable:
            if own in data and not _same_numbers(data[own], data[term.name]):
                raise ValueError(
                    f"data has both {term.name!r} and {own!r}, which are the same response, and "
                    "they differ; pass one of them"
                )
            inputs[own] = data[term.name]
    for name, given in inputs.items():
        values = as_input(name, given, settable[name].get_value(borrow=True))
        settable[name].set_value(values)
        _resize(source, name, source.named_vars_to_dims.get(name, ()), values.shape)

    swaps = {}
    for term in terms:
        response = term.data
        if term.name in data and source_of(term.data) not in settable:
            response = pt.as_tensor(as_numbers(data[term.name], f"data[{term.name!r}]"))
        shape, dims = shape_of(source, response), term.description.dims
        if len(shape) != len(term.description.shape):
            raise ValueError(
                f"data[{term.name!r}] has shape {shape}, but the term was declared with "
                f"{term.description.shape}"
            )
        if labels is not None and len(shape) == 1:
            dims = dims or (f"{term.name}_dim_0",)
            source.coords[dims[0]] = tuple(labels)
            source.dim_lengths.setdefault(dims[0], pt.constant(shape[0]))
        _resize(source, term.name, dims or (), shape)
        _require_as_many_rows(source, term, response, list(inputs))
        swaps[term.variable] = partial(_declared_again, term, response, dims)
    _unlabel_leftovers(source)
    return ModelCopy(source, swaps).run()


def _unlabel_leftovers(model: pm.Model) -> None:
    """Take the dims off any data that have kept their old rows, and off what they make."""
    dims_of = model.named_vars_to_dims
    leftovers = {
        x
        for name, x in settable_in(model).items()
        for dim, length in zip(dims_of.get(name, ()), x.get_value(borrow=True).shape, strict=False)
        if dim is not None
        and model.coords.get(dim) is not None
        and len(model.coords[dim]) != length
    }
    for variable in [*leftovers, *model.deterministics]:
        if not leftovers.isdisjoint(ancestors([variable])):
            dims_of.pop(variable.name, None)


def terms_given(model: pm.Model, names: Collection[str]) -> list[Term]:
    """Return the terms on observations that new data under these names would change."""
    given = {x for name, x in settable_in(model).items() if name in names}
    return [
        term
        for term in terms_of(model)
        if not term.latent
        and (term.name in names or not given.isdisjoint(ancestors([term.dist, term.data])))
    ]


def row_marks(term: Term, dist: TensorVariable, response: TensorVariable) -> list[TensorVariable]:
    """Return the graphs of all that tells one of these rows from another, under the term."""
    layout = Layout(axis=term.layout.axis, length=term.layout.length)
    law, values = layout.whole(resized(dist, tuple(response.shape)), response)
    marks = law.fingerprint(scale_of(law.dist).scale.interior)
    return [values, *(mark for mark in marks if mark.ndim == 1)]


def left_behind(model: pm.Model, term: Term, given: Sequence[str]) -> str:
    """Return a clause that says which of a term's arrays may have kept their old rows."""
    names = [
        repr(x.name)
        for x in ancestors([term.dist, term.data])
        if isinstance(x, SharedVariable)
        and x in model.data_vars
        and x.name not in given
        and x.get_value(borrow=True).shape[:1] == term.description.shape[:1]
    ]
    if names:
        return f"data has no {' and no '.join(sorted(names))}"
    return "each array with an entry to a row must be a pm.Data, and no row may have its own effect"


def refuse_options(term: Term) -> None:
    """Refuse a term whose options have an entry to each of its own rows."""
    for option in ("weights", "groups", "covariates"):
        if getattr(term.description.options, option) is not None:
            raise ValueError(
                f"{term.name!r} was declared with {option}, which are those of its own rows, so "
                "it cannot take data=; declare the model on the rows that it is to fit"
            )


def _same_numbers(first: object, second: object) -> bool:
    return np.array_equal(as_numbers(first, "data"), as_numbers(second, "data"), equal_nan=True)


def _resize(model: pm.Model, name: str, dims: Sequence[str | None], shape: Sequence[int]) -> None:
    """Give the dims of a variable its lengths. Labels that no longer suit become positions."""
    for dim, length in zip(dims, shape, strict=False):
        if dim is None:
            continue
        labels = model.coords.get(dim)
        if labels is not None and len(labels) != length:
            if any(dim in model.named_vars_to_dims.get(rv.name, ()) for rv in model.free_RVs):
                raise ValueError(
                    f"data[{name!r}] has {length} entries along {dim!r}, but the model's "
                    f"parameters have {len(labels)}; declare the model with all of its coords"
                )
            model.coords[dim] = tuple(range(length))
        set_length(model, dim, length)


def _require_as_many_rows(
    model: pm.Model, term: Term, response: TensorVariable, given: Sequence[str]
) -> None:
    try:
        [marks] = at_random_points(model, row_marks(term, term.dist, response), 1)
    except MISFITS as error:
        cause = str(error).partition("\n")[0].strip()
    else:
        if len({len(mark) for mark in marks}) == 1:
            return
        cause = f"{len(marks[0])} responses, and {len(marks[-1])} rows of parameters"
    raise ValueError(
        f"the data of {term.name!r} do not fit together ({cause}). Give the response and every "
        f"covariate, with indices that the model has; {left_behind(model, term, given)}"
    )


def _declared_again(
    term: Term,
    response: TensorVariable,
    dims: tuple[str, ...] | None,
    copy: ModelCopy,
    original: TensorVariable,
    clone: TensorVariable,
) -> TensorVariable:
    values = copy.clone(response)
    dist = resized(clone.owner.op.distribution(clone.owner), tuple(values.shape))
    place = Place(copy.model, term.name, dims, sized=True)
    return observe(place, dist, term.description.options, values)


def model_as_fitted(idata: Result, model: pm.Model) -> pm.Model:
    """Return the model on the rows that `fit` was given, or itself if it was given none."""
    attrs = posterior_of(idata).attrs
    if GIVEN not in attrs:
        return model
    stored: dict[str, xr.DataArray] = {}
    for group in ("constant_data", "observed_data"):
        stored |= {str(name): x for name, x in (group_of(idata, group) or {}).items()}
    names, observed = json.loads(attrs[GIVEN]), {t.name for t in terms_of(model) if not t.latent}
    if absent := [name for name in names if name not in stored]:
        raise ValueError(
            f"these draws were fitted with data=, and the result has lost {absent[0]!r}; pass all "
            "of it, with its constant_data and observed_data"
        )
    if unknown := [name for name in names if name not in {*observed, *settable_in(model)}]:
        raise ValueError(
            f"these draws were fitted with data for {unknown[0]!r}, which this model does not "
            "have; pass the model that was fitted"
        )
    responses = [stored[name] for name in observed if name in stored and stored[name].ndim == 1]
    labels = responses[0].get_index(responses[0].dims[0]) if len(responses) == 1 else None
    # The fit gave the warnings on these rows, and recorded them.
    with recording(), warnings.catch_warnings():
        warnings.simplefilter("ignore", DisparityWarning)
        return model_on(model, {name: stored[name].values for name in names}, labels)


def rows_on_dask(attrs: Mapping[Any, Any], model: pm.Model, term: Term) -> int | None:
    """Return how many rows a term was fitted to, if the model holds only a subsample of them."""
    if ALL_ROWS not in attrs:
        return None
    names = [own.name for own in terms_given(model, json.loads(attrs[GIVEN]))]
    return int(attrs[ALL_ROWS]) if term.name in names else None


def require_all_rows(idata: Result, function: str) -> None:
    """Refuse a result that holds only a subsample of its rows."""
    if ALL_ROWS in posterior_of(idata).attrs:
        raise ValueError(
            f"{function} needs every row, and these draws were fitted to Dask data, of which the "
            "result keeps a subsample; disp.outliers(idata, model, data=...) scores them all"
        )
