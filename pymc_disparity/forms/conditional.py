"""``form="conditional"``: L = −Σᵢ D(g(·|xᵢ), f(·|xᵢ)), with a kernel in the covariates too."""

from dataclasses import replace

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.forms.blocks import Blocks, check_cells
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.fixed import FixedForm
from pymc_disparity.forms.pilot import least_squares_residuals, robust_trend
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.kde.estimate import Estimate, middle, within_reach
from pymc_disparity.kde.grid import node_count
from pymc_disparity.kde.neighbours import Neighbours
from pymc_disparity.kde.quadrature import GRID_DENSITY
from pymc_disparity.kde.spread import robust_spread

# The weights form an n × n matrix: 200 MB at this size.
MAX_VALUES = 5000


def build(inputs: Inputs) -> FixedForm | CountForm:
    """Build the form."""
    values = inputs.values
    assert values is not None
    neighbours = neighbours_of(inputs, "conditional")
    shares = neighbours.weights()
    blocks = Blocks.one_to_a_value(shares, neighbours)
    if inputs.law.discrete:
        seen, cells = np.unique(values, return_inverse=True)
        frequencies = np.array([np.bincount(cells, row) for row in shares])
        # A bandwidth here can only be the covariates', which has been used.
        plain = replace(inputs, options=replace(inputs.options, bandwidth="auto"))
        return CountForm.build("conditional", plain, blocks, seen[None], frequencies)

    sample = inputs.scale.place(values)
    bandwidth, residuals = response_bandwidth(inputs, sample)
    sample = neighbours.detrended(sample)
    usable = within_reach(sample, bandwidth)
    check_cells(values.size * node_count(sample[usable], bandwidth, GRID_DENSITY), "conditional")
    # The floor leaves an estimate, of no mass, to an isolated value outside the support.
    estimate = Estimate(sample[None, usable], np.maximum(shares[:, usable], 1e-200), bandwidth)
    return FixedForm.build(
        "conditional",
        inputs,
        blocks,
        bandwidth,
        residuals,
        estimate=estimate,
        shifts=neighbours.trend,
    )


def neighbours_of(inputs: Inputs, form: str) -> Neighbours:
    """Return the kernel in the covariates, and for calibrated continuous data a trend.

    Each covariate gets a bandwidth of its own, so that units do not matter, unless one is given.
    """
    covariates, bandwidth = inputs.covariates, inputs.options.bandwidth
    assert covariates is not None
    if len(covariates) > MAX_VALUES:
        raise ValueError(
            f"form {form!r} takes time and memory of order n², and is limited to {MAX_VALUES:,} "
            f"values, not {len(covariates):,}; leave out covariates to get form='residual', "
            "which scales to any size"
        )
    varying = covariates[:, np.ptp(covariates, axis=0) > 0]
    if not varying.size:
        raise ValueError("the covariates are constant; leave them out")
    if isinstance(bandwidth, tuple) and inputs.law.discrete:
        raise ValueError("counts need no bandwidth of their own; give one number, the covariates'")
    if isinstance(bandwidth, tuple):
        widths = [bandwidth[1]]
    elif inputs.law.discrete and inputs.given_bandwidth:
        widths = [inputs.given_bandwidth]
    else:
        widths = [inputs.selector(column) for column in varying.T]
    positions = (varying - [middle(column) for column in varying.T]) / widths
    if inputs.law.discrete or not inputs.options.calibrated:
        return Neighbours(positions)
    # Smoothing a slope b flattens it and adds b²h² to the variance; a residual has no slope.
    assert inputs.values is not None
    sample = inputs.scale.place(inputs.values)
    return Neighbours(positions, robust_trend(sample, covariates))


def response_bandwidth(inputs: Inputs, sample: Array) -> tuple[float, Array]:
    """Return the response's bandwidth, and the least-squares residuals that it comes from."""
    assert inputs.covariates is not None
    residuals = least_squares_residuals(sample, inputs.covariates, inputs.options.calibrated)
    if inputs.given_bandwidth is not None:
        return inputs.given_bandwidth, residuals
    if robust_spread(residuals) < 1e-9 * robust_spread(sample):
        raise ValueError(
            "the covariates fit the response exactly, which leaves no residuals to choose a "
            "bandwidth from; pass bandwidth as a number"
        )
    return inputs.selector(residuals), residuals
