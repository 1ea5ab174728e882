"""How often every chain ends in the right mode: ``python -m benchmarks.modes``.

Each case has a wrong mode or a default start that is far off. Every seed draws new data (bar
``telef``, which is real), a new search and four short chains.
"""

import warnings
from functools import partial

import numpy as np
import pymc as pm

import pymc_disparity as disp
from benchmarks.harness import Job, argument_parser, run, save_table
from scenarios.modes import CASES

CHAINS, TUNE, DRAWS = 4, 150, 50
PLAIN_CASES = ("telef", "counts")
METHODS = {
    "disp.sample, nutpie": partial(disp.sample, nuts_sampler="nutpie"),
    "disp.sample, PyMC": partial(disp.sample, nuts_sampler="pymc"),
    "pm.sample, PyMC": partial(pm.sample, nuts_sampler="pymc"),
}


def replicate(name: str, method: str, rng: np.random.Generator) -> list[dict]:
    case = CASES[name](rng)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", disp.DisparityWarning)
        idata = METHODS[method](
            DRAWS,
            model=case.model,
            tune=TUNE,
            chains=CHAINS,
            cores=1,
            random_seed=int(rng.integers(2**30)),
            quiet=True,
            compute_convergence_checks=False,
        )
        if method.startswith("pm."):
            disp.check(idata, case.model)
    medians = idata.posterior[case.variable].median("draw").values
    right = int(np.sum((case.low < medians) & (medians < case.high)))
    warned = any(issubclass(warning.category, disp.DisparityWarning) for warning in caught)
    return [
        {
            "runs": 1,
            "chains": CHAINS,
            "chains_right": right,
            "runs_wrong": int(right < CHAINS),
            "wrong_and_warned": int(warned and right < CHAINS),
            "right_and_warned": int(warned and right == CHAINS),
        }
    ]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--seeds", type=int, default=10, help="runs of each case and method")
    parser.add_argument("--plain-seeds", type=int, default=2, help="the same for pm.sample")
    options = vars(parser.parse_args())
    seeds, plain_seeds = options.pop("seeds"), options.pop("plain_seeds")
    jobs = [
        Job(
            {"case": name, "method": method},
            partial(replicate, name, method),
            plain_seeds if method.startswith("pm.") else seeds,
            seed=name,
        )
        for method in METHODS
        for name in (PLAIN_CASES if method.startswith("pm.") else CASES)
    ]
    rows = run(jobs, "modes", **options).drop(columns=["replication", "failure"])
    table = rows.groupby(["case", "method"], sort=False).sum().reset_index()
    save_table(table, "modes")
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
