"""Dask arrays, read block by block on the user's scheduler and never held whole."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import xarray as xr

from pymc_disparity._graph import Array
from pymc_disparity.inputs.arrays import as_numbers

if TYPE_CHECKING:
    import dask.array as da

_T = TypeVar("_T")

# Enough for a bandwidth within a percent or so, and for starting points.
SUBSAMPLE = 100_000


@dataclass(frozen=True)
class Chunked:
    """A Dask array, its counts of present and missing values, and a random subsample."""

    array: da.Array
    size: int
    missing: int
    subsample: Array

    def map(self, function: Callable[[Array], _T]) -> list[_T]:
        """Apply a function to the present values of each block."""
        return _map_blocks(self.array, partial(_on_present, function))


def dask_array(source: object) -> da.Array | None:
    """Return the Dask array behind ``source``, or None if it is in memory."""
    if isinstance(source, xr.Dataset):
        return None  # it is refused as any Dataset is
    if not hasattr(source, "__dask_graph__") or source.__dask_graph__() is None:
        return None
    if hasattr(source, "to_dask_array"):  # a column or a table
        return source.to_dask_array()
    return getattr(source, "data", source)


def read_chunked(array: da.Array, seed: int) -> Chunked:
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


def _count(block: Array) -> tuple[int, int]:
    """Return how many of a block's values are present, and how many missing."""
    missing = np.isnan(as_numbers(block, "observed"))
    return missing.size - missing.sum(), missing.sum()


def _draw(block: Array, wanted: int, rng: np.random.Generator) -> Array:
    return _on_present(lambda x: rng.choice(x, min(wanted, x.size), replace=False), block)


def _on_present(function: Callable[[Array], _T], block: Array) -> _T:
    numbers = as_numbers(block, "observed").ravel()
    return function(numbers[~np.isnan(numbers)])


def _map_blocks(
    array: da.Array, function: Callable[..., _T], *arguments: Sequence[object]
) -> list[_T]:
    """Apply a function to each block, and to its entry in each list of ``arguments``."""
    import dask

    blocks = array.to_delayed().ravel()
    return list(dask.compute(*map(dask.delayed(function), blocks, *arguments)))
