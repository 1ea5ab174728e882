"""The check that the values which were set aside at a mode are still far at the draws."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit

# Within so many sds and spreads a value would count nearly in full.
_NEAR = 3.0


def check_aside(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding for the values that were set aside, and that the draws fit well."""
    if not fit.is_aside.any():
        return
    sizes = np.maximum(abs(fit.at_draws.scores), abs(fit.at_draws.spreads))
    rows = np.unique(fit.rows[fit.is_aside & (np.median(sizes, axis=(0, 1)) < _NEAR)])
    if rows.size:
        yield fit.warning(
            "aside",
            f"{fit.name_rows(rows)} looked like gross errors at the best mode and were set aside, "
            f"but lie within {_NEAR:g} sds at the draws, so the fit may have lost good data and "
            "understate the spread. Sample again with set_aside=False.",
        ).about(rows)
