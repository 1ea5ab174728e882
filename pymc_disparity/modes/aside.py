"""Setting gross errors aside before sampling: the reweighting step of high-breakdown regression.

The rows that are far at the best mode leave their terms, the mode is found again, and all the rows
are judged afresh, until the set stands.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.terms.aside import Aside, model_without
from pymc_disparity.terms.gross import GROSS, can_set_aside, gross_rows, remoteness
from pymc_disparity.terms.narrow import hidden_errors

MOST_ROUNDS = 10


class Cleaned(NamedTuple):
    """What is set aside, and the search of the model without it."""

    aside: Aside
    search: ModeSearch


@np.errstate(all="ignore")
def without_gross_errors(declared: ModeSearch, chosen: Sequence[Array] = ()) -> Cleaned:
    """Return the fit without gross errors, given a finished search of the model as declared.

    A row stays if a rival mode keeps it, or one at the vectors that the user has ``chosen``.
    """
    history = [Cleaned({}, declared)]
    hidden = {} if chosen else hidden_at_best(declared)
    # A narrow fit that stands by itself settles any doubt between the modes.
    rivals = [] if hidden else [*declared.rivals(), *chosen]
    if not hidden and _is_in_doubt(declared):
        return history[0]
    doubtful = _kept_at(declared, rivals)
    for _ in range(MOST_ROUNDS):
        last, first = history[-1], len(history) == 1
        gross = _judged(declared, last.search.modes[0].optimum.vector, rare_only=not first)
        gross = {name: np.setdiff1d(rows, doubtful[name]) for name, rows in gross.items()}
        aside = {name: rows for name, rows in gross.items() if rows.size}
        if first:
            aside |= hidden
        repeats = [i for i, earlier in enumerate(history) if _same(earlier.aside, aside)]
        if repeats:
            return min(history[repeats[0] :], key=lambda cleaned: count_of(cleaned.aside))
        try:
            search = ModeSearch(model_without(declared.parameters.model, aside))
        except ValueError:  # the other rows make no term
            return last
        starts = [last.search.modes[0].optimum]
        if first:
            # Without the errors, a fit that keeps the good rows' whole tail may be the better one.
            starts.append(declared.ordinary_without(aside))
        for start in starts:
            search.add_mode(start.vector, start.metric)
        for vector in rivals[: search.most_rivals]:
            search.add_mode(vector, starts[0].metric)
        if not search.modes:
            return last
        history.append(Cleaned(aside, search))
    return history[-1]


@np.errstate(all="ignore")
def hidden_at_best(search: ModeSearch) -> Aside:
    """Return the errors of each term that the best mode has taken into its tail."""
    model, hidden = search.parameters.model, {}
    for index, residuals in enumerate(search.residuals(search.modes[0].optimum.vector)):
        term = search.terms[index]
        rows = hidden_errors(model, term, residuals, partial(_refitted, search, index))
        if rows.size:
            hidden[term.name] = rows
    return hidden


def _refitted(search: ModeSearch, index: int, rows: Array) -> Array:
    vector = search.ordinary_without({search.terms[index].name: rows}).vector
    return search.residuals(vector)[index]


def _is_in_doubt(declared: ModeSearch) -> bool:
    if not (rivals := declared.rivals()):
        return False
    vectors = [declared.modes[0].optimum.vector, *rivals]
    best, *others = (count_of(_judged(declared, vector, rare_only=True)) for vector in vectors)
    return may_be_wide(best, others)


def count_of(aside: Aside) -> int:
    """Return how many units are set aside in all."""
    return sum(rows.size for rows in aside.values())


def _same(one: Aside, other: Aside) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def _judged(declared: ModeSearch, vector: Array, rare_only: bool) -> Aside:
    """Return the gross rows of each term at a mode, given as a lengthened vector."""
    centre, model = declared.residuals(vector), declared.parameters.model
    around = []
    if any(term.latent for term in declared.terms):
        points = declared.mean_field.around(vector)
        around = [declared.residuals(point) for point in points]
    gross = {}
    for index, term in enumerate(declared.terms):
        if not can_set_aside(term):
            continue
        own = [point[index] for point in around] if term.latent else [centre[index]]
        scores, spreads = np.stack(own, axis=1)
        gross[term.name] = gross_rows(model, term, scores, spreads, rare_only)
    return gross


def may_be_wide(errors: int, of_rivals: Sequence[int]) -> bool:
    """Return whether a rival finds far more errors than the best mode, which may be too wide.

    Without the few on which they agree the rival would lose its mass, and go unreported.
    """
    return max(of_rivals) > 2 * (errors + 1)


def _kept_at(declared: ModeSearch, vectors: Sequence[Array]) -> dict[str, Array]:
    """Return the rows of each term that are not far at one or more of these vectors."""
    kept: dict[str, Array] = {term.name: np.zeros(0, dtype=np.int64) for term in declared.terms}
    for vector in vectors:
        for term, (scores, spreads) in zip(declared.terms, declared.residuals(vector), strict=True):
            near = remoteness(scores, spreads, rare_only=False) <= GROSS
            rows = term.rows(declared.parameters.model)
            kept[term.name] = np.union1d(kept[term.name], rows[near])
    return kept
