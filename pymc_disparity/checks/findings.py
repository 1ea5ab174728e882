"""What a check reports."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_disparity._graph import Array

# A message names this many rows at most.
_MOST_NAMED = 12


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


def name_rows(layout: xr.DataArray, rows: Array) -> str:
    """Return the names of the values at these flat positions, or of the first few."""
    indices = zip(*np.unravel_index(rows[:_MOST_NAMED], layout.shape), strict=True)
    labels = [layout.get_index(dim) for dim in layout.dims]
    names = [
        f"{layout.name}[{', '.join(str(own[i]) for own, i in zip(labels, index, strict=True))}]"
        for index in indices
    ]
    rest = len(rows) - len(names)
    return ", ".join(names) + (f" and {rest} more" if rest else "")
