"""The check that a term's integral is accurate at the draws."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.checks.names import name_chains

# A smaller error in a log density cannot be seen in a posterior.
_QUADRATURE_NATS = 0.1


def check_quadrature(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if the term differs from its value on a much finer grid."""
    errors = np.abs(fit.at_draws.quadrature_errors).mean(axis=1)
    inexact = errors > _QUADRATURE_NATS
    if not inexact.any():
        return
    options = fit.term.description.options
    if options.quadrature in ("auto", "grid"):
        advice = (
            "The model is narrower than the grid resolves; keep its scale away from zero with a "
            "prior"
        )
        if not options.calibrated:
            advice += ", or use calibrated=True"
    else:
        advice = "Use quadrature='grid', or more nodes"
    yield fit.warning(
        "quadrature",
        f"the quadrature is off by up to {errors[inexact].max():.2g} nats in "
        f"{name_chains(inexact)}, enough to distort the posterior or to make a false mode. "
        f"{advice}.",
    )
