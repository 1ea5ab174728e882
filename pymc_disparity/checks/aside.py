"""The check that the values which were set aside at a mode are still far at the draws."""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, name_rows
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.terms import Term

# Within so many sds and spreads a value would count nearly in full.
_NEAR = 3.0


def check_aside(
    model: pm.Model, term: Term, aside: Array, scores: Array, spreads: Array
) -> Iterator[Finding]:
    """Judge the units set aside, given the residuals of all the term's values, (draws, values)."""
    near = np.median(np.maximum(abs(scores), abs(spreads)), axis=0) < _NEAR
    if not (rows := np.intersect1d(aside, term.rows(model)[near])).size:
        return
    yield Finding(
        "aside",
        term.name,
        f"{term.name!r}: {name_rows(layout_of_term(model, term), rows)} looked like gross errors "
        "at the best mode and were set aside, but the draws fit them well, so the fit may have "
        "lost good data. Sample again with set_aside=False.",
    ).about(rows)
