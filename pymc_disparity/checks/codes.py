"""The check for a code, such as 999 or a sensor's ceiling, that the fit discards only in places.

A small group can follow its codes, and a high mean can come near them.
"""

from collections.abc import Iterator

import numpy as np
import pymc as pm

from pymc_disparity._graph import Array, evaluate
from pymc_disparity.checks.findings import Finding, name_rows
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.terms import Term

# The largest or the smallest value is a code if it is far in so many of its rows, and this share.
_FEWEST, _SHARE = 3, 1 / 3


def check_codes(model: pm.Model, term: Term, far: Array, kept: Array) -> Iterator[Finding]:
    """Yield a finding for each code, given which of the term's values are far, and which kept."""
    if term.latent or term.layout.axis is not None or not far.any():
        return
    values, rows = evaluate([term.values])[0], term.rows(model)
    for code in (values.min(), values.max()):
        errors, missed = (np.unique(rows[(values == code) & own]) for own in (far, kept))
        if missed.size and errors.size >= max(_FEWEST, _SHARE * (errors.size + missed.size)):
            yield Finding(
                "code",
                term.name,
                f"{term.name!r}: the value {code:g} is a gross error in {errors.size} rows, but "
                f"the fit follows it in {name_rows(layout_of_term(model, term), missed)}. If it is "
                "a code or an instrument's limit, those bias the fit: make it NaN wherever it "
                "stands. If it is a real value that is too common, model it, as with a hurdle.",
            ).about(missed)
