"""What a check reports."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from pymc_disparity._graph import Array
from pymc_disparity.terms import Term

# A message names this many rows at most.
_MOST_NAMED = 12
# The attributes of a posterior in which `sample` notes where the chains began, and its findings.
STARTED, FINDINGS = "disparity_start", "disparity_findings"


class _Fields(NamedTuple):
    kind: str
    term: str | None
    message: str


class Finding(_Fields):
    """One trouble with a fit: its kind, the term it concerns if any, and the warning's text.

    It unpacks into these three. ``rows`` holds the flat positions of the values at fault, if any.
    """

    rows: Array = np.zeros(0, dtype=np.int64)

    def about(self, rows: Array) -> "Finding":
        """Return the finding with these rows."""
        finding = Finding(*self)
        finding.rows = rows
        return finding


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


def leaving_out(term: Term, shape: tuple[int, ...], rows: Array) -> str:
    """Return the argument that leaves these rows out of a term."""
    listed = rows.tolist() if len(rows) <= _MOST_NAMED else "finding.rows"
    positions = f"np.arange({np.prod(shape)})" + (f".reshape{shape}" if len(shape) > 1 else "")
    factor = "" if term.layout.weights is None else "weights * "
    source = "" if len(rows) <= _MOST_NAMED else ", where finding is this one from disp.check"
    return f"weights={factor}~np.isin({positions}, {listed}){source}"


def how_to_start(posterior: xr.Dataset) -> str:
    """Return what would start the chains better than they were."""
    return {
        None: "Start the chains with disp.sample",
        "initvals": "Leave out initvals, so that every chain starts in the best mode",
        "search": "The chains left the mode that they began in, or the search missed a better one: "
        "give initvals near a fit to the bulk of the data",
    }[posterior.attrs.get(STARTED)]
