"""A fit with the errors and one without them, and the shift between the two."""

import warnings
from typing import Any

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_disparity as disp
from benchmarks.harness import FitFailed
from benchmarks.real.errors import plant
from benchmarks.real.models import SCORED, model_of, response
from benchmarks.real.tables import GAMMA, LOG, NORMAL, Table, load
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.optimiser import Optimum, estimate_metric, maximise
from pymc_disparity.modes.search import ModeSearch, search_modes

# In nats. It leaves a mode within a few hundredths of a posterior sd.
TOLERANCE = 1e-4
SAMPLING = {"draws": 500, "tune": 300, "chains": 2, "cores": 1, "quiet": True}


def by_modes(
    table: Table, kind: str, share: float, rng: np.random.Generator, method: str
) -> list[dict[str, Any]]:
    """Return the largest shift under Laplace's approximation, which has no Monte Carlo error."""
    y, bad, far = plant(table, kind, share, rng)
    fits = []
    for rows in (~bad, np.ones_like(bad)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", disp.DisparityWarning)
            model = model_of(table, method, y, rows)
        if method == "NED":
            search = _as_disp_sample(model, rng)
        else:
            search = _from_starts(model, _starts(table, method, y[rows], bad[rows]))
        fits.append(_laplace(search, with_sds=not fits))
    good, whole = fits
    shifts = ((whole["mean"] - good["mean"]) / good["sd"]).dropna()
    worst = shifts.abs().idxmax()
    row = {"far": far, "parameter": worst, "shift": abs(shifts[worst])}
    return [row | {"coefficient_shift": shifts.filter(like="b[").abs().max()}]


def by_sampling(
    table: Table, kind: str, share: float, rng: np.random.Generator
) -> list[dict[str, Any]]:
    """Return the largest shift between two runs of ``disp.sample``, and the findings of each.

    ``beyond_error`` is what is left of it after the most that Monte Carlo error adds, over all the
    parameters, in 19 pairs of runs in 20.
    """
    y, bad, far = plant(table, kind, share, rng)
    fits, findings = [], []
    for rows in (~bad, np.ones_like(bad)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            idata = disp.sample(model=model_of(table, "NED", y, rows), random_seed=rng, **SAMPLING)
            fits.append(az.summary(idata, round_to="none"))
        lines = idata.posterior.attrs["disparity_findings"].splitlines()
        findings.append(" ".join(line.partition(":")[0] for line in lines))
    good, whole = fits
    shifts = (abs(whole["mean"] - good["mean"]) / good["sd"]).dropna()
    errors = np.hypot(whole["mcse_mean"], good["mcse_mean"]) / good["sd"]
    beyond = shifts + special.ndtri(0.025 / shifts.size) * errors
    row = {"far": far, "parameter": shifts.idxmax(), "shift": shifts.max()}
    row |= {"beyond_error": max(beyond.max(), 0), "r_hat": whole["r_hat"].max()}
    return [row | {"findings": findings[1], "findings_without": findings[0]}]


def _as_disp_sample(model: pm.Model, rng: np.random.Generator) -> ModeSearch:
    if (search := search_modes(model, rng)) is None:
        raise FitFailed("no mode")
    return without_gross_errors(search).search


def _starts(table: Table, method: str, y: np.ndarray, bad: np.ndarray) -> list[dict[str, Any]]:
    """Return a rival's starts: at the clean table's fit, with and without knowing the errors."""
    data, own = load(table), response(table, y)
    fitted = data.mean if table.family != LOG else np.exp(data.mean)
    if table.family in (NORMAL, LOG):
        linear = response(table, fitted)
        sigma = (response(table, data.y) - linear).std()
    else:
        linear = np.log(fitted / data.y.mean() if table.family == GAMMA else fitted)
        sigma = np.median(data.sd / data.mean)
    shared = {"b": np.linalg.lstsq(data.design, linear)[0], "sigma": sigma, "shape": sigma**-2}
    starts = []
    for others in [own, *[own[bad]] * int(method != "likelihood" and bad.any())]:
        logs = np.log(abs(others) + 0.5)
        background = {"level": others.mean(), "spread": others.std() + sigma, "share": 0.2}
        background |= {"log level": logs.mean(), "log spread": logs.std() + 0.1}
        starts.append(shared | background | {"tau": sigma / 2, "nu": 2.0 if starts else 10.0})
    return starts


def _from_starts(model: pm.Model, starts: list[dict[str, Any]]) -> ModeSearch:
    search = ModeSearch(model)
    for start in starts:
        own = {name: value for name, value in start.items() if name in model.named_vars}
        point = pm.initial_point.make_initial_point_fn(
            model=model, overrides={model[name]: value for name, value in own.items()}
        )(0)
        search.mode_above(np.concatenate([point[x.name].ravel() for x in model.value_vars]))
    if not search.modes:
        raise FitFailed("no mode")
    return search


@np.errstate(all="ignore")
def _laplace(search: ModeSearch, with_sds: bool) -> pd.DataFrame:
    """Return the best mode and its sds, on the unconstrained scale, for what is scored."""
    objective, (vector, _, metric) = search.mean_field(search.height), search.modes[0].optimum
    optimum = maximise(objective, vector, metric, TOLERANCE)
    model, names = search.parameters.model, {}
    for rv, own in search.parameters.positions.items():
        dims = model.named_vars_to_dims.get(rv.name)
        labels = [f"{rv.name}[{x}]" for x in model.coords[dims[0]]] if dims else [rv.name]
        names |= dict(zip(own, labels, strict=True)) if rv.name in SCORED else {}
    columns = {"mean": optimum.vector[list(names)]}
    if with_sds:
        columns["sd"] = laplace_sds(objective, optimum, list(names))
    return pd.DataFrame(columns, list(names.values()))


def laplace_sds(objective: Any, optimum: Optimum, coordinates: list[int]) -> np.ndarray:
    """Take central differences of the gradient, one conditional sd wide, which pass over kinks."""
    vector = optimum.vector
    metric = estimate_metric(objective, vector, optimum.metric)
    steps = metric.scales.copy()
    steps[metric.dense] = 1 / np.linalg.norm(np.linalg.inv(metric.root), axis=0)
    rows = []
    for coordinate in coordinates:
        step = steps[coordinate] / 2 * (np.arange(vector.size) == coordinate)
        change = objective(vector - step)[1] - objective(vector + step)[1]
        rows.append(change[coordinates] * steps[coordinates])
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    return steps[coordinates] * np.sqrt(axes**2 @ (1 / abs(curvatures)))
