"""Setting gross errors aside as ``disp.sample`` does, around models that are compiled once.

The rules and the rounds are the library's. The rows then leave the data, which gives the same term.
"""

from collections.abc import Callable, Mapping, Sequence
from functools import cache

import numpy as np
import pymc as pm

from benchmarks.comparison.cells import Cell
from benchmarks.comparison.models import observation_model
from benchmarks.harness import FitFailed, LogDensity
from benchmarks.harness.modes import Mode, find_modes
from pymc_disparity._graph import Evaluator
from pymc_disparity.modes.aside import may_be_wide, until_it_stands
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import RIVAL_NATS
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import Aside
from pymc_disparity.terms.gross import GROSS, gross_rows, remoteness, residuals_of
from pymc_disparity.terms.narrow import hidden_errors

Data = Mapping[str, np.ndarray]


def without_gross_errors(
    design: str,
    data: Data,
    target: Callable[[Data], LogDensity],
    starts: Sequence[Mapping[str, float]],
    step: float,
    ordinary: Callable[[Data], LogDensity],
) -> Data:
    """Return the rows that are kept, given the log density of any rows and starts for its modes.

    ``ordinary`` is the log density under the likelihood.
    """
    model, term, residuals = _judge(design)
    pm.set_data(data, model=model)

    def modes_without(rows: np.ndarray) -> list[Mode]:
        """Return the best mode and its rivals."""
        density = target(_without(data, rows))
        modes = find_modes(density, [density.unconstrain(start) for start in starts], step)
        masses = np.array([m.height + np.linalg.slogdet(m.covariance)[1] / 2 for m in modes])
        if not np.isfinite(masses).any():
            raise FitFailed("no mode")
        return [modes[i] for i in np.argsort(-masses) if masses[i] > masses.max() - RIVAL_NATS]

    def gross_at(mode: Mode, rare_only: bool = True) -> np.ndarray:
        scores, spreads = residuals(*mode.point)
        return gross_rows(model, term, scores[None], spreads[None], rare_only)

    def ordinary_residuals(rows: np.ndarray) -> np.ndarray:
        density = ordinary(_without(data, rows))
        if not (modes := find_modes(density, [density.unconstrain(starts[-1])], step)):
            raise FitFailed("no ordinary mode")
        return np.array(residuals(*modes[0].point))

    def judge(modes: list[Mode], rare_only: bool = True) -> Aside:
        rows = np.setdiff1d(gross_at(modes[0], rare_only), doubtful)
        return {"y": rows} if rows.size else {}

    doubtful = none = np.zeros(0, dtype=int)
    best, *rivals = declared = modes_without(none)
    hidden = hidden_errors(model, term, np.array(residuals(*best.point)), ordinary_residuals)
    if rivals and not hidden.size:
        if may_be_wide(gross_at(best).size, [gross_at(rival).size for rival in rivals]):
            return data
        sizes = [remoteness(*residuals(*rival.point), rare_only=False) for rival in rivals]
        doubtful = np.flatnonzero((np.array(sizes) <= GROSS).any(axis=0))
    first = {"y": hidden} if hidden.size else judge(declared, rare_only=False)
    aside, _ = until_it_stands(declared, first, lambda _, rows: modes_without(rows["y"]), judge)
    return _without(data, aside.get("y", none))


def _without(data: Data, rows: np.ndarray) -> Data:
    return {name: np.delete(values, rows) for name, values in data.items()}


@cache
def _judge(design: str) -> tuple:
    """Return a model of the design, its term, and the residuals as a function of a point."""
    data = Cell(design, 100).simulate(np.random.default_rng(0))
    model = observation_model(design, "NED", data)
    [term], parameters = terms_of(model), Parameters(model)
    return model, term, Evaluator(parameters.inputs, parameters.express(residuals_of(term)))
