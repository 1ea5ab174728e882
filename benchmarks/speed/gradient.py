"""The time of one log density and gradient, from the function that PyMC's NUTS calls."""

import time
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection

from benchmarks.speed.models import CASES, SLOPES

# Short batches in turn, and the least time of each: other work on the machine can only add to it.
ROUNDS = 15
BATCH_SECONDS = 0.004


def typical_point(model: pm.Model) -> np.ndarray:
    """Return a point near the truth, since the cost of a term depends on its residuals."""
    point = model.initial_point()
    for name, value in point.items():
        if name in ("sigma_log__", "tau_log__"):
            point[name] = np.zeros_like(value)
        elif name == "slopes":
            point[name] = SLOPES
        elif name == "effects":
            point[name] = np.random.default_rng(value.size).normal(size=value.size)
    return DictToArrayBijection.map(point).data


def compile_call(model: pm.Model) -> Callable[[], Any]:
    """Return a call that evaluates the log density and its gradient, already compiled."""
    function = model.logp_dlogp_function(ravel_inputs=True)._pytensor_function
    function.trust_input = True
    call = partial(function, typical_point(model))
    if not all(np.isfinite(output).all() for output in call()):
        raise FloatingPointError("the log density or its gradient is not finite")
    return call


def seconds_each(call: Callable[[], Any], repeats: int) -> float:
    start = time.process_time()
    for _ in range(repeats):
        call()
    return (time.process_time() - start) / repeats


def race(calls: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
    """Return the least CPU time of each call, in microseconds."""
    repeats = {
        name: int(np.ceil(BATCH_SECONDS / max(seconds_each(call, 1), 1e-6)))
        for name, call in calls.items()
    }
    rounds = [
        {name: seconds_each(call, repeats[name]) for name, call in calls.items()}
        for _ in range(ROUNDS)
    ]
    return {name: 1e6 * min(times[name] for times in rounds) for name in calls}


def measure(name: str) -> Iterator[dict[str, Any]]:
    """Yield one row to a size of a case."""
    case = CASES[name]
    for n in case.sizes:
        calls = {method: compile_call(case.build(method, n)) for method in case.methods}
        yield {"case": name, "n": n, **race(calls)}
