"""``disp.fit`` against a default ``disp.sample`` at a million rows, a tenth of them wrong.

Run ``python -m benchmarks.speed.large``. Each is timed in a new process, with a warm cache.
"""

import json
import time
from importlib import import_module

import numpy as np

import pymc_disparity as disp
from benchmarks.speed.models import NED, regression
from benchmarks.speed.waiting import OPTIONS, in_a_process

ROWS, ERRORS = 10**6, 0.1


def _report(function: str, rows: int) -> None:
    import_module("arviz")
    model, call = regression(NED, rows, errors=ERRORS), getattr(disp, function)
    start = time.perf_counter()
    posterior = call(model=model, **OPTIONS).posterior
    seconds = time.perf_counter() - start
    draws = np.dstack([posterior[name] for name in ("intercept", "slopes", "sigma")])
    moments = draws.mean(axis=(0, 1)).tolist(), draws.std(axis=(0, 1)).tolist()
    print(json.dumps([seconds, *moments, posterior.attrs["disparity_findings"]]))


def main() -> None:
    def run(function: str, rows: int) -> list:
        return in_a_process(
            f"from benchmarks.speed import large; large._report('{function}', {rows})"
        )

    run("sample", 1000)
    nuts_seconds, nuts_means, nuts_sds, nuts_findings = run("sample", ROWS)
    seconds, means, sds, findings = run("fit", ROWS)
    print(f"sample: {nuts_seconds:.1f} s, findings: {nuts_findings}")
    print(f"fit: {seconds:.1f} s, findings: {findings}; {nuts_seconds / seconds:.1f} times as fast")
    print("gaps in the means, in sds:", np.round(np.subtract(means, nuts_means) / nuts_sds, 2))
    print("ratios of the sds:", np.round(np.divide(sds, nuts_sds), 2))


if __name__ == "__main__":
    main()
