"""Setting gross errors aside as ``disp.sample`` does, around models that are compiled once.

The rows are judged by the library's own rule. They then leave the data, which gives the same term.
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
from pymc_disparity.modes.aside import MOST_ROUNDS, may_be_wide
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import RIVAL_NATS
from pymc_disparity.terms import terms_of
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

    def judged(mode: Mode, rare_only: bool) -> np.ndarray:
        scores, spreads = residuals(*mode.point)
        return gross_rows(model, term, scores[None], spreads[None], rare_only)

    def refit(rows: np.ndarray) -> np.ndarray:
        density = ordinary(_without(data, rows))
        if not (modes := find_modes(density, [density.unconstrain(starts[-1])], step)):
            raise FitFailed("no ordinary mode")
        return np.array(residuals(*modes[0].point))

    history, doubtful = [np.zeros(0, dtype=int)], np.zeros(0, dtype=int)
    for _ in range(MOST_ROUNDS):
        density = target(_without(data, history[-1]))
        modes = find_modes(density, [density.unconstrain(start) for start in starts], step)
        masses = np.array([m.height + np.linalg.slogdet(m.covariance)[1] / 2 for m in modes])
        if not np.isfinite(masses).any():
            raise FitFailed("no mode")
        best, *others = (
            modes[i] for i in np.argsort(-masses) if masses[i] > masses.max() - RIVAL_NATS
        )
        first = len(history) == 1
        if first:
            hidden = hidden_errors(model, term, np.array(residuals(*best.point)), refit)
            if hidden.size:
                history.append(hidden)
                continue
        if first and others:
            found = [judged(mode, rare_only=True).size for mode in (best, *others)]
            if may_be_wide(found[0], found[1:]):
                return data
        for rival in others if first else ():
            near = remoteness(*residuals(*rival.point), rare_only=False) <= GROSS
            doubtful = np.union1d(doubtful, np.flatnonzero(near))
        rows = np.setdiff1d(judged(best, rare_only=not first), doubtful)
        if repeats := [i for i, earlier in enumerate(history) if np.array_equal(earlier, rows)]:
            return _without(data, min(history[repeats[0] :], key=len))
        history.append(rows)
    return _without(data, history[-1])


def _without(data: Data, rows: np.ndarray) -> Data:
    return {name: np.delete(values, rows) for name, values in data.items()}


@cache
def _judge(design: str) -> tuple:
    """Return a model of the design, its term, and the residuals as a function of a point."""
    data = Cell(design, 100).simulate(np.random.default_rng(0))
    model = observation_model(design, "NED", data)
    [term], parameters = terms_of(model), Parameters(model)
    return model, term, Evaluator(parameters.inputs, parameters.express(residuals_of(term)))
