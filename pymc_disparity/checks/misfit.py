"""The check that the values which a fit keeps look like draws from its distribution.

A disparity resists outliers, not a wrong family. On skewed data a Normal term either takes the tail
for outliers or stretches to cover it, and both fits converge well.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, name_chains
from pymc_disparity.terms import Term

# Kolmogorov distances up to this are let pass. The best Normal is 0.06 from a uniform, and 0.16
# from an exponential if it must match the mean and the variance.
_GROSS_DISTANCE = 0.15
# The 0.1% point of √n times the distance. It holds at a posterior draw as at the true parameters.
_CRITICAL_VALUE = 1.95
# Residuals are called skewed, or too wide or too narrow, past these.
_SKEWED, _SPREAD_FACTOR = 0.5, 1.25
# Holds normal scores within ±6, so that no single value decides their skewness.
_MARGIN = 1e-9


def check_misfit(term: Term, scores: Array, kept: Array) -> Iterator[Finding]:
    """Yield a finding if the kept values, (chains, values), are grossly unlike the term's dist."""
    probabilities = special.ndtr(scores)
    samples = [chain[:, own] for chain, own in zip(probabilities, kept, strict=True)]
    distances = np.array([_typical_distance(chain) for chain in samples])
    flagged = distances > np.maximum(_GROSS_DISTANCE, _CRITICAL_VALUE / np.sqrt(kept.sum(axis=1)))
    if not flagged.any():
        return
    worst = int(np.argmax(np.where(flagged, distances, 0)))
    yield Finding(
        "misfit",
        term.name,
        f"{term.name!r}: in {name_chains(flagged)} the {kept[worst].mean():.0%} of the values that "
        f"the fit keeps do not follow dist: they {_describe(samples[worst])}, and their "
        f"distribution function is off by up to {distances[worst]:.2f}. A disparity does not mend "
        "a wrong family, and may take a genuine tail for outliers. Look at disp.plot_density; the "
        "data may need another family, a transformation or a further predictor.",
    )


def _typical_distance(chain: Array) -> float:
    """Return the distance at a typical draw, or at the posterior's centre if that is less.

    An overdispersed posterior inflates the first, and effects that absorb the noise the second.
    """
    at_draws = float(np.median([_distance(draw) for draw in chain]))
    return min(at_draws, _distance(np.median(chain, axis=0)))


def _distance(probabilities: Array) -> float:
    """Return the Kolmogorov distance from uniform, at mid-ranks so that rounding adds nothing."""
    empirical = (stats.rankdata(probabilities) - 0.5) / probabilities.size
    return float(np.abs(empirical - probabilities).max())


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
