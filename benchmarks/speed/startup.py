"""CPU seconds from an imported PyMC to the first draws, with an empty cache and with a warm one.

Each timing is a fork of a process that has compiled nothing and has a cache directory of its own.
"""

import json
import multiprocessing
import os
import shutil
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pymc as pm
import pytensor

import pymc_disparity as disp
from benchmarks.speed.models import CASES, NED, ORDINARY

SIZE = 1000
SAMPLERS = {"pm.sample": pm.sample, "disp.sample": disp.sample}
CALLS = ((ORDINARY, "pm.sample"), (NED, "disp.sample"))
# What is emptied before each timing: all, the compiled models but not the routines, and nothing.
MODELS = ("numba/*", "compiledir*/tmp*")
STATES = {"cold": (*MODELS, "routines/*/*"), "new model": MODELS, "warm": ()}


def _first_draws(name: str, method: str, sampler: str) -> float:
    # So short a run cannot pass the checks.
    warnings.simplefilter("ignore")
    SAMPLERS[sampler](
        model=CASES[name].build(method, SIZE),
        draws=10,
        tune=10,
        chains=1,
        cores=1,
        random_seed=1,
        quiet=True,
        compute_convergence_checks=False,
    )
    # A fork's clocks start at zero. The children are the C compiler's.
    return sum(os.times()[:4])


def _in_a_fork(*arguments: str) -> float:
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply(_first_draws, arguments)


def _empty(cache: Path, *patterns: str) -> None:
    for path in [path for pattern in patterns for path in cache.glob(pattern)]:
        shutil.rmtree(path) if path.is_dir() else path.unlink()


def _rows(cache: Path) -> Iterator[dict[str, Any]]:
    if Path(pytensor.config.base_compiledir).resolve() != cache.resolve():
        raise RuntimeError("PyTensor is not using the temporary cache")
    for name in ("regression",):
        for method, sampler in CALLS:
            row = {"case": name, "n": SIZE, "method": method, "call": sampler}
            for state, emptied in STATES.items():
                _empty(cache, *emptied)
                row[state] = _in_a_fork(name, method, sampler)
            yield row


def measure() -> list[dict[str, Any]]:
    """Return one row to a model and a call."""
    with tempfile.TemporaryDirectory() as directory:
        flags = f"{os.environ.get('PYTENSOR_FLAGS', '')},base_compiledir={directory}".lstrip(",")
        child = subprocess.run(
            [sys.executable, "-c", f"import {__name__} as startup; startup._report({directory!r})"],
            env=os.environ | {"PYTENSOR_FLAGS": flags, "NUMBA_CACHE_DIR": f"{directory}/routines"},
            cwd=Path(__file__).parents[2],
            stdout=subprocess.PIPE,
            check=True,
        )
    return json.loads(child.stdout.splitlines()[-1])


def _report(cache: str) -> None:
    print(json.dumps(list(_rows(Path(cache)))))
