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
from pytensor.graph.basic import Apply
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import require
from pymc_disparity.families.support import family_name
from pymc_disparity.terms.description import Description

_TITLES = {"ned": "NED", "hellinger": "Hellinger", "kl": "KL"}


class LatentTerm(pm.SymbolicRandomVariable):
    """Draws like its first input, an unnamed distribution, and has the term as its log density.

    A second input is the matrix that mixes its offsets, or the zero-sum normal that it stands for.
    """

    inline_logprob = False
    description: Description

    def __eq__(self, other: object) -> bool:
        same = isinstance(other, LatentTerm) and other.description is self.description
        return same and bool(super().__eq__(other) is True)

    def __hash__(self) -> int:
        return hash(type(self))


def wrap(dist: TensorVariable, description: Description, *companion: Any) -> TensorVariable:
    """Return the variable for ``dist``, which has its final shape."""
    placeholders = [x.type() for x in (dist, *companion)]
    core = ",".join("ijk"[: dist.owner.op.ndim_supp])
    others = "".join(f",({','.join(f'c{i}' for i in range(x.ndim))})" for x in companion)
    op = LatentTerm(
        inputs=placeholders,
        outputs=[placeholders[0].copy()],
        extended_signature=f"({core}){others}->({core})",
        on_unused_input="ignore",
    )
    op.description = description
    op.name = title(description, dist)
    op._print_name = op.name, f"\\operatorname{{{op.name}}}"
    return op(dist, *companion)


def title(description: Description, dist: TensorVariable) -> str:
    """Return what a term is called in a picture or a listing of its model."""
    kind = description.options.kind
    return f"{_TITLES[kind] if isinstance(kind, str) else 'Disparity'}[{family_name(dist)}]"


def factor_of(node: Apply) -> TensorVariable | None:
    """Return the matrix that mixes a latent term's offsets, if it has one."""
    return None if node.op.description.zero_sum or len(node.inputs) < 2 else node.inputs[1]


@_logprob.register(LatentTerm)
def _term_logp(op: LatentTerm, values: Any, dist: Any, *companion: Any, **kwargs: Any) -> Any:
    [value], description = values, op.description.for_effects(dist)
    factor = companion[0] if companion and not description.zero_sum else None
    total = description.layout.total(description.form, dist, value, False, factor)
    if (description.form.size or description.rows is not None) and None in value.type.shape:
        message = "A latent term's size changed after its form was built. Build the model again."
        total = require(total, pt.eq(value.size, np.prod(description.shape)), message)
    # PyMC expects one entry to an element, or to a vector, and sums them.
    entries = pt.zeros_like(value[..., 0] if op.ndim_supp else value)
    return entries + total / entries.size


@_support_point.register(LatentTerm)
def _term_support_point(op: LatentTerm, rv: TensorVariable, dist: Any, *companion: Any) -> Any:
    return support_point(dist)


@_change_dist_size.register(LatentTerm)
def _resize_term(op: LatentTerm, rv: TensorVariable, new_size: Any, expand: bool = False) -> Any:
    dist, *companion = rv.owner.inputs
    return wrap(change_dist_size(dist, new_size, expand), op.description, *companion)


@_default_transform.register(LatentTerm)
def _term_transform(op: LatentTerm, rv: TensorVariable) -> Any:
    dist = rv.owner.inputs[0]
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
