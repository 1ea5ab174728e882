"""The checks for wrong labels that a fit has not resisted.

A label flipped at random is mostly a plausible one, so no disparity can tell it from the rest.
Flips and lapses flatten the fitted curve, and show as frequencies that level off short of 0 and 1.
"""

from collections.abc import Iterator

import numpy as np
import pytensor.tensor as pt

from pymc_disparity._graph import Array
from pymc_disparity.checks.advice import leaving_out
from pymc_disparity.checks.curves import Counts, Curve, Evidence, weigh_flips
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.families.tails.parameters import log_odds_of
from pymc_disparity.inputs.labels import is_binary, trials_of

# Two parameters gain so many nats by chance in one fit of 50, and two rates of flips more seldom.
_GAIN = 4.0
# Lapses at one end look much like a bend, so flips need only a small lead on that.
_LEAD = 1.0
# A curve that is this much steeper means coefficients that matter.
_STEEPER = 1.15
# One this much steeper is all but a step, whose steepness the data do not bound.
_STEP = 10.0
# With this share of one label discarded, and so many rows, it is doubtful which are the errors.
_DOUBTFUL_SHARE, _DOUBTFUL_ROWS = 0.4, 3
# A row beyond these log odds says no more than one at them.
_FARTHEST = 1e3


def check_flips(fit: TermFit) -> Iterator[Finding]:
    """Yield findings on the labels or the counts of a Bernoulli or binomial term."""
    term = fit.term
    if term.latent or (parameters := trials_of(term.law)) is None:
        return
    n, p = parameters
    if not p.ndim:
        return
    graphs = [log_odds_of(p)[0], term.values, pt.full_like(term.values, n)]
    log_odds, values, trials = (np.median(x, axis=(0, 1)) for x in fit.few_draws.stack(graphs))
    weights = term.layout.row_weights
    counts = Counts(log_odds, values, trials, np.ones(values.size) if weights is None else weights)
    possible = (values >= 0) & (values <= trials) & (trials > 0)
    counts = counts._replace(log_odds=np.clip(log_odds, -_FARTHEST, _FARTHEST)).take(possible)
    evidence, binary = weigh_flips(counts), is_binary(term.law)
    # A fit that has taken the errors for the good labels levels off too, so this comes first.
    if binary:
        yield from _discarded_labels(fit, counts, fit.is_kept[possible])
    if has_flips(evidence):
        yield _flips(fit, evidence)
    elif binary and is_pulled(evidence):
        yield _pull(fit, evidence, np.unique(fit.rows[possible][evidence.apart]))


def has_flips(evidence: Evidence) -> bool:
    """Return whether flips explain the data better, and would change the coefficients."""
    # Effects fitted to few rows each make even the plain curve steeper than the fit.
    baseline = max(evidence.plain.steepness, 1.0)
    better = evidence.gain > _GAIN and evidence.lead > _LEAD
    return better and evidence.flipped.steepness > _STEEPER * baseline


def is_pulled(evidence: Evidence) -> bool:
    """Return whether the rows that are not crowded with errors ask for a steeper curve."""
    steeper = evidence.plain.steepness > _STEEPER
    return bool(evidence.apart.any()) and evidence.misfit > _GAIN and steeper


def _flips(fit: TermFit, evidence: Evidence) -> Finding:
    curve = evidence.flipped
    return fit.warning(
        "flips",
        f"the share of successes levels off at {curve.low:.1%} and "
        f"{1 - curve.high:.1%}, not at 0 and 1, as if some answers were flipped at random or were "
        "lapses. No disparity can tell those from the rest, and they flatten the fit: with them "
        f"allowed for, the log odds are {_times_as_large(curve)}. Where p is the probability that "
        "the model has now, such as pm.math.sigmoid(logit_p), write "
        '`flips = pm.Beta("flips", 1, 19, shape=2); p = flips[0] + (1 - flips.sum()) * p` and give '
        "the distribution that p. A Bambi model has to be written in PyMC for this.",
    )


def _times_as_large(curve: Curve) -> str:
    if curve.steepness > _STEP:
        return "many times as large"
    return f"about {curve.steepness:.2g} times as large"


def _pull(fit: TermFit, evidence: Evidence, rows: Array) -> Finding:
    return fit.warning(
        "pull",
        f"among the {rows.size} rows that the fit is surest of, too many have the "
        "other label, and they flatten it: without them the log odds are "
        f"{_times_as_large(evidence.plain)}. If they are genuine, the model needs a "
        "curved or a further predictor. If they are errors, fit again with "
        f"{leaving_out(fit, rows)}.",
    ).about(rows)


def _discarded_labels(fit: TermFit, counts: Counts, kept: Array) -> Iterator[Finding]:
    """Yield a finding if the fit discards much of one label, which may be few of all the rows."""
    for label, weights in zip((1, 0), counts.outcomes, strict=True):
        discarded = weights[~kept].sum()
        if discarded >= max(_DOUBTFUL_SHARE * weights.sum(), _DOUBTFUL_ROWS):
            yield fit.warning(
                "discards",
                f"the fit discards {discarded / weights.sum():.0%} of the {label}s. "
                "With so many it is doubtful which are the errors. Look at disp.outlier_weights; "
                "the model may need a curved or a further predictor.",
            )
