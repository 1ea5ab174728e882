"""One graph evaluated many times: interpreted or compiled, with a progress bar."""

import time
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from rich.console import Console
from rich.progress import Progress

from pymc_disparity._graph import INTERPRETED, Array

# About what compiling costs with a cold cache: shorter work is left to the interpreter.
_COMPILE_SECONDS = 10.0
# Work that ends sooner shows no progress bar.
_PATIENCE_SECONDS = 2.0


def run(
    inputs: list[Any], outputs: list[Any], calls: Iterator[list[Any]], total: int
) -> Iterator[list[Array]]:
    """Interpret the graphs, and go over to compiled ones once that promises to be quicker."""
    # Folded constants and inner graphs would go to the C compiler, whatever the mode.
    with pytensor.config.change_flags(cxx=""):
        function = pm.compile(inputs, outputs, mode=INTERPRETED, on_unused_input="ignore")
    compiled, quickest = False, np.inf
    for done, arguments in enumerate(calls, start=1):
        start = time.thread_time()
        with np.errstate(all="ignore"):
            results = function(*arguments)
        quickest = min(quickest, time.thread_time() - start)
        yield [np.array(result) for result in results]
        # The first call may include loading a kernel, which says nothing about the others.
        if not compiled and done > 1 and quickest * (total - done) > _COMPILE_SECONDS:
            function, compiled = pm.compile(inputs, outputs, on_unused_input="ignore"), True


def with_progress(items: Iterator[Any], total: int, label: str) -> Iterator[Any]:
    """Yield the items, with a progress bar once they have taken a while."""
    start, progress, console = time.monotonic(), None, Console(stderr=True)
    # A log file would get nothing of the bar but an empty line.
    visible = console.is_terminal or console.is_jupyter
    with ExitStack() as stack:
        for done, item in enumerate(items, start=1):
            if visible and progress is None and time.monotonic() - start > _PATIENCE_SECONDS:
                progress = stack.enter_context(
                    Progress(console=console, transient=True, redirect_stdout=False)
                )
                task = progress.add_task(label, total=total)
            if progress is not None:
                progress.update(task, completed=done)
            yield item
