"""Where a distribution lives, and the map from there to the line."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import _default_transform
from pymc.logprob import transforms
from pymc.pytensorf import constant_fold
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, has_dims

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


def is_distribution(variable: Any) -> bool:
    """Return whether ``variable`` is the output of a PyMC distribution."""
    owner = getattr(variable, "owner", None)
    return (
        isinstance(variable, TensorVariable)
        and owner is not None
        and isinstance(owner.op, RandomVariable | pm.SymbolicRandomVariable)
    )


def is_random(variable: Any) -> bool:
    """Return whether ``variable`` is the output of a distribution, of ``pymc.dims`` or not."""
    if not has_dims(variable):
        return is_distribution(variable)
    node = variable.owner
    return node is not None and any(isinstance(x.type, RandomType) for x in node.inputs)


def is_discrete(dist: TensorVariable) -> bool:
    """Return whether ``dist`` takes whole numbers."""
    return not dist.dtype.startswith("float")


def components(dist: TensorVariable) -> list[TensorVariable]:
    """Return the unnamed distributions that a mixture or a similar wrapper is built from."""
    return [part for part in dist.owner.inputs if is_distribution(part) and part.name is None]


def family_name(dist: TensorVariable) -> str:
    """Return the distribution's name as PyMC prints it."""
    op = dist.owner.op
    return str(getattr(op, "_print_name", [type(op).__name__])[0])


def is_logit_normal(op: Any) -> bool:
    """Return whether ``op`` draws from a LogitNormal, a ``CustomDist`` that states no bounds."""
    return type(op).__name__ == "LogitNormal" and isinstance(op, pm.SymbolicRandomVariable)


def check_precision() -> None:
    """Refuse to work in single precision."""
    if pytensor.config.floatX != "float64":
        raise ValueError(
            "float32 is too coarse for nD, which multiplies a small difference by n; "
            "set pytensor.config.floatX = 'float64' (float32 data are fine)"
        )


def scale_of(dist: TensorVariable) -> tuple[Scale, bool]:
    """Return the fixed bounds of ``dist``, and whether it has further ones that move."""
    node = dist.owner
    if is_logit_normal(node.op):
        return Scale(0.0, 1.0), False
    own, moves = _bounds_of_transform(dist)
    if not isinstance(node.op, pm.Truncated.rv_type) or is_discrete(dist):
        return own, moves
    # Its transform knows only the bounds of the truncation.
    base, base_moves = scale_of(node.op.base_rv_op.make_node(*node.inputs[:-2]).default_output())
    return Scale(max(own.lower, base.lower), min(own.upper, base.upper)), moves or base_moves


def _bounds_of_transform(dist: TensorVariable) -> tuple[Scale, bool]:
    with warnings.catch_warnings():
        # Mixtures of unlike supports warn that they get no transform.
        warnings.simplefilter("ignore")
        transform = _default_transform(dist.owner.op, dist)
    if isinstance(transform, transforms.LogTransform):
        return Scale(0.0), False
    if isinstance(transform, transforms.LogOddsTransform):
        return Scale(0.0, 1.0), False
    if isinstance(transform, transforms.CircularTransform):
        return Scale(-np.pi, np.pi), False
    if isinstance(transform, transforms.IntervalTransform):
        lower, upper = transform.args_fn(*dist.owner.inputs)
        bounds = _fixed(lower, -np.inf), _fixed(upper, np.inf)
        fixed = [b if b is not None else d for b, d in zip(bounds, (-np.inf, np.inf), strict=True)]
        return Scale(*fixed), None in bounds
    return Scale(), False


def _fixed(bound: Any, absent: float) -> float | None:
    """Return a bound as a number, or None if it depends on parameters or differs between values."""
    if bound is None:
        return absent
    if isinstance(bound, TensorVariable) and not isinstance(bound, Constant):
        [bound] = constant_fold([bound], raise_not_constant=False)
        if isinstance(bound, TensorVariable):
            return None
    distinct = np.unique(getattr(bound, "data", bound) if isinstance(bound, Constant) else bound)
    return float(distinct[0]) if distinct.size == 1 else None
