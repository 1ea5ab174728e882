"""The ordinary posterior against the D-posterior."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.stats import gaussian_kde

from pymc_disparity._graph import Array
from pymc_disparity.diagnostics.compare import paired_draws
from pymc_disparity.plots.axes import panels
from pymc_disparity.posterior.draws import SAMPLE_DIMS
from pymc_disparity.posterior.labels import components

_GRID_POINTS = 200
# On an axis this many times as long as the range of its draws, a density is a mere line.
_LONGEST_AXIS = 100
# Whole numbers with a wider range are drawn as a density, as are doubles too large for a fraction.
_MOST_COUNTS = 100


def plot_posteriors(
    ordinary: Any, robust: Any, var_names: str | Sequence[str] | None = None, *, ax: Any = None
) -> Array:
    """Plot the marginal densities of the ordinary posterior and of the D-posterior.

    An ordinary posterior that would squeeze the robust one into a line is stated in the legend.

    Parameters
    ----------
    ordinary, robust : InferenceData or DataTree
        The results of sampling the ordinary model and the one with disparity terms.
    var_names : str or sequence of str, optional
        The variables to show; by default all that both hold.
    ax : matplotlib.axes.Axes or array of them, optional
        One to a scalar.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Flat, one to a scalar.
    """
    first, second = {}, {}
    for pair in paired_draws(ordinary, robust, var_names):
        first.update(components(pair[0], SAMPLE_DIMS))
        second.update(components(pair[1], SAMPLE_DIMS))
    axes = panels(ax, len(second))
    for panel, label in zip(axes, second, strict=True):
        usual, own = first[label], second[label]
        off_scale = np.ptp(np.concatenate([usual, own])) > _LONGEST_AXIS * np.ptp(own) > 0
        if off_scale:
            summary = f"ordinary, off the scale:\n{usual.mean():.4g} ± {usual.std():.2g}"
            panel.plot([], [], color="C1", label=summary)
        else:
            _marginal(panel, usual, "C1", "ordinary")
        _marginal(panel, own, "C0", "robust")
        panel.set(xlabel=label, yticks=[])
        # The legend needs room above the curves.
        panel.set_ylim(0, 1.3 * panel.get_ylim()[1])
        if off_scale or panel is axes[0]:
            panel.legend(frameon=False, fontsize="small")
    return axes


def _marginal(ax: Any, draws: Array, colour: str, label: str) -> None:
    if np.isnan(draws).all():
        ax.plot([], [], color=colour, label=f"{label}: NaN")
    elif np.ptp(draws) == 0:
        ax.axvline(draws[0], color=colour, label=label)
    elif np.ptp(draws) <= _MOST_COUNTS and (draws == np.round(draws)).all():
        seen, counts = np.unique(draws, return_counts=True)
        ax.plot(seen, counts / draws.size, "o-", color=colour, label=label)
    else:
        low, high, kde = draws.min(), draws.max(), gaussian_kde(draws)
        x = np.linspace(low, high, _GRID_POINTS)
        # Reflection keeps a density from sagging at a bound, such as a scale's at zero.
        density = kde(x) + kde(2 * low - x) + kde(2 * high - x)
        ax.plot(x, density, color=colour, label=label)
        ax.fill_between(x, density, color=colour, alpha=0.15, linewidth=0)
