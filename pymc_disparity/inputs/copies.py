"""Which weighted rows are written out as copies.

The residual and binary forms take weights as they are. The other forms count values, and in the
residual form the copies of a count or of a censored value each need a jitter of their own.
"""

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.families.roles import is_censored
from pymc_disparity.inputs.labels import takes_binary_form
from pymc_disparity.inputs.record import Inputs

# An estimate is computed once, so it can take many copies. Jittered ones cost time at every step.
MOST_COPIES, _MOST_JITTERED = 10_000_000, 200_000


def copies_of(inputs: Inputs) -> Array | None:
    """Return the rows, each as often as the form is to take it; None if once is enough."""
    if (weights := inputs.layout.row_weights) is None or takes_binary_form(inputs):
        return None
    options, rows = inputs.options, np.arange(weights.size) if inputs.rows is None else inputs.rows
    if options.form == "auto":
        grouped = options.groups is not None or options.covariates is not None
        estimated = grouped or (inputs.structure is None and inputs.identical)
    else:
        estimated = options.form != "residual"
    copies = np.ceil(weights)
    countable = (copies == weights).all() and copies.sum() <= MOST_COPIES
    if not (countable and (estimated or not options.calibrated)):
        if not (inputs.law.discrete or is_censored(inputs.dist)):
            return None
        if copies.sum() > _MOST_JITTERED:
            copies = np.ceil(copies * _MOST_JITTERED / copies.sum())
    return np.repeat(rows, copies.astype(np.int64))
