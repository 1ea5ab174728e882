"""Tables and plots that several notebooks share. Nothing here fits a model."""

import logging
import warnings
from pathlib import Path

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

RESULTS = Path(__file__).parents[1] / "benchmarks" / "results" / "paper"
LABELS = ("outliers", "shift", "method", "form", "swapped", "parameter")


def set_up():
    """Keep outputs short: no sampler log, and warnings without their file names."""
    logging.getLogger("pymc").setLevel(logging.CRITICAL)
    warnings.formatwarning = lambda message, category, *_, **__: f"{category.__name__}: {message}\n"
    warnings.filterwarnings(
        "ignore", "IProgress not found|install .ipywidgets|PyTensor could not link"
    )
    warnings.filterwarnings("ignore", module="bambi|formulae")
    logging.getLogger("bambi").setLevel(logging.CRITICAL)
    pd.set_option("display.precision", 3, "display.max_rows", 100, "display.width", 200)
    pd.set_option("display.max_columns", 30)
    plt.rcParams.update(
        {
            "figure.constrained_layout.use": True,
            "figure.dpi": 90,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
            "legend.fontsize": "small",
        }
    )


def results(study, paper=None):
    """Return a study's table, with the paper's numbers for it or for `paper` as ``*_paper``."""
    ours = pd.read_csv(RESULTS / f"{study}.csv")
    ours["variance"], ours["variance_se"] = ours["sd"] ** 2, 2 * ours["sd"] * ours["sd_se"]
    published = pd.read_csv(RESULTS / f"{paper or study}-published.csv")
    labels = [label for label in LABELS if label in published]
    return ours.merge(published.set_index(labels).add_suffix("_paper"), how="left", on=labels)


def blanked(table):
    """Show missing cells as blanks."""
    return table.apply(lambda x: x.astype(object).where(x.notna(), "") if x.hasnans else x)


def beside_paper(table, rows, scores, digits=3):
    """Show each score with its Monte Carlo error in brackets, next to the paper's."""
    table, columns = table.set_index(rows), {}
    for score in scores:
        pairs = zip(table[score], table[f"{score}_se"], strict=True)
        columns[score, "ours"] = [f"{x:.{digits}f} ({se:.{digits}f})" for x, se in pairs]
        if f"{score}_paper" in table:
            columns[score, "paper"] = table[f"{score}_paper"].map("{:g}".format, na_action="ignore")
    columns["fits", "run"], columns["fits", "failed"] = table["replications"], table["failed"]
    return blanked(pd.DataFrame(columns, index=table.index)).replace("nan (nan)", "")


def summary(fits, names):
    """Show posterior means with sds in brackets, and the worst diagnostics among `names`."""
    rows = {}
    for label, idata in fits.items():
        draws = {name: idata.posterior[name].values for name in names}
        diverging = idata.sample_stats.get("diverging")
        rows[label] = {
            **{name: f"{x.mean():.3f} ({x.std():.3f})" for name, x in draws.items()},
            "R-hat": max(float(az.rhat(x)) for x in draws.values()),
            "ESS": round(min(float(az.ess(x)) for x in draws.values())),
            "divergences": "" if diverging is None else int(diverging.sum()),
        }
    return blanked(pd.DataFrame.from_dict(rows, orient="index"))


def plot_marginals(fits, titles, axes, log=()):
    """Draw each fit's posterior density of the variables in `titles`, one variable to an axis."""
    for (name, title), ax in zip(titles.items(), axes, strict=False):
        for position, (label, idata) in enumerate(fits.items()):
            draws = idata.posterior[name].values.ravel()
            draws = np.log10(draws) if name in log else draws
            if np.ptp(draws) == 0:
                continue
            low, high = np.quantile(draws, [0.002, 0.998])
            x = np.linspace(low - 0.1 * (high - low), high + 0.1 * (high - low), 200)
            style = {"color": f"C{position - 1}"} if position else {"color": "black", "lw": 2.5}
            ax.plot(10**x if name in log else x, stats.gaussian_kde(draws)(x), label=label, **style)
        ax.set(xlabel=title, yticks=[], xscale="log" if name in log else "linear")
        if name not in log:
            ax.locator_params(axis="x", nbins=6)
        ax.spines["left"].set_visible(False)
