"""``form="density"``: one kernel estimate, or pmf, of fixed i.i.d. data. L = −n·D(g, f)."""

from dataclasses import replace
from functools import partial

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.families.support import Scale
from pymc_disparity.forms.blocks import BlockForm, Blocks
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.fixed import FixedForm
from pymc_disparity.forms.moving import MovingForm
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.inputs.values import check_whole
from pymc_disparity.kde.estimate import (
    BINS_PER_BANDWIDTH,
    FARTHEST,
    Estimate,
    bin_values,
    estimate_of,
    merge_bins,
    middle,
)


def build(inputs: Inputs) -> BlockForm:
    """Build the form."""
    values, chunked = inputs.values, inputs.chunked
    if values is None:
        return _of_symbolic_values(inputs)
    size = chunked.size if chunked else values.size
    blocks = Blocks.single(size)
    if not inputs.constant_within(blocks.leaders):
        raise ValueError(
            "form 'density' needs all values to share their parameters, and those of dist vary; "
            "use form='residual', or pass groups"
        )
    if inputs.law.discrete:
        seen, counts = merge_bins(chunked.map(_tally)) if chunked else _tally(values)
        return CountForm.build("density", inputs, blocks, seen[None], counts[None] / size)

    sample = inputs.scale.place(values)
    bandwidth = inputs.given_bandwidth
    if bandwidth is None:
        bandwidth = inputs.selector(sample, size=size if chunked else None)
    if chunked:
        origin, step = middle(sample), bandwidth / BINS_PER_BANDWIDTH
        indices, masses = merge_bins(chunked.map(partial(_bin, inputs.scale, origin, step)))
        estimate = Estimate(origin + step * indices[None], masses[None] / size, bandwidth, True)
    else:
        estimate = estimate_of([sample], bandwidth)
    form = FixedForm.build("density", inputs, blocks, bandwidth, sample, estimate=estimate)
    if not form.calibrated:
        return form
    # Smoothing both sides lowers the curvature in a location by this factor.
    factor = 1 + (bandwidth / form.bulk.spread) ** 2
    return replace(form, factor=factor)


def _of_symbolic_values(inputs: Inputs) -> MovingForm:
    if inputs.law.discrete:
        raise ValueError("symbolic values need a continuous dist; pass counts as an array")
    if (bandwidth := inputs.given_bandwidth) is None:
        raise ValueError(
            "a bandwidth cannot be chosen from symbolic values; pass it as a number, such as "
            "disp.sheather_jones of a typical sample"
        )
    return MovingForm.build("density", inputs, Blocks.single(1), bandwidth, None)


def _tally(values: Array) -> tuple[Array, Array]:
    """Return the distinct counts, and how often each was seen."""
    check_whole(values)
    return np.unique(values, return_counts=True)


def _bin(scale: Scale, origin: float, step: float, values: Array) -> tuple[Array, Array]:
    """Return the occupied bins of one chunk of the data, and their masses."""
    sample = scale.place(values)
    return bin_values(
        sample[abs(sample - origin) < FARTHEST * BINS_PER_BANDWIDTH * step], origin, step
    )
