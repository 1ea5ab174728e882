"""A smooth step, which takes the place of a threshold wherever a gradient must pass."""

from typing import NamedTuple

import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Operand


class Ramp(NamedTuple):
    """A function that is 0 up to ``start`` and 1 from ``start + width`` on, and a cubic between."""

    start: float
    width: float

    def at(self, x: Operand) -> TensorVariable:
        """Return its height at x."""
        t = pt.clip((x - self.start) / self.width, 0.0, 1.0)
        return t * t * (3 - 2 * t)
