"""How each row's distribution responds to each parameter: a design matrix for any model.

In a linear model its columns are the covariates, so none need be named.
"""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array, Evaluator
from pymc_disparity._rows import enough_of
from pymc_disparity.families.support import scale_of
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.terms import Term

_MOST_COORDINATES = 100
# A step is lengthened or shortened until a typical row's relative change lies in this range.
_FIRST_STEP, _STEP_FACTOR, _CHANGES = 1e-4, 1e6, (1e-9, 1e-2)
# Differences below this share of a typical one are rounding.
_ROUNDING = 1e-5
# Stands for a response that overflowed.
_FARTHEST = 1e30


def sensitivities(parameters: Parameters, term: Term) -> Iterator[Array]:
    """Yield the columns that vary, each measured from its median in median deviations."""
    model, law = parameters.model, term.law
    marks = law.fingerprint(scale_of(law.dist)[0].interior)
    marks = [mark for mark in marks if mark.ndim == 1 and parents(model, [mark])]
    coordinates = np.setdiff1d(parameters.coordinates(parents(model, marks)), parameters.effects)
    if not coordinates.size:
        return
    function = Evaluator(parameters.inputs, parameters.express(marks))
    start = np.array(function(*parameters.split(parameters.start)), dtype=float)
    units = np.where(start == 0, 1.0, abs(start))
    for coordinate in coordinates[:_MOST_COORDINATES]:
        step, axis = _FIRST_STEP, np.arange(parameters.start.size) == coordinate
        with np.errstate(all="ignore"):
            for _ in range(3):
                changes = function(*parameters.split(parameters.start + step * axis)) - start
                sizes = np.nan_to_num(enough_of((abs(changes) / units)[changes != 0]), nan=1.0)
                typical = np.median(sizes) if sizes.size else 0.0
                if _CHANGES[0] <= typical <= _CHANGES[1]:
                    break
                step *= _STEP_FACTOR if typical < _CHANGES[0] else 1 / _STEP_FACTOR
            columns = [_standardised(column) for column in changes]
        yield from (column for column in columns if column.any())


def _standardised(column: Array) -> Array:
    """Scale by the deviations that are not zero, which suits dummies and interactions too."""
    if not (usable := _some_sizes(column)).size:
        return np.zeros_like(column)
    deviations = column - np.nanquantile(enough_of(column), 0.5, method="lower")
    deviations[abs(deviations) < _ROUNDING * np.median(usable)] = 0
    if not (others := _some_sizes(deviations)).size:
        return np.zeros_like(column)
    # Unlike a clip, these take a NaN to the limit too.
    scaled = np.fmin(deviations / np.quantile(others, 0.5, method="lower"), _FARTHEST)
    return np.asarray(np.fmax(scaled, -_FARTHEST))


def _some_sizes(column: Array) -> Array:
    """Return the sizes of enough of the entries that are finite and not zero."""
    return np.abs(enough_of(column[np.isfinite(column) & (column != 0)]))
