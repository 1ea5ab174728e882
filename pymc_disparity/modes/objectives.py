"""What the search maximises: the D-posterior, and the ordinary likelihood of subsets of rows."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile.ops import ViewOp
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, Evaluator, evaluate
from pymc_disparity.families.law import Law
from pymc_disparity.families.support import LARGEST_VALUE
from pymc_disparity.inputs.probe import parents
from pymc_disparity.modes.optimiser import Objective
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.terms import Term, is_term


def with_gradient(
    parameters: Parameters, inputs: Sequence[Any], outputs: Sequence[Any], compiled: bool
) -> Callable[..., tuple[Any, ...]]:
    """Return a function of the vector and ``inputs``: the first output, its gradient, the rest."""
    height, *others = parameters.express(outputs)
    height = rewrite_pregrad(height)
    gradient = pt.grad(height, parameters.vector, disconnected_inputs="ignore")
    evaluator = Evaluator([parameters.vector, *inputs], [height, gradient, *others], compiled)

    def evaluate(vector: Array, *arguments: Array) -> tuple[Any, ...]:
        height, gradient, *others = evaluator(vector, *arguments)
        if np.isfinite(height) and np.isfinite(gradient).all():
            return float(height), gradient, *others
        return -np.inf, np.zeros_like(vector), *others

    return evaluate


def log_posterior(parameters: Parameters, prior: bool, compiled: bool) -> Callable[..., Any]:
    """Return the log density, a function of the vector and of the weight of the Jacobian."""
    model, weight = parameters.model, pt.scalar("weight", dtype="float64")
    factors = [*(model.free_RVs if prior else ()), *model.observed_RVs, *model.potentials]
    height = model.logp(factors, jacobian=False) + weight * log_jacobian(model)
    return with_gradient(parameters, [weight], [height], compiled)


def log_jacobian(model: pm.Model) -> TensorVariable:
    """Return the log Jacobian of all the transforms."""
    total = pt.zeros(())
    for rv in model.free_RVs:
        if (transform := model.rvs_to_transforms[rv]) is not None:
            total += transform.log_jac_det(model.rvs_to_values[rv], *rv.owner.inputs).sum()
    return total


class Rows(NamedTuple):
    """Some of a term's values, by flat position, and the weight of each."""

    positions: Array
    weights: Array


class TermRows(NamedTuple):
    """What a term offers: its present rows, their data unless latent, and its core parameters."""

    positions: Array
    values: Array | None
    parameters: int


def rows_of(parameters: Parameters, term: Term) -> TermRows:
    """Return what the term offers."""
    count = np.isin(
        parameters.coordinates(parents(parameters.model, [term.dist])), parameters.core
    ).sum()
    if term.latent:
        return TermRows(np.arange(parameters.positions[term.variable].size), None, int(count))
    [values], rows = evaluate([term.values]), term.description.rows
    return TermRows(np.arange(values.size) if rows is None else rows, values, int(count))


class SubsetLikelihood:
    """One function that serves every fit to a subset."""

    def __init__(
        self, parameters: Parameters, terms: Sequence[Term], prior: bool, compiled: bool
    ) -> None:
        model = parameters.model
        factors = [*(model.free_RVs if prior else ()), *model.observed_RVs, *model.potentials]
        factors = [factor for factor in factors if not is_term(factor)]
        height = model.logp(factors, jacobian=False) if factors else pt.zeros(())
        height += log_jacobian(model) if prior else 0.0
        inputs, pointwise = [], []
        for term in terms:
            positions, weights = pt.vector(dtype="int64"), pt.vector(dtype="float64")
            law = _SubsetLaw(term.law.dist, term.law.shape, positions)
            values = pt.clip(term.data.ravel()[positions], -LARGEST_VALUE, LARGEST_VALUE)
            logp = law.raw_logp(values[:, None])[:, 0]
            height += (weights * logp).sum()
            inputs += [positions, weights]
            pointwise.append(logp)
        self._evaluate = with_gradient(parameters, inputs, [height, *pointwise], compiled)

    def on(self, subsets: Sequence[Rows]) -> Objective:
        """Return the weighted log density of these rows, one set to a term."""
        arguments = [array for rows in subsets for array in rows]
        return lambda vector: self._evaluate(vector, *arguments)[:2]

    def pointwise(self, vector: Array, positions: Sequence[Array]) -> list[Array]:
        """Return the ordinary log density of each of these rows."""
        arguments = [array for own in positions for array in (own, np.ones(own.size))]
        outputs = self._evaluate(vector, *arguments)[2:]
        return [np.where(np.isnan(logp), -np.inf, logp) for logp in outputs]


@dataclass(frozen=True)
class _SubsetLaw(Law):
    """A law that picks its rows from the design, before the linear predictor is computed."""

    def select(self, x: TensorVariable) -> TensorVariable:
        whole = Law.select(replace(self, rows=None), x)
        return _take(whole, self.rows, {}) if whole.ndim else whole


def _take(x: TensorVariable, rows: TensorVariable, done: dict) -> TensorVariable:
    """Return ``x[rows]``, with the indexing moved as far up the graph as it will go."""
    if x.type.broadcastable[0]:
        return x
    if x not in done:
        op, inputs = (x.owner.op, x.owner.inputs) if x.owner else (None, [])
        if isinstance(op, Elemwise) and len(x.owner.outputs) == 1:
            done[x] = op(*(_take(operand, rows, done) for operand in inputs))
        elif isinstance(op, DimShuffle) and op.new_order[0] == 0:
            done[x] = op(_take(inputs[0], rows, done))
        elif isinstance(getattr(op, "core_op", op), Dot) and inputs[0].ndim == 2 >= inputs[1].ndim:
            done[x] = pt.dot(_take(inputs[0], rows, done), inputs[1])
        elif isinstance(op, ViewOp | SpecifyShape) and not inputs[0].type.broadcastable[0]:
            done[x] = _take(inputs[0], rows, done)
        else:
            done[x] = x[rows]
    return done[x]
