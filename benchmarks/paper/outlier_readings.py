"""The contaminated normal mean under several readings of the paper, by brute force.

Nothing but the bandwidth comes from the library. The first reading has the data sets of
`normal_mean`, so its rows check the library's too.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

import pymc_disparity as disp
from benchmarks.harness import Job, Posterior
from benchmarks.paper.normal_mean import MEAN, PRIOR_SD, SIZE

REPLICATIONS = 1000
MEANS = np.linspace(2, 8, 121)
# They cover the model at each of those means, in steps well below the narrowest bandwidth.
NODES, STEP = np.linspace(-3, 13, 321, retstep=True)
NARROW_BANDWIDTH = 0.15
# The paper prefers Monte Carlo integration for Hellinger, and gives no count for this study.
DRAWS = 1000


class Reading(NamedTuple):
    """How the outliers are made, how the bandwidth is chosen, and how D is integrated."""

    design: str = "added"
    bandwidth: str = "all"
    monte_carlo: bool = False


READINGS = {
    "19 clean": Reading(),
    "19 clean, bandwidth from them": Reading(bandwidth="clean"),
    f"19 clean, bandwidth {NARROW_BANDWIDTH}": Reading(bandwidth="narrow"),
    "20 in all, shifted": Reading("shifted"),
    "20 in all, placed": Reading("placed"),
    "20 in all, placed, Monte Carlo": Reading("placed", monte_carlo=True),
}


def jobs(replications: int = REPLICATIONS) -> list[Job]:
    return [
        Job(
            {"outliers": count, "shift": shift, "reading": name},
            partial(replicate, count, shift, reading),
            replications,
            "normal mean",
        )
        for count, shift in [(2, -3), (5, -3), (5, -10)]
        for name, reading in READINGS.items()
    ]


def replicate(count: int, shift: float, reading: Reading, rng: np.random.Generator) -> list[dict]:
    drawn = rng.normal(MEAN, 1, SIZE)
    clean = drawn[:-1] if reading.design == "added" else drawn[:-count]
    origins = drawn[-count:] if reading.design == "shifted" else np.full(count, MEAN)
    values = np.append(clean, origins + shift)
    if reading.bandwidth == "narrow":
        bandwidth = NARROW_BANDWIDTH
    else:
        bandwidth = disp.sheather_jones(clean if reading.bandwidth == "clean" else values)

    x = rng.normal(rng.choice(values, DRAWS), bandwidth) if reading.monte_carlo else NODES
    g, f = _normal(x, values, bandwidth).mean(axis=0), _normal(x, MEANS, 1.0)
    weights = 1 / (DRAWS * g) if reading.monte_carlo else np.full(x.size, STEP)
    disparities = {
        "Hellinger": 4 - 4 * np.sqrt(f * g) @ weights,
        "NED": np.e - 1 + np.e * (f * np.expm1(-g / f)) @ weights,
    }
    rows = []
    for method, disparity in disparities.items():
        mass = special.softmax(-values.size * disparity - (MEANS / PRIOR_SD) ** 2 / 2)
        rows.append({"method": method, **Posterior({"mu": MEANS}, mass).estimates({"mu": MEAN})[0]})
    return rows


def _normal(x: np.ndarray, means: np.ndarray, sd: float) -> np.ndarray:
    return np.exp(-(((x - means[:, None]) / sd) ** 2) / 2) / (sd * np.sqrt(2 * np.pi))
