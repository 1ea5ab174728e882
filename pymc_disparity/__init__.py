"""Robust Bayesian inference in PyMC: a disparity in place of the log likelihood."""

import importlib as _importlib
import typing as _typing
from importlib import metadata as _metadata

if _typing.TYPE_CHECKING:
    from pymc_disparity import datasets
    from pymc_disparity._warnings import DisparityWarning
    from pymc_disparity.checks import check
    from pymc_disparity.diagnostics.compare import compare_posteriors
    from pymc_disparity.diagnostics.influence import influence
    from pymc_disparity.diagnostics.loo import loo
    from pymc_disparity.diagnostics.outliers import outliers
    from pymc_disparity.diagnostics.weights import outlier_weights
    from pymc_disparity.fitting import fit
    from pymc_disparity.formulas import robustify_bambi
    from pymc_disparity.kde.bandwidth import sheather_jones, silverman
    from pymc_disparity.modes import find_mdap
    from pymc_disparity.plots.density import plot_density
    from pymc_disparity.plots.influence import plot_influence
    from pymc_disparity.plots.posteriors import plot_posteriors
    from pymc_disparity.plots.predictions import plot_predictions
    from pymc_disparity.plots.weights import plot_weights
    from pymc_disparity.potentials import NED, Hellinger, Potential, disparity
    from pymc_disparity.prediction.predict import predict
    from pymc_disparity.report import summary
    from pymc_disparity.sampling import sample
    from pymc_disparity.sampling.two_step import two_step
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
    "fit",
    "influence",
    "loo",
    "outlier_weights",
    "outliers",
    "plot_density",
    "plot_influence",
    "plot_posteriors",
    "plot_predictions",
    "plot_weights",
    "predict",
    "robustify",
    "robustify_bambi",
    "sample",
    "sheather_jones",
    "silverman",
    "summary",
    "two_step",
    "unrobustify",
]

# Each name is imported at its first use, as terms load Numba, and diagnostics ArviZ.
_HOMES = {
    "DisparityWarning": "_warnings",
    "Hellinger": "potentials",
    "NED": "potentials",
    "Potential": "potentials",
    "check": "checks",
    "compare_posteriors": "diagnostics.compare",
    "disparity": "potentials",
    "find_mdap": "modes",
    "fit": "fitting",
    "influence": "diagnostics.influence",
    "loo": "diagnostics.loo",
    "outlier_weights": "diagnostics.weights",
    "outliers": "diagnostics.outliers",
    "plot_density": "plots.density",
    "plot_influence": "plots.influence",
    "plot_posteriors": "plots.posteriors",
    "plot_predictions": "plots.predictions",
    "plot_weights": "plots.weights",
    "predict": "prediction.predict",
    "robustify": "transform",
    "robustify_bambi": "formulas",
    "sample": "sampling",
    "sheather_jones": "kde.bandwidth",
    "silverman": "kde.bandwidth",
    "summary": "report",
    "two_step": "sampling.two_step",
    "unrobustify": "transform",
}


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = _importlib.import_module(f"{__name__}.{_HOMES.get(name, name)}")
    globals()[name] = module if name == "datasets" else getattr(module, name)
    return globals()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
