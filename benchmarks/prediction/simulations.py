"""Simulated regressions: the cost on clean data, and the calibration of the probabilities."""

from collections.abc import Callable

import numpy as np
import pymc as pm
from scipy import special

import pymc_disparity as disp
from benchmarks.prediction.fits import ordinary_fit, robust_fit
from benchmarks.prediction.real import log_scores
from pymc_disparity.posterior.draws import Draws, log_density_of

COEFFICIENTS = np.array([1.5, 0.5, -0.3])
NEW_ROWS, DRAWS, SHARE = 2000, 100, 0.1
BINS = (0.1, 0.3, 0.5, 0.7, 0.9)
# What a wrong row holds, given its linear predictor. The Normal has a standard deviation of 1.
ERRORS: dict[str, Callable[[np.ndarray, np.random.Generator], np.ndarray]] = {
    "3 sds up": lambda linear, rng: rng.normal(linear + 3),
    "4 sds up": lambda linear, rng: rng.normal(linear + 4),
    "8 sds up": lambda linear, rng: rng.normal(linear + 8),
    "5 times the sd": lambda linear, rng: rng.normal(linear, 5),
    "within 20 sds": lambda linear, rng: rng.uniform(linear - 20, linear + 20),
}


def simulate(family: str, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return a design and its responses."""
    design = np.c_[np.ones(n), rng.normal(size=(n, 2))]
    linear = design @ COEFFICIENTS
    if family == "Poisson":
        return design, rng.poisson(np.exp(linear))
    return design, rng.gamma(4, np.exp(linear) / 4) if family == "Gamma" else rng.normal(linear)


def model_of(family: str, design: np.ndarray, y: np.ndarray) -> pm.Model:
    """Return the ordinary model."""
    with pm.Model(coords={"column": range(3)}) as model:
        linear = pm.Data("design", design) @ pm.Normal("b", 0, 10, dims="column")
        observed = pm.Data("response", y)
        if family == "Poisson":
            pm.Poisson("y", pm.math.exp(linear), observed=observed)
        elif family == "Gamma":
            shape = pm.LogNormal("shape", 1.5, 1.5)
            pm.Gamma("y", shape, shape / pm.math.exp(linear), observed=observed)
        else:
            pm.Normal("y", linear, pm.HalfNormal("sigma", 5), observed=observed)
    return model


def clean(family: str, n: int, rng: np.random.Generator) -> list[dict[str, float]]:
    """Return the log score less the likelihood's, and what the table of outliers says."""
    ordinary = model_of(family, *simulate(family, n, rng))
    model = disp.robustify(ordinary, "y")
    idata, posterior = robust_fit(model, rng, DRAWS), ordinary_fit(ordinary, rng)
    table = disp.outliers(idata, model)
    design, y = simulate(family, NEW_ROWS, rng)
    ours = log_scores(idata, model, {"design": design, "y": y}, None)[0]
    pm.set_data({"design": design, "response": y}, ordinary)
    [[logs]] = Draws.of(posterior, ordinary).stack([log_density_of(ordinary, ordinary["y"])])
    theirs = special.logsumexp(logs, axis=0) - np.log(len(logs))
    row = {"gain": np.mean(ours - theirs), "share": table.attrs["share"]}
    return [row | {f"any over {p}": float(table["probability"].max() > p) for p in (0.5, 0.9)}]


def spoilt(errors: str, n: int, rng: np.random.Generator) -> list[dict[str, float]]:
    """Return, for each bin of the probability, its rows, their sum, and how many are wrong."""
    design, y = simulate("Normal", n, rng)
    wrong = rng.random(n) < SHARE
    y = np.where(wrong, ERRORS[errors](design @ COEFFICIENTS, rng), y)
    model = disp.robustify(model_of("Normal", design, y), "y")
    table = disp.outliers(robust_fit(model, rng, DRAWS), model)
    probability, (lower, upper) = table["probability"].to_numpy(), table.attrs["share_interval"]
    bins = np.digitize(probability, BINS)
    fit = {"share": table.attrs["share"], "covered": float(lower <= SHARE <= upper)}
    return [
        {"bin": int(number), "rows": int(chosen.sum()), "expected": probability[chosen].sum()}
        | {"wrong": int(wrong[chosen].sum()), **fit}
        for number in np.unique(bins)
        for chosen in [bins == number]
    ]
