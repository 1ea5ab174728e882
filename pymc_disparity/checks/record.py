"""The record of the findings in a result: text in the posterior's attributes, one to a line."""

from collections.abc import Iterable, Mapping, MutableMapping
from typing import Any

from pymc_disparity.checks.findings import FINDINGS, Finding, Note, warnings_among

# The attribute that holds the notes. Results of earlier releases lack it.
NOTES = "disparity_notes"
_NOTHING = "none"


def record_findings(attrs: MutableMapping[Any, Any], findings: Iterable[Finding]) -> None:
    """Write the warnings and the notes into a posterior's attributes."""
    findings = list(findings)
    notes = [finding for finding in findings if isinstance(finding, Note)]
    # "none" would be read as a sound fit, which chains that have not converged cannot show.
    headline = warnings_among(findings) or [note for note in notes if note.kind == "convergence"]
    attrs[FINDINGS], attrs[NOTES] = _as_text(headline), _as_text(notes)


def recorded_findings(attrs: Mapping[Any, Any]) -> list[Finding] | None:
    """Return the recorded warnings and then the notes, without terms or rows; None if unchecked."""
    if FINDINGS not in attrs:
        return None
    notes = [Note(kind, None, message) for kind, message in _lines(attrs.get(NOTES, _NOTHING))]
    warnings = [Finding(kind, None, message) for kind, message in _lines(attrs[FINDINGS])]
    return [*(warning for warning in warnings if warning not in notes), *notes]


def _as_text(findings: Iterable[Finding]) -> str:
    lines = [f"{finding.kind}: {' '.join(finding.message.splitlines())}" for finding in findings]
    return "\n".join(lines) or _NOTHING


def _lines(text: str) -> list[tuple[str, str]]:
    """Return the kind and the message on each line."""
    parts = [line.partition(": ") for line in text.splitlines() if line != _NOTHING]
    return [(kind, message) for kind, _, message in parts]
