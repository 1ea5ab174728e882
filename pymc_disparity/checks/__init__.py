"""The check after sampling, for what R-hat cannot see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.checks.discards import check_discards, has_free_scale
from pymc_disparity.checks.divergences import check_divergences
from pymc_disparity.checks.effects import check_effects
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.flips import check_flips
from pymc_disparity.checks.leverage import check_leverage
from pymc_disparity.checks.misfit import check_misfit
from pymc_disparity.checks.modes import check_modes
from pymc_disparity.checks.near import check_near
from pymc_disparity.checks.pull import check_pull
from pymc_disparity.checks.quadrature import check_quadrature
from pymc_disparity.checks.smoothing import check_smoothing
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.inputs.labels import is_binary
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import fit_of, require_terms
from pymc_disparity.posterior.provenance import warn_of_other_data
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.censoring import censoring_by_hand
from pymc_disparity.terms.mixing import pooled_offsets
from pymc_disparity.terms.term import Term

# A term is looked at in up to so many draws, fewer if draws × values would pass the second figure.
_TERM_DRAWS, _TERM_CELLS = 40, 1_000_000
# Enough draws for a covariance. Each gives one number, so the size of the term does not matter.
_PULL_DRAWS = 200
# Enough draws to show each chain's range.
_RANGE_DRAWS = 1000
# A value is discarded below this weight, where the data are 12 times as dense as the model.
_DISCARDED_WEIGHT = 0.5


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
    idata, model = fit_of(idata, model)
    require_terms(model)
    warn_of_other_data(idata, model)
    if unsettled := [term.name for term in terms_of(model) if term.variable in model.observed_RVs]:
        raise ValueError(
            f"{unsettled[0]!r} got its data from pm.observe, so other samplers treat them as "
            "latent effects; sample with disp.sample, or declare the term with observed="
        )
    findings = findings_of(idata, model, search_modes(model, np.random.default_rng(0)))
    for finding in findings:
        warn(finding.message)
    return findings


def findings_of(idata: Any, model: pm.Model, search: ModeSearch | None) -> list[Finding]:
    """Return what is wrong with a fit, given the modes that have been found already."""
    findings: list[Finding] = []
    many = Draws.of(idata, model, _RANGE_DRAWS, progressbar=False)
    for term in terms_of(model):
        findings += _check_term(idata, model, term, search)
        findings += check_effects(many, term)
        findings += check_divergences(idata, many, term)
    # A collapse has no modes to speak of.
    collapsed = any(finding.kind == "ties" for finding in findings)
    return findings if search is None or collapsed else [*findings, *check_modes(many, search)]


def _check_term(
    idata: Any, model: pm.Model, term: Term, search: ModeSearch | None
) -> Iterator[Finding]:
    """Yield what is wrong with the values of one term."""
    size = int(np.prod(shape_of(model, term.data)))
    draws = Draws.of(idata, model, min(_TERM_DRAWS, _TERM_CELLS // size), progressbar=False)
    form, arguments = term.form, (term.law, term.values)
    graphs = [weights_of(term), form.points(*arguments), form.quadrature_error(*arguments)]
    weights, points, errors, *scores = draws.stack(graphs + [term.scores] * (not term.latent))
    kept = weights.mean(axis=1) >= _DISCARDED_WEIGHT
    # Each of these would misread the trouble that an earlier one has found.
    written = {"censoring": censoring_by_hand(model, term), "offsets": pooled_offsets(model, term)}
    findings = [Finding(kind, term.name, message) for kind, message in written.items() if message]
    findings = findings or list(check_discards(draws, term, kept, points))
    if not term.latent:
        always, pooled = kept.all(axis=0), np.concatenate(scores[0])
        lost = {"plateau", "ties", "censoring"} & {finding.kind for finding in findings}
        if search is not None and not lost and not term.description.subsampled:
            findings += check_leverage(draws, search, term, np.median(pooled, axis=0), always)
        if not lost and all(finding.kind != "leverage" for finding in findings):
            findings += check_flips(draws, term, always)
        findings = findings or list(check_misfit(term, scores[0], kept))
        findings += check_smoothing(draws, term)
        # The shape of a label's score is nearly all jitter.
        if not (findings or is_binary(term.law)):
            findings += check_near(term, pooled, always, has_free_scale(draws, term))
    if not findings:
        more = Draws.of(idata, model, _PULL_DRAWS, progressbar=False)
        findings += check_pull(more, term, weights.mean(axis=(0, 1)))
    yield from findings
    yield from check_quadrature(term, errors)
