"""Advice on how a latent term is parameterised."""

from collections.abc import Iterator

from pymc_disparity._compat.results import group_of
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.families.roles import lags_of
from pymc_disparity.modes.parameters import is_centred

# The ordinary twin of a hierarchical model often has a stray divergence too.
_DIVERGENT_SHARE = 0.005


def check_divergences(fit: TermFit) -> Iterator[Finding]:
    """Yield advice on a latent term's parameterisation, if the sampler diverged."""
    term, stats = fit.term, group_of(fit.idata, "sample_stats")
    if not term.latent or stats is None or "diverging" not in stats:
        return
    share = float(stats["diverging"].mean())
    if share <= _DIVERGENT_SHARE:
        return
    if term.description.zero_sum or lags_of(term.dist):
        advice = "Give its scale a prior that stays away from zero"
    elif is_centred(fit.model, term.variable):
        advice = (
            "It is centred, which suits well-measured or outlying effects. If they are noisy and "
            "none is an outlier, put the term on standard normal offsets and scale them "
            "(non-centred)"
        )
    else:
        advice = (
            "It is non-centred, which diverges once some effects are outliers. Put the term on the "
            "effects themselves, with their mean and scale in its dist (centred)"
        )
    yield fit.warning(
        "divergences",
        f"{share:.1%} of the draws diverged, which can bias the effects' scale, and this latent "
        f"term may be the cause. {advice}, or raise target_accept.",
    )
