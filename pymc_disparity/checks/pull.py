"""The check that the outliers which a term discards do not still move the fit.

An outlier's density falls with its distance, which leaves it a faint pull, and it raises the share
of outliers, so that a genuine tail passes for them. Over hundreds of outliers that adds up.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import special

from pymc_disparity._graph import Array
from pymc_disparity._rows import distinct
from pymc_disparity.checks.advice import leaving_out
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import Fit, TermFit
from pymc_disparity.checks.names import scalar_draws
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.aside import hidden_at_best
from pymc_disparity.posterior.aside import SET_ASIDE
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.lookup import one_term
from pymc_disparity.terms.aside import model_without
from pymc_disparity.terms.gross import can_set_aside

# A bias of so many sds takes the coverage of a 95% interval down to 91%.
_HARMFUL_SHIFT = 0.6
# The pull of what `sample` would not set aside warns from so many posterior sds on, if that would
# also move a level by so many residual sds.
_WARNED_SHIFT, _WARNED_RESIDUAL_SDS = 1.5, 0.1
# How often chance may raise the finding, over all the parameters.
_LEVEL = 0.05
# Enough draws for a covariance. Each gives one number, so the size of the term does not matter.
_PULL_DRAWS = 200
# Below this weight the data are 380 times as dense as the model: no tail of its own is that heavy.
_NO_WEIGHT = 0.1


def check_gross_pull(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if gross errors that were not set aside move a parameter."""
    if can_set_aside(fit.term):
        yield from _pull(fit, fit.is_gross & ~fit.is_aside, gross=True)


def check_weak_pull(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if the values of hardly any weight, gross or not, move a parameter."""
    if not (can_set_aside(fit.term) and fit.term.form.has_scores):
        return
    weightless = (fit.at_draws.weights.mean(axis=(0, 1)) < _NO_WEIGHT) & ~fit.is_aside
    if (weightless & ~fit.is_gross).any():
        yield from _pull(fit, weightless, gross=False)


def check_stretched_tail(fit: Fit) -> Iterator[Finding]:
    """Yield a finding for each term whose tail has stretched to take in gross errors."""
    if fit.search is None or not fit.search.modes:
        return
    for name, rows in hidden_at_best(fit.search).items():
        own = fit.of_term(one_term(fit.model, name))
        yield own.warning(
            "pull",
            f"{rows.size} values are gross errors by a fit to the others, and this fit has "
            f"stretched its tail to take them in. {_remedy(own, rows, gross=True)}",
        ).about(rows)


def _pull(fit: TermFit, flagged: Array, gross: bool) -> Iterator[Finding]:
    """Yield a finding if a parameter would move on setting the flagged values aside.

    To first order, adding Δ to a log density moves a mean by its covariance with Δ.
    """
    rows = distinct(fit.rows[flagged])
    if not rows.size:
        return
    term, model = fit.sampled_term, fit.sampled
    try:
        cleaned = model_without(model, {term.name: rows})
    except ValueError:  # the other rows make no term
        return
    draws = Draws.of(fit.idata, model, _PULL_DRAWS, progressbar=False)
    [without] = replace(draws, model=cleaned).stack([one_term(cleaned, term.name).logp])
    changes = (without - draws.stack([term.logp])[0]) / fit.share_stored
    variables = parents(model, [term.dist]) if term.latent else model.free_RVs
    names, values = scalar_draws(draws, variables)
    if not (names and np.isfinite(changes).all()):
        return
    deviations = _centred(values).reshape(len(draws), -1)
    sds = np.maximum(deviations.std(axis=0), np.finfo(float).tiny)
    products = deviations / sds * _centred(changes).reshape(-1, 1)
    shifts, errors = products.mean(axis=0), products.std(axis=0) / np.sqrt(len(draws))
    limits = np.maximum(-special.ndtri(_LEVEL / 2 / len(names)) * errors, _HARMFUL_SHIFT)
    worst = int(np.argmax(np.abs(shifts) / limits))
    if abs(shifts[worst]) <= limits[worst]:
        return
    subject = "the value that the fit discards still pulls"
    if rows.size > 1:
        subject = f"the {rows.size} values that the fit discards still pull"
    direction = "down" if shifts[worst] > 0 else "up"
    # Values that are not gross are often a genuine tail, which moves a large sample by many sds.
    material = max(_WARNED_SHIFT, _WARNED_RESIDUAL_SDS * np.sqrt(fit.rows.size / fit.share_stored))
    yield fit.finding(
        "pull",
        f"{subject} {names[worst]} {direction} by about {abs(shifts[worst]):.2g} posterior "
        f"standard deviations, so its interval may not cover. {_remedy(fit, rows, gross)}",
        warns=(gross and _kept_every_value(fit)) or abs(shifts[worst]) > material,
    ).about(rows)


def _kept_every_value(fit: TermFit) -> bool:
    """Return whether the sampler was one that does not look for gross errors."""
    return SET_ASIDE not in fit.draws.posterior.attrs


def _remedy(fit: TermFit, rows: Array, gross: bool) -> str:
    """Return how to be rid of these rows, which may be ``gross`` enough to be set aside."""
    if gross and _kept_every_value(fit):
        return "disp.sample sets them aside, unless it is given a step or set_aside=False."
    if fit.term.latent:
        return "Fit again without the data of the groups that disp.outlier_weights marks."
    return f"If they are errors, fit again with {leaving_out(fit, rows)}."


def _centred(values: Array) -> Array:
    """Take off each chain's mean, so that chains in different modes add no covariance."""
    return values - values.mean(axis=1, keepdims=True)
