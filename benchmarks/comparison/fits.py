"""One replication: simulate a cell and fit it with the cheapest fitter that is right for it."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cache, lru_cache, partial
from typing import Any

import numpy as np
import pymc as pm

from benchmarks.comparison import rivals
from benchmarks.comparison.aside import without_gross_errors
from benchmarks.comparison.cells import CLEAN, FAMILIES, TRUTH, Cell
from benchmarks.comparison.models import (
    DISPARITIES,
    RIVALS,
    effects_model,
    fixed_data_model,
    location_scale_prior,
    observation_model,
    pairs_model,
)
from benchmarks.harness import (
    Job,
    LogDensity,
    Nuts,
    Posterior,
    batched_function,
    importance_posterior,
    laplace_posterior,
)
from benchmarks.harness.modes import STEP
from benchmarks.harness.nuts import search_again
from pymc_disparity.modes import aside as library
from pymc_disparity.modes.aside import Cleaned
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.terms.aside import model_without

# For random effects, the other rivals act on the group means' marginal normal and need no sampler.
# On the effects themselves the density-power score has no proper posterior.
ON_THE_EFFECTS = ("Student-t", "NED", "Hellinger", "KL")
# From this n on, a posterior of a few parameters is normal, and Laplace's approximation serves.
LARGE = 2000
# The default and the oracle get all of a cell's replications, and other methods this share.
RIVALS_SHARE = 0.4


def job(cell: Cell, method: str, share: float = 1.0) -> Job:
    """Return the replications of one method on one cell; all methods see the same data."""
    labels = {**cell.labels, "method": method}
    seed = " ".join(map(str, cell.labels.values()))
    return Job(labels, partial(replicate, cell, method), round(share * cell.replications), seed)


def replicate(cell: Cell, method: str, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the estimates from one simulated data set."""
    return fit(cell, method, cell.simulate(rng), rng).estimates(cell.truth)


def fit(
    cell: Cell, method: str, data: Mapping[str, np.ndarray], rng: np.random.Generator
) -> Posterior:
    """Return the posterior of `method` given `data`."""
    if cell.design == "groups of two":
        return _sample_pairs(cell, method, data, rng)
    if cell.design == "random effects" and method in ON_THE_EFFECTS:
        # Non-centred effects mix better on clean data, centred ones once some are outliers.
        return sample_effects(method, data, cell.errors != CLEAN, rng)
    points = starts(cell, data)
    if method in ("oracle", "likelihood"):
        data, points = (
            (cell.good_rows(data), points[:1]) if method == "oracle" else (data, points[1:])
        )
        method = "likelihood"
    target_of = partial(_target, cell.design, method)
    if method in DISPARITIES:
        step = cell.n**-0.5 if cell.n >= LARGE else STEP
        ordinary = partial(_target, cell.design, "likelihood")
        data = without_gross_errors(cell.design, data, target_of, points, step, ordinary)
    target = target_of(data)
    # With no outliers to fit, a mixture's second component is far from normal at any n.
    if cell.n < LARGE or (cell.errors == CLEAN and method in ("mixture", "background")):
        return importance_posterior(target, points, rng)
    return laplace_posterior(target, points, rng, step=cell.n**-0.5)


def _target(design: str, method: str, data: Mapping[str, np.ndarray]) -> LogDensity:
    if design == "location-scale" and method not in RIVALS:
        return _fixed_data_target(method, data["response"].tobytes())
    return log_density(design, method).with_data(**data)


@lru_cache(maxsize=2)
def _fixed_data_target(method: str, response: bytes) -> LogDensity:
    model = fixed_data_model(method, np.frombuffer(response))
    return log_prior().plus(batched_function(model.free_RVs, model["y"]))


def _sample_pairs(
    cell: Cell, method: str, data: Mapping[str, np.ndarray], rng: np.random.Generator
) -> Posterior:
    data = {**data, "pair": np.arange(cell.n, dtype=np.int32) % (cell.n // 2)}
    if method == "oracle":
        data["good"] = 1.0 - cell.errors.outliers(cell.n)
    if method not in DISPARITIES:
        return pairs_sampler(method, cell.n).with_data(**data).sample(rng, list(cell.truth))
    aside, search = _cleaned(_search(pairs_model, method, cell.n), data, rng)
    kept = {name: np.delete(values, aside.get("y", [])) for name, values in data.items()}
    sampler = pairs_sampler(method, cell.n).with_data(**kept)
    return sampler.starting(partial(search.scatter, search.modes[0])).sample(rng, list(cell.truth))


def _cleaned(
    search: ModeSearch, data: Mapping[str, np.ndarray], rng: np.random.Generator
) -> Cleaned:
    """Search a model with other data, and set their gross errors aside."""
    pm.set_data(data, model=search.parameters.model)
    search_again(search, rng)
    return library.without_gross_errors(search)


@cache
def _search(model_of: Any, *arguments: Any) -> ModeSearch:
    return ModeSearch(model_of(*arguments))


def sample_effects(
    method: str,
    data: Mapping[str, np.ndarray],
    centred: bool,
    rng: np.random.Generator,
    **options: Any,
) -> Posterior:
    """Run NUTS on the random-effects model, and add ``shrinkage`` to its diagnostics.

    That is the slope of the effects' posterior means on the groups' means; 1 is no pooling.
    """
    response = data["response"]
    order, groups = np.arange(len(response)), len(response)
    if method in DISPARITIES:
        aside, search = _cleaned(_search(effects_model, method, groups, centred), data, rng)
        far = aside.get("z", [])
        # With those set aside first, one compiled model serves all data that have as many.
        order = np.argsort(~np.isin(order, far), kind="stable")
        start = partial(_reordered_start, search, order)
        sampler = effects_sampler(method, groups, centred, len(far)).starting(start)
    else:
        sampler = effects_sampler(method, groups, centred)
    sampler = sampler.with_data(response=response[order])
    posterior = sampler.sample(rng, ["intercept", "sigma"], **options)
    z = np.array([posterior.draws[f"z[{i}]"] for i in np.argsort(order)])
    draws = {**posterior.draws, **{f"z[{i}]": values for i, values in enumerate(z)}}
    effects = z if centred else draws["intercept"] + draws["sigma"] * z
    shrinkage = float(np.polyfit(response, effects.mean(axis=1), 1)[0])
    diagnostics = {**posterior.diagnostics, "shrinkage": shrinkage}
    return replace(posterior, draws=draws, diagnostics=diagnostics)


def _reordered_start(search: ModeSearch, order: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    vector, effects = search.scatter(search.modes[0], rng).copy(), search.parameters.effects
    vector[effects] = vector[effects][order]
    return vector


@cache
def log_density(design: str, method: str) -> LogDensity:
    """Compile a design once, for any n."""
    data = Cell(design, 100).simulate(np.random.default_rng(0))
    model = observation_model(design, method, data)
    return LogDensity.compile(model, vectorize=method in RIVALS)


@cache
def pairs_sampler(method: str, n: int) -> Nuts:
    """Compile the model of groups of two once."""
    return Nuts.compile(pairs_model(method, n))


@cache
def log_prior() -> LogDensity:
    """Compile the location-scale prior once."""
    with pm.Model() as model:
        location_scale_prior()
    return LogDensity.compile(model, vectorize=True)


@cache
def effects_sampler(method: str, groups: int, centred: bool, aside: int = 0) -> Nuts:
    """Compile the random-effects model once, with so many of the first effects set aside."""
    model = effects_model(method, groups, centred)
    return Nuts.compile(model_without(model, {"z": np.arange(aside)}))


def starts(cell: Cell, data: Mapping[str, np.ndarray]) -> list[dict[str, float]]:
    """Return starts in the basin that drops the outliers and in the one that keeps them.

    They only tell the integrator where to look: each mode then counts by its mass.
    """
    truth, y = TRUTH[cell.design], data["response"]
    outliers = y[cell.errors.outliers(len(y))] if cell.errors.fraction else y
    level = np.log(y.mean()) if cell.design in FAMILIES else y.mean()
    fitted = truth.get("slope", 0) * data.get("x", 0)
    keep_all = {**truth, "intercept": level, "sigma": (y - fitted).std(), "shape": 0.7}
    logs = np.log(abs(outliers) + 0.5)
    background = {"level": outliers.mean(), "spread": outliers.std() + 1}
    background |= {"log level": logs.mean(), "log spread": logs.std() + 0.1}
    as_clean, as_contaminated = rivals.STARTS
    return [{**truth, **as_contaminated, **background}, {**keep_all, **as_clean, **background}]
