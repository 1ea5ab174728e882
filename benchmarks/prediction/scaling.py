"""Time and peak memory of predicting and of scoring new rows."""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

import pymc_disparity as disp
from benchmarks.prediction.fits import robust_fit
from benchmarks.prediction.simulations import model_of, simulate

# New rows, and draws.
SIZES = ((10_000, 25), (10_000, 100), (100_000, 25))


def _measured(call: Callable[[], object]) -> dict[str, float]:
    tracemalloc.start()
    start = time.process_time()
    call()
    seconds, peak = time.process_time() - start, tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return {"seconds": seconds, "megabytes": peak / 1e6}


def measure() -> pd.DataFrame:
    """Return CPU seconds, with the tracing of memory switched on, for a fit to 1,000 rows."""
    rng, rows = np.random.default_rng(0), []
    for family in ("Normal", "Gamma", "Poisson"):
        design, y = simulate(family, 1000, rng)
        y[:50] *= 100
        model = disp.robustify(model_of(family, design, y), "y")
        idata = robust_fit(model, rng, max(draws for _, draws in SIZES))
        disp.predict(idata.isel(draw=[0]), model)  # loads the family's routines
        for size, draws in SIZES:
            data = dict(zip(("design", "y"), simulate(family, size, rng), strict=True))
            for function in (disp.predict, disp.outliers):
                call = partial(function, idata.isel(draw=slice(draws)), model, data=data)
                labels = {"family": family, "function": function.__name__}
                rows.append(labels | {"rows": size, "draws": draws} | _measured(call))
    return pd.DataFrame(rows)
