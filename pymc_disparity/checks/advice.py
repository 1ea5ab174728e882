"""Remedies that several findings share."""

import math
from collections.abc import Sequence
from dataclasses import fields

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import STARTED
from pymc_disparity.checks.fit import Fit, TermFit
from pymc_disparity.checks.names import MOST_NAMED
from pymc_disparity.inputs.options import Options
from pymc_disparity.terms.term import terms_of


def leaving_out(fit: TermFit, rows: Array) -> str:
    """Return the argument that leaves these rows out of the term."""
    if fit.rows_on_dask:
        return "a filter on the Dask data that drops all such rows"
    shape = fit.term.shape(fit.model)
    positions = f"np.arange({math.prod(shape)})"
    if len(shape) > 1:
        positions += f".reshape{shape}"
    start = "weights=" if fit.term.layout.weights is None else "weights=weights * "
    if len(rows) <= MOST_NAMED:
        return f"{start}~np.isin({positions}, {rows.tolist()})"
    return f"{start}~np.isin({positions}, finding.rows), where finding is this one from disp.check"


def how_to_start(fit: Fit) -> str:
    """Return what would start the chains better than they were."""
    started = fit.draws.posterior.attrs.get(STARTED)
    if started is None:
        return "Start the chains with disp.sample"
    if started == "initvals":
        return "Leave out initvals, so that every chain starts in the best mode"
    return (
        "The chains left the mode that they began in, or the search missed a better one: give "
        "initvals near a fit to the bulk of the data"
    )


def redeclaration(fit: TermFit, names: Sequence[str]) -> str:
    """Return the call that gives the model terms on these variables, each with its options.

    A variable that has no term yet gets the kind of this one.
    """
    options = {term.name: term.description.options for term in terms_of(fit.model)}
    by_arguments: dict[str, list[str]] = {}
    for name in names:
        own = options.get(name, Options(kind=fit.term.description.options.kind))
        by_arguments.setdefault(_arguments(own), []).append(name)
    call = "disp.unrobustify(model)"
    for arguments, alike in by_arguments.items():
        call = f"disp.robustify({call}, {alike}{arguments})"
    return call


def _arguments(options: Options) -> str:
    """Return the options that are not the default; an array or a function goes by their name."""
    default, text = Options(), ""
    for field in fields(options):
        value = getattr(options, field.name)
        if value is not None and not isinstance(value, str | int | float | tuple):
            text += f", {field.name}={field.name}"
        elif value != getattr(default, field.name):
            text += f", {field.name}={value!r}"
    return text
