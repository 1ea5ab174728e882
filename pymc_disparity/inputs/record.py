"""The one record into which a term's inputs are read."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.tensor import TensorLike
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.disparities.standard import Disparity
from pymc_disparity.families.law import Law
from pymc_disparity.families.roles import is_censored, is_hurdle, lags_of
from pymc_disparity.families.support import Scale, family_name, scale_of
from pymc_disparity.inputs.chunked import Chunked
from pymc_disparity.inputs.design import Design, Dims, Shape
from pymc_disparity.inputs.layout import Layout
from pymc_disparity.inputs.options import Options
from pymc_disparity.inputs.probe import at_random_points
from pymc_disparity.kde.bandwidth import SELECTORS
from pymc_disparity.kde.estimate import middle

Pilot = Callable[[], Mapping[str, Array]]

# Rows of a matrix product that are equal on paper differ by rounding.
SAME_PARAMETER = 1e-12


@dataclass(frozen=True, eq=False)
class Inputs:
    """All that a term is built from, checked. Only ``dist`` and ``data`` hold the missing rows.

    Attributes
    ----------
    dist, data
        The distribution and the values in their own ``shape``; a latent term's are a placeholder.
    law, vector
        The same without the missing rows, flat: what each method of a form takes.
    layout
        What becomes of each value, or of each vector.
    missing
        Which values were dropped as missing, in their own shape; None if none was.
    design
        The groups and covariates of all rows.
    values
        The observations (a subsample, if ``chunked``), or None where the values are symbolic.
    model
        The outermost model, in whose variables the graphs are written; None if there is none.
    pilot
        Returns the free variables at an ordinary fit; None if there is no ordinary model.
    warnings
        For the user, once the term stands. A form's builder adds to them.
    """

    name: str
    options: Options
    dist: TensorVariable
    data: TensorVariable
    law: Law
    vector: TensorVariable
    values: Array | None
    shape: Shape
    dims: Dims | None = None
    layout: Layout = field(default_factory=Layout)
    missing: Array | None = None
    design: Design = field(default_factory=Design)
    chunked: Chunked | None = None
    model: pm.Model | None = None
    pilot: Pilot | None = None
    warnings: list[str] = field(default_factory=list)

    @property
    def rows(self) -> Array | None:
        """The flat positions of the values that the form takes, or None for all."""
        return self.layout.rows

    @property
    def structure(self) -> str | None:
        """What the values are, if they are not plain univariate ones."""
        if self.layout.axis is not None:
            return "vectors"
        special = lags_of(self.dist) or is_censored(self.dist) or is_hurdle(self.dist)
        return f"a {family_name(self.dist)}" if special else None

    @cached_property
    def disparity(self) -> Disparity:
        """The disparity that ``kind`` stands for."""
        return self.options.disparity()

    @cached_property
    def scale(self) -> Scale:
        """The fixed bounds of the support."""
        return scale_of(self.law.dist).scale

    @property
    def size(self) -> int | None:
        """The number of values, if it is known."""
        if self.values is not None:
            return len(self.values)
        if None in self.shape:
            return None
        return int(np.prod(self.layout.of_units(self.shape)))

    @property
    def groups(self) -> Array | None:
        """The code of each value's group."""
        return self._kept(self.design.groups)

    @property
    def covariates(self) -> Array | None:
        """One row of covariates to a value."""
        return self._kept(self.design.covariates)

    def _kept(self, array: Array | None) -> Array | None:
        """Return the entries of the rows that the form takes."""
        return array if array is None or self.rows is None else array[self.rows]

    def probe(self, graphs: Sequence[TensorLike], count: int) -> list[list[Array]]:
        """Evaluate graphs at so many random parameter values."""
        return at_random_points(self.model, graphs, count)

    @property
    def anchor(self) -> float:
        """A value in the bulk of the data and inside the support."""
        if self.values is not None:
            values = self.values
            inside = values[(values > self.scale.lower) & (values < self.scale.upper)]
            if self.law.discrete and (counts := inside[inside >= 0]).size:
                # A discrete family states no bounds, and −999 is seldom within them.
                inside = counts
            if inside.size:
                return np.float64(middle(inside))
        return np.float64(self.scale.interior)

    @property
    def identical(self) -> bool:
        """Whether the graph shows that all values have the same distribution."""
        return all(mark.ndim == 0 for mark in self.law.fingerprint(self.anchor))

    def constant_within(self, leaders: Array, law: Law | None = None) -> bool:
        """Return whether each row has the same distribution as its leader, at random parameters."""
        marks = [mark for mark in (law or self.law).fingerprint(self.anchor) if mark.ndim]
        draws = self.probe(marks, 3) if marks else []
        return all(
            np.allclose(mark, mark[leaders], rtol=SAME_PARAMETER, atol=0, equal_nan=True)
            for draw in draws
            for mark in draw
        )

    @property
    def given_bandwidth(self) -> float | None:
        """The bandwidth of the values, if the user gave it as a number."""
        bandwidth = self.options.bandwidth
        if isinstance(bandwidth, tuple) and self.covariates is None:
            raise ValueError("a pair of bandwidths needs covariates; give a single number")
        if isinstance(bandwidth, str):
            return None
        return float(bandwidth[0] if isinstance(bandwidth, tuple) else bandwidth)

    @property
    def selector(self) -> Callable[..., float]:
        """The rule that chooses a bandwidth that was not given."""
        bandwidth = self.options.bandwidth
        if isinstance(bandwidth, str) and bandwidth in SELECTORS:
            return SELECTORS[bandwidth]
        return SELECTORS["sj"]
