"""The data's density estimate against posterior draws of the model's density."""

from numbers import Integral
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_disparity._graph import Array
from pymc_disparity.bandwidth import robust_spread
from pymc_disparity.diagnostics.lookup import model_of, one_term
from pymc_disparity.diagnostics.provenance import own_draws, require_defined
from pymc_disparity.families.scales import LARGEST_VALUE
from pymc_disparity.forms.blocks import BlockForm
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.kernel import KernelForm
from pymc_disparity.kde.estimate import middle
from pymc_disparity.plots.axes import one_axes
from pymc_disparity.terms.term import Term

_GRID_POINTS = 400
# Values more spreads than this from the median would squeeze the fit into a line.
_VISIBLE_SPREADS = 30
# The same for compressed residuals, which end at 24; this is 85 standard deviations.
_VISIBLE_RESIDUAL = 15.0
# The rug has one mark to so many parts of the axis, as more cannot be told apart.
_RUG_PARTS = 2000


def plot_density(
    idata: Any,
    model: pm.Model | None = None,
    *,
    var_name: str | None = None,
    position: int | None = None,
    num_samples: int = 40,
    ax: Any = None,
) -> Any:
    """Plot a term's density estimate against posterior draws of the model's density.

    Both are shown as the term compares them: on the log or logit scale for a bounded family, as
    residuals where the location varies, and with the model smoothed if it is calibrated. A bump in
    the estimate that no model curve follows is what the fit has set aside.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``model``.
    model : pm.Model, optional
        By default that of the enclosing ``with`` block.
    var_name : str, optional
        The term; by default the only one, or the only observed one.
    position : int, optional
        Where a form has one estimate to a group or to a value, the flat position of a value whose
        estimate to show. By default the estimates, and the model's densities, are averaged.
    num_samples : int, default 40
        About how many draws to show.
    ax : matplotlib.axes.Axes, optional

    Returns
    -------
    matplotlib.axes.Axes
    """
    model = model_of(model)
    term = one_term(model, var_name)
    if not isinstance(num_samples, Integral) or num_samples < 1:
        raise ValueError(f"num_samples must be a positive integer, not {num_samples!r}")
    form, draws = term.form, own_draws(idata, model, [term], num_samples)
    shares, members = _blocks_shown(term, position)
    [points] = draws.mean([form.points(term.law, term.values)])
    require_defined(term.name, points)
    ticks = _visible(term, points, points[members])
    x = _grid(term, ticks)
    curves = draws.stack(
        [
            (shares[:, None] * pt.exp(log_density)).sum(axis=0)
            for log_density in form.densities(term.law, term.values, pt.as_tensor(x))
        ]
    )
    estimates, models = (np.concatenate(chains) for chains in curves)
    require_defined(term.name, models)

    ax = one_axes(ax)
    if isinstance(form, CountForm):
        # The edge keeps a bar visible where it is narrower than a pixel.
        edges = 0.8 * (estimates[0] > 0)
        ax.bar(x, estimates[0], color="0.75", edgecolor="0.75", linewidth=edges, label="data")
    else:
        _bundle(ax, x, estimates, "0.1", "data")
    _bundle(ax, x, models, "C0", "model")
    parts = np.round(_RUG_PARTS * (ticks - x[0]) / np.ptp(x))
    shown = ticks[np.unique(parts, return_index=True)[1]]
    ax.plot(shown, np.zeros(shown.size), "|", c="0.1", ms=12, transform=ax.get_xaxis_transform())
    hidden = points[members].size - ticks.size
    ax.set_xlabel(_scale_label(term) + (f"\n({hidden} beyond the axis)" if hidden else ""))
    ax.set_ylabel("probability" if isinstance(form, CountForm) else "density")
    ax.set_ylim(bottom=0)
    for handle in ax.legend(frameon=False).legend_handles:
        handle.set_alpha(1)
    return ax


def _blocks_shown(term: Term, position: Any) -> tuple[Array, Any]:
    """Return the share of each of the form's estimates in the picture, and whose values to mark."""
    form, rows = term.form, term.description.rows
    if not isinstance(form, BlockForm) or form.blocks.codes is None:
        if position is not None:
            raise ValueError(f"{term.name!r} has one estimate for all values; leave out position")
        return np.ones(1), slice(None)
    codes, sizes = form.blocks.codes, form.blocks.sizes
    if position is None:
        return sizes / sizes.sum(), slice(None)
    present = np.arange(codes.size) if rows is None else rows
    if not isinstance(position, Integral) or position not in present:
        raise ValueError(
            f"position must be the flat index of a value of {term.name!r} that is not missing, "
            f"not {position!r}"
        )
    block = codes[np.searchsorted(present, position)]
    return (np.arange(sizes.size) == block).astype(float), codes == block


def _visible(term: Term, points: Array, marked: Array) -> Array:
    """Return those of the marked points that lie near enough to all of them to be drawn."""
    placed = points[np.abs(points) < LARGEST_VALUE / 2]
    reach = _VISIBLE_SPREADS * (robust_spread(placed) or 1.0)
    if not isinstance(term.form, BlockForm):
        reach = _VISIBLE_RESIDUAL
    near = marked[np.abs(marked - middle(placed)) <= reach]
    if not near.size:
        raise ValueError("no value of this estimate lies near enough to the others to be drawn")
    return near


def _grid(term: Term, ticks: Array) -> Array:
    low, high, form = ticks.min(), ticks.max(), term.form
    margin = max(robust_spread(ticks), (high - low) / 20) if high > low else 0.0
    if isinstance(form, CountForm):
        ends = (max(low - margin - 1, 0) if low >= 0 else low - margin), high + margin + 1
        return np.union1d(np.linspace(*ends, _GRID_POINTS).round(), ticks.round())
    if not isinstance(form, KernelForm):
        # Residuals are standard normal, and so must show that range at least.
        return np.linspace(min(low, -2.0) - 2, max(high, 2.0) + 2, _GRID_POINTS)
    margin = max(margin, 3 * form.bandwidth, 3 * form.bulk[1] * (ticks.size == 1))
    even = np.linspace(low - margin, high + margin, _GRID_POINTS)
    if even[1] - even[0] < form.bandwidth:
        return even
    # An even grid would step over the peaks, as of groups far apart, so it gets points on them.
    kernels = ticks[:, None] + form.bandwidth * np.linspace(-4, 4, 9)
    return np.union1d(even[::2], np.quantile(kernels, np.linspace(0, 1, _GRID_POINTS // 2)))


def _bundle(ax: Any, x: Array, curves: Array, colour: str, label: str) -> None:
    """Draw one faint curve to a draw, or a single bold one if they are all the same."""
    if (curves == curves[0]).all():
        ax.plot(x, curves[0], color=colour, linewidth=1.8, label=label, zorder=3)
    else:
        lines = ax.plot(x, curves.T, color=colour, linewidth=0.7, alpha=0.25)
        lines[0].set_label(label)


def _scale_label(term: Term) -> str:
    form = term.form
    if isinstance(form, CountForm):
        return term.name
    if not isinstance(form, KernelForm):
        return f"standardised residual of {term.name} (compressed beyond ±3)"
    label = term.name if form.scale.name == "identity" else f"{term.name}, {form.scale.name} scale"
    if getattr(form, "centred", False):
        return f"{label}, less its location"
    if getattr(form, "shifts", None) is None:
        return label
    return (
        f"{label}, less {'the kernel mean' if form.name == 'homoscedastic' else 'a linear trend'}"
    )
