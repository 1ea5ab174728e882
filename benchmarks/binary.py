"""Wrong labels in a logistic regression: ``python -m benchmarks.binary``.

x is standard normal, the intercept is 0, and the slope is 1, 3 or 6. Each posterior is Laplace's
approximation at the modes above the truth and above a flat curve, with no row set aside.
"""

from functools import cache, partial
from itertools import product

import numpy as np
import pandas as pd
import pymc as pm

import pymc_disparity as disp
from benchmarks.harness import Job, LogDensity, argument_parser, laplace_posterior, run, save_table
from pymc_disparity.checks.curves import Counts, weigh_flips
from pymc_disparity.checks.flips import has_flips, is_pulled
from scenarios.labels import simulate

SLOPES, SIZES = (1.0, 3.0, 6.0), (100, 300, 1000, 3000)
REPLICATIONS = {"clean": 200, "far": 50, "far, one side": 50, "flips": 50, "lapses": 50}


@cache
def log_density(robust: bool) -> LogDensity:
    with pm.Model() as model:
        x, y = pm.Data("x", np.arange(4.0)), pm.Data("labels", np.arange(4) % 2)
        log_odds = pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 5) * x
        pm.Bernoulli("y", logit_p=log_odds, observed=y, shape=x.shape)
    return LogDensity.compile(disp.robustify(model, "y") if robust else model)


def replicate(labels: str, slope: float, n: int, rng: np.random.Generator) -> list[dict]:
    x, y = simulate(rng, labels, slope, n)
    starts = [{"intercept": 0.0, "slope": start} for start in (slope, 0.1)]
    ordinary, robust = (
        laplace_posterior(log_density(own).with_data(x=x, labels=y), starts, rng, step=0.01)
        for own in (False, True)
    )
    log_odds = robust.mean("intercept") + robust.mean("slope") * x
    evidence = weigh_flips(Counts(log_odds, y, np.ones(n), np.ones(n)))
    lower, upper = robust.interval("slope")
    row = {
        "likelihood": ordinary.mean("slope") / slope,
        "ned": robust.mean("slope") / slope,
        "covered": float(lower < slope < upper),
        "flips": float(has_flips(evidence)),
        "pull": float(is_pulled(evidence) and not has_flips(evidence)),
    }
    return [row]


def score(fits: pd.DataFrame) -> pd.Series:
    """Return the means, and the likelihood's mean squared error over NED's."""
    errors = ((fits[["likelihood", "ned"]] - 1) ** 2).mean()
    scores = fits[["likelihood", "ned", "covered", "flips", "pull"]].mean()
    scores["efficiency"] = errors["likelihood"] / errors["ned"]
    scores["fits"] = fits["ned"].count()
    return scores


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [
        Job(
            {"labels": labels, "slope": slope, "n": n},
            partial(replicate, labels, slope, n),
            REPLICATIONS[labels],
            seed=f"{labels} {slope} {n}",
        )
        for labels, slope, n in product(REPLICATIONS, SLOPES, SIZES)
    ]
    rows = run(jobs, "binary", **vars(options))
    table = rows.groupby(["labels", "slope", "n"], sort=False).apply(score, include_groups=False)
    print(table.round(2).to_string())
    save_table(table.reset_index(), "binary")


if __name__ == "__main__":
    main()
