"""Robust Bayesian inference in PyMC: a disparity in place of the log likelihood."""

from importlib import metadata as _metadata

from pymc_disparity import datasets
from pymc_disparity._warnings import DisparityWarning
from pymc_disparity.bandwidth import sheather_jones, silverman
from pymc_disparity.diagnostics import compare_posteriors, influence, loo, outlier_weights
from pymc_disparity.inference import check, find_mdap, sample, two_step
from pymc_disparity.plots import plot_density, plot_influence, plot_posteriors, plot_weights
from pymc_disparity.potentials import NED, Hellinger, Potential
from pymc_disparity.symbolic import disparity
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
