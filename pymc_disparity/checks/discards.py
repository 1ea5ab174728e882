"""The check of what a fit keeps: nothing, about half, or only ties."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, name_chains
from pymc_disparity.terms import Term

# Discarding this share is near the breakdown point of one half; and this share is no fit at all.
_NEAR_HALF, _PLATEAU = 0.4, 0.9
# A collapse keeps at least so many values, all but tied, and discards at least this share.
_FEWEST_TIES, _COLLAPSE_DISCARDS = 3, 0.1

_ADVICE = {
    "plateau": "The model misses the data, where the term is all but flat and the draws follow the "
    "prior. Start the chains with disp.sample, use calibrated=True, and make sure that the priors "
    "allow a fit.",
    "ties": "It has collapsed onto values that are tied, or that it fits exactly. Use a discrete "
    "or a hurdle distribution for them, or a prior that keeps the scale away from zero.",
    "discards": "With so many it is doubtful which are the outliers. Look at disp.outlier_weights; "
    "the data may need a mixture, another family or a further predictor.",
}


def check_discards(term: Term, kept: Array, points: Array) -> Iterator[Finding]:
    """Judge the values that each chain keeps, (chains, values), and their points at each draw."""
    discarded = 1 - kept.mean(axis=1)
    span = term.form.resolution
    tied = np.array([_are_tied(x[:, own], span) for x, own in zip(points, kept, strict=True)])
    plateau = discarded >= _PLATEAU
    collapsed = ~plateau & tied & (discarded >= _COLLAPSE_DISCARDS)
    halved = ~plateau & ~collapsed & (discarded >= _NEAR_HALF)
    for kind, flagged in {"plateau": plateau, "ties": collapsed, "discards": halved}.items():
        if flagged.any():
            share = f"{discarded[flagged].max():.0%}"
            opening = f"{term.name!r}: in {name_chains(flagged)} the fit discards {share}"
            yield Finding(kind, term.name, f"{opening} of the values. {_ADVICE[kind]}")


def _are_tied(points: Array, span: float) -> bool:
    if points.shape[1] < _FEWEST_TIES:
        return False
    low, high = np.quantile(points, [0.1, 0.9], axis=1)
    return bool(np.median(high - low) < span)
