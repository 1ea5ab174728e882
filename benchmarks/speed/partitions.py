"""A regression on 10⁸ rows in Parquet, with five covariates and 10% errors, on two Dask workers.

Run ``python -m benchmarks.speed.partitions FOLDER``, which needs 5 GB there. With ``--agreement``
it fits a million rows in memory and in several partitionings instead, and kills a worker in one.
"""

import argparse
import os
import signal
import threading
import time
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
from distributed import Client, default_client

import pymc_disparity as disp
from benchmarks.speed.out_of_core import PeakMemory

SLOPES = {"x1": 1.0, "x2": -0.5, "x3": 0.25, "x4": 2.0, "x5": 0.0}
INTERCEPT, SIGMA, ERRORS, SHIFT = 100.0, 1.0, 0.1, 30.0
FILE_ROWS = 500_000
CLUSTER = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "900MB"}


def rows_of(part: int, count: int = FILE_ROWS) -> pd.DataFrame:
    rng = np.random.default_rng(part)
    frame = pd.DataFrame(rng.normal(size=(count, len(SLOPES))), columns=list(SLOPES))
    noise = SIGMA * rng.normal(size=count) + SHIFT * (rng.random(count) < ERRORS)
    return frame.assign(y=INTERCEPT + frame @ pd.Series(SLOPES) + noise)


def declared() -> pm.Model:
    few = rows_of(0, 10)
    with pm.Model(coords={"covariate": list(SLOPES)}) as model:
        slopes = pm.Normal("slopes", 0, 10, dims="covariate")
        terms = (slopes[i] * pm.Data(name, few[name]) for i, name in enumerate(SLOPES))
        mean = sum(terms, pm.Normal("intercept", 0, 100))
        disp.NED("y", pm.Normal.dist(mean, pm.HalfNormal("sigma", 10)), observed=few["y"])
    return model


@dataclass
class Passes:
    """A scheduler that counts its calls to the cluster, and may kill a worker during one."""

    fatal: int | None = None
    count: int = 0

    def __call__(self, graph: Any, keys: Any, **options: Any) -> Any:
        client, self.count = default_client(), self.count + 1
        if self.count == self.fatal:
            pid = min(client.run(os.getpid).values())
            threading.Timer(0.2, os.kill, [pid, signal.SIGKILL]).start()
        return client.get(graph, keys, **options)


def fitted(data: Any, fatal: int | None = None) -> tuple[Any, np.ndarray, int]:
    """Return the result, its draws as columns, and the number of passes."""
    with dask.config.set(scheduler=(passes := Passes(fatal))):
        idata = disp.fit(declared(), data=data, draws=20_000, random_seed=1, progressbar=False)
    names = ("intercept", "slopes", "sigma")
    return idata, np.dstack([idata.posterior[name] for name in names])[0], passes.count


def written(folder: Path, name: str, table: pd.DataFrame, ends: Sequence[int]) -> dd.DataFrame:
    """Return a table as Parquet files that end at these rows."""
    paths = [folder / f"{name}-{part}.parquet" for part in range(len(ends))]
    for path, (start, stop) in zip(paths, pairwise([0, *ends]), strict=True):
        table[start:stop].to_parquet(path)
    return dd.read_parquet(paths)


def large(folder: Path, rows: int) -> None:
    paths = [folder / f"part-{part:04}.parquet" for part in range(rows // FILE_ROWS)]
    for part, path in enumerate(paths):
        if not path.exists():
            rows_of(part).to_parquet(path, compression=None, use_dictionary=False)
    peak = PeakMemory()
    peak.start()
    with Client(**CLUSTER, dashboard_address=None):
        start = time.perf_counter()
        idata, draws, passes = fitted(dd.read_parquet(paths))
        seconds = time.perf_counter() - start
    size = sum(path.stat().st_size for path in paths)
    print(f"{size / 1e9:.1f} GB, {passes} passes, {seconds:.0f} s, peak {peak.bytes / 1e9:.2f} GB")
    truth = [INTERCEPT, *SLOPES.values(), SIGMA]
    print("off the truth, in sds:", np.round((draws.mean(axis=0) - truth) / draws.std(axis=0), 2))
    print(disp.summary(idata))


def agreement(folder: Path) -> None:
    table = pd.concat([rows_of(0), rows_of(1)], ignore_index=True)
    even = written(folder, "even", table, range(125_000, 1_000_001, 125_000))
    ends = [0, 7, 300_000, 300_000, 950_000, len(table)]
    uneven = written(folder, "uneven", table.sort_values("y", ignore_index=True), ends)
    reference = fitted(table)[1]
    with Client(**CLUSTER, dashboard_address=None):
        results = {
            "even": fitted(even),
            "sorted by y, uneven, some empty": fitted(uneven),
            "even, a worker killed": fitted(even, fatal=8),
        }
    for name, (_, draws, passes) in results.items():
        gap = abs(draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
        ratio = abs(draws.std(axis=0) / reference.std(axis=0) - 1)
        print(f"{name}: {passes} passes, means within {gap.max():.3f} sds, sds {ratio.max():.1%}")
    same = np.array_equal(results["even"][1], results["even, a worker killed"][1])
    print("the draws are the same after losing a worker:", same)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where the files are, or are to go")
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--agreement", action="store_true")
    options = parser.parse_args()
    options.folder.mkdir(parents=True, exist_ok=True)
    if options.agreement:
        agreement(options.folder)
    else:
        large(options.folder, int(options.rows))


if __name__ == "__main__":
    main()
