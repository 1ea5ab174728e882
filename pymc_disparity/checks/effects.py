"""Checks for latent effects that stray into their term's heavy tail for want of data."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_disparity._graph import Array
from pymc_disparity.checks.advice import redeclaration
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.families.support import scale_of
from pymc_disparity.posterior.draws import SAMPLE_DIMS, Draws
from pymc_disparity.terms.reach import within_reach
from pymc_disparity.terms.term import is_term, terms_of

# Between these quantiles a normal effect with no data spans 3.9 sds, and data only shorten that.
_TAILS, _LONGEST_INTERVAL = (0.025, 0.975), 10.0
# Fewer draws than this say nothing of a tail.
_FEWEST_DRAWS = 100
# A score follows the variables up to this size if they explain this share of its ranks' variance.
_SMALL, _FOLLOWS = 10, 0.5


def check_unreached(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for effects that no data reach."""
    if not (fit.term.latent and fit.term.form.has_scores):
        return
    if (rows := _unreached(fit)).size:
        names = [term.name for term in terms_of(fit.model)]
        yield fit.warning(
            "unreached",
            f"no data reach {fit.name_rows(rows)}. Under a term such effects stray far out, which "
            "spoils their intervals. disp.sample (without step) and disp.robustify give them the "
            f"ordinary density; for another sampler, use {redeclaration(fit, names)}.",
        ).about(rows)


def check_unbounded(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for effects that the data reach, but barely bound."""
    term, draws = fit.term, fit.draws
    if not (term.latent and term.form.has_scores) or len(draws) < _FEWEST_DRAWS:
        return
    scores, values = draws.stack([term.scores, scale_of(term.law.dist)[0].forward(term.values)])
    low, high = np.quantile(scores, _TAILS, axis=(0, 1))
    # A well-measured outlier's score varies too, but in proportion, with the group scale.
    loose = np.minimum(_interval_lengths(values), high - low) > _LONGEST_INTERVAL
    # An offset, or an effect among others of hardly any spread, merely follows the group scale.
    loose[loose] = _explained(draws, np.concatenate(scores)[:, loose]) < _FOLLOWS
    if loose.any() and (rows := np.setdiff1d(fit.rows[loose], _unreached(fit))).size:
        yield fit.warning(
            "unbounded",
            f"the data barely bound {fit.name_rows(rows)}, as when a group has no counts or few "
            f"values: the draws reach {np.maximum(-low, high)[loose].max():.0f} standard "
            "deviations out. Their means, sds and far quantiles are meaningless. Report their "
            f"medians, or leave {fit.name!r} its ordinary density.",
        ).about(rows)


def _unreached(fit: TermFit) -> Array:
    """Return the flat positions of the effects that the term judges, though no data reach them."""
    layout = within_reach(fit.model, fit.term, fit.term.description).layout
    rows = np.zeros(0, dtype=int) if layout.unjudged is None else layout.unjudged
    if layout.present is not None and layout.rows is not None and fit.term.layout.present is None:
        rows = np.union1d(rows, layout.rows[~layout.present.all(axis=1)])
    return np.intersect1d(rows, fit.rows)


def _interval_lengths(values: Array) -> Array:
    """Return the length of each effect's interval, in units of the effects' spread.

    ``values`` is (chains, draws, effects, ...). A vector gets its longest interval.
    """
    below, above = np.quantile(values, [0.16, 0.84], axis=2)
    spread = np.median(above - below, axis=(0, 1)) / 2
    low, high = np.quantile(values, _TAILS, axis=(0, 1))
    return np.max(((high - low) / spread).reshape(len(low), -1), axis=1)


def _explained(draws: Draws, scores: Array) -> Array:
    """Return the R² of each column's ranks on those of the model's small variables."""
    names = [rv.name for rv in draws.model.free_RVs if not is_term(rv)]
    arrays = [draws.posterior[name].transpose(*SAMPLE_DIMS, ...).values for name in names]
    columns = [x.reshape(len(scores), -1) for x in arrays if x[0, 0].size <= _SMALL]
    design = stats.rankdata(np.hstack([np.ones((len(scores), 1)), *columns]), axis=0)
    ranks = stats.rankdata(abs(scores), axis=0)
    return np.asarray((design @ np.linalg.lstsq(design, ranks)[0]).var(axis=0) / ranks.var(axis=0))
