"""The check for a coefficient that has few rows of its own, many of which the fit discards.

The fit follows the larger part of them. Unless that is a clear majority, it may be the errors.
"""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_disparity._graph import Array, Evaluator
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.names import coordinate_name, shown_name
from pymc_disparity.modes.levels import levels_with_discards
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import RIVAL_NATS
from pymc_disparity.terms.gross import can_set_aside

_MOST_NAMED = 4
# An effect is an outlier from so many robust sds on. A typical one fits a row if it leaves this
# share of its residual.
_OUTLYING, _NEARER = 4.0, 1 / 3


def check_levels(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for the coefficients whose kept rows are no clear majority of their own."""
    parameters = fit.parameters
    if parameters is None or not _has_far_observations(fit):
        return
    far, vectors = fit.is_far, fit.vectors
    spreads = np.where(np.ptp(vectors, axis=0) > 0, vectors.std(axis=0), 1.0)
    # Each row by which the kept outnumber the others is this much evidence that they are the good.
    log_odds = np.log(np.count_nonzero(~far) / np.count_nonzero(far))
    texts, discarded, in_doubt = [], [], False
    for level in levels_with_discards(
        parameters, fit.term, np.median(vectors, axis=0), spreads, far
    ):
        lost = level.members[far[level.members]]
        margin = level.members.size - 2 * lost.size
        # The other groups say where an effect should lie.
        if margin * log_odds < RIVAL_NATS and level.coordinate not in parameters.effects:
            name = coordinate_name(parameters, level.coordinate)
            texts.append(f"{lost.size} of the {level.members.size} rows that inform {name}")
            discarded.append(fit.rows[lost])
            # A coefficient would have followed its only row, had the rest not bounded it.
            in_doubt |= level.members.size > 1
    if not texts:
        return
    rows, listed = np.unique(np.concatenate(discarded)), ", ".join(texts[:_MOST_NAMED])
    if len(texts) > _MOST_NAMED:
        listed += f", and the like for {len(texts) - _MOST_NAMED} more"
    yield fit.finding(
        "level",
        f"the fit discards {listed} ({fit.name_rows(rows)}). It is in doubt which of them are the "
        "errors, so the estimate may rest on the wrong ones, or on the prior alone. Look at those "
        "rows, and give the errors a weight of zero; or merge or pool the small levels.",
        warns=in_doubt,
    ).about(rows)


def check_groups(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for far rows that would fit if the outlying effects were typical ones."""
    parameters = fit.parameters
    if parameters is None or not parameters.effects.size or not _has_far_observations(fit):
        return
    vector = np.median(fit.vectors, axis=0)
    typical, names = _with_typical_effects(parameters, vector)
    if not names:
        return
    scores = Evaluator(parameters.inputs, parameters.express([fit.term.scores]))
    now, then = (abs(scores(*parameters.split(x))[0]) for x in (vector, typical))
    if (rows := np.unique(fit.rows[fit.is_far & (then < _NEARER * now)])).size:
        yield fit.warning(
            "level",
            f"the fit discards {fit.name_rows(rows)}, in groups whose effects in "
            f"{' or '.join(map(repr, names))} are outliers, though typical effects would fit them. "
            "Those groups' other rows may be the errors, as in a bad batch, and their effects "
            "wrong. Look at them, and give the errors a weight of zero.",
        ).about(rows)


def _has_far_observations(fit: TermFit) -> bool:
    return not fit.term.latent and can_set_aside(fit.term) and bool(fit.is_far.any())


def _with_typical_effects(parameters: Parameters, vector: Array) -> tuple[Array, list[str]]:
    """Return the vector with each outlying effect at the median, and the variables so changed."""
    typical, names = vector.copy(), []
    for rv, own in parameters.positions.items():
        if not np.isin(own, parameters.effects).all():
            continue
        offsets = vector[own] - np.median(vector[own])
        outlying = abs(offsets) > _OUTLYING * stats.median_abs_deviation(offsets, scale="normal")
        if outlying.any():
            typical[own[outlying]] -= offsets[outlying]
            names.append(shown_name(parameters.model, str(rv.name)))
    return typical, names
