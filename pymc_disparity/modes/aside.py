"""Setting gross errors aside before sampling: the reweighting step of high-breakdown regression.

The rows that are far at the best mode leave their terms, the mode is found again, and all the rows
are judged afresh, until the set stands.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity._rows import union, without
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.terms.aside import Aside, model_without
from pymc_disparity.terms.gross import GROSS, can_set_aside, gross_rows, remoteness
from pymc_disparity.terms.narrow import hidden_errors

MOST_ROUNDS = 10

Fit = TypeVar("Fit")


class Cleaned(NamedTuple):
    """What is set aside, and the search of the model without it."""

    aside: Aside
    search: ModeSearch


@np.errstate(all="ignore")
def without_gross_errors(declared: ModeSearch, chosen: Sequence[Array] = ()) -> Cleaned:
    """Return the fit without gross errors, given a finished search of the model as declared.

    A row stays if a rival mode keeps it, or one at the vectors that the user has ``chosen``.
    """
    hidden = {} if chosen else hidden_at_best(declared)
    if hidden:
        rivals = []  # a narrow fit that stands by itself settles any doubt between the modes
    elif _is_in_doubt(declared):
        return Cleaned({}, declared)
    else:
        rivals = [*declared.rivals(), *chosen]
    doubtful = _kept_at(declared, rivals)

    def judge(search: ModeSearch, rare_only: bool = True) -> Aside:
        gross = _gross_at(declared, search.modes[0].optimum.vector, rare_only)
        certain = {name: without(rows, doubtful[name]) for name, rows in gross.items()}
        return {name: rows for name, rows in certain.items() if rows.size}

    first = {**judge(declared, rare_only=False), **hidden}
    refit = partial(_search_without, declared, rivals)
    return Cleaned(*until_it_stands(declared, first, refit, judge))


def until_it_stands(
    fit: Fit,
    aside: Aside,
    refit: Callable[[Fit, Aside], Fit | None],
    judge: Callable[[Fit], Aside],
) -> tuple[Aside, Fit]:
    """Refit without what is set aside and judge all rows afresh, until a set comes round again.

    ``fit`` is that of all the rows, and ``aside`` the first set. ``refit`` is given the last fit to
    start from, and returns None if it fails. A cycle ends at its smallest set.
    """
    history: list[tuple[Aside, Fit]] = [({}, fit)]
    for _ in range(MOST_ROUNDS):
        for start, (earlier, _) in enumerate(history):
            if _same(earlier, aside):
                return min(history[start:], key=lambda entry: count_of(entry[0]))
        refitted = refit(history[-1][1], aside)
        if refitted is None:
            break
        history.append((aside, refitted))
        aside = judge(refitted)
    return history[-1]


def _search_without(
    declared: ModeSearch, rivals: Sequence[Array], last: ModeSearch, aside: Aside
) -> ModeSearch | None:
    """Return the modes of the model without these rows, from the last round's and the rivals'."""
    try:
        search = ModeSearch(model_without(declared.parameters.model, aside))
    except ValueError:  # the other rows make no term
        return None
    best = last.modes[0].optimum
    search.add_mode(best.vector, best.metric)
    if last is declared:
        # Without the errors, a fit that keeps the good rows' whole tail may be the better one.
        ordinary = declared.ordinary_without(aside)
        search.add_mode(ordinary.vector, ordinary.metric)
    for vector in rivals[: search.most_rivals]:
        search.add_mode(vector, best.metric)
    return search if search.modes else None


@np.errstate(all="ignore")
def hidden_at_best(search: ModeSearch) -> Aside:
    """Return the errors of each term that the best mode has taken into its tail."""
    model, best, hidden = search.parameters.model, search.modes[0], {}
    # It takes several refits, and the check after sampling asks again.
    if search.hidden is not None and search.hidden[0] is best:
        return search.hidden[1]
    for index, residuals in enumerate(search.residuals(best.optimum.vector)):
        term = search.terms[index]
        rows = hidden_errors(model, term, residuals, partial(_refitted, search, index))
        if rows.size:
            hidden[term.name] = rows
    search.hidden = best, hidden
    return hidden


def _refitted(search: ModeSearch, index: int, rows: Array) -> Array:
    """Return a term's residuals at the ordinary fit without some of its rows."""
    vector = search.ordinary_without({search.terms[index].name: rows}).vector
    return search.residuals(vector)[index]


def _is_in_doubt(declared: ModeSearch) -> bool:
    """Return whether a rival mode finds so many more errors that the best may be too wide."""
    rivals = declared.rivals()
    if not rivals:
        return False
    vectors = [declared.modes[0].optimum.vector, *rivals]
    best, *others = (count_of(_gross_at(declared, vector, rare_only=True)) for vector in vectors)
    return may_be_wide(best, others)


def count_of(aside: Aside) -> int:
    """Return how many units are set aside in all."""
    return sum(rows.size for rows in aside.values())


def _same(one: Aside, other: Aside) -> bool:
    return one.keys() == other.keys() and all(np.array_equal(one[k], other[k]) for k in one)


def _gross_at(declared: ModeSearch, vector: Array, rare_only: bool) -> Aside:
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
    """Return the rows of each term that are not gross at one or more of these vectors."""
    kept: dict[str, Array] = {term.name: np.zeros(0, dtype=np.int64) for term in declared.terms}
    for vector in vectors:
        for term, (scores, spreads) in zip(declared.terms, declared.residuals(vector), strict=True):
            near = remoteness(scores, spreads, rare_only=False) <= GROSS
            rows = term.rows(declared.parameters.model)
            kept[term.name] = union(kept[term.name], rows[near])
    return kept
