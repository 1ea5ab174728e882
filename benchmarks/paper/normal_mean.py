"""The normal mean, clean and contaminated (Tables 1 to 4 of the paper), by exact integration."""

from functools import partial

import numpy as np
from scipy import interpolate, optimize, special

import pymc_disparity as disp
from benchmarks.harness import Job, Posterior
from benchmarks.paper.methods import HUBER_CUTS, TERMS, biweight_loss, huber_loss, point_estimate
from benchmarks.paper.terms import density_factor, normal_term

REPLICATIONS = 1000
MEAN, PRIOR_SD, SIZE = 5.0, 5.0, 20
# A disparity varies on the scale of the model's sd, 1, so a spline through these knots is exact
# to 1e-3 nats. The range is some 15 posterior sds either side of any estimate.
KNOTS = np.linspace(0, 10, 41)
GRID = np.linspace(0, 10, 501)


def jobs(replications: int = REPLICATIONS) -> list[Job]:
    cells = [(0, 0)] + [(count, shift) for count in (1, 2, 5) for shift in (-3, -5, -10)]
    return [
        Job({"outliers": k, "shift": d}, partial(replicate, k, d), replications, "normal mean")
        for k, d in cells
    ]


def simulate(outliers: int, shift: float, rng: np.random.Generator) -> np.ndarray:
    """Return 20 clean values, or 19 of them and outliers placed at the mean plus `shift`.

    The paper's text shifts existing values instead, but its likelihood rows come from this design.
    """
    clean = rng.normal(MEAN, 1, SIZE)
    return np.append(clean[:-1], np.full(outliers, MEAN + shift)) if outliers else clean


def replicate(outliers: int, shift: float, rng: np.random.Generator) -> list[dict]:
    values = simulate(outliers, shift, rng)
    rows = [
        {"method": method, **posterior.estimates({"mu": MEAN})[0]}
        for method, posterior in posteriors(values).items()
    ]
    for level, cut in HUBER_CUTS.items():
        # The paper's interval, of length 0.894 at n = 20, is two standard errors of the mean.
        row = point_estimate("mu", MEAN, _huber_mean(values, cut), 2 / np.sqrt(values.size))
        rows.append({"method": f"Huber {level}, minimum", **row})
    return rows


def posteriors(values: np.ndarray) -> dict[str, Posterior]:
    residuals, bandwidth = values - GRID[:, None], disp.sheather_jones(values)
    tabulated = [
        density_factor(term.calibrated, values, bandwidth)
        * normal_term(term, values, bandwidth, KNOTS, 1.0)
        for term in TERMS.values()
    ]
    terms = {
        "likelihood": -(residuals**2).sum(axis=1) / 2,
        **dict(zip(TERMS, interpolate.CubicSpline(KNOTS, tabulated, axis=1)(GRID), strict=True)),
        "biweight": -biweight_loss(residuals).sum(axis=1),
        **{f"Huber {k}": -huber_loss(residuals, cut).sum(axis=1) for k, cut in HUBER_CUTS.items()},
    }
    log_prior = -((GRID / PRIOR_SD) ** 2) / 2
    return {k: Posterior({"mu": GRID}, special.softmax(v + log_prior)) for k, v in terms.items()}


def _huber_mean(values: np.ndarray, cut: float) -> float:
    return optimize.brentq(lambda mu: (values - mu).clip(-cut, cut).sum(), *GRID[[0, -1]])
