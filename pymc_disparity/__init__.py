"""Robust Bayesian inference in PyMC: a disparity in place of the log likelihood."""

from importlib import metadata as _metadata

from pymc_disparity import datasets
from pymc_disparity._warnings import DisparityWarning
from pymc_disparity.checks import check
from pymc_disparity.diagnostics.compare import compare_posteriors
from pymc_disparity.diagnostics.influence import influence
from pymc_disparity.diagnostics.loo import loo
from pymc_disparity.diagnostics.weights import outlier_weights
from pymc_disparity.kde.bandwidth import sheather_jones, silverman
from pymc_disparity.modes import find_mdap
from pymc_disparity.plots.density import plot_density
from pymc_disparity.plots.influence import plot_influence
from pymc_disparity.plots.posteriors import plot_posteriors
from pymc_disparity.plots.weights import plot_weights
from pymc_disparity.potentials import NED, Hellinger, Potential, disparity
from pymc_disparity.sampling import sample, two_step
from pymc_disparity.transform import robustify, unrobustify

try:
    __version__ = _metadata.version("pymc-disparity")
except _metadata.PackageNotFoundError:  # a source tree that was not installed
    __version__ = "0+unknown"

__all__ = [
    "NED",
    "DisparityWarning",
    "Hellinger",
    "Potential",
    "check",
    "compare_posteriors",
    "datasets",
    "disparity",
    "find_mdap",
    "influence",
    "loo",
    "outlier_weights",
    "plot_density",
    "plot_influence",
    "plot_posteriors",
    "plot_weights",
    "robustify",
    "sample",
    "sheather_jones",
    "silverman",
    "two_step",
    "unrobustify",
]
