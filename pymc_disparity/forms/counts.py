"""Counts: g is an empirical pmf, and the sum runs over the values seen."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import LOG_ZERO, Array
from pymc_disparity.families.law import Law
from pymc_disparity.families.scales import LARGEST_EXACT_COUNT
from pymc_disparity.forms.base import Problem
from pymc_disparity.forms.blocks import BlockForm, Blocks
from pymc_disparity.kde.lattice import UNUSED
from pymc_disparity.quadrature import Masses


def is_sparse(values: Array) -> bool:
    """Return whether half of the observations are values seen only once or twice."""
    counts = np.unique(values, return_counts=True)[1]
    return bool(2 * counts[counts <= 2].sum() >= values.size)


@dataclass(frozen=True, eq=False)
class CountForm(BlockForm):
    """Empirical pmfs: the values seen, (blocks or 1, values), and their frequencies in each block.

    A frequency of zero pads a short block.
    """

    seen: Array
    frequencies: Array

    @classmethod
    def build(
        cls, name: str, problem: Problem, blocks: Blocks, seen: Array, frequencies: Array
    ) -> Self:
        """Build the form."""
        problem.options.refuse(
            "bandwidth",
            "quadrature",
            "nodes",
            because="counts are compared through their empirical pmf, with no kernel or quadrature",
        )
        calibrated, anchor = problem.options.calibrated, problem.anchor
        return cls(name, problem.disparity, calibrated, blocks, anchor, seen, frequencies)

    def _log_pmf(self, law: Law, x: TensorVariable) -> TensorVariable:
        log_pmf = law.take(self.blocks.leaders).logp(x, self.anchor)
        return pt.switch(abs(x) < LARGEST_EXACT_COUNT, log_pmf, LOG_ZERO)

    def masses(self, law: Law, values: TensorVariable) -> Masses:
        """Return the values seen and their empirical and model probabilities."""
        used = self.frequencies > 0
        log_weights = np.where(used, 0.0, UNUSED)
        log_p = np.log(np.where(used, self.frequencies, 1.0)) + log_weights
        nodes = pt.as_tensor(self.seen)
        log_q = self._log_pmf(law, nodes)
        if self.disparity.name == "kl":
            # As for continuous data, an impossible value adds a constant, not infinity.
            log_q = pt.switch(log_q > LOG_ZERO, log_q, log_p)
        return Masses(nodes, pt.as_tensor(log_weights), pt.as_tensor(log_p), log_q + log_weights)

    def unit_masses(self, nodes: TensorVariable, log_weights: TensorVariable, at: Any) -> Any:
        """Return the masses that one value puts on the nodes."""
        return pt.eq(nodes, at) * pt.exp(log_weights)

    def points(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return the values."""
        return values

    def densities(
        self, law: Law, values: TensorVariable, x: TensorVariable
    ) -> tuple[TensorVariable, TensorVariable]:
        """Return the empirical and model log pmfs, each (blocks or 1, points), at ``x``."""
        matches = pt.eq(x[:, None], self.seen[:, None])
        log_g = pt.maximum(pt.log((matches * self.frequencies[:, None]).sum(axis=-1)), LOG_ZERO)
        return log_g, self._log_pmf(law, x[None])

    def log_ratio(self, law: Law, values: TensorVariable) -> TensorVariable:
        """Return log g/f at each value; it is enormous outside the support."""
        # Ranks among all values seen, offset by block, make one sorted table of every block's.
        distinct, ranks = np.unique(self.seen, return_inverse=True)
        block = np.arange(len(self.frequencies))
        keys = (ranks.reshape(self.seen.shape) + distinct.size * block[:, None]).ravel()
        codes = 0 if self.blocks.codes is None else self.blocks.codes
        cells = pt.searchsorted(keys, pt.searchsorted(distinct, values) + distinct.size * codes)
        log_g = np.log(np.maximum(self.frequencies, 1e-300))
        return (log_g - self._log_pmf(law, pt.as_tensor(self.seen))).ravel()[cells]

    def refined(self) -> None:
        """Return None: the sum is exact."""
