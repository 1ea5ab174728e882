"""The check for a term on rows that each have an effect of their own.

Either the effect or the term can account for an odd row, and chains pass slowly between the two.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_disparity.checks.advice import redeclaration
from pymc_disparity.checks.convergence import is_trial
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.names import scalar_draws, shown_name
from pymc_disparity.families.roles import lags_of
from pymc_disparity.inputs.probe import parents, shape_of
from pymc_disparity.modes.parameters import random_effects
from pymc_disparity.posterior.draws import SAMPLE_DIMS
from pymc_disparity.posterior.importance import error_of_mean
from pymc_disparity.terms.term import is_term, terms_of

# The effective sample size that PyMC asks of each chain.
_ESS_PER_CHAIN = 100


def check_competition(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if each row has its own effect. It warns if the chains mix badly."""
    if fit.term.latent or (effects := _row_effects(fit)) is None:
        return
    name = shown_name(fit.model, str(effects.name))
    others = [term.name for term in terms_of(fit.model) if term.name != fit.term.name]
    swapped = others if is_term(effects) else [*others, str(effects.name)]
    symptom, slow = "can mix badly", None if is_trial(fit) else _slowest(fit)
    if slow is not None:
        symptom = f"mix badly: {slow}"
    yield fit.finding(
        "competing",
        f"each row has its own effect in {name!r}. That effect and this term compete to account "
        f"for an odd row, so the chains {symptom}. Put the term on the effects alone, with "
        f"{redeclaration(fit, swapped)}.",
        warns=slow is not None,
    )


def _row_effects(fit: TermFit) -> TensorVariable | None:
    """Return a variable of independent effects, each of which moves just one row."""
    model, term = fit.model, fit.term
    units = np.prod(term.shape(model))
    for rv in parents(model, [term.dist]):
        if rv not in model.free_RVs or not rv.ndim or np.prod(shape_of(model, rv)) != units:
            continue
        dist = rv.owner.inputs[0] if is_term(rv) else rv
        is_series = lags_of(dist) or getattr(dist.owner.op, "ndim_supp", 0)
        if not is_series and rv in random_effects(model) and _rows_moved(fit, rv) == 1:
            return rv
    return None


def _rows_moved(fit: TermFit, rv: TensorVariable) -> int:
    """Return how many rows respond to the variable's middle element."""
    draw = replace(fit.draws, posterior=fit.draws.posterior.isel(chain=[0], draw=[0]))
    array = draw.posterior[rv.name].transpose(*SAMPLE_DIMS, ...).copy()
    array.values.flat[array.size // 2] *= 0.99
    moved = replace(draw, posterior=draw.posterior.assign({rv.name: array}))
    before, after = (own.stack([fit.term.scores])[0].ravel() for own in (draw, moved))
    return np.unique(fit.rows[before != after]).size


def _slowest(fit: TermFit) -> str | None:
    """Describe the single-valued parameter of the least effective size, if that is too small."""
    singles = [rv for rv in fit.model.free_RVs if not rv.ndim]
    names, values = scalar_draws(fit.draws, singles)
    if not names:
        return None
    # Ranks, as in ArviZ's bulk ESS, so that a long tail does not decide it.
    ranks = values.reshape(len(fit.draws), -1).argsort(axis=0).argsort(axis=0).reshape(values.shape)
    sizes = (ranks.std(axis=(0, 1)) / error_of_mean(ranks)) ** 2
    if sizes.min() >= _ESS_PER_CHAIN * min(fit.draws.shape[0], 4):
        return None
    return f"{names[int(sizes.argmin())]} has an effective sample size of about {sizes.min():.0f}"
