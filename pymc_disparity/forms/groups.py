"""``form="groups"``: one estimate to a level. L = −Σ nⱼ·D(gⱼ, fⱼ).

Where the location varies within a level, gⱼ estimates value − location and fⱼ is centred.
"""

from dataclasses import replace

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.forms.blocks import Blocks, check_cells
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.fixed import FixedForm
from pymc_disparity.forms.kernel import KERNEL_NODES
from pymc_disparity.forms.moving import (
    PLUG_IN_WARNING,
    MovingForm,
    location_of,
    needs_centring,
    pilot_points,
)
from pymc_disparity.forms.pilot import least_squares_residuals, plausible
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.estimate import estimate_of, middle, stack

# With fewer values an estimate cannot tell which of them is the outlier.
SMALLEST_GROUP = 3
# A small group's bandwidth is as wild as its outlier; those this far above the median are left out.
_WILD_BANDWIDTH = 20
# Locations at this many random parameter values span any linear predictor with fewer coefficients.
_LOCATION_PROBES = 64


def build(inputs: Inputs) -> FixedForm | MovingForm | CountForm:
    """Build the form."""
    assert inputs.groups is not None
    blocks = Blocks.of_groups(inputs.groups)
    if small := np.count_nonzero(blocks.sizes < SMALLEST_GROUP):
        inputs.warnings.append(
            f"{small} of {blocks.sizes.size} groups have fewer than {SMALLEST_GROUP} values, too "
            "small for a density estimate to reveal an outlier; leave out groups to pool the "
            "residuals of all of them"
        )
    check_cells(int(blocks.sizes.size * blocks.sizes.max()), "groups")
    if inputs.values is None or not inputs.constant_within(blocks.leader_of_rows):
        return _build_moving(inputs, blocks)
    if inputs.law.discrete:
        tallies = [np.unique(part, return_counts=True) for part in blocks.split(inputs.values)]
        seen = stack([values for values, _ in tallies])
        frequencies = stack([counts / counts.sum() for _, counts in tallies], fill=0.0)
        return CountForm.build("groups", inputs, blocks, seen, frequencies)

    sample = inputs.scale.place(inputs.values)
    bandwidth = inputs.given_bandwidth or _mean_bandwidth(inputs, blocks, sample)
    # A group wholly outside the support says nothing; it keeps a stand-in estimate of no weight.
    parts = blocks.split(sample)
    informative = np.array([np.isfinite(part).any() for part in parts])
    for index in np.flatnonzero(~informative):
        parts[index] = np.array([middle(sample)])
    return FixedForm.build(
        "groups",
        inputs,
        replace(blocks, sizes=blocks.sizes * informative),
        bandwidth,
        np.concatenate([part - middle(part) for part in parts]),
        estimate=estimate_of(parts, bandwidth),
    )


def _build_moving(inputs: Inputs, blocks: Blocks) -> MovingForm:
    """Build the form for latent values, or for a location that varies within a group."""
    centred = needs_centring(inputs, blocks, "form 'groups'")
    room = blocks.sizes.size * blocks.sizes.max() * KERNEL_NODES
    check_cells(int(room), "groups")
    bandwidth, sample = inputs.given_bandwidth, None
    if bandwidth is None:
        sample = _within_group_residuals(inputs, blocks)
        if sample is None:
            sample = pilot_points(inputs, centred)
        bandwidth = _mean_bandwidth(inputs, blocks, sample)
    if inputs.values is None:
        inputs.warnings.append(PLUG_IN_WARNING)
    return MovingForm.build("groups", inputs, blocks, bandwidth, sample, centred=centred)


def _mean_bandwidth(inputs: Inputs, blocks: Blocks, sample: Array) -> float:
    """Return the mean of the groups' own bandwidths, as the paper does."""
    parts = [part[np.isfinite(part)] for part in blocks.split(sample)]
    own = np.array([inputs.selector(part) for part in parts if (part != part[:1]).any()])
    if not own.size:
        return inputs.selector(sample)
    return float(own[own <= _WILD_BANDWIDTH * middle(own)].mean())


def _within_group_residuals(inputs: Inputs, blocks: Blocks) -> Array | None:
    """Return least-squares residuals with an intercept to a group, if the location is linear."""
    if inputs.values is None:
        return None
    sample = inputs.scale.place(inputs.values)
    usable = plausible(sample)
    codes = blocks.codes_of(sample.size)
    counts = np.maximum(np.bincount(codes, usable), 1)

    def within(x: Array) -> Array:
        return x - (np.bincount(codes, np.where(usable, x, 0.0)) / counts)[codes]

    draws = inputs.probe([location_of(inputs.law)], _LOCATION_PROBES)
    locations = np.column_stack([within(location) for [location] in draws])
    if not np.isfinite(locations).all():
        return None
    basis, singular_values, _ = np.linalg.svd(locations, full_matrices=False)
    rank = np.count_nonzero(singular_values > 1e-9 * singular_values[0])
    if rank >= min(_LOCATION_PROBES, (sample.size - blocks.sizes.size) / 2):
        return None
    return least_squares_residuals(within(sample), basis[:, :rank], inputs.options.calibrated)
