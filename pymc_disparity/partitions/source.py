"""The user's Dask objects as aligned partitions, and one pass over them by map and reduce."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from pymc_disparity._graph import Array
from pymc_disparity.inputs.values import check_whole
from pymc_disparity.posterior.data import in_dtype

if TYPE_CHECKING:
    from dask.delayed import Delayed

# One partition as Dask computes it: a data frame, or arrays and columns by name.
Partition: TypeAlias = "pd.DataFrame | Mapping[str, Array | pd.Series | pd.DataFrame]"
_T = TypeVar("_T")

# Rows are evaluated so many at a time, which keeps each of NumPy's temporaries under 128 kB. On a
# Dask worker a larger one is mapped afresh from the system, at five times the cost of the sums.
_BLOCK = 16_000
# So many results are combined in one task.
_FAN_IN = 8


class Column(NamedTuple):
    """What the model takes under one name.

    Attributes
    ----------
    row_shape
        The shape of one row's entry: empty, or that of a row of a design matrix.
    is_response
        Whether the observed values are computed from it.
    is_count
        Whether it must hold whole numbers, though its dtype is a float.
    levels
        If it is an index, the length of what it indexes.
    """

    name: str
    dtype: str
    row_shape: tuple[int, ...]
    is_response: bool
    is_count: bool
    levels: int | None


class Block(NamedTuple):
    """Complete rows of a partition: their positions in it, and each column in the model's dtype."""

    positions: Array
    columns: list[Array]

    def take(self, rows: Array | slice) -> Block:
        """Return some of the rows."""
        return Block(self.positions[rows], [column[rows] for column in self.columns])

    def pieces(self) -> Iterator[Block]:
        """Yield the rows in pieces that are quick to evaluate, of which none is empty."""
        for start in range(0, self.positions.size, _BLOCK):
            yield self.take(slice(start, start + _BLOCK))


def is_lazy(data: object) -> bool:
    """Return whether this is a Dask collection, or a mapping that holds one."""
    if isinstance(data, Mapping):
        return any(map(is_lazy, data.values()))
    return hasattr(data, "__dask_graph__") and data.__dask_graph__() is not None


@dataclass(frozen=True, eq=False)
class Source:
    """Columns on Dask. Each entry of ``partitions`` computes to a `Partition`.

    ``starts`` holds the position of each one's first row, if that is known without a pass.
    """

    columns: list[Column]
    partitions: Sequence[Delayed | dict[str, Delayed]]
    starts: list[int] | None = None

    @classmethod
    def of(cls, data: Any, columns: list[Column]) -> Source:
        """Take these columns of a Dask data frame or a mapping, without computing anything."""
        arrays = {column.name: _checked(data[column.name], column) for column in columns}
        if not isinstance(data, Mapping):
            return cls(columns, data[list(arrays)].to_delayed())
        arrays, starts = _aligned(arrays)
        delayed = {name: _delayed(array) for name, array in arrays.items()}
        if len(counts := {len(own) for own in delayed.values()}) > 1:
            raise ValueError(
                f"the arrays in data have {min(counts)} and {max(counts)} partitions, of unknown "
                "sizes; take them all from one data frame, or call .compute_chunk_sizes() on each"
            )
        rows = zip(*delayed.values(), strict=True)
        return cls(columns, [dict(zip(delayed, row, strict=True)) for row in rows], starts)

    def reduced(
        self, function: Callable[..., _T], combine: Callable[[_T, _T], _T], *each: Sequence[object]
    ) -> _T:
        """Make one pass. ``function`` gets a partition, and its entry in each further list.

        Results are combined in the order of the partitions, so the answer is the same whichever
        worker computes what, and however often.
        """
        from dask import delayed

        # As a task of its own, the function goes to each worker once.
        shared = delayed([function], traverse=False)
        tasks = [delayed(_call)(shared, *own) for own in zip(self.partitions, *each, strict=True)]
        while len(tasks) > 1:
            groups = (tasks[i : i + _FAN_IN] for i in range(0, len(tasks), _FAN_IN))
            tasks = [delayed(reduce)(combine, group) for group in groups]
        return tasks[0].compute()  # type: ignore[no-any-return]


def _call(shared: list[Callable[..., _T]], *arguments: object) -> _T:
    return shared[0](*arguments)


def _checked(array: Any, column: Column) -> Any:
    """Return a Dask array, series or frame, having checked all that is known of it beforehand."""
    what = f"data[{column.name!r}]"
    if not is_lazy(array):
        raise TypeError(
            f"{what} is in memory, and other entries are on Dask. Wrap it in dask.array.from_array "
            "if it has an entry to a row, and otherwise set it with pm.set_data"
        )
    if isinstance(array, xr.DataArray):
        array = array.data
    for dtype in [array.dtype] if hasattr(type(array), "dtype") else array.dtypes:
        if isinstance(dtype, pd.CategoricalDtype) or dtype.kind not in "biuf":
            raise TypeError(
                f"{what} must hold numbers, not {dtype}. For a factor, pass the index of each "
                "row's level, as from .cat.set_categories(levels).cat.codes"
            )
    row_shape = tuple(array.shape[1:]) if array.ndim > 1 else ()
    if not array.ndim or row_shape != column.row_shape:
        raise ValueError(
            f"each row of {what} has shape {row_shape}, but in the model it has shape "
            f"{column.row_shape}"
        )
    return array


def _aligned(arrays: dict[str, Any]) -> tuple[dict[str, Any], list[int] | None]:
    """Give the arrays whose sizes are known the same partitions; return where these start."""
    sized = {
        name: array
        for name, array in arrays.items()
        if hasattr(array, "chunks") and not np.isnan(array.shape[0])
    }
    if len({len(array) for array in sized.values()}) > 1:
        listing = ", ".join(f"{name!r} has {len(array):,}" for name, array in sized.items())
        raise ValueError(f"the arrays in data differ in their numbers of rows: {listing}")
    if not sized:
        return arrays, None
    finest = max((array.chunks[0] for array in sized.values()), key=len)
    rechunked = {name: x.rechunk({0: finest}) for name, x in sized.items() if x.chunks[0] != finest}
    return arrays | rechunked, np.cumsum([0, *finest[:-1]]).tolist()


def _delayed(array: Any) -> list[Delayed]:
    if not hasattr(array, "chunks"):
        return list(array.to_delayed())
    whole_rows = array.rechunk(dict.fromkeys(range(1, array.ndim), -1)) if array.ndim > 1 else array
    # Optimising each array apart would compute twice what they share.
    return list(whole_rows.to_delayed(optimize_graph=False).ravel())


def read(partition: Partition, columns: Sequence[Column]) -> tuple[Block, int]:
    """Return the rows of a partition that have no missing value, and how many it has in all."""
    arrays = [_as_floats(partition[column.name]) for column in columns]
    if len(lengths := {len(array) for array in arrays}) > 1:
        raise ValueError(
            f"a partition has {min(lengths):,} rows in one array of data and {max(lengths):,} in "
            "another; take them all from one data frame, or give them the same chunks"
        )
    missing = np.zeros(lengths.pop(), dtype=bool)
    for array in arrays:
        missing |= np.isnan(array).any(axis=tuple(range(1, array.ndim)))
    if missing.any():
        arrays = [array[~missing] for array in arrays]
    converted = [_converted(array, column) for array, column in zip(arrays, columns, strict=True)]
    return Block(np.flatnonzero(~missing), converted), missing.size


def _as_floats(entries: Array | pd.Series | pd.DataFrame) -> Array:
    if isinstance(entries, pd.Series | pd.DataFrame):
        return entries.to_numpy(dtype=np.float64, na_value=np.nan)
    return np.ma.filled(entries.astype(np.float64, copy=False), np.nan)


def _converted(values: Array, column: Column) -> Array:
    if column.is_count:
        check_whole(values)
    if column.levels is not None and (outside := (values < 0) | (values >= column.levels)).any():
        raise ValueError(
            f"data[{column.name!r}] holds {values[outside][0]:g}, but is an index into "
            f"{column.levels} levels. Declare the model with all its levels; and if pandas has "
            "coded a missing level as -1, make that NaN"
        )
    return in_dtype(column.name, values, column.dtype)
