"""A copy of a fitted model that holds the rows to predict or to score."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_disparity._copy import ModelCopy
from pymc_disparity._graph import Array, evaluate, plain
from pymc_disparity.inputs.arrays import as_numbers
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.posterior.data import as_input, set_length, settable_in, source_of
from pymc_disparity.posterior.labels import index_of
from pymc_disparity.posterior.lookup import pick
from pymc_disparity.terms.observed import StandIn
from pymc_disparity.terms.term import terms_of

# The dimension of a Bambi model's rows.
BAMBI_ROWS = "__obs__"


@dataclass(frozen=True, eq=False)
class NewData:
    """The rows that are asked about.

    Attributes
    ----------
    model
        A private model that holds their inputs. Its variables have the names of the fitted one's.
    shapes
        The shape of each observed variable, where the rows have changed it.
    responses
        The values of observed variables that came with the rows, NaN where missing.
    continued
        Whether the inputs begin with those of the fit, so that a position means the same row.
    drawn
        Parts of the model's graph that differ from draw to draw, with their values at each.
    index
        That of a data frame, if the rows came as one.
    """

    model: pm.Model
    shapes: dict[str, tuple[int, ...]] = field(default_factory=dict)
    responses: dict[str, Array] = field(default_factory=dict)
    continued: bool = True
    drawn: dict[Variable, Array] = field(default_factory=dict)
    index: pd.Index | None = None


@dataclass(frozen=True, eq=False)
class Observed:
    """An observed variable, be it a term or an ordinary one."""

    dist: TensorVariable
    data: TensorVariable
    dims: tuple[str | None, ...]


def observed_in(model: pm.Model) -> dict[str, Observed]:
    """Return the model's observed variables, by name."""
    observed = {
        rv.name: Observed(
            rv, model.rvs_to_values[rv], tuple(model.named_vars_to_dims.get(rv.name, ()))
        )
        for rv in model.observed_RVs
    }
    for term in terms_of(model):
        if not term.latent:
            dims = model.named_vars_to_dims.get(term.name, term.description.dims)
            observed[term.name] = Observed(term.dist, term.data, tuple(dims or ()))
    return observed


def with_data(
    fitted: pm.Model,
    data: Mapping[str, ArrayLike] | None,
    coords: Mapping[str, ArrayLike] | None,
    wanted: list[str],
) -> NewData:
    """Return a copy of the model with new ``pm.Data`` and coords, fit for the wanted variables."""
    data, coords = _as_mapping(data, "data"), _as_mapping(coords, "coords")
    model = ModelCopy(fitted, {}).run()
    if not data and not coords:
        return NewData(model)
    observed = observed_in(model)
    fitted_shapes = {name: shape_of(model, plain(own.data)) for name, own in observed.items()}
    settable = settable_in(model)
    before = {name: x.get_value(borrow=True) for name, x in settable.items()}
    names = {name: name for name in (*settable, *observed)}
    given = {pick(model, names, name, "each key of data"): own for name, own in data.items()}

    for dim, labels in coords.items():
        _relabel(model, dim, labels)
    responses = {
        name: as_numbers(given[name], f"data[{name!r}]") for name in given & observed.keys()
    }
    inputs = {name: as_input(name, given[name], before[name]) for name in given if name in settable}
    for name, own in observed.items():
        if (source := source_of(own.data)) is not None and source in inputs:
            responses.setdefault(name, as_numbers(given[source], f"data[{source!r}]"))
    lengths = {dim: (f"coords[{dim!r}]", len(model.coords[dim])) for dim in coords}
    for name, values in inputs.items():
        _resize(model, name, values.shape, model.named_vars_to_dims.get(name, ()), lengths)
        settable[name].set_value(values)

    roots = [observed[name].dist if name in observed else model[name] for name in wanted]
    used = set(_upstream(roots))
    for name in (name for name, x in settable.items() if x in used):
        _check_dims(model, name, settable[name].get_value(borrow=True).shape, name in inputs)
    shapes = {}
    for name, own in observed.items():
        if own.dist in used or name in wanted:
            shape = _new_shape(model, name, own, fitted_shapes[name], before, responses.get(name))
            _resize(model, name, shape, own.dims, lengths)
            shapes[name] = shape
    rows = {shape[0] for shape in fitted_shapes.values() if shape}
    by_row = [name for name in inputs if before[name].ndim and before[name].shape[0] in rows]
    continued = all(_begins_with(inputs[name], before[name]) for name in by_row)
    return NewData(model, shapes, responses, continued)


def _as_mapping(source: Mapping[str, ArrayLike] | None, what: str) -> dict[str, ArrayLike]:
    if source is None:
        return {}
    if not isinstance(source, Mapping):
        raise TypeError(
            f"for a PyMC model, {what} must be a mapping from names to values, as for pm.set_data, "
            f"not a {type(source).__name__}"
        )
    return dict(source)


def _relabel(model: pm.Model, dim: str, labels: ArrayLike) -> None:
    if dim not in model.dim_lengths:
        choices = ", ".join(map(repr, model.dim_lengths))
        raise ValueError(f"coords names {dim!r}, which is not among the model's dims: {choices}")
    if isinstance(labels, str) or not np.iterable(labels):
        raise TypeError(f"coords[{dim!r}] must be a sequence of labels, not {labels!r}")
    model.coords[dim] = tuple(labels)
    set_length(model, dim, len(model.coords[dim]))


def _resize(
    model: pm.Model,
    name: str,
    shape: tuple[int, ...],
    dims: tuple[str | None, ...],
    lengths: dict[str, tuple[str, int]],
) -> None:
    """Give the dims of a variable its lengths. ``lengths`` says what has fixed each so far."""
    for dim, length in zip(dims, shape, strict=False):
        if dim is None:
            continue
        setter, fixed = lengths.setdefault(dim, (repr(name), length))
        if fixed != length:
            raise ValueError(
                f"{name!r} has {length} entries along {dim!r}, but {setter} has {fixed}"
            )
        labels = model.coords.get(dim)
        if labels is not None and len(labels) != length:
            effects = any(dim in model.named_vars_to_dims.get(x.name, ()) for x in model.free_RVs)
            if effects and not is_positional(labels):
                raise ValueError(
                    f"{name!r} has {length} entries along {dim!r}, which had {len(labels)} labels; "
                    f"pass coords={{{dim!r}: ...}}, to tell the fitted effects from new ones"
                )
            model.coords[dim] = tuple(range(length))
        set_length(model, dim, length)


def is_positional(labels: tuple | None) -> bool:
    """Return whether a dimension's labels are mere positions."""
    return labels is None or index_of(labels).equals(pd.RangeIndex(len(labels)))


def _upstream(graphs: list[Variable]) -> Iterator[Variable]:
    """Yield what the graphs depend on for more than a shape, or a response that is drawn anew."""

    def inputs(variable: Variable) -> list[Variable]:
        node = variable.owner
        return [] if node is None or isinstance(node.op, Shape | Shape_i | StandIn) else node.inputs

    yield from walk(graphs, inputs)


def _check_dims(model: pm.Model, name: str, shape: tuple[int, ...], is_given: bool) -> None:
    for dim, length in zip(model.named_vars_to_dims.get(name, ()), shape, strict=False):
        if dim is not None and not is_given:
            [wanted] = evaluate([model.dim_lengths[dim]])
            if wanted != length:
                raise ValueError(
                    f"data has no {name!r}, which is needed for the {wanted} entries along {dim!r}"
                )


def _new_shape(
    model: pm.Model,
    name: str,
    observed: Observed,
    fitted: tuple[int, ...],
    before: dict[str, Array],
    response: Array | None,
) -> tuple[int, ...]:
    """Return an observed variable's shape. Inputs that had a row to each of its rows still must."""
    lengths = {
        x.name: x.get_value(borrow=True).shape[0]
        for x in _upstream([observed.dist])
        if isinstance(x, SharedVariable)
        and x.name in before
        and before[x.name].shape[:1] == fitted[:1] != ()
        and _may_share_rows(model.named_vars_to_dims.get(x.name, ()), observed.dims)
    }
    if response is not None:
        if response.ndim != len(fitted) or not response.size:
            raise ValueError(
                f"data[{name!r}] has shape {response.shape}, but in the fit it had shape {fitted}"
            )
        lengths[name] = len(response) if fitted else 0
    if len(set(lengths.values())) > 1:
        listing = ", ".join(f"{own!r} has {length}" for own, length in sorted(lengths.items()))
        raise ValueError(
            f"the inputs of {name!r} differ in their numbers of rows: {listing}. Pass each of them "
            f"in data; in the fit they had {fitted[0]}"
        )
    if response is not None:
        return response.shape
    shape = list(shape_of(model, plain(observed.dist)))
    if lengths:
        shape[0] = next(iter(lengths.values()))
    return tuple(shape)


def _may_share_rows(one: tuple[str | None, ...], other: tuple[str | None, ...]) -> bool:
    return not (one and other and one[0] and other[0]) or one[0] == other[0]


def _begins_with(new: Array, old: Array) -> bool:
    if sparse.issparse(old):
        return False
    return np.array_equal(new[: len(old)], old, equal_nan=True)
