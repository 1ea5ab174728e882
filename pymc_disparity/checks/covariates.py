"""The covariates that a term's graph holds, and the rows that stand apart from the rest in them.

The ends of a grid, a spline or a seasonal basis are far from its middle too, but no gap parts them
from their neighbours.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.type import TensorType
from scipy import special

from pymc_disparity._graph import Array, evaluate, plain
from pymc_disparity._interpreter import is_sparse_matrix
from pymc_disparity._rows import enough_of
from pymc_disparity.checks.distances import robust_distances
from pymc_disparity.modes.objectives import REMOTE
from pymc_disparity.terms.term import Term

# A column with fewer distinct values is a dummy, which would make the distances singular.
_FEWEST_LEVELS = 5
# So many columns of a matrix are looked at. A normal row is far out with this chance.
_MOST_COLUMNS, _FAR_OUT = 30, 0.005
# A gap counts if this share of the rows lie within it. The distances fit half of them, and along a
# curve they leap just past that half.
_BULK = 0.68
# Positive levels are a planned series, as of dilutions, if no ratio of neighbours is over this
# power of the typical one. It takes so many levels to tell.
_PLANNED_POWER, _FEWEST_PLANNED = 2.5, 4


def covariates_of(model: pm.Model, term: Term) -> Array:
    """Return the data that meet the parameters of a term's dist, as (values, columns)."""
    shape, rows = term.shape(model), term.rows(model)
    columns = [np.empty((rows.size, 0))]
    inputs = list(_data_inputs(model, term))
    for array in evaluate(inputs) if inputs else []:
        if array.shape[: len(shape)] == shape:
            columns.append(array.reshape(np.prod(shape, dtype=int), -1)[rows, :_MOST_COLUMNS])
        elif array.ndim == 2 and array.shape[1:] == shape:
            columns.append(array.T[rows, :_MOST_COLUMNS])
        elif array.ndim == len(shape) and all(
            length in (1, full) for length, full in zip(array.shape, shape, strict=True)
        ):
            columns.append(np.broadcast_to(array, shape).reshape(-1, 1)[rows])
    table = np.hstack(columns)
    table = table[:, np.isfinite(table).all(axis=0)]
    return table[:, np.ptp(table, axis=0) > 0]


def _data_inputs(model: pm.Model, term: Term) -> Iterator[Variable]:
    """Yield the arrays that depend on no random variable, and that meet something that does."""
    random = set(model.basic_RVs)
    seen: set[Variable] = set()
    for node in toposort([term.usable], blockers=model.basic_RVs):
        if not random.intersection(node.inputs):
            continue
        random.update(node.outputs)
        # An index says which group a row is in, and is no measurement. The Ops that take one differ
        # between the versions of PyTensor.
        is_indexing = "Subtensor" in type(node.op).__name__ or type(node.op).__name__ == "Index"
        for variable in node.inputs[:1] if is_indexing else node.inputs:
            array = plain(variable)
            if variable not in random and variable not in seen and _is_real_array(array):
                seen.add(variable)
                yield array


def _is_real_array(variable: Variable) -> bool:
    if not isinstance(variable.type, TensorType) or is_sparse_matrix(variable):
        return False
    return variable.type.ndim > 0 and "complex" not in variable.type.dtype


def is_planned(column: Array) -> bool:
    """Return whether a covariate's levels are about evenly spaced on the log scale, or zero."""
    levels = np.unique(column[column != 0])
    if levels.size < _FEWEST_PLANNED or levels[0] < 0:
        return False
    steps = np.diff(np.log(levels))
    return bool(steps.max() <= _PLANNED_POWER * np.median(steps))


def in_median_deviations(table: Array) -> Array:
    """Return each column less its median, over the median of its deviations that are not zero."""
    deviations = table - np.quantile(table, 0.5, axis=0, method="lower")
    sizes = np.where(deviations == 0, np.nan, abs(deviations))
    return deviations / np.nanquantile(sizes, 0.5, axis=0, method="lower")


def joint_distances(standard: Array) -> Array:
    """Return each row's robust distance in the columns that are no dummies; 1 is far out."""
    smooth = [
        np.clip(column, -1e4, 1e4)
        for column, some in zip(standard.T, enough_of(standard).T, strict=True)
        if np.median(abs(some)) > 0 and np.unique(some.round(2)).size >= _FEWEST_LEVELS
    ][:_MOST_COLUMNS]
    if not smooth or len(standard) < 2 * len(smooth) + 2:
        return np.zeros(len(standard))
    squares = robust_distances(np.column_stack(smooth))
    return np.sqrt(squares / special.chdtri(len(smooth), _FAR_OUT))


def isolation(standard: Array) -> Array:
    """Return the widest gap that parts each far row from the bulk, as a ratio of distances.

    It is 1 for a row that is not far out, in one column or in all together.
    """
    distances = [joint_distances(standard), *(abs(standard.T) / REMOTE)]
    return np.max([_gaps_below(own) for own in distances], axis=0)


def _gaps_below(distances: Array) -> Array:
    """Return the largest ratio of successive distances up to each one, from the first over 1."""
    order = np.argsort(distances)
    ordered = distances[order]
    ratios = np.ones(distances.size)
    # However tight the bulk, its edge counts as a third of the way to being far out.
    far = np.flatnonzero((ordered > 1) & (np.arange(ordered.size) >= _BULK * ordered.size))
    ratios[far] = ordered[far] / np.maximum(ordered[far - 1], 1 / 3)
    gaps = np.empty_like(ratios)
    gaps[order] = np.maximum.accumulate(ratios)
    return gaps
