"""A real table cut into a part to fit and a part to predict, and the fits of each method."""

import pickle
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

import pymc_disparity as disp
from benchmarks.comparison.rivals import degrees_of_freedom
from benchmarks.harness.runner import CHECKPOINTS
from benchmarks.prediction.fits import ordinary_fit, robust_fit
from benchmarks.real.models import effects_of, response
from benchmarks.real.tables import GAMMA, LOG, NORMAL, POISSON, TABLES, Table, load

# A table up to LONG rows is cross-validated. Of a longer one, FITTED rows predict the rest.
FOLDS, LONG, FITTED, MOST_PREDICTED = 4, 2000, 1000, 5000
Fit = TypeVar("Fit")


class Fold(NamedTuple):
    """One cut of a table. It holds the positions of the rows."""

    table: Table
    number: int
    fitted: np.ndarray
    predicted: np.ndarray

    @property
    def y(self) -> np.ndarray:
        """All the responses, in the unit of the priors."""
        return response(self.table, load(self.table).y)

    @property
    def groups(self) -> np.ndarray:
        """The labels of the groups: those that are fitted, and then the new ones."""
        groups = load(self.table).groups
        seen = np.unique(groups[self.fitted])
        return np.concatenate([seen, np.setdiff1d(groups, seen)])

    def inputs(self, rows: np.ndarray) -> dict[str, np.ndarray]:
        """Return the model's ``pm.Data`` for these rows."""
        data = load(self.table)
        if data.groups is None:
            return {"design": data.design[rows]}
        return {"design": data.design[rows], "member": self.groups.argsort()[data.groups[rows]]}

    def model(self, method: str) -> pm.Model:
        """Return the model of the real-data study: "NED", "Student-t" or "likelihood"."""
        data, family, y = load(self.table), self.table.family, self.y[self.fitted]
        inputs = self.inputs(self.fitted)
        with pm.Model(coords={"column": data.columns, "row": self.fitted}) as model:
            design = pm.Data("design", inputs["design"], dims=("row", "column"))
            linear = design @ pm.Normal("b", 0, 10, dims="column")
            if data.groups is not None:
                model.add_coord("group", np.unique(data.groups[self.fitted]))
                linear += effects_of(method)[pm.Data("member", inputs["member"], dims="row")]
            if method == "Student-t":
                sigma, own = pm.HalfNormal("sigma", 5), np.log(y) if family == GAMMA else y
                pm.StudentT("y", degrees_of_freedom(), mu=linear, sigma=sigma, observed=own)
            elif method == "NED":
                disp.NED("y", _family(family, linear), observed=y, dims="row")
            else:
                pm.Potential("y", pm.logp(_family(family, linear), y))
        return model

    def robust(self) -> xr.DataTree:
        """Return the robust fit."""
        return self._kept("NED", robust_fit)

    def rival(self, method: str) -> xr.Dataset:
        """Return the posterior of another method."""
        return self._kept(method, ordinary_fit)

    def _kept(self, method: str, fit: Callable[[pm.Model, np.random.Generator], Fit]) -> Fit:
        """Fit once. Delete the files after a change to the terms."""
        index = TABLES.index(self.table)
        path = CHECKPOINTS / "prediction-fits" / f"{index}-{self.number}-{method}.pickle"
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            result = fit(self.model(method), np.random.default_rng([index, self.number]))
            path.write_bytes(pickle.dumps(result))
        return pickle.loads(path.read_bytes())


def folds_of(table: Table) -> list[Fold]:
    """Return the cuts of a table."""
    order = np.random.default_rng(TABLES.index(table)).permutation(load(table).y.size)
    if order.size > LONG:
        return [Fold(table, 0, np.sort(order[:FITTED]), np.sort(order[FITTED:][:MOST_PREDICTED]))]
    return [
        Fold(table, number, np.setdiff1d(order, part), np.sort(part))
        for number, part in enumerate(np.array_split(order, FOLDS))
    ]


def _family(family: str, linear: pt.TensorVariable) -> pt.TensorVariable:
    if family in (NORMAL, LOG):
        return pm.Normal.dist(linear, pm.HalfNormal("sigma", 5))
    if family == POISSON:
        return pm.Poisson.dist(pt.exp(linear))
    shape = pm.LogNormal("shape", 1.5, 1.5)
    if family == GAMMA:
        return pm.Gamma.dist(shape, shape / pt.exp(linear))
    return pm.NegativeBinomial.dist(pt.exp(linear), shape)
