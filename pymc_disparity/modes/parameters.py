"""A model's continuous free variables, as one unconstrained vector."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, walk
from pytensor.scalar import Identity, Mul, TrueDiv
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, Evaluator, like, op_of, plain, substitute
from pymc_disparity.inputs.probe import parents
from pymc_disparity.terms import is_term, terms_of

# Past this many coordinates, a subset that determines them all is hardly ever free of outliers.
_LARGEST_CORE = 30


class Parameters:
    """The layout of the vector. Discrete variables are held at their initial values.

    Attributes
    ----------
    positions
        Each continuous variable's coordinates.
    inputs
        What stands for each of them in a graph.
    effects
        The coordinates of random effects.
    core
        The few coordinates that subsets of the data can determine: no effects, no long arrays.
    scales
        The coordinates of bounded variables, such as scales and shapes.
    """

    def __init__(self, model: pm.Model) -> None:
        self.model = model
        self.inputs: list[TensorVariable] = []
        self.positions: dict[TensorVariable, Array] = {}
        self._pieces: dict[TensorVariable, TensorVariable] = {}
        point, starts, size = model.initial_point(random_seed=0), [np.zeros(0)], 0
        for rv in model.free_RVs:
            value = model.rvs_to_values[rv]
            start = point[value.name]
            if not value.dtype.startswith("float"):
                self._pieces[value] = like(value, start)
                continue
            self.inputs.append(pt.tensor(dtype="float64", shape=start.shape))
            self._pieces[value] = like(value, self.inputs[-1])
            self.positions[rv] = np.arange(size, size + start.size)
            starts.append(start.ravel())
            size += start.size
        self.start = np.concatenate(starts)

        effects = random_effects(model)
        varying = [rv for rv, own in self.positions.items() if rv in effects and own.size > 1]
        fixed = [rv for rv in self.positions if rv not in varying]
        fixed.sort(key=lambda rv: self.positions[rv].size)
        fits = np.cumsum([self.positions[rv].size for rv in fixed]) <= _LARGEST_CORE
        self.effects = self.coordinates(varying)
        self.core = self.coordinates([rv for rv, fit in zip(fixed, fits, strict=True) if fit])
        self.scales = self.coordinates([rv for rv in self.positions if _is_scale(model, rv)])

    def coordinates(self, variables: Sequence[TensorVariable]) -> Array:
        """Return the coordinates of these variables, in order."""
        own = [self.positions[rv] for rv in self.positions if rv in variables]
        return np.concatenate([np.zeros(0, dtype=np.int64), *own])

    def express(self, graphs: Sequence[Variable]) -> list[TensorVariable]:
        """Return graphs in the model's variables, or in their values, as graphs in ``inputs``."""
        return substitute(self.model.replace_rvs_by_values(graphs), self._pieces)

    def split(self, vector: Array) -> list[Array]:
        """Return the value of each of ``inputs``."""
        pairs = zip(self.inputs, self.positions.values(), strict=True)
        return [vector[own].reshape(x.type.shape) for x, own in pairs]

    def point(self, vector: Array) -> dict[str, Array]:
        """Return the continuous free variables, on their own scales."""
        values = self._constrain(*self.split(vector))
        return dict(zip((str(rv.name) for rv in self.positions), values, strict=True))

    def everything(self, vector: Array) -> dict[str, Array]:
        """Return what ``pm.find_MAP`` does: transformed values and deterministics too."""
        return dict(zip(self._outputs, self._expand(*self.split(vector)), strict=True))

    def values_at(self, vectors: Array, names: Sequence[str]) -> dict[str, Array]:
        """Return some of the free variables and deterministics, with one row to a vector."""
        graphs = substitute([self._outputs[name] for name in names], self._pieces)
        calls = map(self.split, vectors)
        columns = zip(*Evaluator(self.inputs, graphs).map(calls, len(vectors)), strict=True)
        return dict(zip(names, map(np.array, columns), strict=True))

    @property
    def vector_graph(self) -> TensorVariable:
        """The vector, as a graph in the model's free variables."""
        pieces = []
        for rv in self.positions:
            transform = self.model.rvs_to_transforms[rv]
            pieces.append(rv if transform is None else transform.forward(rv, *rv.owner.inputs))
        return pt.concatenate([plain(piece).ravel() for piece in pieces])

    @cached_property
    def _outputs(self) -> dict[str, TensorVariable]:
        return {variable.name: variable for variable in self.model.unobserved_value_vars}

    @cached_property
    def _expand(self) -> Evaluator:
        return Evaluator(self.inputs, substitute(list(self._outputs.values()), self._pieces))

    @cached_property
    def _constrain(self) -> Evaluator:
        return Evaluator(self.inputs, self.express(list(self.positions)))


def random_effects(model: pm.Model) -> set[TensorVariable]:
    """Return the arrays that have a learned prior (centred) or a learned factor (non-centred)."""
    arrays = {rv for rv in model.free_RVs if any(n != 1 for n in rv.type.shape)}
    effects = {rv for rv in arrays if is_term(rv) or is_centred(model, rv)}
    unconstrained = {rv for rv in arrays if not _is_scale(model, rv)}
    # A term's own graph multiplies everything by everything, so only its dist is searched.
    densities = [*model.basic_RVs, *(term.dist for term in terms_of(model))]
    for product in filter(_is_product, ancestors(densities)):
        factors = product.owner.inputs
        for position, factor in enumerate(factors):
            others = parents(model, [*factors[:position], *factors[position + 1 :]])
            if any(_is_scale(model, rv) or _is_exponentiated(product, rv) for rv in others):
                effects |= (_proportional(model, factor) & unconstrained) - set(others)
    return effects


def is_centred(model: pm.Model, variable: TensorVariable) -> bool:
    """Return whether the variable's distribution depends on other free variables."""
    inputs = variable.owner.inputs[:1] if is_term(variable) else variable.owner.inputs
    return any(rv in model.free_RVs for rv in parents(model, inputs))


def _is_product(variable: Variable) -> bool:
    op = op_of(variable)
    core = getattr(op, "scalar_op", getattr(op, "core_op", op))
    return isinstance(core, Mul | TrueDiv | Dot)


def _proportional(model: pm.Model, graph: TensorVariable) -> set[TensorVariable]:
    """Return the variables that reach a graph only by products and indexing.

    Coefficients pass through a sum or a link before they meet a dispersion, and so are left out.
    """

    def inputs(variable: TensorVariable) -> list[TensorVariable]:
        if variable.owner is None or variable in model.basic_RVs:
            return []
        scalar_op = getattr(variable.owner.op, "scalar_op", None)
        passes = scalar_op is None or isinstance(scalar_op, Mul | TrueDiv | Identity)
        return variable.owner.inputs if passes else []

    return set(walk([graph], inputs))


def _is_scale(model: pm.Model, variable: TensorVariable) -> bool:
    transform = model.rvs_to_transforms.get(variable)
    return transform is not None and transform.name not in ("zerosum", "ordered")


def _is_exponentiated(product: Variable, variable: TensorVariable) -> bool:
    return any(
        op_of(v) == pt.exp and variable in ancestors([v])
        for v in ancestors([product], blockers=[variable])
    )
