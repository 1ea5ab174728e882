"""Small sets of rows that have a coefficient to themselves, and in which many are discarded.

Such a set is a factor's level, a rare dummy, an interaction's cell or a group. It need not belong
to one coordinate: a reference level moves by the intercept, less every other level's contrast. So
for each discarded row we find the direction that moves it at least cost to the rows kept, and ask
which rows move with it.
"""

from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy import linalg, sparse

from pymc_disparity._graph import Array, Evaluator
from pymc_disparity.families.support import scale_of
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.terms import Term

# The design takes one evaluation to a coordinate, and an inverse of this order.
_MOST_COORDINATES = 1500
# The step of its finite differences, in posterior sds.
_STEP = 0.01
# Gives a length to directions that no kept row resists.
_RIDGE = 1e-6
# A direction is looked at if the discarded rows have this share of the information on it.
_DISCARDED_SHARE = 0.2
# A row moves with another if it moves half as far, and a set is a level if it takes this share of
# all the movement. The rows at one end of a covariate do not.
_MOVES_WITH, _CONCENTRATION = 0.5, 0.8
# The most numbers in one product of the design.
_CHUNK_CELLS = 3_000_000

# Rows by coordinates. It is sparse if most of its entries are zero, as under factors.
Design: TypeAlias = Array | sparse.csr_array


class Level(NamedTuple):
    """Rows that one direction moves, and hardly any others.

    Attributes
    ----------
    members
        Their indices among the term's values.
    direction
        A displacement of the vector, about one posterior sd long.
    coordinate
        The coordinate that is most their own.
    """

    members: Array
    direction: Array
    coordinate: int


def levels_with_discards(
    parameters: Parameters, term: Term, vector: Array, spreads: Array, discarded: Array
) -> Iterator[Level]:
    """Yield the levels in which a fifth or more are discarded, at a fit with these sds."""
    if term.latent or not discarded.any():
        return
    seen = np.zeros(discarded.size, dtype=bool)
    for coordinates, design in _designs(parameters, term, vector, spreads):
        kept, lost = design[np.flatnonzero(~discarded)], design[np.flatnonzero(discarded)]
        inverse = linalg.inv(_gram(kept) + _RIDGE * np.eye(coordinates.size))
        of_lost = _quadratic(lost, inverse @ _gram(lost) @ inverse)
        shares = of_lost / (of_lost + _quadratic(lost, inverse) + 1e-300)
        order = np.argsort(-shares)[: np.count_nonzero(shares >= _DISCARDED_SHARE)]
        for row in np.flatnonzero(discarded)[order]:
            if seen[row]:
                continue
            step = (design[[row]] @ inverse)[0]
            moves = design @ step
            members = np.flatnonzero(abs(moves) >= _MOVES_WITH * moves[row])
            seen[members] = True
            concentrated = (moves[members] ** 2).sum() >= _CONCENTRATION * (moves**2).sum()
            if concentrated and 2 * members.size < discarded.size:
                direction = np.zeros(vector.size)
                direction[coordinates] = spreads[coordinates] * step / abs(step).max()
                own = abs(design[members]).sum(axis=0) / abs(design).sum(axis=0)
                yield Level(members, direction, int(coordinates[np.argmax(abs(step) * own)]))


def _gram(rows: Design) -> Array:
    """Return rowsᵀ·rows."""
    product = rows.T @ rows
    return product if isinstance(product, np.ndarray) else np.asarray(product.toarray())


def _quadratic(rows: Design, matrix: Array) -> Array:
    """Return a·matrix·a for each row a."""
    size = _CHUNK_CELLS // len(matrix)
    chunks = (rows[start : start + size] for start in range(0, rows.shape[0], size))
    return np.concatenate([(chunk * (chunk @ matrix)).sum(axis=1) for chunk in chunks])


def _designs(
    parameters: Parameters, term: Term, vector: Array, spreads: Array
) -> Iterator[tuple[Array, Design]]:
    """Yield coordinates, and how each row of one parameter of the law responds to them.

    Rows have unit length, which takes out the slope of any link.
    """
    model, law = parameters.model, term.law
    marks = law.fingerprint(scale_of(law.dist)[0].interior)
    for mark in (mark for mark in marks if mark.ndim == 1):
        coordinates = parameters.coordinates(parents(model, [mark]))
        effects_last = np.argsort(np.isin(coordinates, parameters.effects), kind="stable")
        function = Evaluator(parameters.inputs, parameters.express([mark]))
        [centre], columns = function(*parameters.split(vector)), {}
        for coordinate in coordinates[effects_last][:_MOST_COORDINATES]:
            moved = vector.copy()
            moved[coordinate] += _STEP * spreads[coordinate]
            change = function(*parameters.split(moved))[0] - centre
            change[~np.isfinite(change)] = 0
            # A scale or a shape that all rows share is no way to move a few of them.
            shared = coordinate in parameters.scales and 2 * np.count_nonzero(change) > change.size
            if change.any() and not shared:
                rows = np.flatnonzero(change)
                columns[coordinate] = rows, change[rows]
        if columns:
            yield np.array(list(columns)), _unit_rows(list(columns.values()), centre.size)


def _unit_rows(columns: list[tuple[Array, Array]], length: int) -> Design:
    """Return the design with rows of unit length, given each column's filled rows and entries."""
    ends, shape = np.cumsum([0, *(rows.size for rows, _ in columns)]), (length, len(columns))
    if 2 * ends[-1] >= np.prod(shape):
        dense = np.zeros(shape[::-1])
        for column, (rows, entries) in zip(dense, columns, strict=True):
            column[rows] = entries
        lengths = np.sqrt(np.einsum("ij,ij->j", dense, dense))
        return np.asarray((dense / np.where(lengths > 0, lengths, 1.0)).T)
    rows, entries = map(np.concatenate, zip(*columns, strict=True))
    lengths = np.sqrt(np.bincount(rows, entries**2))[rows]
    entries = entries / np.where(lengths > 0, lengths, 1.0)
    return sparse.csc_array((entries, rows, ends), shape).tocsr()
