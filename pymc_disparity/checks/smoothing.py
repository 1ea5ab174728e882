"""The check that smoothing over the covariates has not flattened a conditional form's fit."""

from collections.abc import Iterator

import numpy as np

from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit

# A bias of this many standard errors brings the coverage of a 95% interval down to 83%.
_LARGEST_BIAS = 1.0


def check_smoothing(fit: TermFit) -> Iterator[Finding]:
    """Yield a finding if the kernel in the covariates moves the fitted means by too much."""
    term = fit.term
    if term.latent or (smoothing := term.form.covariate_smoothing(term.law, term.values)) is None:
        return
    neighbours, *moments = smoothing
    size = len(neighbours.positions)
    centres, spreads = (np.broadcast_to(x.ravel(), size) for x in fit.few_draws.mean(moments))
    # Only the part that a change of level or of slopes would take up is a bias of the fit.
    design = np.column_stack([np.ones(size), centres - np.median(centres)]) / spreads[:, None]
    if not np.isfinite(design).all():
        return
    design /= np.maximum(np.linalg.norm(design, axis=0), np.finfo(float).tiny)
    taken_up = np.linalg.lstsq(design, neighbours.bias(centres) / spreads, rcond=None)[0]
    if (bias := np.linalg.norm(design @ taken_up)) > _LARGEST_BIAS:
        yield fit.warning(
            "smoothing",
            f"smoothing over the covariates flattens the fitted means by about "
            f"{bias:.2g} standard errors, so intervals will not cover. Leave out covariates to get "
            "form='residual', which does not smooth them, or give them a smaller bandwidth.",
        )
