"""A free variable whose density is a term. In all else it is the distribution that it wraps."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.distribution import _support_point, support_point
from pymc.distributions.shape_utils import _change_dist_size, change_dist_size
from pymc.distributions.transforms import _default_transform
from pymc.logprob import transforms
from pymc.logprob.abstract import _logprob
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import require
from pymc_disparity.inputs.record import lay_out
from pymc_disparity.terms.description import Description


class LatentTerm(pm.SymbolicRandomVariable):
    """Draws like its one input, an unnamed distribution, and has the term as its log density."""

    inline_logprob = False
    extended_signature = "()->()"
    _print_name = ("Disparity", "\\operatorname{Disparity}")
    description: Description

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, LatentTerm) and other.description is self.description
        return same and bool(super().__eq__(other) is True)

    def __hash__(self) -> int:
        return hash(type(self))


def wrap(dist: TensorVariable, description: Description) -> TensorVariable:
    """Return the variable for ``dist``, which has its final shape."""
    placeholder = dist.type()
    op = LatentTerm(inputs=[placeholder], outputs=[placeholder.copy()])
    op.description = description
    return op(dist)


@_logprob.register(LatentTerm)
def _term_logp(op: LatentTerm, values: Any, dist: TensorVariable, **kwargs: Any) -> TensorVariable:
    [value], description = values, op.description.for_effects(dist)
    total = description.form.logp(*description.lay_out(dist, value))
    if description.rows is not None:
        unreached = np.setdiff1d(np.arange(description.size or 0), description.rows)
        law, effects = lay_out(dist, value, unreached)
        total += law.raw_logp(effects[:, None]).sum()
    if (size := description.form.size or description.size) and None in value.type.shape:
        message = "A latent term's size changed after its form was built. Build the model again."
        total = require(total, pt.eq(value.size, size), message)
    # PyMC expects one entry to an element, and sums them.
    return pt.zeros_like(value) + total / value.size


@_support_point.register(LatentTerm)
def _term_support_point(op: LatentTerm, rv: TensorVariable, dist: TensorVariable) -> Any:
    return support_point(dist)


@_change_dist_size.register(LatentTerm)
def _resize_term(op: LatentTerm, rv: TensorVariable, new_size: Any, expand: bool = False) -> Any:
    return wrap(change_dist_size(rv.owner.inputs[0], new_size, expand), op.description)


@_default_transform.register(LatentTerm)
def _term_transform(op: LatentTerm, rv: TensorVariable) -> Any:
    [dist] = rv.owner.inputs
    return wrap_transform(_default_transform(dist.owner.op, dist))


class _InnerTransform(transforms.Transform):
    """A transform that reads its bounds from the wrapped distribution's inputs."""

    def __init__(self, inner: transforms.Transform) -> None:
        self.inner, self.name = inner, inner.name
        self.ndim_supp = getattr(inner, "ndim_supp", None)

    def forward(self, value: TensorVariable, *inputs: Any) -> Any:
        return self.inner.forward(value, *inputs[0].owner.inputs)

    def backward(self, value: TensorVariable, *inputs: Any) -> Any:
        return self.inner.backward(value, *inputs[0].owner.inputs)

    def log_jac_det(self, value: TensorVariable, *inputs: Any) -> Any:
        return self.inner.log_jac_det(value, *inputs[0].owner.inputs)


def wrap_transform(transform: Any) -> Any:
    """Return the transform of a term, given that of its distribution."""
    plain = transform is None or isinstance(
        transform, transforms.LogTransform | transforms.LogOddsTransform
    )
    return transform if plain else _InnerTransform(transform)


def unwrap_transform(transform: Any) -> Any:
    """Undo ``wrap_transform``."""
    return transform.inner if isinstance(transform, _InnerTransform) else transform
