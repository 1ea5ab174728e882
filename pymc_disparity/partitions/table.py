"""The table of outliers for rows on Dask, of which nothing is computed until it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import TYPE_CHECKING, Any
from uuid import uuid4

import numpy as np
import pandas as pd
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.families.law import Law
from pymc_disparity.partitions.function import Portable, interpreted
from pymc_disparity.partitions.graph import RowGraph
from pymc_disparity.partitions.judging import Judge, Rule
from pymc_disparity.partitions.source import Block, Column, Partition, Source, read
from pymc_disparity.prediction.estimate import Estimate
from pymc_disparity.prediction.rows import residuals_of
from pymc_disparity.prediction.scores import expectation_of, score_rows

if TYPE_CHECKING:
    import dask.dataframe as dd

_FLOATS = ("observed", "expected", "residual", "probability", "weight")


@dataclass(frozen=True, eq=False)
class _Scorer:
    """All that a worker needs to score a partition."""

    columns: list[Column]
    judge: Judge
    estimate: Estimate
    residuals: Portable
    expected: Portable
    token: str = field(default_factory=lambda: uuid4().hex)

    def __dask_tokenize__(self) -> str:
        return self.token

    def __call__(self, partition: Partition, start: int) -> pd.DataFrame:
        block, length = read(partition, self.columns)
        table = _empty(length)
        for piece in block.pieces():
            for name, column in self._score(piece).items():
                table[name][piece.positions] = column
        indexes = [
            x.index for x in (partition[c.name] for c in self.columns) if hasattr(x, "index")
        ]
        if indexes:
            return pd.DataFrame(table, indexes[0])
        return pd.DataFrame(table, start + np.arange(length))

    def _score(self, block: Block) -> dict[str, Array]:
        values, distances, is_unjudged = self.judge(block)
        scores = score_rows([self.residuals(*block.columns)], self.estimate)
        is_gross = abs(distances) > self.judge.rule.limit
        return {
            "observed": values,
            "expected": self.expected(*block.columns)[0],
            "residual": np.where(is_unjudged, np.nan, scores.residual),
            "probability": np.where(is_unjudged, 0.0, scores.probability),
            "weight": np.where(is_unjudged, 1.0, np.where(is_gross, 0.0, scores.weight)),
            "set_aside": is_gross,
        }


def _empty(length: int) -> dict[str, Array]:
    floats = {name: np.full(length, np.nan) for name in _FLOATS}
    return floats | {"set_aside": np.zeros(length, dtype=bool)}


def lazy_table(
    data: Any, graph: RowGraph, estimate: Estimate, centre: Mapping[str, Array], rule: Rule
) -> dd.DataFrame:
    """Return the table of these rows, scored at these values of the free variables."""
    import dask.dataframe as dd
    from dask import delayed

    graph.require_separate_rows()
    source, (law, values) = Source.of(data, graph.columns), graph.at(centre).units
    # Each worker would otherwise estimate these again.
    for shaped in (True, False):
        estimate.density(shaped)
    residuals = Portable.of(graph.inputs, residuals_of(law, values))
    expected = Portable(partial(_expected, graph.inputs, law))
    scorer = _Scorer(graph.columns, Judge(graph, rule), estimate, residuals, expected)
    meta = pd.DataFrame(_empty(0))
    if not isinstance(data, Mapping):
        # Dask then knows that the table lines up with the frame.
        frame = data[[column.name for column in graph.columns]]
        return frame.map_partitions(scorer, 0, meta=meta.set_axis(frame._meta.index))
    shared = delayed([scorer], traverse=False)
    pairs = zip(source.partitions, source.starts or [0] * len(source.partitions), strict=True)
    return dd.from_delayed([delayed(_score)(*pair, shared) for pair in pairs], meta=meta)


def _score(partition: Partition, start: int, shared: list[_Scorer]) -> pd.DataFrame:
    return shared[0](partition, start)


def _expected(inputs: list[TensorVariable], law: Law) -> Callable[..., list[Array]]:
    graphs, expected = expectation_of(law)
    function = interpreted(inputs, graphs)
    return lambda *columns: [expected([function(*columns)], len(columns[0]))]
