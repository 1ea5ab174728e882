"""The check after sampling, for what R-hat cannot see."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.checks.aside import check_aside
from pymc_disparity.checks.discards import check_discards
from pymc_disparity.checks.divergences import check_divergences
from pymc_disparity.checks.effects import check_effects
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.flips import check_flips
from pymc_disparity.checks.levels import check_levels
from pymc_disparity.checks.leverage import check_leverage
from pymc_disparity.checks.misfit import check_misfit
from pymc_disparity.checks.modes import check_modes
from pymc_disparity.checks.near import check_near
from pymc_disparity.checks.pull import check_pull
from pymc_disparity.checks.quadrature import check_quadrature
from pymc_disparity.checks.smoothing import check_smoothing
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.inputs.labels import is_binary
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import recorded_aside
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import declared_fit_of, require_terms
from pymc_disparity.posterior.provenance import warn_of_other_data
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import model_without
from pymc_disparity.terms.censoring import censoring_by_hand
from pymc_disparity.terms.gross import can_set_aside, gross_rows, residuals_of
from pymc_disparity.terms.mixing import pooled_offsets
from pymc_disparity.terms.term import Term, has_free_scale

# Enough draws for a covariance. Each gives one number, so the size of the term does not matter.
_PULL_DRAWS = 200
# Enough draws to show each chain's range.
_RANGE_DRAWS = 1000
# A value is discarded below this weight, where the data are 12 times as dense as the model.
_DISCARDED_WEIGHT = 0.5
# Below this weight the data are 380 times as dense as the model: no tail of its own is that heavy.
_NO_WEIGHT = 0.1


def check(idata: Any, model: pm.Model | None = None) -> list[Finding]:
    """Look for troubles that R-hat cannot see, and issue a ``DisparityWarning`` for each.

    :func:`sample` does this by itself; call it after ``pm.sample``. It searches for modes as
    :func:`find_mdap` does.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of all the model's free variables.
    model : pm.Model or bambi.Model, optional
        The model that was sampled; by default the one in context.

    Returns
    -------
    list
        Empty for a healthy fit. Each finding has a ``kind``, such as ``"leverage"`` or
        ``"misfit"``, the name of its ``term`` or None, a ``message``, and the flat positions of
        any ``rows`` at fault. The manual's page on warnings lists the kinds.

    Examples
    --------
    >>> import pymc as pm
    >>> import xarray as xr
    >>> import pymc_disparity as disp
    >>> with pm.Model() as model:
    ...     mu = pm.Normal("mu", 0, 100)
    ...     y = disp.NED("y", pm.Normal.dist(mu, 5), observed=disp.datasets.newcomb())
    >>> idata = xr.Dataset({"mu": (("chain", "draw"), [[27.2, 27.7, 28.2]])})  # or pm.sample()
    >>> disp.check(idata, model)
    []
    """
    idata, model = declared_fit_of(idata, model)
    require_terms(model)
    warn_of_other_data(idata, model)
    if unsettled := [term.name for term in terms_of(model) if term.variable in model.observed_RVs]:
        raise ValueError(
            f"{unsettled[0]!r} got its data from pm.observe, so other samplers treat them as "
            "latent effects; sample with disp.sample, or declare the term with observed="
        )
    sampled = model_without(model, recorded_aside(idata, model))
    findings = findings_of(idata, model, search_modes(sampled, np.random.default_rng(0)), sampled)
    for finding in findings:
        warn(finding.message)
    return findings


def findings_of(
    idata: Any, model: pm.Model, search: ModeSearch | None, sampled: pm.Model
) -> list[Finding]:
    """Return what is wrong with a fit.

    The data are judged whole, in ``model``. The posterior is that of ``sampled``, which lacks what
    was set aside, and whose modes are in ``search``.
    """
    findings: list[Finding] = []
    many = Draws.of(idata, model, _RANGE_DRAWS, progressbar=False)
    parameters = None
    if search is not None:
        parameters = search.parameters if sampled is model else Parameters(model)
    for term, own in zip(terms_of(model), _in_order(sampled, model), strict=True):
        findings += _check_term(idata, model, term, parameters, sampled, own)
        findings += check_effects(many, term)
        findings += check_divergences(idata, many, term)
    # A collapse has no modes to speak of.
    if search is None or any(finding.kind == "ties" for finding in findings):
        return findings
    return [*findings, *check_modes(replace(many, model=sampled), search)]


def _in_order(sampled: pm.Model, model: pm.Model) -> list[Term]:
    terms = {term.name: term for term in terms_of(sampled)}
    return [terms[term.name] for term in terms_of(model)]


def _check_term(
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
    kept = (weights.mean(axis=1) >= _DISCARDED_WEIGHT) & ~np.isin(rows, aside)
    # Each of these would misread the trouble that an earlier one has found.
    written = {"censoring": censoring_by_hand(model, term), "offsets": pooled_offsets(model, term)}
    findings = [Finding(kind, term.name, message) for kind, message in written.items() if message]
    findings = findings or list(check_discards(draws, term, kept, points))
    lost = {"plateau", "ties", "censoring"} & {finding.kind for finding in findings}
    if not term.latent:
        always, pooled = kept.all(axis=0), residuals[0]
        if parameters is not None and not lost and not term.description.subsampled:
            findings += check_leverage(draws, parameters, term, np.median(pooled, axis=0), always)
        if not lost and all(finding.kind != "leverage" for finding in findings):
            findings += check_flips(draws, term, always)
        # In a heavy tail, what was set aside has scores like those of near outliers.
        left = ~np.isin(rows, aside)
        findings = findings or list(check_misfit(term, scores, kept))
        findings += check_smoothing(draws, term)
        # The shape of a label's score is nearly all jitter.
        if not (findings or is_binary(term.law)):
            free = has_free_scale(model, term.law)
            findings += check_near(term, pooled[:, left], always[left], free)
    if can_set_aside(term) and not lost:
        more = Draws.of(idata, sampled, _PULL_DRAWS, progressbar=False)
        gross = gross_rows(model, term, *residuals)
        findings += check_pull(more, own, np.setdiff1d(gross, aside), gross=True)
        if form.has_scores and not findings:
            low = np.setdiff1d(rows[weights.mean(axis=(0, 1)) < _NO_WEIGHT], aside)
            if np.setdiff1d(low, gross).size:
                findings += check_pull(
                    more, own, np.intersect1d(low, own.rows(sampled)), gross=False
                )
        if parameters is not None:
            findings += check_levels(
                draws, parameters, term, np.isin(rows, np.union1d(gross, aside))
            )
        findings += check_aside(model, term, aside, *residuals)
    yield from findings
    yield from check_quadrature(term, errors)
