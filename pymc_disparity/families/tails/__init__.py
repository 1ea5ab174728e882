"""Where values lie in their distribution, in a form that neither underflows nor cancels.

Each family's function takes a float64 vector of values inside the support, at most 1e100 in size,
and then the parameters in the order of the PyMC Op, as scalars or vectors of that length.
"""

from typing import NamedTuple

from pytensor.tensor.variable import TensorVariable


class ContinuousTail(NamedTuple):
    """One tail at each continuous value, chosen so that its mass is not close to 1.

    Attributes
    ----------
    upper
        Whether the tail lies above the value.
    log_mass
        The log probability of that tail.
    log_ratio
        `log_mass` less the log density, worked out without subtracting the two.
    valid
        Whether the parameters are in their range.
    """

    upper: TensorVariable
    log_mass: TensorVariable
    log_ratio: TensorVariable
    valid: TensorVariable


class CountTail(NamedTuple):
    """One tail at each count, chosen so that its mass is not close to 1.

    Attributes
    ----------
    upper
        Whether the tail lies above the count.
    log_pmf
        The log probability of the count itself.
    ratio
        The probability strictly beyond the count over that of the count. It can be zero.
    valid
        Whether the parameters are in their range.
    log_part
        The log of the count's part of `log_pmf`, where tied categories share a step.
    """

    upper: TensorVariable
    log_pmf: TensorVariable
    ratio: TensorVariable
    valid: TensorVariable
    log_part: TensorVariable | None = None


Tail = ContinuousTail | CountTail
