"""``form="conditional"``: L = −Σᵢ D(g(·|xᵢ), f(·|xᵢ)), with a kernel in the covariates too."""

from dataclasses import replace

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.bandwidth import robust_spread
from pymc_disparity.forms.base import Problem
from pymc_disparity.forms.blocks import Blocks, check_cells
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.kernel import FixedForm
from pymc_disparity.forms.pilot import least_squares_residuals, robust_trend
from pymc_disparity.kde.estimate import Estimate, middle, within_reach
from pymc_disparity.kde.lattice import node_count
from pymc_disparity.kde.neighbours import Neighbours
from pymc_disparity.quadrature import GRID_DENSITY

# The weights form an n × n matrix: 200 MB at this size.
MAX_VALUES = 5000


def build(problem: Problem) -> FixedForm | CountForm:
    """Build the form."""
    values = problem.values
    assert values is not None
    neighbours = neighbours_of(problem, "conditional")
    shares = neighbours.weights()
    blocks = Blocks.one_to_a_value(shares, neighbours)
    if problem.law.discrete:
        seen, cells = np.unique(values, return_inverse=True)
        frequencies = np.array([np.bincount(cells, row) for row in shares])
        # A bandwidth here can only be the covariates', which has been used.
        plain = replace(problem, options=replace(problem.options, bandwidth="auto"))
        return CountForm.build("conditional", plain, blocks, seen[None], frequencies)

    sample = problem.scale.place(values)
    bandwidth, residuals = response_bandwidth(problem, sample)
    sample = neighbours.detrended(sample)
    usable = within_reach(sample, bandwidth)
    check_cells(values.size * node_count(sample[usable], bandwidth, GRID_DENSITY), "conditional")
    # The floor leaves an estimate, of no mass, to an isolated value outside the support.
    estimate = Estimate(sample[None, usable], np.maximum(shares[:, usable], 1e-200), bandwidth)
    return FixedForm.build(
        "conditional",
        problem,
        blocks,
        bandwidth,
        residuals,
        estimate=estimate,
        shifts=neighbours.trend,
    )


def neighbours_of(problem: Problem, form: str) -> Neighbours:
    """Return the kernel in the covariates, and for calibrated continuous data a trend.

    Each covariate gets a bandwidth of its own, so that units do not matter, unless one is given.
    """
    covariates, bandwidth = problem.covariates, problem.options.bandwidth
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
    if isinstance(bandwidth, tuple) and problem.law.discrete:
        raise ValueError("counts need no bandwidth of their own; give one number, the covariates'")
    if isinstance(bandwidth, tuple):
        widths = [bandwidth[1]]
    elif problem.law.discrete and problem.given_bandwidth:
        widths = [problem.given_bandwidth]
    else:
        widths = [problem.selector(column) for column in varying.T]
    positions = (varying - [middle(column) for column in varying.T]) / widths
    if problem.law.discrete or not problem.options.calibrated:
        return Neighbours(positions)
    # Smoothing a slope b flattens it and adds b²h² to the variance; a residual has no slope.
    assert problem.values is not None
    sample = problem.scale.place(problem.values)
    return Neighbours(positions, robust_trend(sample, covariates))


def response_bandwidth(problem: Problem, sample: Array) -> tuple[float, Array]:
    """Return the response's bandwidth, and the least-squares residuals that it comes from."""
    assert problem.covariates is not None
    residuals = least_squares_residuals(sample, problem.covariates, problem.options.calibrated)
    if problem.given_bandwidth is None and robust_spread(residuals) < 1e-9 * robust_spread(sample):
        raise ValueError(
            "the covariates fit the response exactly, which leaves no residuals to choose a "
            "bandwidth from; pass bandwidth as a number"
        )
    return problem.given_bandwidth or problem.selector(residuals), residuals
