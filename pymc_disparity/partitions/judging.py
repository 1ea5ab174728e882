"""Which rows on Dask are gross errors. The rule goes with each pass, so no flag is ever stored."""

import json
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.families.distances import distances
from pymc_disparity.partitions.function import Portable
from pymc_disparity.partitions.graph import RowGraph
from pymc_disparity.partitions.source import Block, Column, Partition, Source, read
from pymc_disparity.prediction.rows import residuals_of
from pymc_disparity.terms.gross import BANDS, gross_limit, remoteness

# The attribute of a posterior that holds the `Rule`, as JSON.
RULE = "disparity_rule"
_MOST_SHOWN = 5


class Rule(NamedTuple):
    """A row is gross if its remoteness at ``point`` is over ``limit``, given so many good rows."""

    point: Mapping[str, Array]
    bulk: int
    limit: float

    def as_text(self) -> str:
        """Return the value of the attribute."""
        point = {name: np.asarray(value).tolist() for name, value in self.point.items()}
        return json.dumps([point, self.bulk, self.limit])

    @classmethod
    def from_text(cls, text: str) -> "Rule":
        """Read the attribute."""
        point, bulk, limit = json.loads(text)
        return cls({name: np.array(value) for name, value in point.items()}, bulk, limit)


class Judged(NamedTuple):
    """Each row's value, its remoteness with the sign of its residual, and whether it has none."""

    values: Array
    distances: Array
    is_unjudged: Array


class Judge:
    """A rule, applied to any rows of a term."""

    def __init__(self, graph: RowGraph, rule: Rule) -> None:
        graph = graph.at(rule.point)
        law, values = graph.units
        # A count is judged at the middle of its step, so that its position does not matter.
        scores, spreads = residuals_of(law, values)[2], distances(law, values)
        outputs = [values, scores, scores if spreads is None else spreads, graph.is_unjudged]
        self.rule, self.name = rule, graph.term.name
        self._function = Portable.of(graph.inputs, outputs)

    def __call__(self, block: Block) -> Judged:
        """Judge the rows."""
        values, scores, spreads, is_unjudged = self._function(*block.columns)
        if (undefined := np.isnan(scores) & ~is_unjudged).any():
            row = ", ".join(str(column[undefined][0]) for column in block.columns)
            raise ValueError(
                f"{self.name!r} is undefined in a row that has no missing value ({row}), as after "
                "the log of a negative number; drop such rows, or make them NaN"
            )
        sizes = remoteness(scores, spreads, bulk=self.rule.bulk)
        return Judged(values, np.where(is_unjudged, 0.0, np.copysign(sizes, scores)), is_unjudged)

    def kept(self, block: Block) -> Iterator[tuple[Block, int]]:
        """Yield the rows that are not gross, in pieces, with how many of each the form takes."""
        for piece in block.pieces():
            judged = self(piece)
            kept = abs(judged.distances) <= self.rule.limit
            if kept.any():
                yield piece.take(np.flatnonzero(kept)), int((kept & ~judged.is_unjudged).sum())


class Far(NamedTuple):
    """One of the farthest rows: its position among all the rows, its value, and its distance."""

    position: int
    value: float
    distance: float


class Census(NamedTuple):
    """What a rule makes of the rows.

    Attributes
    ----------
    kept
        How many rows the form takes from each partition.
    unjudged, gross
        How many cannot be outliers, and how many are set aside.
    farthest
        The worst few of the latter.
    """

    judge: Judge
    kept: list[int]
    unjudged: int
    gross: int
    farthest: list[Far]


class _Counts(NamedTuple):
    """For each of some partitions its unjudged rows, its others, and those beyond each band."""

    table: Array
    farthest: list[Far]


def census(source: Source, graph: RowGraph, rule: Rule, lengths: Sequence[int]) -> Census:
    """Count the rows under a rule, whose limit is chosen by those counts unless it is infinite."""
    judge, starts = Judge(graph, rule), np.cumsum([0, *lengths[:-1]]).tolist()
    table, farthest = source.reduced(partial(_count, source.columns, judge), _joined, starts)
    unjudged, judged, beyond = table[:, 0], table[:, 1], table[:, 2:]
    gross = np.zeros_like(judged)
    if np.isfinite(rule.limit):
        judge.rule = rule._replace(limit=gross_limit(-np.diff(beyond.sum(axis=0))))
        gross = beyond[:, BANDS.index(judge.rule.limit)]
    farthest = [row for row in farthest if abs(row.distance) > judge.rule.limit]
    return Census(judge, (judged - gross).tolist(), int(unjudged.sum()), int(gross.sum()), farthest)


def _count(columns: list[Column], judge: Judge, partition: Partition, start: int) -> _Counts:
    counts, farthest = np.zeros(2 + len(BANDS), dtype=np.int64), []
    for piece in read(partition, columns)[0].pieces():
        values, signed, is_unjudged = judge(piece)
        sizes = abs(signed)
        counts += [is_unjudged.sum(), (~is_unjudged).sum(), *((sizes > x).sum() for x in BANDS)]
        far = np.flatnonzero(sizes > BANDS[0])
        for i in far[np.argsort(-sizes[far], kind="stable")[:_MOST_SHOWN]]:
            farthest.append(
                Far(start + int(piece.positions[i]), float(values[i]), float(signed[i]))
            )
    return _Counts(counts[None], _worst(farthest))


def _joined(first: _Counts, second: _Counts) -> _Counts:
    return _Counts(np.vstack([first.table, second.table]), _worst(first.farthest + second.farthest))


def _worst(rows: list[Far]) -> list[Far]:
    return sorted(rows, key=lambda row: -abs(row.distance))[:_MOST_SHOWN]
