"""A logistic regression whose labels are "clean", "far", "far, one side", "flips" or "lapses"."""

import numpy as np
from scipy import special


def simulate(
    rng: np.random.Generator, labels: str, slope: float, n: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return x and y. Far rows are 3% of all, 4 to 6 sds out, and have the unlikely label."""
    x = rng.normal(size=n)
    y = rng.random(n) < special.expit(slope * x)
    if labels.startswith("far"):
        count = round(0.03 * n)
        sides = rng.choice([-1, 1], count) if labels == "far" else 1
        x[:count] = sides * rng.uniform(4, 6, count)
        y[:count] = x[:count] < 0
    elif labels == "flips":
        y ^= rng.random(n) < 0.05
    elif labels == "lapses":
        y &= rng.random(n) > 0.1
    return x, y.astype(np.int64)
