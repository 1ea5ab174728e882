"""The check that the outliers which a term discards do not still move the fit.

An outlier's density falls with its distance, which leaves it a faint pull, and it raises the share
of outliers, so that a genuine tail passes for them. Over hundreds of outliers that adds up.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, leaving_out
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.aside import hidden_at_best
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.posterior.aside import SET_ASIDE
from pymc_disparity.posterior.draws import SAMPLE_DIMS, Draws
from pymc_disparity.posterior.lookup import one_term
from pymc_disparity.terms import Term
from pymc_disparity.terms.aside import model_without

# A bias of so many sds takes the coverage of a 95% interval down to 91%.
_HARMFUL_SHIFT = 0.6
# How often chance may raise the finding, over all the parameters.
_LEVEL = 0.05


def check_pull(draws: Draws, term: Term, rows: Array, gross: bool) -> Iterator[Finding]:
    """Yield a finding if a parameter would move on setting these units of the term aside.

    To first order, adding Δ to a log density moves a mean by its covariance with Δ.
    """
    if not rows.size:
        return
    model = draws.model
    try:
        cleaned = model_without(model, {term.name: rows})
    except ValueError:  # the other rows make no term
        return
    without = one_term(cleaned, term.name)
    changes = replace(draws, model=cleaned).stack([without.logp])[0] - draws.stack([term.logp])[0]
    names, scores = _standardised(
        draws, parents(model, [term.dist]) if term.latent else model.free_RVs
    )
    if not (names and np.isfinite(changes).all()):
        return
    products = scores * _centred(changes).ravel()[:, None]
    shifts, errors = products.mean(axis=0), products.std(axis=0) / np.sqrt(len(draws))
    limits = np.maximum(-special.ndtri(_LEVEL / 2 / len(names)) * errors, _HARMFUL_SHIFT)
    worst = int(np.argmax(np.abs(shifts) / limits))
    if abs(shifts[worst]) > limits[worst]:
        subject = f"the {rows.size} values that the fit discards still pull"
        subject = subject if rows.size > 1 else "the value that the fit discards still pulls"
        yield Finding(
            "pull",
            term.name,
            f"{term.name!r}: {subject} "
            f"{names[worst]} {'down' if shifts[worst] > 0 else 'up'} by about "
            f"{abs(shifts[worst]):.2g} posterior standard deviations, so its interval may not "
            f"cover. {_remedy(draws, term, rows, gross)}",
        ).about(rows)


def check_hidden(draws: Draws, search: ModeSearch) -> Iterator[Finding]:
    """Yield a finding for each term whose tail has stretched to take in gross errors."""
    hidden = hidden_at_best(search)
    for term in (term for term in search.terms if term.name in hidden):
        rows = hidden[term.name]
        yield Finding(
            "pull",
            term.name,
            f"{term.name!r}: {rows.size} values are gross errors by a fit to the others, and this "
            f"fit has stretched its tail to take them in. {_remedy(draws, term, rows, True)}",
        ).about(rows)


def _remedy(draws: Draws, term: Term, rows: Array, gross: bool) -> str:
    """Return how to be rid of these rows, which may be ``gross`` enough to be set aside."""
    if gross and SET_ASIDE not in draws.posterior.attrs:
        return "disp.sample sets them aside, unless it is given a step or set_aside=False."
    if term.latent:
        return "Fit again without the data of the groups that disp.outlier_weights marks."
    return f"If they are errors, fit again with {leaving_out(term, term.shape(draws.model), rows)}."


def _standardised(draws: Draws, variables: Sequence[Any]) -> tuple[list[str], Array]:
    """Return the name of each coordinate that varies, and its draws in sds, (draws, names)."""
    names, columns = [], []
    for rv in variables:
        if rv.name not in draws.posterior:
            continue
        values = draws.posterior[rv.name].transpose(*SAMPLE_DIMS, ...).values
        names += [f"{rv.name}{list(i) if i else ''}" for i in np.ndindex(values.shape[2:])]
        columns.append(_centred(values).reshape(len(draws), -1))
    deviations = np.hstack(columns) if columns else np.empty((len(draws), 0))
    sds = np.sqrt(np.mean(deviations**2, axis=0))
    varying = np.flatnonzero(sds > 0)
    return [names[i] for i in varying], deviations[:, varying] / sds[varying]


def _centred(values: Array) -> Array:
    """Take off each chain's mean, so that chains in different modes add no covariance."""
    return values - values.mean(axis=1, keepdims=True)
