"""What a check reports."""

from typing import NamedTuple

import numpy as np

from pymc_disparity._graph import Array


class Finding(NamedTuple):
    """One trouble with a fit: its kind, the term it concerns if any, and the warning's text."""

    kind: str
    term: str | None
    message: str


def name_chains(flagged: Array) -> str:
    """Return "every chain", "chain 1" or "chains 0, 2", given a flag for each chain."""
    chains = np.flatnonzero(flagged)
    if chains.size == len(flagged):
        return "every chain"
    return f"chain{'s' if chains.size > 1 else ''} {', '.join(map(str, chains))}"
