"""Check the calibrated residual form against the ordinary posterior, and NUTS on it.

Writes ``benchmarks/results/calibration_*.csv``: ``scores`` (bias, coverage and length),
``agreement`` (distance from the ordinary posterior on clean data), ``fitters`` (importance sampling
against NUTS), ``nuts`` (the health of the chains) and ``drift`` (effects that no data bound).
"""

from collections.abc import Mapping
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

import pymc_disparity as disp
from benchmarks.comparison import fits
from benchmarks.comparison.cells import CLEAN, Cell, Errors
from benchmarks.comparison.models import DISPARITIES, location_scale_prior, observation_model
from benchmarks.comparison.scores import CELL, score
from benchmarks.harness import Job, Nuts, argument_parser, paired_ratio, run, save_table

GROUPS = 30
REGRESSION = Cell("regression", 300, CLEAN, 200)
SHIFTED_REGRESSION = Cell("regression", 300, Errors(0.1, 6), 400)
POISSON = Cell("Poisson", 200, CLEAN, 200)
SHIFTED_POISSON = Cell("Poisson", 200, Errors(0.1, 10), 200)
EFFECTS = Cell("random effects", GROUPS, CLEAN, 200)
SHIFTED_EFFECTS = Cell("random effects", GROUPS, Errors(0.1, 12), 200)
NUTS_REPLICATIONS = 100
# Per chain: enough that a healthy regression has R-hat below 1.01.
REGRESSION_DRAWS = 1000
# The count that a typical group expects, per unit of exposure, in the study of drift.
TYPICAL_COUNT = 8.0
# The first group's exposure; it has no counts in either case.
EXPOSURES = {"no data": 0.0, "none of 8 expected": 1.0}


@cache
def regression_sampler(design: str, method: str) -> Nuts:
    data = Cell(design, 100).simulate(np.random.default_rng(0))
    return Nuts.compile(observation_model(design, method, data))


def by_nuts(
    cell: Cell, method: str, centred: bool, rng: np.random.Generator
) -> list[dict[str, Any]]:
    data = cell.simulate(rng)
    if cell.design == "random effects":
        return fits.sample_effects(method, data, centred, rng).estimates(cell.truth)
    sampler = regression_sampler(cell.design, method).with_data(**data)
    return sampler.sample(rng, list(cell.truth), draws=REGRESSION_DRAWS).estimates(cell.truth)


def nuts_job(cell: Cell, method: str, centred: bool | None = None) -> Job:
    """Return NUTS runs on the data sets of ``fits.job(cell, method)``."""
    twin = fits.job(cell, method)
    labels = {
        **twin.labels,
        "fitter": {None: "NUTS", True: "centred", False: "non-centred"}[centred],
    }
    return Job(labels, partial(by_nuts, cell, method, bool(centred)), NUTS_REPLICATIONS, twin.seed)


@cache
def counts_sampler() -> Nuts:
    """Compile a Poisson model with one NED effect and one exposure to a group."""
    with pm.Model() as model:
        z = disp.NED("z", pm.Normal.dist(*location_scale_prior()), shape=GROUPS)
        exposure, counts = pm.Data("exposure", np.ones(GROUPS)), pm.Data("counts", np.ones(GROUPS))
        # The Poisson log likelihood without its constant, so that an exposure may be zero.
        pm.Potential("y", counts * z - exposure * pm.math.exp(z))
    return Nuts.compile(model)


def empty_group(exposure: float, rng: np.random.Generator) -> dict[str, np.ndarray]:
    """Return data for `counts_sampler` in which the first group has no counts."""
    counts = rng.poisson(TYPICAL_COUNT * np.exp(rng.normal(0, 0.5, GROUPS - 1)))
    return {"counts": np.r_[0.0, counts], "exposure": np.r_[exposure, np.ones(GROUPS - 1)]}


def drift(exposure: float, rng: np.random.Generator, **options: Any) -> list[Mapping[str, float]]:
    """Return quantiles of the empty group's distance from the mean, in sds of the effects."""
    sampler = counts_sampler().with_data(**empty_group(exposure, rng))
    posterior = sampler.sample(rng, ["intercept", "sigma"], **options)
    draws = posterior.draws
    median, far = np.quantile(abs(draws["z[0]"] - draws["intercept"]) / draws["sigma"], [0.5, 0.95])
    return [{"median": median, "q95": far, "divergences": posterior.diagnostics["divergences"]}]


def averages(rows: pd.DataFrame, by: list[str], columns: list[str]) -> pd.DataFrame:
    """Return the means of `columns` with their Monte Carlo errors, and the count of failed fits."""
    groups = rows.groupby(by, sort=False)
    table = {"replications": groups["replication"].nunique(), "failed": groups["failure"].count()}
    for column in columns:
        table |= {column: groups[column].mean(), f"{column}_se": groups[column].sem()}
    return pd.DataFrame(table).reset_index()


def agreement(rows: pd.DataFrame, reference: pd.DataFrame, on: list[str]) -> pd.DataFrame:
    """Compare two posteriors of each data set; ``shift`` is |Δ mean| in the reference's sds."""
    keys = [*CELL, *on, "parameter", "replication"]
    pairs = rows.merge(reference[[*keys, "mean", "sd"]].dropna(), on=keys, suffixes=("", "_0"))
    pairs["shift"] = abs(pairs["mean"] - pairs["mean_0"]) / pairs["sd_0"]
    pairs["sd_ratio"] = pairs["sd"] / pairs["sd_0"]
    return averages(pairs, [*CELL, "method", "parameter"], ["shift", "sd_ratio"])


def health(rows: pd.DataFrame) -> pd.DataFrame:
    """Score the chains. A failed run counts against ``rhat_below_1_01`` and ``no_divergence``.

    ``ess_ratio`` is over the likelihood's, in the parameterisation that suits the cell.
    """
    keys = [*CELL, "method", "fitter"]
    runs = rows.drop_duplicates([*keys, "replication"])
    runs = runs.assign(rhat_below_1_01=runs["rhat"] < 1.01, no_divergence=runs["divergences"] == 0)
    columns = ["rhat_below_1_01", "no_divergence", "divergences", "ess", "shrinkage"]
    table = averages(runs, keys, columns)
    ess = {
        key: own.set_index("replication")["ess"].dropna()
        for key, own in runs.groupby(keys, sort=False)
    }
    twins = {key[:-2]: own for key, own in ess.items() if key[-2] == "likelihood"}
    table[["ess_ratio", "ess_ratio_se"]] = [
        paired_ratio(own, twins[key[:-2]]) if key[:-2] in twins else (np.nan, np.nan)
        for key, own in ess.items()
    ]
    return table


def main() -> None:
    options = vars(argument_parser(__doc__).parse_args())
    methods = ("likelihood", *DISPARITIES)
    regressions = (REGRESSION, SHIFTED_REGRESSION, POISSON, SHIFTED_POISSON)

    jobs = [fits.job(cell, method) for cell in regressions for method in methods]
    weighed = run(
        [*jobs, fits.job(REGRESSION, "KL"), fits.job(POISSON, "KL")], "calibration", **options
    )

    jobs = [nuts_job(REGRESSION, method) for method in methods]
    jobs += [nuts_job(cell, "NED") for cell in (SHIFTED_REGRESSION, SHIFTED_POISSON)]
    jobs += [nuts_job(EFFECTS, method, centred=False) for method in ("likelihood", "KL")]
    jobs += [nuts_job(SHIFTED_EFFECTS, "likelihood", centred=True)]
    # The comparison samples these cells in the better parameterisation; its runs serve here too.
    shared = [fits.job(cell, kind) for cell in (EFFECTS, SHIFTED_EFFECTS) for kind in DISPARITIES]
    effects = run(shared, "comparison", **options)
    effects["fitter"] = np.where(effects["errors"] == "clean", "non-centred", "centred")
    sampled = pd.concat([run(jobs, "calibration", **options), effects])
    worse = [nuts_job(EFFECTS, "NED", True), nuts_job(SHIFTED_EFFECTS, "NED", False)]
    chains = pd.concat([sampled, run(worse, "calibration", **options)])

    jobs = [
        Job({"case": case}, partial(drift, exposure), NUTS_REPLICATIONS, seed="drift")
        for case, exposure in EXPOSURES.items()
    ]
    drifts = run(jobs, "calibration", **options)

    rows = pd.concat([weighed, sampled.query("design == 'random effects'")])
    clean = rows.query("errors == 'clean'")
    ordinary = clean["method"] == "likelihood"
    tables = {
        "scores": score(rows, "likelihood"),
        "agreement": agreement(clean[~ordinary], clean[ordinary], on=[]),
        "fitters": agreement(weighed, sampled, on=["method"]),
        "nuts": health(chains),
        "drift": averages(drifts, ["case"], ["median", "q95", "divergences"]),
    }
    for name, table in tables.items():
        save_table(table, f"calibration_{name}")
        print(table.to_string(index=False, float_format="%.3f"), end="\n\n")


if __name__ == "__main__":
    main()
