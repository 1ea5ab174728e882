"""A distribution's graph: whether its elements share parameters, and a copy cut loose of them."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.shape_utils import change_dist_size
from pymc.pytensorf import constant_fold
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import ancestors, graph_inputs, toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape
from pytensor.tensor.type_other import NoneConst
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import has_dims, substitute
from pymc_disparity.families.support import components, is_distribution, is_logit_normal, is_random


def varies(dist: TensorVariable, mixed_axes: int = 0) -> bool:
    """Return whether the elements of ``dist`` may differ, bar along its last ``mixed_axes``."""
    if not is_distribution(dist):
        return True
    node, op = dist.owner, dist.owner.op
    if isinstance(op, pm.Truncated.rv_type):
        sized = [v for v in node.inputs if isinstance(v, TensorVariable)]
        pairs = [(parameter, 0) for parameter in sized[1:]]
    elif op.ndims_params is None:
        return True
    else:
        pairs = list(zip(op.dist_params(node), op.ndims_params, strict=True))
    for parameter, core_axes in pairs:
        own_axes = core_axes + mixed_axes
        if parameter in components(dist):
            if varies(parameter, own_axes):
                return True
        elif not all(unbroadcast(parameter).type.broadcastable[: -own_axes or None]):
            return True
    return False


def unbroadcast(x: TensorVariable) -> TensorVariable:
    """Return the scalar that ``x`` merely repeats, or else ``x``."""
    source = x
    while source.owner and isinstance(source.owner.op, Alloc | DimShuffle):
        source = source.owner.inputs[0]
    return source if all(source.type.broadcastable) else x


def single_element(dist: TensorVariable) -> TensorVariable:
    """Return a distribution whose elements do not vary, with every axis cut to length one."""
    return _reattached(change_dist_size(dist, (1,) * dist.ndim), dist)


def _reattached(new: TensorVariable, dist: TensorVariable) -> TensorVariable:
    """Undo a quirk: resizing a ``CustomDist`` puts back the parameters it was first given."""
    op = dist.owner.op
    if getattr(op, "inline_logprob", False) and op.extended_signature is not None:
        pairs = zip(new.owner.op.dist_params(new.owner), op.dist_params(dist.owner), strict=True)
    else:
        parts = zip(components(new), components(dist), strict=False)
        pairs = zip(components(new), [_reattached(*part) for part in parts], strict=False)
    return substitute([new], {old: own for old, own in pairs if old is not own})[0]


def resized(dist: TensorVariable, shape: Sequence[Any]) -> TensorVariable:
    """Return ``dist`` in a shape whose last axes are those of its own support."""
    return change_dist_size(dist, tuple(shape)[: len(shape) - dist.owner.op.ndim_supp])


def rebuilt(dist: TensorVariable, parameters: Sequence[TensorVariable]) -> TensorVariable:
    """Return the family of ``dist`` on other parameters, with no size of its own."""
    node = dist.owner
    if isinstance(node.op, RandomVariable):
        return node.op.make_node(node.op.rng_param(node), None, *parameters).default_output()
    if is_logit_normal(node.op):
        return pm.LogitNormal.dist(*parameters)
    return node.op.rebuild_rv(*parameters, size=None)


def broadcasting(function: Any, dist: TensorVariable, x: Any) -> TensorVariable:
    """Apply ``pm.logp`` or the like to a `rebuilt` distribution, at points in any shape."""
    node = dist.owner
    if getattr(node.op, "inline_logprob", False):
        return derived(function, dist, x)
    if isinstance(node.op, RandomVariable):
        return function(dist, x)
    # Some families take a size from their parameters, and PyMC would force the result into it.
    size = node.op.size_param(node)
    inputs = [NoneConst if v is size else v for v in node.inputs]
    return function(Apply(node.op, inputs, [v.type() for v in node.outputs]).outputs[dist.index], x)


def without_draws(graph: TensorVariable) -> TensorVariable:
    """Return a log density in which the shapes of distributions are computed, not drawn."""
    shapes = [
        v
        for v in ancestors([graph])
        if v.owner and isinstance(v.owner.op, Shape) and is_distribution(v.owner.inputs[0])
    ]
    if not shapes:
        return graph
    resolved = map(pt.as_tensor, constant_fold(shapes, raise_not_constant=False))
    return substitute([graph], dict(zip(shapes, resolved, strict=True)))[0]


@dataclass(frozen=True, eq=False)
class Template:
    """An unnamed distribution, with its components, whose parameters are ``placeholders``."""

    dist: TensorVariable
    placeholders: list[Any]

    def fill(self, graph: TensorVariable, parameters: Sequence[Any]) -> TensorVariable:
        """Return a graph with parameters in place of the placeholders, and new random state."""
        replacements = dict(zip(self.placeholders, parameters, strict=True))
        for root in graph_inputs([graph], blockers=self.placeholders):
            if isinstance(root.type, RandomType):
                replacements[root] = _new_state(root)
        return substitute([graph], replacements)[0]


def _new_state(old: Any) -> Any:
    if isinstance(old, SharedVariable):
        return type(old)(type=old.type, value=np.random.default_rng(), strict=False)
    return pytensor.shared(np.random.default_rng())


def cut(dist: TensorVariable) -> tuple[Template, list[Any]]:
    """Return the template of ``dist``, and the parameters that fill it to give ``dist`` again."""
    # A named variable of pymc.dims may be a transpose of its distribution.
    named = [v for v in ancestors(dist.owner.inputs) if v.name and (is_random(v) or has_dims(v))]
    random: set[Any] = set()
    parameters: dict[Any, Any] = {}
    for node in toposort([dist], blockers=named):
        draws = any(v in random or isinstance(v.type, RandomType) for v in node.inputs)
        # A point mass is a distribution with no random state.
        if draws or any(map(is_distribution, node.outputs)):
            random.update(node.outputs)
            for v in node.inputs:
                if not (v in random or isinstance(v, Constant) or isinstance(v.type, RandomType)):
                    parameters.setdefault(v, v.type())
    [loose] = substitute([dist], parameters)
    return Template(loose, list(parameters.values())), list(parameters)


def derived(function: Any, dist: TensorVariable, x: Any, single: bool = False) -> TensorVariable:
    """Apply ``pm.logp`` or the like, which would clone and rewrite all that lies upstream."""
    template, parameters = cut(dist)
    loose = single_element(template.dist) if single and dist.ndim else template.dist
    point = x.type()
    graph = template.fill(without_draws(function(loose, point, warn_rvs=False)), parameters)
    return substitute([graph], {point: x})[0]
