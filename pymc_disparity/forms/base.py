"""What a form is built from, and what it offers once built."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array
from pymc_disparity.bandwidth import SELECTORS
from pymc_disparity.disparities import Disparity
from pymc_disparity.families.law import Law
from pymc_disparity.families.scales import Scale
from pymc_disparity.inputs.chunked import Chunked
from pymc_disparity.inputs.options import Options
from pymc_disparity.kde.estimate import middle


class Form(Protocol):
    """A recipe for a term's log density. It holds numbers only, so it can be copied and pickled.

    Each method takes the law of the term's n values and the values as a vector, both without the
    missing rows, and returns graphs. Blocks are the form's separate estimates: one in all, one to
    a group, or one to a value.
    """

    @property
    def name(self) -> str:
        """The value of the ``form`` option that stands for it."""

    @property
    def follows_data(self) -> bool:
        """Whether it stays right when ``pm.set_data`` changes the values."""

    def logp(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the scalar that stands in for the log likelihood."""

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each value; it is enormous outside the support."""

    def deletions(self, law: Law, values: TensorVariable, rows: TensorVariable) -> TensorVariable:
        """Return the change in ``logp`` on leaving out each of ``rows``, bandwidths held fixed."""

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the values on the scale on which g and f are compared."""

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return log g and log f, each (blocks or 1, points), at a vector ``x`` on that scale."""

    def refined(self) -> "Form | None":
        """Return the form on a much finer grid, or None if it has no quadrature to doubt."""


@dataclass(frozen=True, eq=False)
class Problem:
    """A term's checked inputs, without the missing rows.

    Attributes
    ----------
    values
        The observations (a subsample, if ``chunked``), or None where the values are symbolic.
    size
        Their number, if it is known.
    scale, moving_bounds
        The fixed bounds of the support, and whether it has others that depend on parameters.
    probe
        Evaluates graphs at so many random parameter values.
    pilot
        Given a graph of the values, returns its value at an ordinary fit; None if there is none.
    cautions
        Warnings for the user, which a form's builder adds to.
    """

    law: Law
    options: Options
    disparity: Disparity
    scale: Scale
    moving_bounds: bool
    values: Array | None
    size: int | None
    probe: Callable[[Sequence[Any], int], list[list[Array]]]
    groups: Array | None = None
    covariates: Array | None = None
    chunked: Chunked | None = None
    pilot: Callable[[Callable[[TensorVariable], TensorVariable]], Array] | None = None
    cautions: list[str] = field(default_factory=list)

    @property
    def anchor(self) -> float:
        """A value in the bulk of the data and inside the support."""
        if self.values is not None:
            inside = self.values[
                (self.values > self.scale.lower) & (self.values < self.scale.upper)
            ]
            if self.law.discrete and (counts := inside[inside >= 0]).size:
                inside = (
                    counts  # a discrete family states no bounds, and −999 is seldom within them
                )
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
        return SELECTORS[
            "silverman" if isinstance(bandwidth, str) and bandwidth == "silverman" else "sj"
        ]


# Rows of a matrix product that are equal on paper differ by rounding.
SAME_PARAMETER = 1e-12
