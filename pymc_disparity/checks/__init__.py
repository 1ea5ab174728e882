"""The check after sampling, for what R-hat cannot see."""

from collections.abc import Callable, Iterator, Mapping, Set
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pymc as pm
import xarray as xr

from pymc_disparity._compat.results import Result
from pymc_disparity._warnings import warn
from pymc_disparity.checks.findings import Finding, warnings_among
from pymc_disparity.checks.fit import Fit
from pymc_disparity.checks.order import FIT_CHECKS, TERM_CHECKS
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import recorded_aside
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import declared_fit_of, require_terms
from pymc_disparity.posterior.progress import progress
from pymc_disparity.posterior.provenance import warn_of_other_data
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import model_without

if TYPE_CHECKING:
    import bambi as bmb

AnyFit = TypeVar("AnyFit", bound=Fit)

# Enough draws to show each chain's range.
_RANGE_DRAWS = 1000


def check(
    idata: "Result | xr.Dataset",
    model: "pm.Model | bmb.Model | None" = None,
    *,
    progressbar: bool = True,
) -> list[Finding]:
    """Look for troubles that R-hat cannot see, and issue a ``DisparityWarning`` for each.

    :func:`sample` does this by itself; call it after ``pm.sample``. It searches for modes as
    :func:`find_mdap` does. It warns only where a number that you may report is at stake. Lesser
    findings are notes, which :func:`summary` shows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        Draws of all the model's free variables.
    model : pm.Model or bambi.Model, optional
        The model that was sampled; by default the one in context.
    progressbar : bool, default True
        Whether long work shows a progress bar.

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
    warnings = warnings_among(examine(idata, model, progressbar))
    for finding in warnings:
        warn(finding.message)
    return warnings


def examine(idata: "Result | xr.Dataset", model: pm.Model, progressbar: bool) -> list[Finding]:
    """Search a model, as it was declared, for its modes, and return the findings on its fit."""
    if unsettled := [term.name for term in terms_of(model) if term.variable in model.observed_RVs]:
        raise ValueError(
            f"{unsettled[0]!r} got its data from pm.observe, so other samplers treat them as "
            "latent effects; sample with disp.sample, or declare the term with observed="
        )
    sampled = model_without(model, recorded_aside(idata, model))
    with progress("Searching for modes", progressbar):
        search = search_modes(sampled, np.random.default_rng(0))
    with progress("Checking the fit", progressbar, count_checks(model)) as advance:
        return findings_of(idata, model, search, sampled, advance)


def findings_of(
    idata: "Result | xr.Dataset",
    model: pm.Model,
    search: ModeSearch | None,
    sampled: pm.Model,
    advance: Callable[[], object] = lambda: None,
) -> list[Finding]:
    """Return the warnings and the notes on a fit.

    The data are judged whole, in ``model``. The posterior is that of ``sampled``, which lacks what
    was set aside, and whose modes are in ``search``. ``advance`` is called after each of the
    ``count_checks(model)`` checks.
    """
    parameters = None
    if search is not None:
        parameters = search.parameters if sampled is model else Parameters(model)
    draws = Draws.of(idata, model, _RANGE_DRAWS, progressbar=False)
    fit = Fit(idata, model, sampled, search, parameters, draws)
    findings: list[Finding] = []
    for term in terms_of(model):
        findings += _run(TERM_CHECKS, fit.of_term(term), [], advance)
    return _run(FIT_CHECKS, fit, findings, advance)


def count_checks(model: pm.Model) -> int:
    """Return how many checks a fit of this model gets."""
    return len(terms_of(model)) * len(TERM_CHECKS) + len(FIT_CHECKS)


def _run(
    checks: Mapping[Callable[[AnyFit], Iterator[Finding]], Set[str]],
    fit: AnyFit,
    earlier: list[Finding],
    advance: Callable[[], object],
) -> list[Finding]:
    """Return the earlier findings, and those of each check that no warning before it hides."""
    findings = list(earlier)
    for one_check, hidden_by in checks.items():
        if not any(warning.kind in hidden_by for warning in warnings_among(findings)):
            findings += one_check(fit)
        advance()
    return findings
