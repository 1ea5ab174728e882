"""Every cell and method in one picture: the redder, the worse."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from benchmarks.comparison.scores import CELL

COLUMNS = ["NED", "Hellinger", "likelihood", "Student-t", "mixture", "density power"]
PARAMETERS = {"intercept": "Intercept", "slope": "Slope", "sigma": "σ or τ"}
# Scores are starred when they leave out more than this share of the fits.
MANY_FAILED = 0.05


def draw(table: pd.DataFrame) -> Figure:
    """Return the figure for the table that `score` makes."""
    cells = pd.MultiIndex.from_frame(table[CELL].drop_duplicates())

    def pivot(parameter: str, column: str) -> pd.DataFrame:
        rows = table[table["parameter"] == parameter]
        return rows.pivot(index=CELL, columns="method", values=column).reindex(cells)[COLUMNS]

    figure = Figure(figsize=(15, 11.5), layout="constrained")
    axes = figure.subplots(1, 4, sharey=True)
    starred = pivot("intercept", "failed") > MANY_FAILED * pivot("intercept", "replications")
    rmse = pivot("intercept", "rmse")
    ratio = rmse.div(rmse.min(axis=1), axis=0)
    _panel(
        axes[0], ratio, np.log(ratio) / np.log(4), starred, "Intercept: RMSE over the row's best"
    )
    for ax, (parameter, label) in zip(axes[1:], PARAMETERS.items(), strict=True):
        coverage = pivot(parameter, "coverage")
        _panel(
            ax, coverage, (0.93 - coverage) / 0.6, starred, f"{label}: coverage of 95% intervals"
        )

    axes[0].set_yticks(range(len(cells)), [f"n = {n:,}, {errors}" for _, n, errors in cells])
    designs = cells.get_level_values("design")
    for design in designs.unique():
        rows = np.flatnonzero(designs == design)
        place = {"transform": axes[0].get_yaxis_transform(), "ha": "center", "va": "center"}
        axes[0].text(
            -0.74, rows.mean(), design.replace(" ", "\n"), rotation=90, weight="bold", **place
        )
        for ax in axes:
            ax.axhline(rows[-1] + 0.5, color="black", linewidth=0.8)
    most, least = table["replications"].max(), table["replications"].min()
    figure.supxlabel(
        f"Redder is worse. Outliers are shifted by the stated number of sds; flat ones also lose "
        f"the slope. For counts, a negative binomial stands for the Student-t.\n{least} to {most} "
        f"replications a row; Monte Carlo error of a coverage of 0.95: at most "
        f"{np.sqrt(0.95 * 0.05 / least):.3f}.  * More than {MANY_FAILED:.0%} of the fits "
        "failed and are left out.",
        fontsize=9,
    )
    return figure


def _panel(
    ax: Axes, values: pd.DataFrame, badness: pd.DataFrame, starred: pd.DataFrame, title: str
) -> None:
    shade = badness.to_numpy().clip(0, 1)
    ax.imshow(shade, cmap="Reds", vmin=0, vmax=1.25, aspect="auto")
    for (row, column), value in np.ndenumerate(values.to_numpy()):
        if np.isnan(value):
            continue
        text = f"{value:.2f}" if value < 10 else f"{value:.0f}"
        text += "*" if starred.iloc[row, column] else ""
        colour = "white" if shade[row, column] > 0.75 else "black"
        ax.text(column, row, text, ha="center", va="center", fontsize=9, color=colour)
    labels = [name.replace(" ", "\n").replace("likelihood", "likeli-\nhood") for name in COLUMNS]
    ax.set_xticks(range(len(COLUMNS)), labels, fontsize=7.5)
    for label in ax.get_xticklabels()[:2]:
        label.set_weight("bold")
    ax.axvline(1.5, color="black", linewidth=0.8)
    ax.tick_params(length=0, labeltop=True, labelbottom=False)
    ax.set_title(title, fontsize=10.5)
