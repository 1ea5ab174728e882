"""The check for ways of writing a model that a term cannot serve. It needs no draws."""

from collections.abc import Iterator

from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import TermFit
from pymc_disparity.terms.censoring import censoring_by_hand
from pymc_disparity.terms.mixing import pooled_offsets


def check_structure(fit: TermFit) -> Iterator[Finding]:
    """Yield findings for censored rows outside the term, and for offsets that a matrix mixes."""
    if message := censoring_by_hand(fit.model, fit.term):
        yield Finding("censoring", fit.term.name, message)
    if message := pooled_offsets(fit.model, fit.term):
        yield Finding("offsets", fit.term.name, message)
