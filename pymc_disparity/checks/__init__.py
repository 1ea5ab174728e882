"""The check after sampling, for what R-hat cannot see."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.checks.discards import check_discards
from pymc_disparity.checks.divergences import check_divergences
from pymc_disparity.checks.effects import check_effects
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.misfit import check_misfit, normal_scores
from pymc_disparity.checks.modes import check_modes
from pymc_disparity.checks.near import check_near
from pymc_disparity.checks.pull import check_pull
from pymc_disparity.checks.quadrature import check_quadrature
from pymc_disparity.checks.smoothing import check_smoothing
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import fitted_model, robust_model
from pymc_disparity.posterior.provenance import warn_of_other_data
from pymc_disparity.terms import terms_of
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
    model : pm.Model, optional
        The model that was sampled; by default the one in context.

    Returns
    -------
    list
        Empty for a healthy fit. Each finding has a ``message``, the name of its ``term`` or None,
        and a ``kind``: ``"plateau"``, ``"ties"``, ``"discards"``, ``"misfit"``,
        ``"dispersion"``, ``"near"``, ``"pull"``, ``"smoothing"``, ``"quadrature"``,
        ``"unreached"``, ``"unbounded"``, ``"divergences"``, ``"split"``, ``"missed"`` or
        ``"rival"``.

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
    model = fitted_model(idata, robust_model(model))
    warn_of_other_data(idata, model)
    findings = _term_findings(idata, model)
    return _report(findings, idata, search_modes(model, np.random.default_rng(0)))


def check_against(idata: Any, model: pm.Model, search: ModeSearch | None) -> list[Finding]:
    """Check a fit against modes that have been found already."""
    return _report(_term_findings(idata, model), idata, search)


def _term_findings(idata: Any, model: pm.Model) -> list[Finding]:
    findings: list[Finding] = []
    more = Draws.of(idata, model, _PULL_DRAWS, progressbar=False)
    for term in terms_of(model):
        size = int(np.prod(shape_of(model, term.data)))
        draws = Draws.of(idata, model, min(_TERM_DRAWS, _TERM_CELLS // size), progressbar=False)
        findings += _check_term(draws, term, more)
        findings += check_effects(Draws.of(idata, model, _RANGE_DRAWS, progressbar=False), term)
        findings += check_divergences(idata, draws, term)
    return findings


def _check_term(draws: Draws, term: Term, more: Draws) -> Iterator[Finding]:
    """Yield what is wrong with one term at the draws; the outliers' pull is taken from ``more``."""
    form, arguments = term.form, (term.law, term.values)
    graphs = [weights_of(term), form.points(*arguments), form.quadrature_error(*arguments)]
    scored = None if term.latent else normal_scores(term)
    weights, points, errors, *scores = draws.stack(graphs + [scored] * (scored is not None))
    kept = weights.mean(axis=1) >= _DISCARDED_WEIGHT
    # Each of these would misread the trouble that an earlier one has found.
    findings = list(check_discards(term, kept, points))
    if scores and not findings:
        findings += check_misfit(term, scores[0], kept)
        findings = findings or list(check_near(term, np.concatenate(scores[0]), kept.all(axis=0)))
    if not term.latent and not findings:
        findings += check_pull(more, term, weights.mean(axis=(0, 1)))
    yield from findings
    yield from check_quadrature(term, errors)
    yield from check_smoothing(draws, term)


def _report(findings: list[Finding], idata: Any, search: ModeSearch | None) -> list[Finding]:
    if search is not None:
        draws = Draws.of(idata, search.parameters.model, _RANGE_DRAWS, progressbar=False)
        findings = [*findings, *check_modes(draws, search)]
    for finding in findings:
        warn(finding.message)
    return findings
