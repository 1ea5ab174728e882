"""The check for a few rows far out among the covariates that carry the fit.

Such rows have small residuals, so no weight marks them. Least squares on the normal scores says
cheaply what the other rows would make of the fit, and a search without the suspects confirms it.
"""

import warnings
from collections.abc import Iterator
from itertools import islice

import numpy as np
from scipy import linalg, special

from pymc_disparity._graph import Array
from pymc_disparity._warnings import DisparityWarning
from pymc_disparity.checks.distances import robust_distances
from pymc_disparity.checks.findings import Finding, leaving_out, name_rows
from pymc_disparity.modes.objectives import REMOTE
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import search_modes
from pymc_disparity.modes.sensitivity import sensitivities
from pymc_disparity.posterior.draws import SAMPLE_DIMS, Draws
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.terms import Term
from pymc_disparity.terms.aside import model_without

_MOST_CELLS, _MOST_COLUMNS = 20_000_000, 30
# A column with fewer distinct values is a dummy, which would make the distances singular.
_FEWEST_LEVELS = 5
# The chance that a normal row is flagged.
_FLAGGED = 0.005
# From so many median deviations on, a covariate is more likely a code than a measurement.
_CODE = 40.0
# Suspects carry the fit if it moves by so many sds without them, and by this share of the noise,
# and they then lie so many sds from it. Or else if they shrink an sd by this factor.
_SHIFT, _MATTERS, _RESIDUAL, _SHRINKAGE = 3.0, 0.25, 3.3, 8.0
# A flagged row that agrees with the others rejoins them, up to this leverage.
_REJOINS = 9.0
_MOST_SHOWN = 4


def check_leverage(
    draws: Draws, parameters: Parameters, term: Term, scores: Array, kept: Array
) -> Iterator[Finding]:
    """Judge the typical normal score of each value, given which values the fit keeps."""
    most = min(_MOST_COLUMNS, _MOST_CELLS // scores.size)
    if not (columns := list(islice(sensitivities(parameters, term), most))):
        return
    design = _independent(np.column_stack(columns))
    remoteness = abs(design).max(axis=1)
    flagged = (remoteness > REMOTE) | _far_out(design)
    design, others = np.column_stack([np.ones(len(design)), design]), kept & ~flagged
    if not flagged.any() or others.mean() < 0.5 * kept.mean() or others.sum() < design.shape[1] + 3:
        return
    shift, size, residuals, leverages = _without(design, scores, others, term.layout.axis is None)
    # The distances of a small sample flag good rows too, without which the others say little.
    others |= kept & (residuals < _RESIDUAL - 1) & (leverages < _REJOINS)
    shift, size, residuals, leverages = _without(design, scores, others, term.layout.axis is None)
    moved = shift > _SHIFT and size > _MATTERS
    codes = remoteness > _CODE
    carriers = kept & flagged & ((moved & (residuals > _RESIDUAL)) | (leverages > _SHRINKAGE**2))
    if not (carriers.any() or (moved and codes.any())):
        return

    model = draws.model
    suspects = codes | carriers | (flagged & carriers.any() & (residuals > _RESIDUAL - 1))
    rows = np.unique(term.rows(model)[suspects])
    names, (gap, contrast) = name_rows(layout_of_term(model, term), rows), _refit(draws, term, rows)
    opening = f"{term.name!r}: the covariates of {names} lie far out"
    remedy = f"leave these rows out with {leaving_out(term, term.shape(model), rows)}"
    if gap > _SHIFT or (carriers & (leverages > _SHRINKAGE**2)).any():
        message = (
            f"{opening}, and the fit rests on them.{contrast} A disparity cannot tell such rows "
            f"from good ones. If they are errors or codes, {remedy}."
        )
    elif moved and codes.any():
        message = (
            f"{opening}, and the other rows disagree with the fit by {shift:.2g} sds. If they are "
            f"errors or codes, {remedy}."
        )
    else:
        return
    if moved and codes.any() and not gap > _SHIFT:
        message += (
            " That alone does not move the fit, so a prior that was scaled from these covariates, "
            "as Bambi's are, has probably shrunk: drop the rows from the data, or set the prior."
        )
    yield Finding("leverage", term.name, message).about(rows)


def _independent(design: Array) -> Array:
    """Return the columns that are not combinations of the others."""
    # Scaling rows keeps the rank, and keeps a code from hiding the other rows.
    scaled = design / np.maximum(abs(design).max(axis=1, keepdims=True), 1)
    triangle, order = linalg.qr(scaled, mode="r", pivoting=True)
    pivots = abs(np.diag(triangle))
    return design[:, np.sort(order[: np.count_nonzero(pivots > 1e-3 * pivots[0])])]


def _far_out(design: Array) -> Array:
    smooth = [
        np.clip(column, -1e4, 1e4)
        for column in design.T
        if np.median(abs(column)) > 0 and np.unique(column.round(2)).size >= _FEWEST_LEVELS
    ]
    if not smooth or len(design) < 2 * len(smooth) + 2:
        return np.zeros(len(design), dtype=bool)
    return robust_distances(np.column_stack(smooth)) > special.chdtri(len(smooth), _FLAGGED)


def _without(
    design: Array, scores: Array, others: Array, signed: bool
) -> tuple[float, float, Array, Array]:
    """Regress the scores of ``others`` on the design.

    Return the fit's shift in its sds and in those of the noise, and each row's predictive residual
    and leverage. The first and third are on a normal scale, whatever the degrees of freedom.
    """
    own, targets = design[others], scores[others] * signed
    inverse, rank = linalg.pinvh(own.T @ own, return_rank=True)
    fitted, freedom = design @ (inverse @ (own.T @ targets)), len(own) - rank
    leverages = ((design @ inverse) * design).sum(axis=1)
    noise = np.sqrt(((targets - fitted[others]) ** 2).sum() / freedom) or 1.0
    length = np.linalg.norm(fitted[others]) / noise
    t = abs(scores * signed - fitted) / (noise * np.sqrt(1 + leverages))
    tails = special.fdtrc(rank, freedom, length**2 / rank), 2 * special.stdtr(freedom, -t)
    shift, residuals = (-special.ndtri(np.maximum(tail, 1e-300) / 2) for tail in tails)
    return float(shift), float(length / np.sqrt(len(own))), residuals, leverages


def _refit(draws: Draws, term: Term, rows: Array) -> tuple[float, str]:
    """Return how many of its sds the mode without the rows lies off, and a sentence on it."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DisparityWarning)
        try:
            model = model_without(draws.model, {term.name: rows})
            search = search_modes(model, np.random.default_rng(0))
        except ValueError:  # too few rows are left for this form
            search = None
    if search is None:
        return np.inf, ""
    parameters, (vector, _, metric) = search.parameters, search.modes[0].optimum
    point, gaps = parameters.point(vector), {}
    spreads = parameters.point(vector + metric.spreads)
    for rv in (rv for rv, own in parameters.positions.items() if own[0] not in parameters.effects):
        now = draws.posterior[rv.name].median(SAMPLE_DIMS).values.reshape(point[rv.name].shape)
        for index in np.ndindex(now.shape):
            new, sd = point[rv.name][index], abs(spreads[rv.name] - point[rv.name])[index]
            text = f"{rv.name}{list(index) if index else ''} = {new:.3g} (now {now[index]:.3g})"
            gaps[text] = abs(new - now[index]) / sd if sd else 0.0
    largest = sorted(gaps, key=lambda text: -gaps[text])[:_MOST_SHOWN]
    here = np.median(
        np.concatenate(
            Draws(parameters.model, draws.posterior, False).stack([parameters.vector_graph])[0]
        ),
        axis=0,
    )
    joint = search.mean_field.shorten(metric).distance(here - vector[: search.size])
    return max(joint, *gaps.values(), 0.0), f" Without them, {', '.join(largest)}." * bool(gaps)
