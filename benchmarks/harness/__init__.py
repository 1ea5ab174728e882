"""Seeded, resumable simulation studies.

A study is a list of `Job`. Each holds a picklable function that simulates one data set from the
generator it is given, fits it and returns rows; `run` gathers them and `summarise` scores them::

    @functools.cache  # so that each process compiles once
    def log_density():
        with pm.Model() as model:
            pm.Normal("y", pm.Normal("mu", 0, 5), 1, observed=pm.Data("data", np.zeros(20)))
        return LogDensity.compile(model)

    def replicate(rng):
        target = log_density().with_data(data=rng.normal(5, 1, 20))
        return grid_posterior(target, {"mu": (-20, 20)}).estimates({"mu": 5})

    rows = run([Job({"method": "likelihood"}, replicate, 1000, seed="clean")], study="mean")
    save_table(summarise(rows, by=["method"]), "mean")

The fitters are `grid_posterior` (one or two parameters), `importance_posterior` (up to about
seven), `laplace_posterior` (large samples) and `Nuts` (any number). Each raises `FitFailed` rather
than return a doubtful answer.
A term that refuses changed data is compiled once through `batched_function` and `LogDensity.plus`.
"""

from benchmarks.harness.grid import grid_posterior
from benchmarks.harness.importance import importance_posterior, laplace_posterior
from benchmarks.harness.lifting import batched_function
from benchmarks.harness.log_density import LogDensity
from benchmarks.harness.nuts import Nuts
from benchmarks.harness.posterior import FitFailed, Posterior
from benchmarks.harness.runner import Job, argument_parser, run
from benchmarks.harness.summary import load_table, paired_ratio, save_table, summarise

__all__ = [
    "FitFailed",
    "Job",
    "LogDensity",
    "Nuts",
    "Posterior",
    "argument_parser",
    "batched_function",
    "grid_posterior",
    "importance_posterior",
    "laplace_posterior",
    "load_table",
    "paired_ratio",
    "run",
    "save_table",
    "summarise",
]
