"""The check for a coefficient that has few rows of its own, many of which the fit discards.

The fit follows the larger part of them. Unless that is a clear majority, it may be the errors.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_disparity._graph import Array, Evaluator
from pymc_disparity.checks.findings import Finding, name_rows
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.modes.levels import levels_with_discards
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import RIVAL_NATS
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.labels import layout_of, layout_of_term, scalar_names
from pymc_disparity.terms import Term

_MOST_NAMED = 4
# An effect is an outlier from so many robust sds on. A typical one fits a row if it leaves this
# share of its residual.
_OUTLYING, _NEARER = 4.0, 1 / 3


def check_levels(draws: Draws, parameters: Parameters, term: Term, far: Array) -> Iterator[Finding]:
    """Yield findings for the levels and groups in doubt, given which values are far."""
    if term.latent or not far.any():
        return
    vectors = np.concatenate(draws.stack([parameters.vector_graph])[0])
    spreads = np.where(np.ptp(vectors, axis=0) > 0, vectors.std(axis=0), 1.0)
    # Each row by which the kept outnumber the others is this much evidence that they are the good.
    log_odds = np.log(np.count_nonzero(~far) / np.count_nonzero(far))
    texts, discarded = [], []
    centre = np.median(vectors, axis=0)
    yield from _check_groups(parameters, term, centre, far)
    for level in levels_with_discards(parameters, term, centre, spreads, far):
        lost = level.members[far[level.members]]
        margin = level.members.size - 2 * lost.size
        # The other groups say where an effect should lie.
        if margin * log_odds < RIVAL_NATS and level.coordinate not in parameters.effects:
            name = _name(parameters, level.coordinate)
            texts.append(f"{lost.size} of the {level.members.size} rows that inform {name}")
            discarded.append(term.rows(draws.model)[lost])
    if not texts:
        return
    rows, rest = np.unique(np.concatenate(discarded)), len(texts[_MOST_NAMED:])
    others = f", and the like for {rest} more" if rest else ""
    yield Finding(
        "level",
        term.name,
        f"{term.name!r}: the fit discards {', '.join(texts[:_MOST_NAMED])}{others} "
        f"({name_rows(layout_of_term(draws.model, term), rows)}). It is in doubt which of them "
        "are the errors, so the estimate may rest on the wrong ones, or on the prior alone. Look "
        "at those rows, and give the errors a weight of zero; or merge or pool the small levels.",
    ).about(rows)


def _check_groups(
    parameters: Parameters, term: Term, vector: Array, far: Array
) -> Iterator[Finding]:
    """Yield a finding for far rows that would fit if the outlying effects were typical ones."""
    typical, names = vector.copy(), []
    for rv, own in parameters.positions.items():
        if np.isin(own, parameters.effects).all():
            offsets = vector[own] - np.median(vector[own])
            spread = stats.median_abs_deviation(offsets, scale="normal")
            outlying = abs(offsets) > _OUTLYING * spread
            typical[own] -= outlying * offsets
            names += [repr(rv.name)] * bool(outlying.any())
    if not names:
        return
    scores = Evaluator(parameters.inputs, parameters.express([term.scores]))
    now, then = (abs(scores(*parameters.split(x))[0]) for x in (vector, typical))
    if (rows := np.unique(term.rows(parameters.model)[far & (then < _NEARER * now)])).size:
        layout = layout_of_term(parameters.model, term)
        yield Finding(
            "level",
            term.name,
            f"{term.name!r}: the fit discards {name_rows(layout, rows)}, in groups whose effects "
            f"in {' or '.join(names)} are outliers, though typical effects would fit them. Those "
            "groups' other rows may be the errors, as in a bad batch. Look at them, and give the "
            "errors a weight of zero.",
        ).about(rows)


def _name(parameters: Parameters, coordinate: int) -> str:
    model = parameters.model
    rv, own = next(pair for pair in parameters.positions.items() if coordinate in pair[1])
    shape = shape_of(model, rv)
    if np.prod(shape) != own.size:  # as under a sum to zero, whose coordinates are not its entries
        return f"a part of {rv.name}"
    layout = layout_of(model, rv.name, model.named_vars_to_dims.get(rv.name), shape)
    return scalar_names(layout, ())[coordinate - own[0]]
