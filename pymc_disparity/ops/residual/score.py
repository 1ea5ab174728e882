"""The residual score and its gradient as one Op."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity.disparities.standard import KINDS
from pymc_disparity.ops.base import FusedOp
from pymc_disparity.ops.disparity import KIND_CODES
from pymc_disparity.ops.residual.fused import score_and_gradient, score_in_place
from pymc_disparity.ops.residual.graph import (
    as_residuals,
    reference_score,
)


class ResidualScore(FusedOp):
    """The residual score and its gradient, from one pass."""

    __props__ = ("kind",)
    gufunc_signature = "(n)->(),(n)"
    routine = staticmethod(score_and_gradient)
    moving = 1

    def __init__(self, kind: str) -> None:
        if kind not in KIND_CODES:
            raise ValueError(f"kind must be one of {list(KIND_CODES)}, not {kind!r}.")
        self.kind = kind

    @property
    def settings(self) -> tuple[int]:
        """The kind's code."""
        return (KIND_CODES[self.kind],)

    def make_node(self, u: TensorLike) -> Apply:
        """Apply the Op to a vector."""
        residuals = as_residuals(u)
        return Apply(self, [residuals], [pt.dscalar(), residuals.type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Any]) -> Any:
        """Return the shapes of the score and the gradient."""
        return [(), input_shapes[0]]

    def plain(self, *inputs: Any) -> Sequence[TensorVariable]:
        """Return the outputs as a plain graph."""
        score = reference_score(inputs[0], KINDS[self.kind].divergence)
        return [score, pt.grad(score, inputs[0])]

    def first_vjp(self, inputs: Sequence[Any], outputs: Sequence[Any], cotangent: Any) -> Any:
        """Reuse the gradient."""
        return [cotangent * outputs[1]]


class ResidualScoreInPlace(ResidualScore):
    """The same, with the gradient written over the residuals.

    At large n, a second array can make the allocator return and fetch its pages at every call,
    which costs more than the routine.
    """

    destroy_map = {1: [0]}  # noqa: RUF012
    routine = staticmethod(score_in_place)


@node_rewriter([ResidualScore], inplace=True)
def _overwrite_residuals(fgraph: FunctionGraph, node: Apply) -> Any:
    if node.op.destroy_map:
        return None
    return ResidualScoreInPlace(node.op.kind)(*node.inputs)


if "overwrite_residuals" not in optdb:
    # PyTensor undoes the rewrite wherever the residuals are still needed.
    optdb.register(
        "overwrite_residuals",
        WalkingGraphRewriter(
            _overwrite_residuals, failure_callback=WalkingGraphRewriter.warn_inplace
        ),
        "fast_run",
        "inplace",
        position=50.1,  # among the other in-place rewrites
    )


def residual_score(u: TensorLike, kind: str) -> TensorVariable:
    """Return the score of the residuals, to which the caller adds Σ log|∂u/∂value|.

    The value and the gradient are finite for any finite residuals. An infinite residual gives −inf,
    and a NaN gives NaN.

    Parameters
    ----------
    u : tensor_like
        A vector of residuals, of any length, which may change between calls.
    kind : {"hellinger", "ned", "kl"}
        The disparity D. For any other, use `reference_score`.
    """
    return ResidualScore(kind)(u)[0]
