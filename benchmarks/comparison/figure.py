"""The comparison at a glance: one row to a method, and one dot to a design."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from benchmarks.comparison.cells import CELLS, CLEAN
from benchmarks.comparison.scores import CELL

METHODS = {
    "NED": "NED (the default)",
    "Hellinger": "Hellinger",
    "background": "mixture, fixed background",
    "mixture": "mixture, shifted component",
    "LPTN": "log-Pareto-tailed normal",
    "density power": "density power",
    "Student-t": "Student-t",
    "likelihood": "likelihood",
}


def worst_coefficient(table: pd.DataFrame, cells: list, column: str) -> pd.DataFrame:
    """Return each method's least score over the coefficients, one row to a cell."""
    rows = table[table["parameter"].str.contains("intercept|slope", na=False)]
    least = rows.groupby([*CELL, "method"])[column].min().unstack()
    return least.loc[[tuple(cell.labels.values()) for cell in cells]]


def draw(table: pd.DataFrame) -> Figure:
    """Return the figure for the table that `score` makes."""
    near = [c for c in CELLS if c.errors.fraction and c.errors.size < 5]
    panels = [
        ("No outliers", "efficiency", [c for c in CELLS if c.errors == CLEAN], 1.0),
        ("Up to 20% far outliers", "coverage", [c for c in CELLS if c.errors.far], 0.95),
        ("10% near outliers", "coverage", near, 0.95),
    ]
    figure, rng = Figure(figsize=(11, 3.9), layout="constrained"), np.random.default_rng(0)
    axes = figure.subplots(1, 3, sharey=True, width_ratios=[2, 3, 2])
    for ax, (title, column, cells, ideal) in zip(axes, panels, strict=True):
        scores = worst_coefficient(table, cells, column)
        for row, method in enumerate(METHODS):
            x, colour = scores[method].dropna(), "C0" if method == "NED" else "0.35"
            y = row + rng.uniform(-0.22, 0.22, x.size)
            ax.scatter(x, y, s=20, color=colour, alpha=0.6, linewidths=0)
        ax.axvline(ideal, color="C2", linewidth=1, zorder=0)
        label = "efficiency" if column == "efficiency" else "coverage of 95% intervals"
        ax.set(title=title, xlabel=label, xlim=(-0.03, 1.15 if ideal == 1 else 1.03))
        ax.spines[["top", "right"]].set_visible(False)
    axes[0].set_yticks(range(len(METHODS)), METHODS.values())
    axes[0].invert_yaxis()
    figure.supxlabel(
        "Each dot is the worst coefficient of one simulated design. The green line is the ideal.",
        fontsize="medium",
    )
    return figure


def markdown(table: pd.DataFrame) -> str:
    """Return the rows of the manual's full table: coverage in percent, one row to a cell."""
    least = worst_coefficient(table, CELLS, "coverage")[["oracle", *METHODS]]
    scales = table.query("method == 'NED' and parameter in ['sigma', 'shape']").set_index(CELL)
    least.insert(2, "scale", scales["coverage"].reindex(least.index))
    texts = least.map(lambda x: "" if np.isnan(x) else f"{100 * x:.0f}")
    return "\n".join(
        f"| {d} | {n:,} | {e} | {' | '.join(row)} |" for (d, n, e), row in texts.iterrows()
    )
