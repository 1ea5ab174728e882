"""Checks of each term at the draws: what it keeps, and how well it is integrated."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_disparity._compat.results import group_of
from pymc_disparity._graph import Array
from pymc_disparity.diagnostics.draws import Draws
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.inference.effects import is_centred
from pymc_disparity.inference.findings import Finding, name_chains
from pymc_disparity.inference.misfit import check_misfit
from pymc_disparity.inference.pull import check_pull
from pymc_disparity.terms import Term

# A value is discarded below this weight, where the data are 12 times as dense as the model.
_DISCARDED_WEIGHT = 0.5
# Discarding this share is near the breakdown point of one half; and this share is no fit at all.
_NEAR_HALF, _PLATEAU = 0.4, 0.9
# A collapse keeps at least so many values, all but tied, and discards at least this share.
_FEWEST_TIES, _COLLAPSE_DISCARDS = 3, 0.1
# Counts and standardised residuals are tied if their central 80% span less than this. Normal
# residuals span 2.6. For other values the yardstick is the bandwidth.
_TIED_SPAN = 0.6
_QUADRATURE_NATS = 0.1
# The ordinary twin of a hierarchical model often has a stray divergence too.
_DIVERGENT_SHARE = 0.005

_ADVICE = {
    "plateau": "The model misses the data, where the term is all but flat and the draws follow the "
    "prior. Start the chains with disp.sample, use calibrated=True, and make sure that the priors "
    "allow a fit.",
    "ties": "It has collapsed onto values that are tied, or that it fits exactly. Use a discrete "
    "or a hurdle distribution for them, or a prior that keeps the scale away from zero.",
    "discards": "With so many it is doubtful which are the outliers. Look at disp.outlier_weights; "
    "the data may need a mixture, another family or a further predictor.",
}


def check_term(draws: Draws, term: Term, more: Draws) -> Iterator[Finding]:
    """Yield what is wrong with one term at the draws; the outliers' pull is taken from ``more``."""
    form, arguments = term.form, (term.law, term.values)
    refined = form.refined()
    error = pt.zeros(()) if refined is None else form.logp(*arguments) - refined.logp(*arguments)
    weights, points, errors = draws.stack([weights_of(term), form.points(*arguments), error])
    kept = weights.mean(axis=1) >= _DISCARDED_WEIGHT
    if findings := list(_check_weights(term, kept, points)):
        yield from findings
    elif not term.latent:
        misfit = list(check_misfit(draws, term, kept))
        yield from misfit or check_pull(more, term, weights.mean(axis=(0, 1)))
    errors = np.abs(errors).mean(axis=1)
    if (inexact := errors > _QUADRATURE_NATS).any():
        yield Finding(
            "quadrature",
            term.name,
            f"{term.name!r}: the quadrature is off by up to {errors[inexact].max():.2g} nats in "
            f"{name_chains(inexact)}, enough to distort the posterior or to make a false mode. "
            + (
                "The model is narrower than the grid resolves; keep its scale away from zero with "
                "a prior, or use calibrated=True."
                if term.description.options.quadrature in ("auto", "grid")
                else "Use quadrature='grid', or more nodes."
            ),
        )


def _check_weights(term: Term, kept: Array, points: Array) -> Iterator[Finding]:
    """Judge the values that each chain keeps, (chains, values), and their points at each draw."""
    discarded = 1 - kept.mean(axis=1)
    span = getattr(term.form, "bandwidth", _TIED_SPAN)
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
    yield Finding(
        "divergences",
        term.name,
        f"{term.name!r}: {share:.1%} of the draws diverged, and this latent term may be the "
        f"cause. {advice}, or raise target_accept.",
    )
