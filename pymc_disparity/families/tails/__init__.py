"""Where values lie in their distribution, in a form that neither underflows nor cancels.

Each family's function takes a float64 vector of values inside the support, at most 1e100 in size,
and then the parameters in the order of the PyMC Op, as scalars or vectors of that length.
"""

from typing import Any, NamedTuple


class ContinuousTail(NamedTuple):
    """One tail at each continuous value, chosen so that its mass is not close to 1.

    Attributes
    ----------
    upper : TensorVariable of bool
        Whether the tail lies above the value.
    log_mass : TensorVariable
        The log probability of that tail.
    log_ratio : TensorVariable
        `log_mass` less the log density, worked out without subtracting the two.
    valid : TensorVariable of bool
        Whether the parameters are in their range.
    """

    upper: Any
    log_mass: Any
    log_ratio: Any
    valid: Any


class CountTail(NamedTuple):
    """One tail at each count, chosen so that its mass is not close to 1.

    Attributes
    ----------
    upper : TensorVariable of bool
        Whether the tail lies above the count.
    log_pmf : TensorVariable
        The log probability of the count itself.
    ratio : TensorVariable
        The probability strictly beyond the count over that of the count. It can be zero.
    valid : TensorVariable of bool
        Whether the parameters are in their range.
    log_part : TensorVariable
        The log of the count's part of `log_pmf`, where tied categories share a step.
    """

    upper: Any
    log_pmf: Any
    ratio: Any
    valid: Any
    log_part: Any = None


Tail = ContinuousTail | CountTail
