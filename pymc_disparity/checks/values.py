"""The checks of one term's values, in their order: an earlier finding can hide a later one."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._graph import Array
from pymc_disparity.checks.aside import check_aside
from pymc_disparity.checks.codes import check_codes
from pymc_disparity.checks.discards import check_discards
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.flips import check_flips
from pymc_disparity.checks.levels import check_levels
from pymc_disparity.checks.leverage import check_leverage
from pymc_disparity.checks.misfit import check_misfit
from pymc_disparity.checks.near import check_near
from pymc_disparity.checks.pull import check_pull
from pymc_disparity.checks.quadrature import check_quadrature
from pymc_disparity.checks.smoothing import check_smoothing
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.inputs.labels import is_binary
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.terms.censoring import censoring_by_hand
from pymc_disparity.terms.gross import can_set_aside, gross_rows, residuals_of
from pymc_disparity.terms.mixing import pooled_offsets
from pymc_disparity.terms.term import Term, has_free_scale

# Enough draws for a covariance. Each gives one number, so the size of the term does not matter.
_PULL_DRAWS = 200
# A value is discarded below this weight, where the data are 12 times as dense as the model.
_DISCARDED_WEIGHT = 0.5
# Below this weight the data are 380 times as dense as the model: no tail of its own is that heavy.
_NO_WEIGHT = 0.1
# After these findings the fit is of no bulk at all, and what it discards means nothing.
_LOST = {"plateau", "ties", "censoring"}


def check_values(
    idata: Any,
    model: pm.Model,
    term: Term,
    parameters: Parameters | None,
    sampled: pm.Model,
    own: Term,
) -> Iterator[Finding]:
    """Yield what is wrong with the values of one term, which was sampled as ``own``."""
    draws, form, arguments = Draws.for_term(idata, model, term), term.form, (term.law, term.values)
    graphs = [weights_of(term), form.points(*arguments), form.quadrature_error(*arguments)]
    weights, points, errors, scores, spreads = draws.stack([*graphs, *residuals_of(term)])
    residuals, rows = (np.concatenate(scores), np.concatenate(spreads)), term.rows(model)
    aside = np.zeros(0, dtype=np.int64) if own.layout.aside is None else own.layout.aside
    left = ~np.isin(rows, aside)
    kept = (weights.mean(axis=1) >= _DISCARDED_WEIGHT) & left
    written = {"censoring": censoring_by_hand(model, term), "offsets": pooled_offsets(model, term)}
    findings = [Finding(kind, term.name, message) for kind, message in written.items() if message]
    findings = findings or list(check_discards(draws, term, kept, points))
    lost = any(finding.kind in _LOST for finding in findings)
    if not term.latent:
        findings += [] if lost else _check_design(draws, parameters, term, residuals[0], kept)
        findings = _with_shape(findings, draws, term, scores, kept, left)
    if can_set_aside(term) and not lost:
        more = Draws.of(idata, sampled, _PULL_DRAWS, progressbar=False)
        gross = gross_rows(model, term, *residuals)
        findings += check_pull(more, own, np.setdiff1d(gross, aside), gross=True)
        low = np.setdiff1d(rows[weights.mean(axis=(0, 1)) < _NO_WEIGHT], aside)
        if form.has_scores and not findings and np.setdiff1d(low, gross).size:
            findings += check_pull(more, own, np.intersect1d(low, own.rows(sampled)), gross=False)
        far = np.isin(rows, gross) | ~left
        findings += check_codes(model, term, far, kept.all(axis=0) & ~far)
        if parameters is not None:
            findings += check_levels(draws, parameters, term, far)
        findings += check_aside(model, term, aside, *residuals)
    yield from findings
    yield from check_quadrature(term, errors)


def _check_design(
    draws: Draws, parameters: Parameters | None, term: Term, scores: Array, kept: Array
) -> list[Finding]:
    """Return the findings on rows that the covariates single out."""
    always, findings = kept.all(axis=0), []
    if parameters is not None and not term.description.subsampled:
        findings = list(check_leverage(draws, parameters, term, np.median(scores, axis=0), always))
    return findings or list(check_flips(draws, term, always))


def _with_shape(
    earlier: list[Finding], draws: Draws, term: Term, scores: Array, kept: Array, left: Array
) -> list[Finding]:
    """Add the findings on the shape of the residuals, which would misread an earlier trouble."""
    findings = earlier or list(check_misfit(term, scores, kept))
    findings = [*findings, *check_smoothing(draws, term)]
    # The shape of a label's score is nearly all jitter.
    if findings or is_binary(term.law):
        return findings
    # In a heavy tail, what was set aside has scores like those of near outliers.
    pooled, always = np.concatenate(scores)[:, left], kept.all(axis=0)[left]
    return list(check_near(term, pooled, always, has_free_scale(draws.model, term.law)))
