"""The check after sampling, for what R-hat cannot see."""

from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.checks.divergences import check_divergences
from pymc_disparity.checks.effects import check_effects
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.modes import check_modes
from pymc_disparity.checks.pull import check_hidden
from pymc_disparity.checks.values import check_values
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import recorded_aside
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import declared_fit_of, one_term, require_terms
from pymc_disparity.posterior.provenance import warn_of_other_data
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import model_without

# Enough draws to show each chain's range.
_RANGE_DRAWS = 1000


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
    for term in terms_of(model):
        own = one_term(sampled, term.name)
        findings += check_values(idata, model, term, parameters, sampled, own)
        findings += check_effects(many, term)
        findings += check_divergences(idata, many, term)
    # A collapse has no modes to speak of.
    if search is None or any(finding.kind == "ties" for finding in findings):
        return findings
    many = replace(many, model=sampled)
    if search.modes and not any(finding.kind == "pull" for finding in findings):
        findings += check_hidden(many, search)
    return [*findings, *check_modes(many, search)]
