"""Checks for latent effects that stray into their term's heavy tail for want of data."""

from collections.abc import Iterator

import numpy as np
from scipy import stats

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, name_rows
from pymc_disparity.families.support import scale_of
from pymc_disparity.posterior.draws import SAMPLE_DIMS, Draws
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.terms.reach import within_reach
from pymc_disparity.terms.term import Term, is_term, terms_of

# Between these quantiles a normal effect with no data spans 3.9 sds, and data only shorten that.
_TAILS, _LONGEST_INTERVAL = (0.025, 0.975), 10.0
# Fewer draws than this say nothing of a tail.
_FEWEST_DRAWS = 100
# A score follows the variables up to this size if they explain this share of its ranks' variance.
_SMALL, _FOLLOWS = 10, 0.5


def check_effects(draws: Draws, term: Term) -> Iterator[Finding]:
    """Yield a finding for effects that no data reach, and one for those that data barely bound."""
    if not (term.latent and term.form.has_scores):
        return
    layout = layout_of_term(draws.model, term)
    rows, settled = term.rows(draws.model), within_reach(draws.model, term, term.description).layout
    unreached = np.zeros(0, dtype=int) if settled.unjudged is None else settled.unjudged
    if settled.present is not None and settled.rows is not None and term.layout.present is None:
        unreached = np.union1d(unreached, settled.rows[~settled.present.all(axis=1)])
    unreached = np.intersect1d(unreached, rows)
    if unreached.size:
        yield Finding(
            "unreached",
            term.name,
            f"{term.name!r}: no data reach {name_rows(layout, unreached)}. Under a term such "
            "effects stray far out, which spoils their intervals. disp.sample (without step) and "
            "disp.robustify give them the ordinary density; for another sampler, use "
            f"disp.robustify(disp.unrobustify(model), {[t.name for t in terms_of(draws.model)]}).",
        ).about(unreached)
    if len(draws) < _FEWEST_DRAWS:
        return
    [scores] = draws.stack([term.form.scores(term.law, term.values)])
    low, high = np.quantile(scores, _TAILS, axis=(0, 1))
    # A well-measured outlier's score varies too, but in proportion, with the group scale.
    [values] = draws.stack([scale_of(term.law.dist)[0].forward(term.values)])
    unit = np.median(np.diff(np.quantile(values, [0.16, 0.84], axis=2), axis=0)[0], axis=(0, 1)) / 2
    own = np.diff(np.quantile(values, _TAILS, axis=(0, 1)), axis=0)[0] / unit
    own = own.reshape(rows.size, -1).max(axis=1)
    loose = np.minimum(own, high - low) > _LONGEST_INTERVAL
    # An offset, or an effect among others of hardly any spread, merely follows the group scale.
    loose[loose] = _explained(draws, np.concatenate(scores)[:, loose]) < _FOLLOWS
    if (strays := np.setdiff1d(rows[loose], unreached)).size:
        reach = np.maximum(-low, high)[loose].max()
        yield Finding(
            "unbounded",
            term.name,
            f"{term.name!r}: the data barely bound {name_rows(layout, strays)}, as when a group "
            f"has no counts or few values: the draws reach {reach:.0f} standard deviations out. "
            "Their means, sds and far quantiles are meaningless. Report their medians, or leave "
            f"{term.name!r} its ordinary density.",
        ).about(strays)


def _explained(draws: Draws, scores: Array) -> Array:
    """Return the R² of each column's ranks on those of the model's small variables."""
    names = [rv.name for rv in draws.model.free_RVs if not is_term(rv)]
    arrays = [draws.posterior[name].transpose(*SAMPLE_DIMS, ...).values for name in names]
    columns = [x.reshape(len(scores), -1) for x in arrays if x[0, 0].size <= _SMALL]
    design = stats.rankdata(np.hstack([np.ones((len(scores), 1)), *columns]), axis=0)
    ranks = stats.rankdata(abs(scores), axis=0)
    return np.asarray((design @ np.linalg.lstsq(design, ranks)[0]).var(axis=0) / ranks.var(axis=0))
