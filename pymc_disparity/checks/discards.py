"""The check of what a fit keeps: nothing, about half, or only ties."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, how_to_start, name_chains
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.terms.term import Term, has_free_scale

# Discarding this share is near the breakdown point of one half; and this share is no fit at all.
_NEAR_HALF, _PLATEAU = 0.4, 0.9
# A collapse keeps at least so many values, all but tied, and discards at least this share.
_FEWEST_TIES, _COLLAPSE_DISCARDS = 3, 0.1
# A density this narrow, as a share of the values' size, resolves nothing but rounding.
_ROUNDING = 1e-13


def check_discards(draws: Draws, term: Term, kept: Array, points: Array) -> Iterator[Finding]:
    """Judge the values that each chain keeps, (chains, values), and their points at each draw."""
    discarded = 1 - kept.mean(axis=1)
    collapsed = _collapsed(draws, term, kept, points)
    plateau = ~collapsed & (discarded >= _PLATEAU)
    halved = ~plateau & ~collapsed & (discarded >= _NEAR_HALF)
    for kind, flagged in {"plateau": plateau, "ties": collapsed, "discards": halved}.items():
        if flagged.any():
            share = f"{discarded[flagged].max():.0%}"
            opening = f"{term.name!r}: in {name_chains(flagged)} the fit discards {share}"
            advice = _advice(kind, draws, term)
            yield Finding(kind, term.name, f"{opening} of the values. {advice}")


def _advice(kind: str, draws: Draws, term: Term) -> str:
    if kind == "plateau":
        literal = "" if term.description.options.calibrated else ", use calibrated=True,"
        return (
            "The model misses the data, where the term is all but flat and the draws follow the "
            f"prior. {how_to_start(draws.posterior)}{literal} and make sure that the priors allow "
            "a fit."
        )
    if kind == "discards":
        return (
            "With so many it is doubtful which are the outliers. Look at disp.outlier_weights; "
            "the data may need a mixture, another family or a further predictor."
        )
    if term.law.discrete:
        return (
            "It has collapsed onto one count. If the others are genuine, use a zero-inflated or "
            "an overdispersed family."
        )
    remedy = "" if term.latent else "pm.Censored for a floor or a ceiling, a hurdle for zeros, or "
    return (
        "It has collapsed onto values that are tied, or that it fits exactly. Use "
        f"{remedy}a prior that keeps the scale away from zero."
    )


def _collapsed(draws: Draws, term: Term, kept: Array, points: Array) -> Array:
    """Return which chains have shrunk the distribution onto ties."""
    law, discarded = term.law, 1 - kept.mean(axis=1)
    if not (law.discrete or has_free_scale(draws.model, law)):
        return np.zeros(len(kept), dtype=bool)
    values, heights = draws.stack([term.values, law.pointwise(term.values)])
    selective = (discarded >= _COLLAPSE_DISCARDS) & (discarded < _PLATEAU)
    selective &= kept.sum(axis=1) >= _FEWEST_TIES
    if law.discrete:
        return selective & [np.unique(values[0, 0, own]).size == 1 for own in kept]
    tied = [
        flag
        and np.median(np.diff(np.quantile(x[:, own], [0.1, 0.9], axis=1), axis=0))
        < term.form.resolution
        for flag, x, own in zip(selective, points, kept, strict=True)
    ]
    # Such residuals are rounding noise, which can look as spread out as they should.
    sizes = abs(values[0, 0][np.isfinite(values[0, 0])])
    size = np.median(sizes[sizes > 0]) if values.ndim == 3 and sizes.any() else np.nan
    peaks = np.quantile(np.nan_to_num(heights), 0.7, axis=2, method="lower")
    return np.array(tied) | (np.median(peaks, axis=1) > -np.log(_ROUNDING * size))
