"""A distribution of ``pymc.dims``, as the ordinary one with its axes in the same order."""

from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import constant_fold
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._compat import dims
from pymc_disparity._graph import has_dims, like, plain, substitute
from pymc_disparity.families.structure import cut, rebuilt, resized
from pymc_disparity.families.support import is_distribution


def positional(dist: Any) -> TensorVariable:
    """Return the ordinary distribution; anything that has no named axes is returned as it is."""
    if not has_dims(dist):
        return dist
    template, parameters = cut(dist)
    tensors = [plain(x).type() for x in template.placeholders]
    inputs = {
        x: like(x, own)
        for x, own in zip(template.placeholders, tensors, strict=True)
        if has_dims(x)
    }
    tensors = [
        own if has_dims(x) else x for x, own in zip(template.placeholders, tensors, strict=True)
    ]
    lowered = dims.lowered(substitute([template.dist], inputs)[0].values)
    # PyMC does not advance a random state that it has to convert, so every draw would be the same.
    states = [
        v for v in ancestors([lowered]) if v.owner and type(v.owner.op).__name__ == "XRNGToRNG"
    ]
    [lowered] = substitute([lowered], {v: pytensor.shared(np.random.default_rng()) for v in states})
    [inner] = substitute([lowered], dict(zip(tensors, map(plain, parameters), strict=True)))
    order = list(range(dist.ndim))
    while inner.owner and isinstance(op := inner.owner.op, DimShuffle | SpecifyShape):
        order = [op.new_order[axis] for axis in order] if isinstance(op, DimShuffle) else order
        inner = inner.owner.inputs[0]
    if is_distribution(inner) and order == sorted(order):
        return inner
    if not is_distribution(inner) or inner.owner.op.ndim_supp or any(inner.owner.op.ndims_params):
        raise ValueError(
            "this distribution of pymc.dims has no ordinary counterpart with its axes in this "
            "order; put its core dims last, or write this one variable with pm, as in "
            "pm.Normal(name, mu.values, sigma.values, dims=...)"
        )
    lengths = constant_fold(tuple(inner.shape), raise_not_constant=False)
    own = [
        pt.atleast_Nd(x, n=dist.ndim).transpose(order)
        for x in inner.owner.op.dist_params(inner.owner)
    ]
    return resized(rebuilt(inner, own), [lengths[axis] for axis in order])
