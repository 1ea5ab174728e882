"""The frequency of successes along a fit's log odds η, with and without random flips.

Each curve is low + (1 − low − high)·logistic(shift + steepness·η + bend·√(1 + η²)). The fit itself,
whatever its link, has a steepness of 1 and zero for the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

from pymc_disparity._graph import Array

# A curve that levels off further from 0 or 1 than this is another shape, and not a few flips.
_MOST_FLIPS = 0.25
_MOST_BEND = 1.0
# Rows are pooled in cells of this width in asinh(η), so that a fit's cost is flat in n.
_CELL = 0.02
# Rows at one end are errors of their own if a rate of their own gains so many nats.
_END_GAIN = 5.0
# A count is an error of its own if the curve gives it, or a further one, this probability.
_GROSS = 1e-5
_ROUNDS = 4
# The curve with flips has so many free parameters.
_FITTED = 4


class Counts(NamedTuple):
    """Weighted successes out of trials, and the log odds that the fit gives them."""

    log_odds: Array
    successes: Array
    trials: Array
    weights: Array

    def take(self, rows: Array) -> "Counts":
        """Return these rows."""
        return Counts(*(column[rows] for column in self))

    @property
    def outcomes(self) -> Array:
        """The weight of the successes and of the failures, (2, rows)."""
        return self.weights * np.array([self.successes, self.trials - self.successes])


class Curve(NamedTuple):
    """A curve. ``low`` is the share of failures flipped to successes, and ``high`` the reverse."""

    shift: float = 0.0
    steepness: float = 1.0
    bend: float = 0.0
    low: float = 0.0
    high: float = 0.0

    def log_inner(self, log_odds: Array) -> Array:
        """Return the log probability of a success and of a failure before any flip, (2, rows)."""
        return special.log_expit(np.outer([1, -1], np.array(self[:3]) @ _basis(log_odds)))

    def chances(self, log_odds: Array) -> Array:
        """Return the probability of a success and of a failure, (2, rows)."""
        inner = np.exp(self.log_inner(log_odds))
        chances = np.c_[[self.low, self.high]] + (1 - self.low - self.high) * inner
        return np.maximum(chances, 1e-100)

    def log_likelihood(self, counts: Counts) -> Array:
        """Return that of each row, but for a constant."""
        return (counts.outcomes * np.log(self.chances(counts.log_odds))).sum(axis=0)


class Evidence(NamedTuple):
    """The best curves for the rows that are no errors of their own.

    Attributes
    ----------
    gain, lead
        How many nats ``flipped`` gains on ``plain``, and on a curve that may bend instead, as real
        data often do for want of an interaction. Overdispersed counts gain less.
    misfit
        How many ``plain`` gains on the fit itself.
    apart
        Which rows were left out, as errors of their own.
    """

    plain: Curve
    flipped: Curve
    gain: float
    lead: float
    misfit: float
    apart: Array


def weigh_flips(counts: Counts) -> Evidence:
    """Fit the curves, without gross counts and without an end that is crowded with errors.

    A rate of flips would explain those a little too, and then overshoot.
    """
    apart = np.zeros(counts.log_odds.size, dtype=bool)
    rest, flipped = counts, _fit(counts, _MOST_FLIPS)
    for _ in range(_ROUNDS):
        errors = _gross(rest, flipped) | _crowded_ends(rest, flipped)
        if not errors.any() or errors.all():
            break
        apart[~apart] = errors
        rest = counts.take(~apart)
        flipped = _fit(rest, _MOST_FLIPS)
    plain, bent = _fit(rest), _fit(rest, most_bend=_MOST_BEND)

    def height(curve: Curve) -> float:
        return float(curve.log_likelihood(rest).sum())

    dispersion = _dispersion(rest, flipped)
    gain, lead = ((height(flipped) - height(other)) / dispersion for other in (plain, bent))
    return Evidence(plain, flipped, gain, lead, height(plain) - height(Curve()), apart)


def _basis(log_odds: Array) -> Array:
    return np.array([np.ones_like(log_odds), log_odds, np.hypot(1, log_odds)])


def _fit(counts: Counts, most_flips: float = 0.0, most_bend: float = 0.0) -> Curve:
    """Return the curve of the greatest likelihood within these limits."""
    cells = np.unique(np.round(np.arcsinh(counts.log_odds) / _CELL), return_inverse=True)[1]
    log_odds = np.bincount(cells, counts.log_odds) / np.bincount(cells)
    outcomes = np.array([np.bincount(cells, own) for own in counts.outcomes])
    outcomes /= outcomes.sum()

    def curve(x: Array) -> Curve:
        return Curve(*x[:3], *(most_flips * special.expit(x[3:])))

    def loss(x: Array) -> tuple[float, Array]:
        own = curve(x)
        inner = own.log_inner(log_odds)
        with np.errstate(divide="ignore"):
            log_rates, kept = np.log([[own.low], [own.high]]), 1 - own.low - own.high
        log_chances = np.logaddexp(log_rates, np.log(kept) + inner)
        # The weight of each outcome that the curve puts down to the logistic, and to flips.
        genuine = outcomes * np.exp(np.log(kept) + inner - log_chances)
        along = genuine[0] * np.exp(inner[1]) - genuine[1] * np.exp(inner[0])
        rates = (outcomes - genuine).sum(axis=1) - np.exp(log_rates[:, 0]) * genuine.sum() / kept
        gradient = np.r_[_basis(log_odds) @ along, rates * special.expit(-x[3:])]
        return -(outcomes * log_chances).sum(), -gradient

    bounds = [(-20, 20), (0, 20), (-most_bend, most_bend), (-15, 15), (-15, 15)]
    options = {"ftol": 1e-12, "gtol": 1e-7}
    start = np.array([0.0, 1.0, 0.0, -2.0, -2.0])
    return curve(optimize.minimize(loss, start, jac=True, bounds=bounds, options=options).x)


def _gross(counts: Counts, curve: Curve) -> Array:
    """Return which counts the curve cannot produce. A single label is never among them."""
    law = stats.binom(counts.trials, curve.chances(counts.log_odds)[0])
    tails = np.minimum(law.cdf(counts.successes), law.sf(counts.successes - 1))
    if (gross := (counts.trials > 1) & (tails < _GROSS)).any():
        # The worst counts bend the curve away from good ones, so those go first.
        return gross & (tails <= np.sqrt(tails[gross].min()))
    return gross


def _crowded_ends(counts: Counts, curve: Curve) -> Array:
    """Return the rows, at one end or both, among which the unlikely outcome is far too frequent."""
    log_odds, outcomes = counts.log_odds, counts.outcomes
    unlikely, trials = (log_odds > 0).astype(int), outcomes.sum(axis=0)
    columns = (
        unlikely.choose(outcomes),
        trials,
        trials * unlikely.choose(curve.chances(log_odds)),
        curve.log_likelihood(counts),
    )
    crowded, best = np.zeros(log_odds.size, dtype=bool), _END_GAIN
    for margins in (log_odds, -log_odds, -abs(log_odds)):
        ends, cells = np.unique(margins, return_inverse=True)
        wrong, total, expected, height = (np.bincount(cells, x).cumsum() for x in columns)
        share = np.clip(wrong / total, 0, 1)
        own = -total * (special.entr(share) + special.entr(1 - share))
        gains = np.where((ends < 0) & (wrong > 2 * expected), own - height, 0)
        if gains.max() > best:
            crowded, best = margins <= ends[gains.argmax()], gains.max()
    return crowded


def _dispersion(counts: Counts, curve: Curve) -> float:
    """Return Pearson's estimate of the factor on the variance of counts, and at least 1."""
    several = counts.take(counts.trials > 1)
    if several.trials.size <= _FITTED:
        return 1.0
    success, failure = curve.chances(several.log_odds)
    # Half a count of variance keeps a single unlikely outcome from deciding it.
    variances = np.maximum(several.trials * success * failure, 0.5)
    squares = (several.successes - several.trials * success) ** 2 / variances
    return max(float(squares.sum() / (squares.size - _FITTED)), 1.0)
