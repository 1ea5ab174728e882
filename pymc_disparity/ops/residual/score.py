"""The residual score and its gradient as one Op."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import WalkingGraphRewriter, node_rewriter
from pytensor.tensor import TensorLike, TensorVariable

from pymc_disparity._compat.ops import Shape
from pymc_disparity._graph import Array, derivative
from pymc_disparity.disparities.standard import KINDS, Disparity
from pymc_disparity.ops.base import FusedOp
from pymc_disparity.ops.disparity import KIND_CODES
from pymc_disparity.ops.residual.binning import FastResiduals
from pymc_disparity.ops.residual.fused import score_and_gradient, score_in_place
from pymc_disparity.scoring.outliers import OutlierSettings
from pymc_disparity.scoring.residuals import as_residuals


class ResidualScore(FusedOp):
    """Map residuals and their weights, which sum to ``total``, to the score and its gradient.

    With no total the weights are empty, and each residual counts once.
    """

    __props__ = ("kind", "outliers", "total")
    gufunc_signature = "(n),(m)->(),(n)"
    routine = staticmethod(score_and_gradient)
    moving = 1

    def __init__(self, kind: str, outliers: OutlierSettings, total: float | None = None) -> None:
        self.kind, self.outliers, self.total = kind, outliers, total

    @property
    def settings(self) -> tuple[int, bool, bool]:
        """The kind's code, and which outlier density to take."""
        return KIND_CODES[self.kind], *self.outliers

    def make_node(self, *inputs: TensorLike) -> Apply:
        """Apply the Op to the residuals and their weights, as vectors."""
        u, weights = inputs
        residuals = as_residuals(u)
        return Apply(self, [residuals, pt.as_tensor(weights)], [pt.dscalar(), residuals.type()])

    def output_shapes(self, node: Apply, input_shapes: Sequence[Shape]) -> Sequence[Shape]:
        """Return the shapes of the score and the gradient."""
        return [(), input_shapes[0]]

    def plain(self, *inputs: TensorVariable) -> Sequence[TensorVariable]:
        """Return the outputs as a plain graph."""
        u, weights = inputs
        residuals = FastResiduals(u, None if self.total is None else weights, self.total)
        score = residuals.score(KINDS[self.kind], self.outliers)
        return [score, derivative(score, u)]

    def first_vjp(
        self,
        inputs: Sequence[TensorVariable],
        outputs: Sequence[TensorVariable],
        cotangent: TensorVariable,
    ) -> Sequence[TensorVariable]:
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
def _overwrite_residuals(fgraph: FunctionGraph, node: Apply) -> Sequence[Variable] | None:
    if node.op.destroy_map:
        return None
    op = ResidualScoreInPlace(node.op.kind, node.op.outliers, node.op.total)
    return op.make_node(*node.inputs).outputs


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


def residual_score(
    u: TensorLike, disparity: Disparity, outliers: OutlierSettings, weights: Array | None = None
) -> TensorVariable:
    """Return the score of the residuals, to which the caller adds Σ log|∂u/∂value|.

    The value and the gradient are finite for any finite residuals. An infinite residual gives −inf,
    and a NaN gives NaN. Without weights, the length of ``u`` may change between calls.
    """
    total = None if weights is None else float(weights.sum())
    if disparity.name not in KIND_CODES:
        return FastResiduals(u, weights, total).score(disparity, outliers)
    op = ResidualScore(disparity.name, outliers, total)
    return op.apply_to(pt.as_tensor(u), pt.as_tensor(np.zeros(0) if weights is None else weights))[
        0
    ]
