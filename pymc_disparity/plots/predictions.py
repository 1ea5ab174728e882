"""Observed values against what a fit expects, with its predictive band and the outliers named."""

from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import ArrayLike

from pymc_disparity._compat.bambi import is_bambi
from pymc_disparity._compat.results import Result
from pymc_disparity._graph import Array, evaluate
from pymc_disparity.diagnostics.outliers import OUTLIER, outliers
from pymc_disparity.inputs.options import check_choice
from pymc_disparity.plots.axes import one_axes
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.labels import per_value, texts_of
from pymc_disparity.posterior.lookup import one_term
from pymc_disparity.prediction.estimate import ERRORS, Errors
from pymc_disparity.prediction.fit import Fit
from pymc_disparity.prediction.new_data import NewData
from pymc_disparity.prediction.request import Coords, Data, labelled, read_rows
from pymc_disparity.prediction.simulation import Simulation

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# The band rests on up to so many draws; on fewer, down to the last figure, past so many values.
_MOST_DRAWS, _MOST_CELLS, _FEWEST_DRAWS = 1000, 5_000_000, 200
_MOST_NAMED = 8
# Outliers are drawn in their places if all lie within the second of these many heights of the rest.
# Otherwise those beyond the first stand at the edge.
_NEAR, _FAR = 3.0, 8.0
# A band is drawn as one area if its edge moves by less than this share of its width between rows.
_SMOOTH = 0.1
# Two labels collide within these shares of the axes' height, and of their width to a character.
_LINE, _CHARACTER = 0.05, 0.013


def plot_predictions(
    idata: Result,
    model: pm.Model | None = None,
    var_name: str | None = None,
    *,
    x: str | ArrayLike | None = None,
    data: Data = None,
    coords: Coords = None,
    errors: Errors = "kept",
    prob: float = 0.95,
    ax: "Axes | None" = None,
    progressbar: bool = True,
) -> "Axes":
    """Plot observed values with the predictive band of each, and name the farthest outliers.

    An outlier that would flatten the rest of the plot is drawn at the edge, as a triangle.

    Parameters
    ----------
    idata : InferenceData or DataTree
        The result of sampling ``model``.
    model : pm.Model or bambi.Model, optional
        The robust model; by default that of the enclosing ``with`` block.
    var_name : str, optional
        The observed term, if there are several.
    x : str or array_like, optional
        What to plot along: a dimension such as time, a ``pm.Data``, a column of Bambi's data frame,
        or an entry to each value. By default, the expected value.
    data, coords : optional
        New rows with their responses, as for :func:`outliers`; by default the fitted rows.
    errors : {"kept", "all", "model"}, default "kept"
        The band's, as for :func:`predict`. For a series it is given the values before each.
    prob : float, default 0.95
        The band's probability.
    ax : matplotlib.axes.Axes, optional
    progressbar : bool, default True
        Whether long work shows a progress bar.

    Returns
    -------
    matplotlib.axes.Axes
    """
    check_choice("errors", errors, ERRORS)
    if not isinstance(prob, Real) or not 0 < prob < 1:
        raise ValueError(f"prob must be a number between 0 and 1, not {prob!r}")
    fit = Fit.of(idata, model)
    term = one_term(fit.model, var_name)
    if term.latent:
        raise ValueError(f"{term.name!r} is latent, and is not predicted; see disp.plot_weights")
    table = outliers(idata, model, term.name, data=data, coords=coords, progressbar=progressbar)
    most = int(np.clip(_MOST_CELLS // len(table), _FEWEST_DRAWS, _MOST_DRAWS))
    draws = Draws.of(fit.idata, fit.model, most, progressbar)
    new = read_rows(fit, draws, data, coords, [term.name], scoring=True)
    simulation = Simulation(fit, new, draws, errors, np.random.default_rng(0), conditional=True)
    values = simulation.values_of(term.name)
    band = np.quantile(values, [(1 - prob) / 2, (1 + prob) / 2], axis=0).reshape(2, -1)
    table["lower"], table["upper"] = band[:, : len(table)]

    if x is None:
        table["x"], label = table["expected"], f"expected {term.name}"
    else:
        frame = fit.given.data if data is None and is_bambi(fit.given) else data
        table["x"] = _positions(x, new, frame, term.name, values[0])
        label = x if isinstance(x, str) else str(getattr(x, "name", None) or "")
    ax = one_axes(ax)
    _draw(ax, table.dropna(subset=["x", "observed", "lower"]), f"{prob:.0%} band")
    ax.set(xlabel=label, ylabel=term.name)
    return ax


def _positions(x: str | ArrayLike, new: NewData, frame: Data, name: str, values: Array) -> Array:
    """Return where each value stands along the horizontal axis."""
    layout = labelled(new, name, values)
    if isinstance(x, str):
        choices: dict[str, ArrayLike] = {str(dim): layout[dim] for dim in layout.dims}
        if isinstance(frame, pd.DataFrame):
            # Bambi drops the rows with missing values, if it is asked to.
            choices = dict((frame if len(frame) == layout.size else frame.loc[new.index]).items())
        if x in (variable.name for variable in new.model.data_vars):
            own = labelled(new, x, evaluate([new.model[x]])[0])
            choices[x] = own if set(own.dims) <= set(layout.dims) else own.values
        if x not in choices:
            known = [*choices, *(variable.name for variable in new.model.data_vars)]
            raise ValueError(
                f"x must be an array or one of {', '.join(map(repr, known))}, not {x!r}"
            )
        x = choices[x]
    return per_value(x, "x", layout)[0].ravel()


def _draw(ax: "Axes", table: pd.DataFrame, band_label: str) -> None:
    if table.empty:
        raise ValueError("there is nothing to plot, as every row has a missing value")
    table = table.sort_values("x", kind="stable")
    x, observed = table["x"].to_numpy(), table["observed"].to_numpy()
    is_outlier = (table["probability"] > OUTLIER).to_numpy()
    low, high = _limits(table, is_outlier)
    size = float(np.clip(400 / np.sqrt(len(table)), 3, 16))
    _draw_band(ax, table, band_label)
    ax.scatter(x[~is_outlier], observed[~is_outlier], s=size, c="0.2", alpha=0.7, lw=0)
    shown = np.clip(observed, low, high)
    kinds = (
        ("o", observed == shown, "outlier"),
        ("^", observed > shown, "outlier above the axis"),
        ("v", observed < shown, "outlier below the axis"),
    )
    for marker, chosen, label in kinds:
        if (chosen := chosen & is_outlier).any():
            ax.scatter(
                x[chosen], shown[chosen], s=22, c="C3", marker=marker, lw=0, label=label, zorder=4
            )
    margin = (high - low) / 20
    ax.set_ylim(low - margin, high + 2 * margin)
    if x.dtype.kind == "M":
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    _name_farthest(ax, table.assign(shown=shown)[is_outlier])
    ax.legend(
        loc="lower left",
        bbox_to_anchor=(0, 1),
        ncols=4,
        frameon=False,
        fontsize="small",
        borderaxespad=0,
        columnspacing=1.0,
        handletextpad=0.4,
    )


def _limits(table: pd.DataFrame, is_outlier: Array) -> tuple[float, float]:
    """Return the range of the band, of the other values, and of the outliers within reach."""
    observed = table["observed"].to_numpy()
    rest = np.concatenate([observed[~is_outlier], table["lower"], table["upper"]])
    low, high = rest[np.isfinite(rest)].min(), rest[np.isfinite(rest)].max()
    excess = np.maximum(low - observed, observed - high)
    reach = _FAR if excess.max() <= _FAR * (high - low) else _NEAR
    near = observed[excess <= reach * (high - low)]
    low, high = near.min(initial=low), near.max(initial=high)
    # What stands at the edge lies clear of all that is in its place.
    gap = (high - low) / 12
    return float(low - gap * (observed < low).any()), float(high + gap * (observed > high).any())


def _draw_band(ax: "Axes", table: pd.DataFrame, label: str) -> None:
    """Draw one area if the rows lie on a curve, and else an interval to each row."""
    x, lower, upper, expected = (table[name] for name in ("x", "lower", "upper", "expected"))
    bends = abs(np.diff(expected, n=2))
    numeric = x.dtype.kind in "fiuM"
    if numeric and bends.size and bends.mean() < _SMOOTH * (upper - lower).mean():
        ax.fill_between(x, lower, upper, color="C0", alpha=0.25, linewidth=0, label=label)
        ax.plot(x, expected, color="C0", linewidth=1, label="expected")
    else:
        ax.vlines(x, lower, upper, color="#c7ddec", linewidth=1.5, zorder=0, label=label)
        ax.plot(x, expected, "_", color="C0", markersize=3, zorder=0.5, label="expected")


def _name_farthest(ax: "Axes", table: pd.DataFrame) -> None:
    """Write their labels beside the farthest outliers, but for any that would cover another."""
    table = table.iloc[np.argsort(-abs(table["residual"].to_numpy()), kind="stable")]
    table = table[: 10 * _MOST_NAMED]
    levels = [texts_of(table.index.get_level_values(i)) for i in range(table.index.nlevels)]
    ax.autoscale_view(scaley=False)
    boxes: list[tuple[float, float, float]] = []
    for labels, row in zip(zip(*levels, strict=True), table.itertuples(), strict=True):
        text = ", ".join(labels)
        if row.shown != row.observed:
            text += f": {row.observed:.4g}"
        point = ax.convert_xunits(row.x), row.shown
        across, up = ax.transLimits.transform(np.array(point, dtype=float))
        half = _CHARACTER * (len(text) + 1) / 2
        centre = float(np.clip(across, half, 1 - half))
        covers = any(abs(centre - a) < half + h and abs(up - b) < _LINE for a, b, h in boxes)
        if not covers and len(boxes) < _MOST_NAMED:
            boxes.append((centre, up, half))
            label = ax.text(
                centre, up + 0.025, text, ha="center", size="small", transform=ax.transAxes
            )
            label.set_bbox({"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.5})
