"""How precisely a parameter that bounds the support is estimated, on clean data.

python -m benchmarks.bounds
"""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from pytensor.tensor.variable import TensorVariable

import pymc_disparity as disp
from benchmarks.harness import (
    Job,
    LogDensity,
    argument_parser,
    grid_posterior,
    importance_posterior,
    run,
    save_table,
    summarise,
)

SIZE, REPLICATIONS = 400, 20
TIMES = {"shift": 0.3, "mu": -1.0, "sigma": 0.5}


def log_density(model: pm.Model, method: str) -> LogDensity:
    """Return the posterior of one data set, which is evaluated too seldom to be worth compiling."""
    chosen = model if method == "likelihood" else disp.robustify(model, "y")
    with pytensor.config.change_flags(cxx=""):
        return LogDensity.compile(chosen, mode="FAST_COMPILE")


def shifted(shift: Any, mu: Any, sigma: Any, size: Any) -> TensorVariable:
    """Return a log-normal that starts at ``shift``."""
    return shift + pm.LogNormal.dist(mu, sigma, size=size)


def response_times(method: str, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Fit a shifted log-normal, whose density fades out at the bound."""
    y = TIMES["shift"] + rng.lognormal(TIMES["mu"], TIMES["sigma"], SIZE)
    # The likelihood is zero past the least value, so this changes only its parametrisation.
    upper = y.min() if method == "likelihood" else 0.6
    with pm.Model() as model:
        priors = pm.Uniform("shift", 0, upper), pm.Normal("mu", -1, 1), pm.HalfNormal("sigma", 1)
        pm.CustomDist("y", *priors, dist=shifted, observed=y)
    return importance_posterior(log_density(model, method), [TIMES], rng).estimates(TIMES)


def uniform(method: str, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Fit a uniform, whose density jumps at the bound."""
    y = rng.uniform(0, 1, SIZE)
    lower = y.max() if method == "likelihood" else 0.5
    with pm.Model() as model:
        pm.Uniform("y", 0, pm.Uniform("upper", lower, 2), observed=y)
    posterior = grid_posterior(log_density(model, method), {"upper": (lower + 1e-9, 1.9)})
    return posterior.estimates({"upper": 1.0})


def main() -> None:
    """Run the study and write its table."""
    options = vars(argument_parser(__doc__).parse_args())
    designs = {"shifted log-normal": response_times, "uniform": uniform}
    jobs = [
        Job({"design": name, "method": method}, partial(fit, method), REPLICATIONS, seed=name)
        for (name, fit), method in product(designs.items(), ["likelihood", "NED"])
    ]
    table = summarise(run(jobs, study="bounds", **options), by=["design", "method"])
    save_table(table, "bounds")
    print(table.to_string())


if __name__ == "__main__":
    main()
