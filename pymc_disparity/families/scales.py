"""The map from a support to the real line, on which kernels do not leak over a boundary."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array

# Infinite values are moved here, where squares and products of them are still finite.
LARGEST_VALUE = np.float64(1e100)
# exp of this is LARGEST_VALUE.
_LARGEST_LOG = 230.0
# From here on doubles skip integers, so such counts, like infinite ones, are outliers.
LARGEST_EXACT_COUNT = 2.0**53
# Counts are held here before they become 64-bit integers, which would wrap around.
LARGEST_INTEGER = 2.0**62


@dataclass(frozen=True)
class Scale:
    """An interval and its working scale: the identity, a logarithm or a logit."""

    lower: float = -np.inf
    upper: float = np.inf

    @property
    def name(self) -> str:
        """``"identity"``, ``"log"`` or ``"logit"``."""
        return ("identity", "log", "logit")[int(np.isfinite([self.lower, self.upper]).sum())]

    @property
    def interior(self) -> float:
        """A point inside the interval."""
        if self.name == "logit":
            return (self.lower + self.upper) / 2
        if np.isfinite(self.lower):
            return self.lower + 1
        return self.upper - 1 if np.isfinite(self.upper) else 0.0

    def contains(self, x: TensorVariable) -> TensorVariable:
        """Return whether each value lies strictly inside."""
        return (x > self.lower) & (x < self.upper)

    def forward(self, x: TensorVariable) -> TensorVariable:
        """Map values inside the interval to the working scale."""
        if self.name == "identity":
            return x
        left = pt.log(x - self.lower) if np.isfinite(self.lower) else 0.0
        right = pt.log(self.upper - x) if np.isfinite(self.upper) else 0.0
        return left - right

    def place(self, x: Array) -> Array:
        """Map numbers to the working scale; those outside the interval go to ±inf."""
        if self.name == "identity":
            return x
        with np.errstate(divide="ignore"):
            left = np.log(np.maximum(x - self.lower, 0)) if np.isfinite(self.lower) else 0.0
            right = np.log(np.maximum(self.upper - x, 0)) if np.isfinite(self.upper) else 0.0
        return np.asarray(left - right)

    def backward(self, t: TensorVariable) -> tuple[TensorVariable, TensorVariable]:
        """Return the values at working coordinates ``t``, and log |d value / dt|."""
        if self.name == "identity":
            return t, pt.zeros(())
        if self.name == "logit":
            width = self.upper - self.lower
            jacobian = np.log(width) - pt.softplus(t) - pt.softplus(-t)
            return self.lower + width * pt.sigmoid(t), jacobian
        sign, bound = (1, self.lower) if np.isfinite(self.lower) else (-1, self.upper)
        log_distance = pt.clip(sign * t, -3 * _LARGEST_LOG, _LARGEST_LOG)
        return bound + sign * pt.exp(log_distance), log_distance
