"""The check that a term's integral is accurate at the draws."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, name_chains
from pymc_disparity.terms.term import Term

# A smaller error in a log density cannot be seen in a posterior.
_QUADRATURE_NATS = 0.1


def check_quadrature(term: Term, errors: Array) -> Iterator[Finding]:
    """Yield a finding if the form's quadrature errors, (chains, draws), matter."""
    errors = np.abs(errors).mean(axis=1)
    if (inexact := errors > _QUADRATURE_NATS).any():
        literal = "" if term.description.options.calibrated else ", or use calibrated=True"
        yield Finding(
            "quadrature",
            term.name,
            f"{term.name!r}: the quadrature is off by up to {errors[inexact].max():.2g} nats in "
            f"{name_chains(inexact)}, enough to distort the posterior or to make a false mode. "
            + (
                "The model is narrower than the grid resolves; keep its scale away from zero with "
                f"a prior{literal}."
                if term.description.options.quadrature in ("auto", "grid")
                else "Use quadrature='grid', or more nodes."
            ),
        )
