"""The check for a code, such as 999 or a sensor's ceiling, that the fit discards only in places.

A small group can follow its codes, and a high mean can come near them.
"""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import evaluate
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.terms.gross import can_set_aside

# The largest or the smallest value is a code if it is far in so many of its rows, and this share.
_FEWEST, _SHARE = 3, 1 / 3


def check_codes(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if the smallest or the largest value is an error in some rows only."""
    term = fit.term
    if (
        term.latent
        or term.layout.axis is not None
        or not (can_set_aside(term) and fit.is_far.any())
    ):
        return
    [values] = evaluate([term.values])
    for code in (values.min(), values.max()):
        errors = np.unique(fit.rows[(values == code) & fit.is_far])
        followed = np.unique(fit.rows[(values == code) & fit.is_kept & ~fit.is_far])
        if followed.size and errors.size >= max(_FEWEST, _SHARE * (errors.size + followed.size)):
            yield fit.warning(
                "code",
                f"the value {code:g} is a gross error in {errors.size} rows, but the fit follows "
                f"it in {fit.name_rows(followed)}. If it is a code or an instrument's limit, those "
                "bias the fit: make it NaN wherever it stands. If it is a real value that is too "
                "common, model it, as with a hurdle.",
            ).about(followed)
