"""How often a regression with coded covariate values finds the right line, or names the rows."""

import warnings
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pymc_disparity as disp
from benchmarks.harness import Job, argument_parser, run, save_table
from pymc_disparity.checks import findings_of
from pymc_disparity.modes.search import search_modes

CODES, SIZES, REPLICATIONS = (-999.0, 9999.0, 1e9), (30, 60, 300, 2000), 25
# A line is right if each slope lies within so many standard errors of the good rows' own.
TOLERANCE = 2.0


def replicate(code: float, n: int, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Fit one to three covariates, with slopes of any size, and check the best mode."""
    size = rng.integers(1, 4)
    x = rng.normal(rng.choice([0, 50]), rng.choice([1, 10]), (n, size))
    y = 1 + (x - x.mean()) @ (rng.normal(0, 2, size) / x.std()) + rng.normal(size=n)
    bad = rng.permutation(n)[: rng.integers(1, 4)]
    good = np.delete(np.c_[np.ones(n), x], bad, axis=0)
    oracle = np.linalg.lstsq(good, np.delete(y, bad))[0][1:]
    errors = np.sqrt(np.diag(np.linalg.inv(good.T @ good)))[1:]
    x[bad, rng.integers(size, size=bad.size)] = code
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        mean = pm.Normal("a", 0, 500) + x @ pm.Normal("b", 0, 10, shape=int(size))
        disp.NED("y", pm.Normal.dist(mean, pm.HalfNormal("sigma", 5)), observed=y)
        search = search_modes(model, rng)
        mode = search.parameters.point(search.modes[0].optimum.vector)
        draws = {k: (("chain", "draw", "x")[: 2 + v.ndim], v[None, None]) for k, v in mode.items()}
        findings = findings_of(xr.Dataset(draws), model, search, model)
    right = bool((abs(mode["b"] - oracle) < TOLERANCE * errors).all())
    named = any(f.kind == "leverage" and set(bad) <= set(f.rows) for f in findings)
    return [{"right": right, "named": named, "either": right or named}]


def main() -> None:
    jobs = [
        Job({"code": code, "n": n}, partial(replicate, code, n), REPLICATIONS, f"{code} {n}")
        for code, n in product(CODES, SIZES)
    ]
    rows = run(jobs, "codes", **vars(argument_parser(__doc__).parse_args()))
    table = rows.assign(fits=1).groupby(["code", "n"])[["fits", "right", "named", "either"]].sum()
    save_table(table.reset_index(), "codes")
    print(table.to_string())


if __name__ == "__main__":
    main()
