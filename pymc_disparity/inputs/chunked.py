"""Dask arrays, read block by block on the user's scheduler and never held whole."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_disparity._graph import Array
from pymc_disparity.inputs.arrays import as_numbers

# Enough for a bandwidth within a percent or so, and for starting points.
SUBSAMPLE = 100_000


@dataclass(frozen=True)
class Chunked:
    """A Dask array, its counts of present and missing values, and a random subsample."""

    array: Any
    size: int
    missing: int
    subsample: Array

    def map(self, function: Callable[[Array], Any]) -> list[Any]:
        """Apply a function to the present values of each block."""
        return _map_blocks(self.array, partial(_on_present, function))


def dask_array(source: Any) -> Any:
    """Return the Dask array behind ``source``, or None if it is in memory."""
    if isinstance(source, xr.Dataset):
        return None  # it is refused as any Dataset is
    if not hasattr(source, "__dask_graph__") or source.__dask_graph__() is None:
        return None
    return (
        source.to_dask_array()
        if hasattr(source, "to_dask_array")
        else getattr(source, "data", source)
    )


def read_chunked(array: Any, seed: int) -> Chunked:
    """Count and subsample a Dask array, in a pass for each."""
    counts = _map_blocks(array, _count)
    present, missing = np.array(counts, dtype=np.int64).reshape(-1, 2).T
    size = int(present.sum())
    rng = np.random.default_rng(seed)
    # Systematic rounding gives each block its share on average, however small that is.
    ends = np.floor(np.cumsum(present) * min(SUBSAMPLE / max(size, 1), 1) + rng.uniform())
    wanted = np.diff(ends, prepend=0).astype(np.int64)
    draws = _map_blocks(array, _draw, wanted.tolist(), rng.spawn(wanted.size))
    return Chunked(array, size, int(missing.sum()), np.concatenate(draws))


def _count(block: Any) -> tuple[int, int]:
    missing = np.isnan(as_numbers(block, "observed"))
    return missing.size - missing.sum(), missing.sum()


def _draw(block: Any, wanted: int, rng: np.random.Generator) -> Array:
    return _on_present(lambda x: rng.choice(x, min(wanted, x.size), replace=False), block)


def _on_present(function: Callable[[Array], Any], block: Any) -> Any:
    numbers = as_numbers(block, "observed").ravel()
    return function(numbers[~np.isnan(numbers)])


def _map_blocks(array: Any, function: Callable[..., Any], *arguments: Any) -> list[Any]:
    """Apply a function to each block, and to its entry in each list of ``arguments``."""
    import dask

    return list(dask.compute(*map(dask.delayed(function), array.to_delayed().ravel(), *arguments)))
