"""Modes and their curvature, from values of the log density alone."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from benchmarks.harness.posterior import FitFailed

# For finite differences: far below any posterior sd met here, far above rounding error.
STEP = 1e-3
# No direction is taken to be wider than sd 10, so that flat ones give finite steps.
MIN_CURVATURE = 0.01
# The longest move on the unconstrained scale: more could jump out of the start's basin.
MAX_MOVE = 1.0
STEP_FRACTIONS = np.array([1.0, 0.4, 0.1, 0.01])
# In nats. A mode only centres a proposal, so it need not be exact.
TOLERANCE = 0.01
MAX_ITERATIONS = 40


class Mode(NamedTuple):
    """A local maximum, with the covariance of Laplace's approximation there."""

    point: np.ndarray
    height: float
    covariance: np.ndarray

    def holds(self, point: np.ndarray) -> bool:
        """Tell whether `point` is within one standard deviation."""
        offset = point - self.point
        return bool(offset @ np.linalg.solve(self.covariance, offset) < 1)


def find_modes(
    log_density: Callable[[np.ndarray], np.ndarray],
    starts: Sequence[np.ndarray],
    step: float = STEP,
) -> list[Mode]:
    """Climb from each start by damped Newton steps and return the distinct modes."""
    modes: list[Mode] = []
    for start in starts:
        point = start
        for iteration in range(1, MAX_ITERATIONS + 1):
            if any(mode.holds(point) for mode in modes):
                break
            height, gradient, hessian = _derivatives(log_density, point, step)
            if not np.isfinite(hessian).all():
                raise FitFailed("the log density is not finite on the way to a mode")
            curvature, axes = np.linalg.eigh(-hessian)
            covariance = axes / np.maximum(np.abs(curvature), MIN_CURVATURE) @ axes.T
            move = covariance @ gradient
            move /= max(1.0, np.abs(move).max() / MAX_MOVE)
            trials = point + STEP_FRACTIONS[:, None] * move
            heights = np.nan_to_num(log_density(trials), nan=-np.inf)
            if heights.max() < height + TOLERANCE or iteration == MAX_ITERATIONS:
                best = trials[heights.argmax()] if heights.max() > height else point
                modes.append(Mode(best, height, covariance))
                break
            point = trials[heights.argmax()]
    return modes


def _derivatives(
    log_density: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: float
) -> tuple[float, np.ndarray, np.ndarray]:
    size = len(point)
    steps = step * np.eye(size)
    i, j = np.triu_indices(size, 1)
    offsets = np.concatenate([np.zeros((1, size)), steps, -steps, steps[i] + steps[j]])
    (centre,), up, down, both = np.split(log_density(point + offsets), 1 + size * np.arange(3))
    with np.errstate(invalid="ignore"):
        hessian = np.diag(up - 2 * centre + down)
        hessian[i, j] = hessian[j, i] = both - up[i] - up[j] + centre
        return float(centre), (up - down) / (2 * step), hessian / step**2
