"""Every check, in the order in which they run, and the findings that hide each.

A check is a function from a fit to its findings. It is skipped after a warning of one of the kinds
in its row, since it would misread that trouble or only repeat it. A note hides nothing.
"""

from collections.abc import Callable, Iterator, Set
from typing import TypeAlias

from pymc_disparity.checks.aside import check_aside
from pymc_disparity.checks.codes import check_codes
from pymc_disparity.checks.competition import check_competition
from pymc_disparity.checks.convergence import check_convergence
from pymc_disparity.checks.discards import check_discards
from pymc_disparity.checks.divergences import check_divergences
from pymc_disparity.checks.effects import check_unbounded, check_unreached
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import Fit, TermFit
from pymc_disparity.checks.flips import check_flips
from pymc_disparity.checks.improper import check_improper
from pymc_disparity.checks.levels import check_groups, check_levels
from pymc_disparity.checks.leverage import check_leverage
from pymc_disparity.checks.misfit import check_misfit
from pymc_disparity.checks.modes import check_modes
from pymc_disparity.checks.pull import check_gross_pull, check_stretched_tail, check_weak_pull
from pymc_disparity.checks.quadrature import check_quadrature
from pymc_disparity.checks.shape import check_shape
from pymc_disparity.checks.smoothing import check_smoothing
from pymc_disparity.checks.structure import check_structure

TermCheck: TypeAlias = Callable[[TermFit], Iterator[Finding]]
FitCheck: TypeAlias = Callable[[Fit], Iterator[Finding]]

# After these the fit is of no bulk at all, and what it discards means nothing.
_NO_BULK = {"plateau", "ties", "censoring"}
# These distort the residuals, whose shape then says nothing of the family.
_DISTORTED = _NO_BULK | {"offsets", "discards", "leverage", "flips", "pull"}
# Each names the cause of a misfit, and of values that are discarded though genuine.
_SHAPES = {"curve", "spread", "dispersion", "near", "skew", "tails"}

# For each term, hidden by that term's own findings.
TERM_CHECKS: dict[TermCheck, Set[str]] = {
    check_structure: set(),
    check_discards: {"censoring", "offsets"},
    check_leverage: _NO_BULK,
    check_flips: _NO_BULK | {"leverage"},
    check_smoothing: set(),
    check_shape: _DISTORTED | {"smoothing"},
    check_misfit: _DISTORTED | _SHAPES,
    check_gross_pull: _NO_BULK,
    check_weak_pull: _DISTORTED | _SHAPES | {"misfit", "smoothing"},
    check_codes: _NO_BULK,
    check_groups: _NO_BULK,
    check_levels: _NO_BULK,
    check_aside: _NO_BULK,
    check_quadrature: set(),
    check_unreached: set(),
    check_unbounded: set(),
    check_divergences: set(),
    check_competition: _NO_BULK,
}
# Then for the whole fit, hidden by any finding.
FIT_CHECKS: dict[FitCheck, Set[str]] = {
    check_improper: set(),
    check_stretched_tail: {"ties", "pull"},
    check_modes: {"ties"},
    check_convergence: {"plateau", "ties", "split", "competing"},
}
