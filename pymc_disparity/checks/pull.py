"""The check that the outliers which the residual form discards do not still move the fit.

An outlier's density falls with its distance, which leaves it a faint pull. Over hundreds of
outliers at one end of a covariate that adds up.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, leaving_out
from pymc_disparity.inputs.probe import parents
from pymc_disparity.ops.residual.outliers import OutlierLaw
from pymc_disparity.posterior.draws import SAMPLE_DIMS, Draws
from pymc_disparity.terms import Term

# Below this weight the data are 380 times as dense as the model: no tail of its own is that heavy.
_GROSS_WEIGHT = 0.1
# In a small sample, outliers that share the bulk's slopes inform them. Leaving out a quarter of the
# information moves an estimate by so many posterior sds, by chance.
_CHANCE_SHIFT = 0.5
# A bias of so many sds takes the coverage of a 95% interval down to 91%.
_HARMFUL_SHIFT = 0.6
# How often chance may raise the finding, over all the parameters.
_LEVEL = 0.05


def check_pull(draws: Draws, term: Term, weights: Array) -> Iterator[Finding]:
    """Yield a finding if a parameter would move on leaving out the values of low mean weight.

    To first order, adding Δ to a log density moves a mean by its covariance with Δ.
    """
    form, gross = term.form, weights < _GROSS_WEIGHT
    if not gross.any() or (cleaned := form.without(term.law, term.values, gross)) is None:
        return
    (changes,) = draws.stack([cleaned - form.logp(term.law, term.values)])
    names, scores = _standardised(
        draws, parents(draws.model, [term.dist]) if term.latent else draws.model.free_RVs
    )
    if not (names and np.isfinite(changes).all()):
        return
    products = scores * _centred(changes).ravel()[:, None]
    shifts, errors = products.mean(axis=0), products.std(axis=0) / np.sqrt(len(draws))
    chance = np.hypot(_CHANCE_SHIFT * (1 - OutlierLaw().share(weights.size)), errors)
    limits = np.maximum(-special.ndtri(_LEVEL / 2 / len(names)) * chance, _HARMFUL_SHIFT)
    worst = int(np.argmax(np.abs(shifts) / limits))
    if abs(shifts[worst]) > limits[worst]:
        rows = np.unique(term.rows(draws.model)[gross])
        advice = (
            "Among noisy effects, many outliers let the others' tails pass for outliers too. "
            "Fit again without the data of the groups that disp.outlier_weights marks."
            if term.latent
            else "Many outliers at one end of a covariate keep a faint pull. Fit again with "
            f"{leaving_out(term, term.shape(draws.model), rows)}."
        )
        yield Finding(
            "pull",
            term.name,
            f"{term.name!r}: the {gross.sum()} values that the fit discards still pull "
            f"{names[worst]} {'down' if shifts[worst] > 0 else 'up'} by about "
            f"{abs(shifts[worst]):.2g} posterior standard deviations, so its interval may not "
            f"cover. {advice}",
        ).about(rows)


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
