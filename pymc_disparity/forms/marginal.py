"""The literal ``form="residual"``: the paper's marginal formulation and its plug-in procedure.

L = −n·D(g, f₀), with g the estimate of value − location and f₀ the centred distribution.
"""

from pymc_disparity.forms.blocks import Blocks
from pymc_disparity.forms.moving import (
    PLUG_IN_WARNING,
    MovingForm,
    needs_centring,
    pilot_points,
)
from pymc_disparity.inputs.record import Inputs


def build(inputs: Inputs) -> MovingForm:
    """Build the form."""
    assert inputs.size is not None
    if inputs.law.discrete:
        raise ValueError(
            "counts have no literal residual form; use calibrated=True, groups or covariates"
        )
    blocks = Blocks.single(inputs.size)
    centred = needs_centring(inputs, blocks, "the literal residual form")
    bandwidth, sample = inputs.given_bandwidth, None
    if bandwidth is None:
        sample = pilot_points(inputs, centred)
        bandwidth = inputs.selector(sample)
    if inputs.values is None:
        inputs.warnings.append(PLUG_IN_WARNING)
    return MovingForm.build("residual", inputs, blocks, bandwidth, sample, centred=centred)
