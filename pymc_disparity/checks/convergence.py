"""The check that the chains agree, without which no other check can vouch for the draws."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, Note
from pymc_disparity.checks.fit import Fit
from pymc_disparity.checks.names import scalar_draws
from pymc_disparity.posterior.approximation import recorded_approximation
from pymc_disparity.posterior.draws import posterior_of

# From the first R-hat on, halves of chains differ by a third of a posterior sd; from the second,
# by half of one.
NOTED_RHAT, WARNED_RHAT = 1.05, 1.1
# Shorter chains are a trial run, which gets a note only; and the shortest have no R-hat.
_TRIAL_DRAWS, FEWEST_DRAWS = 400, 8


class Mixing(NamedTuple):
    """The parameter that mixes worst, and its R-hat."""

    name: str
    rhat: float


def check_convergence(fit: Fit) -> Iterator[Finding]:
    """Yield a finding if the halves of the chains disagree on some parameter.

    Draws from an approximation are independent, and were tested when they were made.
    """
    if (approximation := recorded_approximation(fit.draws.posterior)) is not None:
        if approximation.trouble is not None:
            yield Finding("approximation", None, approximation.trouble)
        return
    worst = worst_mixing(fit)
    if worst is None or worst.rhat <= NOTED_RHAT:
        return
    level = Finding if worst.rhat > WARNED_RHAT and not is_trial(fit) else Note
    yield level(
        "convergence",
        None,
        f"The chains have not converged: {worst.name} has an R-hat of {worst.rhat:.2f}, so its "
        "estimate and interval may change from run to run, and the other checks may have missed "
        "something. Raise tune and draws.",
    )


def is_trial(fit: Fit) -> bool:
    """Return whether the chains are too short for anyone to report their estimates."""
    return posterior_of(fit.idata).sizes["draw"] < _TRIAL_DRAWS


def worst_mixing(fit: Fit) -> Mixing | None:
    """Return the parameter with the largest R-hat, or None if the draws give none."""
    if fit.draws.shape[1] < FEWEST_DRAWS:
        return None
    continuous = [rv for rv in fit.model.free_RVs if rv.dtype.startswith("float")]
    scalars = scalar_draws(fit.draws, continuous)
    if not scalars.names:
        return None
    rhats = split_rhat(scalars.values)
    return Mixing(scalars.names[int(rhats.argmax())], float(rhats.max()))


def split_rhat(values: Array) -> Array:
    """Return the rank-normalised split R-hat of each column of (chains, draws, columns).

    It is ArviZ's for the bulk, which takes one column at a time, and refuses a single chain.
    """
    half = values.shape[1] // 2
    halves = np.concatenate([values[:, :half], values[:, -half:]])
    ranks = stats.rankdata(np.concatenate(halves), axis=0)
    scores = special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(halves.shape)
    within = np.maximum(scores.var(axis=1, ddof=1).mean(axis=0), 1e-6)
    between = scores.mean(axis=1).var(axis=0, ddof=1)
    return np.sqrt((half - 1) / half + between / within)
