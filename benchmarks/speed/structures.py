"""A gradient of each structure against its rival's, at the study's size and at ten times that."""

import time
import tracemalloc
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
from pymc.blocking import DictToArrayBijection

import pymc_disparity as disp
from benchmarks.speed.gradient import race
from scenarios.structures import DESIGNS


def measure() -> Iterator[dict[str, Any]]:
    """Yield microseconds a gradient, the peak memory of building, and the time to search."""
    for name, design in DESIGNS.items():
        for n in () if "across" in name else (design.n, 10 * design.n):
            data = design.data(np.random.default_rng(0), 0.1, n)
            rival = "Student-t" if design.has_student else "likelihood"
            tracemalloc.start()
            model = design.model("NED", data)
            megabytes = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            start = time.process_time()
            mode = disp.find_mdap(model)
            seconds, calls = time.process_time() - start, {}
            for method, own in {"rival": design.model(rival, data), "ned": model}.items():
                point = {k: mode.get(k, x) for k, x in own.initial_point().items()}
                function = own.logp_dlogp_function(ravel_inputs=True)._pytensor_function
                function.trust_input = True
                calls[method] = partial(function, DictToArrayBijection.map(point).data)
            times = race(calls)
            row = {"design": name, "n": n, "against": rival, **times}
            yield row | {
                "ratio": times["ned"] / times["rival"],
                "build_megabytes": megabytes,
                "search_seconds": seconds,
            }
