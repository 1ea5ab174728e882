"""Posterior draws with nothing compiled: the search of ``disp.sample``, and then plain HMC."""

import warnings

import numpy as np
import pymc as pm
import xarray as xr

from benchmarks.harness import FitFailed
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import record_aside

DRAWS, WARMUP = 200, 30
# On a standard normal, a path of this length gives an independent draw.
PATH = np.pi / 2


def robust_fit(model: pm.Model, rng: np.random.Generator, draws: int = DRAWS) -> xr.DataTree:
    """Return what ``disp.sample`` would, with one chain."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if (declared := search_modes(model, rng)) is None:
            raise FitFailed("no mode")
        aside, search = without_gross_errors(declared)
    idata = xr.DataTree.from_dict({"posterior": _sampled(search, rng, draws)})
    record_aside(idata, model, aside)
    return idata


def ordinary_fit(model: pm.Model, rng: np.random.Generator) -> xr.Dataset:
    """Return the posterior of a model with no term, around the mode above its initial values."""
    search = ModeSearch(model)
    if search.mode_above(search.parameters.start) is None:
        raise FitFailed("no mode")
    return _sampled(search, rng, DRAWS)


@np.errstate(all="ignore")
def _sampled(search: ModeSearch, rng: np.random.Generator, draws: int) -> xr.Dataset:
    """Run HMC from the best mode, in the coordinates in which its curvature is the identity."""
    vector, _, metric = search.modes[0].optimum
    position = vector[: search.size]
    root = _root(search, position, search.mean_field.shorten(metric).spreads)
    steps = 2 + int(search.size**0.5 / 2)
    (height, gradient), points, accepted = search.height(position), [], 0
    for _ in range(WARMUP + draws):
        step, momentum = rng.uniform(0.6, 1.2) * PATH / steps, rng.normal(size=search.size)
        energy, moved, slope = momentum @ momentum / 2 - height, position, gradient
        for _ in range(steps):
            momentum = momentum + step / 2 * slope @ root
            moved = moved + step * root @ momentum
            reached, slope = search.height(moved)
            momentum = momentum + step / 2 * slope @ root
        if np.log(rng.uniform()) < energy - (momentum @ momentum / 2 - reached):
            position, height, gradient, accepted = moved, reached, slope, accepted + 1
        points.append(search.parameters.point(position))
    dims = search.parameters.model.named_vars_to_dims
    variables = {
        name: (("chain", "draw", *dims.get(name, ())), [[point[name] for point in points[WARMUP:]]])
        for name in points[0]
    }
    return xr.Dataset(variables, attrs={"acceptance": accepted / len(points)})


def _root(search: ModeSearch, mode: np.ndarray, spreads: np.ndarray) -> np.ndarray:
    """Return a root of the inverse curvature, from central differences that pass over kinks."""
    rows = [
        (search.height(mode - step / 4)[1] - search.height(mode + step / 4)[1]) * 2 * spreads
        for step in np.diag(spreads)
    ]
    curvatures, axes = np.linalg.eigh((np.array(rows) + np.transpose(rows)) / 2)
    # At the mean of a hierarchical posterior, the scale's curvature can have either sign.
    return spreads[:, None] * axes / np.sqrt(np.maximum(abs(curvatures), 0.02))
