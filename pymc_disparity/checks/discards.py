"""The check of what a fit keeps: nothing, about half, or only ties."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.advice import how_to_start
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.names import name_chains
from pymc_disparity.terms.term import has_free_scale

# Discarding this share is near the breakdown point of one half; and this share is no fit at all.
_NEAR_HALF, _PLATEAU = 0.4, 0.9
# A collapse keeps at least so many values, all but tied, and discards at least this share.
_FEWEST_TIES, _COLLAPSE_DISCARDS = 3, 0.1
# A density this narrow, as a share of the values' size, resolves nothing but rounding.
_ROUNDING = 1e-13


def check_discards(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for the chains that keep nothing, only ties, or about half of the values."""
    discarded = 1 - fit.kept_by_chain.mean(axis=1)
    collapsed = _collapsed(fit, discarded)
    plateau = ~collapsed & (discarded >= _PLATEAU)
    halved = ~plateau & ~collapsed & (discarded >= _NEAR_HALF)
    for kind, flagged in {"plateau": plateau, "ties": collapsed, "discards": halved}.items():
        if flagged.any():
            yield fit.warning(
                kind,
                f"in {name_chains(flagged)} the fit discards {discarded[flagged].max():.0%} of the "
                f"values. {_advice(fit, kind)}",
            )


def _advice(fit: TermFit, kind: str) -> str:
    term = fit.term
    if kind == "plateau":
        literal = "" if term.description.options.calibrated else ", use calibrated=True,"
        return (
            "The model misses the data, where the term is all but flat and the draws follow the "
            f"prior. {how_to_start(fit)}{literal} and make sure that the priors allow a fit."
        )
    if kind == "discards":
        return (
            "With so many it is doubtful which are the outliers, and every estimate describes only "
            "the rest. Look at disp.outlier_weights; the data may need a mixture, another family "
            "or a further predictor."
        )
    if term.law.discrete:
        return (
            "It has collapsed onto one count. If the others are genuine, use a zero-inflated or "
            "an overdispersed family."
        )
    remedy = "" if term.latent else "pm.Censored for a floor or a ceiling, a hurdle for zeros, or "
    return (
        "It has collapsed onto values that are tied, or that it fits exactly, so its scale and its "
        f"intervals are far too small. Use {remedy}a prior that keeps the scale away from zero."
    )


def _collapsed(fit: TermFit, discarded: Array) -> Array:
    """Return which chains have shrunk the distribution onto ties, given the share each discards."""
    term, law, kept = fit.term, fit.term.law, fit.kept_by_chain
    collapsed = np.zeros(len(kept), dtype=bool)
    if not (law.discrete or has_free_scale(fit.model, law)):
        return collapsed
    values, log_densities = fit.few_draws.stack([term.values, law.pointwise(term.values)])
    selective = (discarded >= _COLLAPSE_DISCARDS) & (discarded < _PLATEAU)
    for chain in np.flatnonzero(selective & (kept.sum(axis=1) >= _FEWEST_TIES)):
        if law.discrete:
            collapsed[chain] = np.unique(values[0, 0, kept[chain]]).size == 1
        else:
            low, high = np.quantile(fit.at_draws.points[chain][:, kept[chain]], [0.1, 0.9], axis=1)
            collapsed[chain] = np.median(high - low) < term.form.resolution
    if law.discrete or values.ndim > log_densities.ndim:
        return collapsed
    return collapsed | _resolves_rounding(values[0, 0], log_densities)


def _resolves_rounding(values: Array, log_densities: Array) -> Array:
    """Return which chains have a density as narrow as the values' rounding errors.

    Their residuals are then rounding noise, which can look as spread out as it should.
    """
    sizes = abs(values[np.isfinite(values) & (values != 0)])
    if not sizes.size:
        return np.zeros(len(log_densities), dtype=bool)
    peaks = np.quantile(np.nan_to_num(log_densities), 0.7, axis=2, method="lower")
    return np.median(peaks, axis=1) > -np.log(_ROUNDING * np.median(sizes))
