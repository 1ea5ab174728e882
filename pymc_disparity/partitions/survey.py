"""The first pass: how many rows each partition has, and a subsample to search for modes on.

Each row draws a random key, and the subsample is the rows of least key: of all the rows, and within
each level that would otherwise be left with too few. That can be had from the partitions' own
subsamples, whatever their sizes and order.
"""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_disparity._graph import Array
from pymc_disparity.partitions.source import Block, Column, Partition, Source, read

# Each level gets so many rows, if it has them. The search then finds the majority among them.
_ROWS_TO_A_LEVEL = 50
# A column of whole numbers has levels if they span fewer than this.
_MOST_LEVELS = 5000


class Survey(NamedTuple):
    """What some consecutive partitions hold.

    Attributes
    ----------
    lengths, complete
        The number of rows in each, and of those with no missing value.
    sample, keys
        The subsample, with its positions counted from the first of these partitions, and its keys.
    """

    lengths: list[int]
    complete: list[int]
    sample: Block
    keys: Array


def survey(source: Source, size: int, rng: np.random.Generator) -> Survey:
    """Count the rows, and draw about ``size`` of them, which keep their order."""
    seeds = rng.integers(2**62, size=len(source.partitions)).tolist()
    first, joined = (partial(step, source.columns, size) for step in (_of_partition, _joined))
    return source.reduced(first, joined, seeds)


def _of_partition(columns: list[Column], size: int, partition: Partition, seed: int) -> Survey:
    block, length = read(partition, columns)
    keys = np.random.default_rng(seed).random(block.positions.size)
    return _thinned(Survey([length], [keys.size], block, keys), columns, size)


def _joined(columns: list[Column], size: int, first: Survey, second: Survey) -> Survey:
    positions = np.r_[first.sample.positions, sum(first.lengths) + second.sample.positions]
    pairs = zip(first.sample.columns, second.sample.columns, strict=True)
    sample = Block(positions, [np.concatenate(pair) for pair in pairs])
    lengths, complete = first.lengths + second.lengths, first.complete + second.complete
    return _thinned(
        Survey(lengths, complete, sample, np.r_[first.keys, second.keys]), columns, size
    )


def _thinned(whole: Survey, columns: Sequence[Column], size: int) -> Survey:
    keys = whole.keys
    if keys.size <= size:
        return whole
    uniform = keys < np.partition(keys, size)[size]
    chosen = uniform.copy()
    for codes in _strata(whole.sample, columns):
        counts = np.bincount(codes[uniform], minlength=codes.max() + 1)
        rare = np.flatnonzero(counts[codes] < _ROWS_TO_A_LEVEL)
        rare = rare[np.argsort(keys[rare])]
        ranks = pd.Series(rare).groupby(codes[rare]).cumcount().to_numpy()
        chosen[rare[ranks < _ROWS_TO_A_LEVEL]] = True
    rows = np.flatnonzero(chosen)
    return whole._replace(sample=whole.sample.take(rows), keys=keys[rows])


def _strata(sample: Block, columns: Sequence[Column]) -> Iterator[Array]:
    """Yield each row's level in each covariate, and its cell in each pair of factors.

    Choosing rows by their covariates does not bias a regression, as choosing by responses would.
    """
    factors = []
    for column, array in zip(columns, sample.columns, strict=True):
        if column.is_response:
            continue
        for values in array.reshape(len(array), -1).T:
            least = float(values.min())
            if float(values.max()) - least < _MOST_LEVELS and (values == np.round(values)).all():
                yield (values - least).astype(np.int64)
            else:  # it may be the product of a covariate and a rare dummy
                yield (values != 0).astype(np.int64)
        if column.levels is not None and array.ndim == 1:
            factors.append((array.astype(np.int64), column.levels))
    for (first, count), (second, other_count) in combinations(factors, 2):
        if count * other_count < _MOST_LEVELS:
            yield first * other_count + second
