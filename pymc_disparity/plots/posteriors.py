"""The ordinary posterior against the D-posterior."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy.stats import gaussian_kde

from pymc_disparity._compat.results import Result
from pymc_disparity._graph import Array
from pymc_disparity.diagnostics.compare import paired_draws
from pymc_disparity.plots.axes import MOST_PANELS, GivenAxes, panels
from pymc_disparity.posterior.draws import SAMPLE_DIMS
from pymc_disparity.posterior.labels import components

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_GRID_POINTS = 200
_USUAL_PANELS = 12
# On an axis this many times as long as the range of its draws, a density is a mere line.
_LONGEST_AXIS = 100
# Whole numbers with a wider range are drawn as a density, as are doubles too large for a fraction.
_MOST_COUNTS = 100


def plot_posteriors(
    ordinary: Result,
    robust: Result,
    var_names: str | Sequence[str] | None = None,
    *,
    ax: GivenAxes = None,
) -> Array:
    """Plot the marginal densities of the ordinary posterior and of the D-posterior.

    An ordinary posterior that would squeeze the robust one into a line is stated in the legend.

    Parameters
    ----------
    ordinary, robust : InferenceData or DataTree
        The results of sampling the ordinary model and the one with disparity terms.
    var_names : str or sequence of str, optional
        The variables to show. By default those that both hold, without the longest arrays if there
        are more than 12 scalars. Of more than 24, the 12 that differ most are shown.
    ax : matplotlib.axes.Axes or array of them, optional
        One to a scalar.

    Returns
    -------
    numpy.ndarray of matplotlib.axes.Axes
        Flat, one to a scalar.
    """
    first, second = {}, {}
    pairs = paired_draws(ordinary, robust, var_names)
    sizes = [own[0, 0].size for _, own in pairs]
    if var_names is None and ax is None:
        count = np.count_nonzero(np.cumsum(np.sort(sizes)) <= _USUAL_PANELS)
        smallest = np.argsort(sizes, kind="stable")[: max(int(count), 1)]
        pairs = [pairs[i] for i in np.sort(smallest)]
    for pair in pairs:
        first.update(components(pair[0], SAMPLE_DIMS))
        second.update(components(pair[1], SAMPLE_DIMS))
    total = len(second)
    if ax is None and total > MOST_PANELS:
        labels = sorted(second, key=lambda label: -_gap(first[label], second[label]))
        second = {label: second[label] for label in labels[:_USUAL_PANELS]}
    axes = panels(ax, len(second))
    if len(second) < total:
        axes[0].figure.suptitle(f"The {len(second)} of {total} that differ most")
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


def _gap(usual: Array, own: Array) -> float:
    """Return how far the means are apart, in robust sds; 0 for a constant."""
    return float(np.nan_to_num(abs(usual.mean() - own.mean()) / (own.std() or np.inf)))


def _marginal(ax: "Axes", draws: Array, colour: str, label: str) -> None:
    """Draw one scalar's draws as a density, as frequencies of whole numbers, or as a line."""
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
