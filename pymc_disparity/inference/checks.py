"""The check after sampling, for what R-hat cannot see."""

from typing import Any

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.diagnostics.draws import Draws
from pymc_disparity.diagnostics.provenance import warn_of_other_data
from pymc_disparity.inference.covariate_checks import check_smoothing
from pymc_disparity.inference.findings import Finding
from pymc_disparity.inference.landscape import Landscape, explored
from pymc_disparity.inference.mode_checks import check_modes
from pymc_disparity.inference.models import robust_model
from pymc_disparity.inference.term_checks import check_divergences, check_term
from pymc_disparity.inputs.probe import shape_of
from pymc_disparity.terms import terms_of

# A term is looked at in up to so many draws, fewer if draws × values would pass the second figure.
_TERM_DRAWS, _TERM_CELLS = 40, 1_000_000
# Enough draws for a covariance. Each gives one number, so the size of the term does not matter.
_PULL_DRAWS = 200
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
    model : pm.Model, optional
        The model that was sampled; by default the one in context.

    Returns
    -------
    list
        Empty for a healthy fit. Each finding has a ``message``, the name of its ``term`` or None,
        and a ``kind``: ``"plateau"``, ``"ties"``, ``"discards"``, ``"misfit"``, ``"pull"``,
        ``"smoothing"``, ``"quadrature"``, ``"divergences"``, ``"split"``, ``"missed"`` or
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
    model = robust_model(model)
    warn_of_other_data(idata, model)
    findings = _term_findings(idata, model)
    return _report(findings, idata, explored(model, np.random.default_rng(0)))


def check_against(idata: Any, model: pm.Model, landscape: Landscape | None) -> list[Finding]:
    """Check a fit against modes that have been found already."""
    return _report(_term_findings(idata, model), idata, landscape)


def _term_findings(idata: Any, model: pm.Model) -> list[Finding]:
    findings: list[Finding] = []
    more = Draws.of(idata, model, _PULL_DRAWS, progressbar=False)
    for term in terms_of(model):
        size = int(np.prod(shape_of(model, term.data)))
        draws = Draws.of(idata, model, min(_TERM_DRAWS, _TERM_CELLS // size), progressbar=False)
        findings += check_term(draws, term, more)
        findings += check_smoothing(draws, term)
        findings += check_divergences(idata, draws, term)
    return findings


def _report(findings: list[Finding], idata: Any, landscape: Landscape | None) -> list[Finding]:
    if landscape is not None:
        draws = Draws.of(idata, landscape.space.model, _RANGE_DRAWS, progressbar=False)
        findings = [*findings, *check_modes(draws, landscape)]
    for finding in findings:
        warn(finding.message)
    return findings
