"""The check that the values which a fit keeps look like draws from its distribution.

A disparity resists outliers, not a wrong family. On skewed data a Normal term either takes the tail
for outliers or stretches to cover it, and both fits converge well.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array
from pymc_disparity._rows import enough_of
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.mixtures import kolmogorov_distance
from pymc_disparity.checks.names import name_chains

# Kolmogorov distances up to this are let pass. The best Normal is 0.06 from a uniform, and 0.16
# from an exponential if it must match the mean and the variance.
_GROSS_DISTANCE = 0.15
# The 0.1% point of √n times the distance. It holds at a posterior draw as at the true parameters.
_CRITICAL_VALUE = 1.95
# Residuals are called skewed, or too wide or too narrow, past these.
_SKEWED, _SPREAD_FACTOR = 0.5, 1.25
# A misfit warns if the scale is this factor from the bulk's, if the level is so many sds from their
# mean, or if this share of the values is discarded.
_WARNED_FACTOR, _WARNED_SHIFT, _WARNED_DISCARDS = 1.7, 1 / 3, 0.3
# Holds normal scores within ±6, so that no single value decides their skewness.
_MARGIN = 1e-9


def check_misfit(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if the values that a chain keeps are grossly unlike the term's dist."""
    if fit.term.latent:
        return
    probabilities, kept = special.ndtr(fit.at_draws.scores), fit.kept_by_chain
    samples = [
        chain[:, enough_of(np.flatnonzero(own))]
        for chain, own in zip(probabilities, kept, strict=True)
    ]
    distances = np.array([_typical_distance(chain) for chain in samples])
    flagged = distances > np.maximum(_GROSS_DISTANCE, _CRITICAL_VALUE / np.sqrt(kept.sum(axis=1)))
    if not flagged.any():
        return
    worst = int(np.argmax(np.where(flagged, distances, 0)))
    scores = fit.typical_scores[kept[worst]]
    spread, shift = stats.median_abs_deviation(scores, scale="normal"), abs(scores.mean())
    if not 1 / _WARNED_FACTOR < spread < _WARNED_FACTOR:
        stake = f"The middle half of them spans {spread:.2g} times what the fitted scale implies. "
    elif shift > _WARNED_SHIFT:
        stake = f"The fitted level is {shift:.2g} sds from their mean. "
    elif 1 - kept[worst].mean() > _WARNED_DISCARDS:
        stake = "The estimates describe only that part of the data. "
    else:
        stake = ""
    yield fit.finding(
        "misfit",
        f"in {name_chains(flagged)} the {kept[worst].mean():.0%} of the values that the fit keeps "
        f"do not follow dist: they {_describe(samples[worst])}, and their distribution function is "
        f"off by up to {distances[worst]:.2f}. {stake}A disparity does not mend a wrong family. "
        "Look at disp.plot_density; the data may need another family, a transformation or a "
        "further predictor.",
        warns=bool(stake),
    )


def _typical_distance(chain: Array) -> float:
    """Return the distance at a typical draw, or at the posterior's centre if that is less.

    An overdispersed posterior inflates the first, and effects that absorb the noise the second.
    """
    at_draws = float(np.median([kolmogorov_distance(draw) for draw in chain]))
    return min(at_draws, kolmogorov_distance(np.median(chain, axis=0)))


def _describe(probabilities: Array) -> str:
    scores = special.ndtri(np.clip(probabilities, _MARGIN, 1 - _MARGIN))
    deviations = scores - scores.mean(axis=1, keepdims=True)
    spread = np.sqrt(np.mean(deviations**2))
    troubles = []
    if abs(third := np.mean(deviations**3)) > _SKEWED * spread**3:
        troubles.append(f"skewed to the {'right' if third > 0 else 'left'} of it")
    if not 1 / _SPREAD_FACTOR < spread < _SPREAD_FACTOR:
        troubles.append(f"{spread:.2g} times as spread out")
    return f"are {' and '.join(troubles)}" if troubles else "have another centre or shape"
