"""Normalising constants of the gamma and beta densities, without cancellation at large shapes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_disparity.families.special.pointwise import Evaluate, PointwiseOp
from pymc_disparity.ops.jit import inlined, routine

# From here on, six terms of Stirling's series are good to 1e-15.
LARGE_SHAPE = 10


@inlined
def _series(a: Any, xp: Any) -> Any:
    r = 1 / a
    s = r * r
    value = slope = 0.0
    power = 11.0
    for coefficient in (-691 / 360360, 1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12):
        value = value * s + coefficient
        slope = slope * s + coefficient * power
        power -= 2
    return 0.5 * xp.log(a / (2 * math.pi)) - r * value, 0.5 * r + s * slope


@inlined
def _step_down(a: Any, value: Any, slope: Any, xp: Any) -> Any:
    """Carry the value and slope from a + LARGE_SHAPE down to a, by Γ(a + 1) = aΓ(a)."""
    shifted = a + LARGE_SHAPE
    inverse = 1 / shifted
    product, derivative = 1.0, 0.0
    for i in range(LARGE_SHAPE):
        factor = (a + i) * inverse
        product, derivative = product * factor, derivative * factor + product * inverse
    log_fraction = xp.log(a * inverse)
    return (
        value + a * log_fraction + LARGE_SHAPE + xp.log(product),
        slope + log_fraction + derivative / product,
    )


@routine
def _log_gamma_peak(shapes: np.ndarray) -> Any:
    values, slopes = np.empty(len(shapes)), np.empty(len(shapes))
    for i, a in enumerate(shapes):
        value, slope = _series(a + LARGE_SHAPE * (a < LARGE_SHAPE), np)
        if a < LARGE_SHAPE:
            value, slope = _step_down(a, value, slope, np)
        values[i], slopes[i] = value, slope
    return values, slopes


class LogGammaPeak(PointwiseOp):
    """Map a to a log a − a − log Γ(a) and its derivative."""

    routine = staticmethod(_log_gamma_peak)
    n_outputs = 2

    def jax_values(self, a: Any) -> Sequence[Any]:  # type: ignore[override]
        """Compute both regimes, and pick one."""
        import jax.numpy as jnp

        small = a < LARGE_SHAPE
        series = _series.py_func(a + LARGE_SHAPE * small, jnp)
        stepped = _step_down.py_func(a, *series, jnp)
        return [jnp.where(small, *pair) for pair in zip(stepped, series, strict=True)]

    def partials(
        self, evaluate: Evaluate, inputs: Sequence[Any], outputs: Sequence[Any], index: int
    ) -> Sequence[Any]:
        """Return the slope, and its own derivative by differences."""
        return outputs[1], self.differences(evaluate, inputs, 0, inputs[0])[1]


def log_gamma_peak(shape: Any) -> Any:
    """Return a log a − a − log Γ(a), the largest value of log(zᵃ e⁻ᶻ / Γ(a))."""
    return LogGammaPeak().broadcast(shape)[0]


def log_beta(a: Any, b: Any) -> Any:
    """Return log B(a, b), accurately even when one shape dwarfs the other."""
    peaks = log_gamma_peak(a + b) - log_gamma_peak(a) - log_gamma_peak(b)
    return peaks - a * pt.log1p(b / a) - b * pt.log1p(a / b)
