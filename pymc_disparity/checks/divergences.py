"""Advice on how a latent term is parameterised."""

from collections.abc import Iterator
from typing import Any

from pymc_disparity._compat.results import group_of
from pymc_disparity.checks.findings import Finding
from pymc_disparity.families.roles import lags_of
from pymc_disparity.modes.parameters import is_centred
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.terms.term import Term

# The ordinary twin of a hierarchical model often has a stray divergence too.
_DIVERGENT_SHARE = 0.005


def check_divergences(idata: Any, draws: Draws, term: Term) -> Iterator[Finding]:
    """Yield advice on a latent term's parameterisation, if the sampler diverged."""
    stats = group_of(idata, "sample_stats")
    if not term.latent or stats is None or "diverging" not in stats:
        return
    if (share := float(stats["diverging"].mean())) <= _DIVERGENT_SHARE:
        return
    advice = (
        "It is centred, which suits well-measured or outlying effects. If they are noisy and none "
        "is an outlier, put the term on standard normal offsets and scale them (non-centred)"
        if is_centred(draws.model, term.variable)
        else "It is non-centred, which diverges once some effects are outliers. Put the term on "
        "the effects themselves, with their mean and scale in its dist (centred)"
    )
    if term.description.zero_sum or lags_of(term.dist):
        advice = "Give its scale a prior that stays away from zero"
    yield Finding(
        "divergences",
        term.name,
        f"{term.name!r}: {share:.1%} of the draws diverged, and this latent term may be the "
        f"cause. {advice}, or raise target_accept.",
    )
