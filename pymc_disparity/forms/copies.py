"""Which weighted rows are written out as copies.

The residual and binary forms take weights as they are. The other forms count values, and in the
residual form the copies of a count or of a censored value each need a jitter of their own.
"""

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.families.roles import is_censored
from pymc_disparity.inputs.arrays import is_mutable
from pymc_disparity.inputs.labels import is_binary, trials_of
from pymc_disparity.inputs.record import Inputs

# An estimate is computed once, so it can take many copies. Jittered ones cost time at every step.
MOST_COPIES, _MOST_JITTERED = 10_000_000, 200_000


def copies_of(inputs: Inputs) -> Array | None:
    """Return the rows, each as often as the form is to take it; None if once is enough."""
    weights = inputs.layout.row_weights
    if weights is None or takes_binary_form(inputs):
        return None
    copies = np.ceil(weights)
    countable = (copies == weights).all() and copies.sum() <= MOST_COPIES
    if not (countable and _counts_values(inputs)):
        if not (inputs.law.discrete or is_censored(inputs.dist)):
            return None
        if copies.sum() > _MOST_JITTERED:
            copies = np.ceil(copies * _MOST_JITTERED / copies.sum())
    rows = np.arange(weights.size) if inputs.rows is None else inputs.rows
    return np.repeat(rows, copies.astype(np.int64))


def _counts_values(inputs: Inputs) -> bool:
    """Return whether the form that is named, or that would suit the copies, takes no weights."""
    options = inputs.options
    if not options.calibrated:
        return True
    if options.form != "auto":
        return options.form != "residual"
    if options.groups is not None or options.covariates is not None:
        return True
    return inputs.structure is None and inputs.identical


def takes_binary_form(inputs: Inputs) -> bool:
    """Return whether the binary form is named, or is what ``form="auto"`` stands for."""
    options = inputs.options
    if options.form != "auto":
        return options.form == "binary"
    if not options.calibrated or options.groups is not None or options.covariates is not None:
        return False
    parameters = trials_of(inputs.law)
    # Trials in a ``pm.Data`` may yet become several, which only the residual form can follow.
    if parameters is None or is_mutable(parameters[0]):
        return False
    return is_binary(inputs.law) and not inputs.identical
