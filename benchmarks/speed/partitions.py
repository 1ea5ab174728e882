"""A regression on 10⁸ rows in Parquet, with five covariates and 10% errors, on two Dask workers.

Run ``python -m benchmarks.speed.partitions FOLDER``, which needs 5 GB there. With ``--agreement``
it fits a million rows in memory and in several partitionings instead, and kills a worker in one.
"""

import argparse
import os
import signal
import threading
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import dask
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pymc as pm
from distributed import Client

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


def fitted(data: Any, client: Client, before_pass: Callable[[int], None] = lambda number: None):
    """Return the result, its draws as columns, and the number of passes."""
    passes = 0

    def counting(graph: Any, keys: Any, **options: Any) -> Any:
        nonlocal passes
        passes += 1
        before_pass(passes)
        return client.get(graph, keys, **options)

    with dask.config.set(scheduler=counting):
        idata = disp.fit(declared(), data=data, draws=20_000, random_seed=1, progressbar=False)
    names = ("intercept", "slopes", "sigma")
    return idata, np.dstack([idata.posterior[name] for name in names])[0], passes


def large(folder: Path, rows: int) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    paths = [folder / f"part-{part:04}.parquet" for part in range(rows // FILE_ROWS)]
    for part, path in enumerate(paths):
        if not path.exists():
            rows_of(part).to_parquet(path, compression=None, use_dictionary=False)
    peak = PeakMemory()
    peak.start()
    with Client(**CLUSTER, dashboard_address=None) as client:
        start = time.perf_counter()
        idata, draws, passes = fitted(dd.read_parquet(paths), client)
        seconds = time.perf_counter() - start
    size = sum(path.stat().st_size for path in paths)
    print(f"{size / 1e9:.1f} GB, {passes} passes, {seconds:.0f} s, peak {peak.bytes / 1e9:.2f} GB")
    truth = [INTERCEPT, *SLOPES.values(), SIGMA]
    print("off the truth, in sds:", np.round((draws.mean(axis=0) - truth) / draws.std(axis=0), 2))
    print(disp.summary(idata))


def agreement() -> None:
    table = pd.concat([rows_of(0), rows_of(1)], ignore_index=True)
    even = dd.from_pandas(table, npartitions=8)
    by_response = table.sort_values("y", ignore_index=True)
    ends = [0, 0, 7, 300_000, 300_000, 950_000, len(table)]
    uneven = dd.from_map(lambda a, b: by_response[a:b], ends[:-1], ends[1:])
    with Client(**CLUSTER, dashboard_address=None) as client:

        def kill_a_worker(number: int) -> None:
            if number == 8:
                address, pid = min(client.run(os.getpid).items())
                threading.Timer(0.2, os.kill, [pid, signal.SIGKILL]).start()
                print(f"killing {address}")

        reference, results = fitted(table, client)[1], {}
        results["even"] = fitted(even, client)
        results["sorted by y, uneven, some empty"] = fitted(uneven, client)
        results["even, a worker killed"] = fitted(even, client, kill_a_worker)
    for name, (_, draws, passes) in results.items():
        gap = abs(draws.mean(axis=0) - reference.mean(axis=0)) / reference.std(axis=0)
        ratio = abs(draws.std(axis=0) / reference.std(axis=0) - 1)
        print(f"{name}: {passes} passes, means within {gap.max():.3f} sds, sds {ratio.max():.1%}")
    same = np.array_equal(results["even"][1], results["even, a worker killed"][1])
    print("the draws are the same after losing a worker:", same)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="where the files are, or are to go")
    parser.add_argument("--rows", type=float, default=1e8)
    parser.add_argument("--agreement", action="store_true")
    options = parser.parse_args()
    if options.agreement:
        agreement()
    elif options.folder is None:
        parser.error("name a folder, or pass --agreement")
    else:
        large(options.folder, int(options.rows))


if __name__ == "__main__":
    main()
