"""Coverage and log score on the held-out rows of the real tables."""

import numpy as np
import pandas as pd
from scipy import special, stats

import pymc_disparity as disp
from benchmarks.prediction.folds import Fold, folds_of
from benchmarks.real.tables import COUNTS, GAMMA, HELD_OUT, POISSON, Table, load
from pymc_disparity.diagnostics.outliers import score_new
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.prediction.fit import Fit
from pymc_disparity.prediction.request import read_rows
from pymc_disparity.prediction.simulation import Simulation

# Each posterior draw gives so many predictive ones.
REPEATS = 5


def new_rows(fold: Fold) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return the data and the coords of the rows to predict."""
    coords = {"row": fold.predicted}
    if fold.table.group is not None:
        coords["group"] = fold.groups
    return fold.inputs(fold.predicted) | {"y": fold.y[fold.predicted]}, coords


def randomised_pit(draws: np.ndarray, y: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the place of each value among its draws, which is uniform if they are right."""
    below, tied = (draws < y).sum(axis=0), (draws == y).sum(axis=0)
    return (below + rng.uniform(size=y.size) * (tied + 1)) / (len(draws) + 1)


def log_scores(idata: object, model: object, data: dict, coords: dict) -> tuple[np.ndarray, ...]:
    """Return each new row's log predictive density, with all errors and with the model's."""
    fit = Fit.of(idata, model)
    draws = Draws.of(fit.idata, fit.model, progressbar=False)
    new = read_rows(fit, draws, data, coords, ["y"])
    simulation = Simulation(fit, new, draws, "all", np.random.default_rng(0), conditional=True)
    scores = score_new(simulation, fit.terms["y"])[1]
    return scores.log_density, scores.log_density - scores.log_ratio


def robust_scores(fold: Fold, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return the log score and the PIT of each predicted row."""
    idata, model, (data, coords) = fold.robust(), fold.model("NED"), new_rows(fold)
    columns = dict(zip(("all", "model"), log_scores(idata, model, data, coords), strict=True))
    repeated = idata.isel(draw=np.tile(np.arange(idata.posterior.sizes["draw"]), REPEATS))
    for errors in ("all", "model"):
        new = disp.predict(repeated, model, data, coords, errors=errors, random_seed=rng)
        columns[f"pit {errors}"] = randomised_pit(new.predictions["y"].values[0], data["y"], rng)
    return columns


def rival_scores(fold: Fold, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Return the same for a Student-t or, on counts, for the likelihood; by SciPy."""
    family, y, inputs = fold.table.family, fold.y[fold.predicted], fold.inputs(fold.predicted)
    posterior = fold.rival("likelihood" if family in COUNTS else "Student-t")
    draws = {name: array.values[0] for name, array in posterior.items()}
    scalars = {name: values[:, None] for name, values in draws.items() if values.ndim == 1}
    linear = draws["b"] @ inputs["design"].T
    if "effect" in draws:
        shape = len(linear), fold.groups.size - draws["effect"].shape[1]
        unseen = scalars["tau"] * rng.standard_t(scalars.get("effect nu", 1e9), shape)
        linear += np.hstack([draws["effect"], unseen])[:, inputs["member"]]
    if family in COUNTS:
        size = scalars.get("shape")
        mean = np.exp(linear)
        dist = (
            stats.poisson(mean) if family == POISSON else stats.nbinom(size, size / (size + mean))
        )
        logs, pit = dist.logpmf(y), dist.cdf(y - 1) + rng.uniform(size=y.size) * dist.pmf(y)
    else:
        dist = stats.t(scalars["nu"], linear, scalars["sigma"])
        own, log_slope = (np.log(y), -np.log(y)) if family == GAMMA else (y, 0.0)
        logs, pit = dist.logpdf(own) + log_slope, dist.cdf(own)
    return special.logsumexp(logs, axis=0) - np.log(len(logs)), pit.mean(axis=0)


def replicate(table: Table, rng: np.random.Generator) -> list[dict[str, object]]:
    """Return one row of results for a table, over all its folds."""
    parts = []
    for fold in folds_of(table):
        rival = dict(zip(("rival", "pit rival"), rival_scores(fold, rng), strict=True))
        parts.append(pd.DataFrame(robust_scores(fold, rng) | rival))
    rows = pd.concat(parts)
    row = {"held_out": table in HELD_OUT, "counts": table.family in COUNTS}
    row |= {"n": load(table).y.size, "fitted": fold.fitted.size, "predicted": len(rows)}
    for method in ("all", "model", "rival"):
        pit = rows[f"pit {method}"]
        row[f"coverage_{method}"] = pit.between(0.025, 0.975).mean()
        row[f"above_{method}"] = (pit > 0.975).mean()
        row[f"uniform_p_{method}"] = stats.kstest(pit, "uniform").pvalue
        row[f"score_{method}"] = rows[method].mean()
    gains = rows["all"] - rows["rival"]
    return [row | {"gain": gains.mean(), "gain_se": gains.sem()}]
