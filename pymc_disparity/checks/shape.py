"""The check of the residuals' shape, which names what makes them other than normal.

Real residuals are never quite normal, and a large sample shows it. So a shape is a note, unless it
puts the level, the scale or the fitted means at stake.
"""

from collections.abc import Iterator

import numpy as np
from scipy import special, stats

from pymc_disparity._graph import Array
from pymc_disparity._rows import enough_of
from pymc_disparity.checks.covariates import covariates_of
from pymc_disparity.checks.findings import Finding, Note, warnings_among
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.mixtures import SCATTER_BAND, count_scattered, near_cluster
from pymc_disparity.checks.trends import trends_in
from pymc_disparity.inputs.probe import parents
from pymc_disparity.terms.gross import GROSS, can_set_aside
from pymc_disparity.terms.term import has_free_scale

# Fewer values than this have no shape to speak of.
_FEWEST = 30
# A curve warns from this root mean square on, in sds. An uneven spread warns if its ratio is over
# the second figure even at the low end of its interval, which in a small sample is long.
_WARNED_CURVE, _WARNED_RATIO = 0.5, 2.0
# This ratio is enough once the fit discards so many of the term's values, and this share of them.
_RATIO_IF_DISCARDING, _FEWEST_DISCARDED, _DISCARDED_SHARE = 1.5, 3, 0.02
# The log of the ratio has a standard error of this over √n.
_RATIO_ERROR = 1.75
# The spread is looked at along so many covariates.
_MOST_COVARIATES = 10
# A variance counts from this size on, if it is so many standard errors above 1. Scores are clipped
# at the third figure, so that no few decide it, and those beyond the fourth are outliers.
_VARIANCE, _VARIANCE_ERRORS, _CLIP, _OUTLYING = 1.2, 2.2, 3.0, 5.0
# The same for a skewness. It warns once it parts the fit from the values' mean by so many sds.
_SKEWNESS, _SKEWNESS_ERRORS, _WARNED_SHIFT = 0.5, 2.6, 1 / 3
# A fit that discards this share has cut the tail short, and so the shift understates the gap.
_CUT, _WARNED_SHIFT_IF_CUT = 0.15, 0.2
# Tails are heavy if so many times √n more values than expected lie beyond this score. They warn
# once this share of the values do.
_CROWD, _TAIL, _WARNED_SHARE = 0.4, 3.0, 0.08
# Scattered errors count if they may inflate the scale by so many of its posterior sds.
_INFLATED_SDS = 1 / 3


def check_shape(fit: TermFit) -> Iterator[Finding]:
    """Yield findings for a curved mean, an uneven spread, and the shape of what those leave."""
    term = fit.term
    if term.latent or not term.form.scores_show_fit(term.law):
        return
    # In a heavy tail, gross errors have scores like those of near outliers.
    far = fit.is_far if can_set_aside(term) else fit.is_aside
    judged = ~far & (abs(fit.typical_scores) < GROSS)
    scores = fit.typical_scores[judged]
    if np.count_nonzero(fit.is_kept & judged) < _FEWEST or not np.ptp(scores):
        return
    kept, scattered = fit.is_kept[judged], _scattered(fit)
    shape = _shape_of(fit, scores, kept) if scattered is None else scattered
    some = enough_of(np.flatnonzero(judged))
    causes, straightened = _causes(fit, some)
    # A slight trend matters after all if it is what gives the scores a shape that does.
    slight = causes and not warnings_among(causes) and scattered is None
    if slight and _is_warning(shape):
        left = _shape_of(fit, straightened, fit.is_kept[some])
        if not _is_warning(left):
            causes[0] = Finding(*causes[0])
    yield from causes
    if shape is not None and not warnings_among(causes):
        yield shape


def _is_warning(finding: Finding | None) -> bool:
    return finding is not None and not isinstance(finding, Note)


def _causes(fit: TermFit, judged: Array) -> tuple[list[Finding], Array]:
    """Return the findings on trends in the judged values, and their scores without the trends."""
    if (fitted := _fitted_values(fit, judged)) is None:
        return [], fit.typical_scores[judged]
    scores = np.clip(fit.scores[:, judged], -GROSS, GROSS)
    covariates = covariates_of(fit.model, fit.term)[judged, :_MOST_COVARIATES]
    trends, causes = trends_in(scores, fitted, covariates), []
    if trends.curve:
        causes.append(_curve(fit, trends.curve))
    # Where the family ties the spread to the mean, the remedy is that of "dispersion".
    law = fit.term.law
    if trends.spread_ratio != 1 and has_free_scale(fit.model, law) and not law.discrete:
        covariate = None if trends.covariate is None else covariates[:, trends.covariate]
        causes.append(_spread(fit, trends.spread_ratio, covariate))
    return causes, trends.straightened


def _fitted_values(fit: TermFit, judged: Array) -> Array | None:
    """Return the parameter that places each row, (draws, judged); None if the rows share it."""
    law = fit.term.law
    if fit.term.layout.axis is not None or (parameters := law.parameters) is None:
        return None
    if law.family.location is not None:
        parameters = [parameters[law.family.location]]
    varying = [x for x in parameters if x.ndim == 1 and parents(fit.model, [x])]
    if not varying:
        return None
    fitted, values = map(np.concatenate, fit.few_draws.stack([varying[0], fit.term.values]))
    fitted = fitted[:, judged]
    if not np.isfinite(fitted).all():
        return None
    # Some parameters, such as a rate, fall as the values grow.
    ranks = stats.rankdata([fitted[0], values[0, judged]], axis=1)
    return fitted if np.cov(ranks)[0, 1] >= 0 else -fitted


def _curve(fit: TermFit, size: float) -> Finding:
    return fit.finding(
        "curve",
        f"the residuals follow a curve along the fitted values, which are off by {size:.2g} "
        "residual sds in a typical row, so the scale is too large and good rows may pass for "
        "outliers. Let the mean bend: add a square, a spline or an interaction, or transform a "
        "variable.",
        warns=size > _WARNED_CURVE,
    )


def _spread(fit: TermFit, ratio: float, covariate: Array | None) -> Finding:
    if covariate is None:
        column = "the fitted values"
        remedy = (
            'the mean, as in sigma * mu ** pm.Normal("power") for a positive mu, or use a '
            "LogNormal or a Gamma"
        )
    else:
        column = f"the covariate that runs from {covariate.min():.3g} to {covariate.max():.3g}"
        remedy = 'it, as in sigma * pm.math.exp(pm.Normal("growth") * x) for a standardised x'
    wider, narrower = ("high", "low") if ratio > 1 else ("low", "high")
    factor, kept = max(ratio, 1 / ratio), fit.is_kept[~fit.is_aside]
    at_least = factor * np.exp(-2 * _RATIO_ERROR / np.sqrt(kept.size))
    discarding = np.count_nonzero(~kept) >= max(_FEWEST_DISCARDED, _DISCARDED_SHARE * kept.size)
    return fit.finding(
        "spread",
        f"the residuals spread {factor:.2g} times as widely at the {wider} end of {column} as at "
        f"the {narrower} end. One scale suits neither, so predictive intervals are off at both, "
        f"and good rows may pass for outliers. Let the scale follow {remedy}.",
        warns=at_least > _WARNED_RATIO or (discarding and factor > _RATIO_IF_DISCARDING),
    )


def _shape_of(fit: TermFit, scores: Array, kept: Array) -> Finding | None:
    """Return the first account that suits the scores, or None if they look normal."""
    for account in (_dispersion, _cluster, _skew, _tails):
        if (finding := account(fit, scores, kept)) is not None:
            return finding
    return None


def _scattered(fit: TermFit) -> Finding | None:
    if not (count := count_scattered(fit.typical_scores)):
        return None
    start, stop = SCATTER_BAND
    # As many again lie within the band's start, where they pass for good values.
    hidden = count * start / (stop - start)
    kept = np.count_nonzero(fit.is_kept)
    inflation = np.sqrt(1 + hidden / kept * (start**2 / 3 - 1)) - 1
    if inflation < _INFLATED_SDS / np.sqrt(2 * kept):
        return None
    return fit.warning(
        "near",
        f"{count} values lie {start:g} to {stop:g} sds out, and others go on evenly beyond. Errors "
        "that are so scattered reach into the bulk too, where they cannot be told from good "
        f"values, and may inflate the scale by up to about {inflation:.0%}. Model them as a "
        "pm.Mixture's second, much wider component.",
    )


def _dispersion(fit: TermFit, scores: Array, kept: Array) -> Finding | None:
    law, bulk = fit.term.law, scores[kept]
    if not has_free_scale(fit.model, law):
        bulk = scores[kept | (abs(scores) < _OUTLYING)]
        remedy = "a scale that is free to fit them"
        if law.discrete:
            remedy = "an overdispersed family, such as the negative binomial or the beta-binomial"
    elif np.median(bulk**2) > _VARIANCE * stats.chi2.median(1):
        remedy = "a prior that lets the spread grow, or a family with heavier tails"
    else:  # a free scale that fits the middle half is not held back
        return None
    variance = np.mean(np.minimum(bulk**2, _CLIP**2))
    if variance <= max(_VARIANCE, 1 + _VARIANCE_ERRORS * np.sqrt(2 / np.count_nonzero(kept))):
        return None
    return fit.warning(
        "dispersion",
        f"the bulk of the values has {variance:.2g} times the variance that its distribution "
        f"allows, so intervals should be about {np.sqrt(variance) - 1:.0%} longer. Use {remedy}.",
    )


def _cluster(fit: TermFit, scores: Array, kept: Array) -> Finding | None:
    if (cluster := near_cluster(enough_of(scores))) is None:
        return None
    side = "above" if cluster.offset > 0 else "below"
    return fit.warning(
        "near",
        f"about {cluster.share:.0%} of the values form a cluster {abs(cluster.offset):.1f} sds "
        f"{side} the rest, too near to be discarded whole. If they are errors, they inflate the "
        f"scale and move the level by up to {abs(cluster.share * cluster.offset):.2g} sds. Look at "
        "disp.plot_density, and model them as a pm.Mixture's second component.",
    )


def _skew(fit: TermFit, scores: Array, kept: Array) -> Finding | None:
    # One far value is an outlier, and no tail.
    skewness = stats.skew(np.delete(scores, abs(scores).argmax()))
    shift = scores.mean() / scores.std()
    discarded = 1 - fit.is_kept.mean()
    # A level that a prior holds away from the values is off from those that it keeps as well.
    by_the_tail = abs(scores[kept].mean()) < abs(scores.mean()) / 2
    limit = _WARNED_SHIFT_IF_CUT if discarded > _CUT else _WARNED_SHIFT
    warns = by_the_tail and abs(shift) > limit
    if not warns and abs(skewness) < max(_SKEWNESS, _SKEWNESS_ERRORS * np.sqrt(6 / scores.size)):
        return None
    side = "right" if (shift if warns else skewness) > 0 else "left"
    return fit.finding(
        "skew",
        f"the residuals have a long tail to the {side} (skewness {skewness:+.2f}). The fit follows "
        f"their bulk and discards {discarded:.0%} of the values. Its level lies {abs(shift):.2f} "
        f"residual sds {'below' if shift > 0 else 'above'} their mean, gross errors apart. For a "
        "mean, a total or a prediction in that tail, use a family that has one, such as a "
        "LogNormal, a Gamma or a SkewNormal.",
        warns=warns,
    )


def _tails(fit: TermFit, scores: Array, kept: Array) -> Finding | None:
    count, expected = np.count_nonzero(abs(scores) > _TAIL), 2 * scores.size * special.ndtr(-_TAIL)
    if count - expected <= _CROWD * np.sqrt(scores.size):
        return None
    return fit.finding(
        "tails",
        f"the tails are heavy: {count} values lie {_TAIL:g} to {GROSS:g} sds out, where "
        f"{expected:.1f} are expected. The scale describes the bulk alone, and predictive "
        f"intervals of 99.7% would miss {count / scores.size:.1%} of such values. If the tails are "
        "genuine, use a family that has them, such as a StudentT.",
        warns=count > _WARNED_SHARE * scores.size,
    )
