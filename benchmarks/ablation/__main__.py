"""Turn off each device and stage, and halve and double each constant.

``python -m benchmarks.ablation`` runs them all, and ``--variants`` some.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from itertools import product

import numpy as np
import pandas as pd

from benchmarks.ablation.variants import (
    CONSTANTS,
    DEFAULT,
    DEVICES,
    FACTORS,
    STAGES,
    VARIANTS,
    run_variant,
)
from benchmarks.harness import save_table

SETTINGS = ["sample", "declared"]
# A change counts if it moves 1 + distance by this factor, and by so many standard errors.
MATERIAL, SIGNIFICANT = 1.1, 2.0


def by_design(rows: pd.DataFrame) -> pd.DataFrame:
    """Set each variant against the default on the same data sets.

    Distances are averaged as log(1 + distance), so that one wild fit does not stand for all.
    """
    keys = ["group", "design", "data set", "setting"]
    rows = rows.melt(["variant", *keys[:-1]], SETTINGS, "setting", "distance")
    rows["log"] = np.log1p(rows["distance"])
    default = rows.loc[rows["variant"] == DEFAULT, [*keys, "log"]]
    rows = rows.merge(default, on=keys, suffixes=("", "_default"))
    rows["change"] = rows["log"] - rows["log_default"]
    table = rows.groupby(["variant", "setting", "group", "design"], sort=False).agg(
        default=("log_default", "mean"),
        distance=("log", "mean"),
        change=("change", "mean"),
        change_se=("change", "sem"),
    )
    table[["default", "distance"]] = np.expm1(table[["default", "distance"]])
    return table.reset_index()


def extremes(table: pd.DataFrame, variant: str, settings: list[str]) -> list[pd.Series | None]:
    """Return the design that a variant harms most and the one that it helps most, if they count."""
    own = table[(table["variant"] == variant) & table["setting"].isin(settings)]
    least = np.maximum(np.log(MATERIAL), SIGNIFICANT * own["change_se"])
    found = []
    for sign in (1, -1):
        counted = own[sign * own["change"] >= least]
        found.append(counted.loc[counted["change"].abs().idxmax()] if len(counted) else None)
    return found


def row_of_device(table: pd.DataFrame, name: str) -> list[str]:
    """Return the worst harm in each setting, and the best gain in either."""
    harms = [extremes(table, name, [setting])[0] for setting in SETTINGS]
    cells = [name]
    for row in (*harms, extremes(table, name, SETTINGS)[1]):
        if row is None:
            cells.append("")
        else:
            cells.append(f"{row['default']:.2f} → {row['distance']:.2f} ({row['design']})")
    return cells


def row_of_constant(table: pd.DataFrame, name: str) -> list[str]:
    """Return the largest rise and fall of 1 + distance, for each factor and setting."""
    cells = [f"`{name}`"]
    for factor, setting in product(FACTORS, SETTINGS):
        rows = extremes(table, f"{name} × {factor}", [setting])
        changes = [f"{np.expm1(row['change']):+.0%}" for row in rows if row is not None]
        cells.append(" ".join(changes).replace("-", "−"))
    return cells


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", choices=list(VARIANTS), default=list(VARIANTS))
    parser.add_argument("--workers", type=int, default=1, help="processes")
    parser.add_argument("--fresh", action="store_true", help="discard these variants' checkpoints")
    options = parser.parse_args()
    # Each variant gets a new process, in which all but the library is already imported.
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["pymc", "numba", "arviz", "statsmodels.api"])
    names = dict.fromkeys([DEFAULT, *options.variants])
    with ProcessPoolExecutor(options.workers, context, max_tasks_per_child=1) as pool:
        rows = pd.concat(pool.map(partial(run_variant, fresh=options.fresh), names))
    table = by_design(rows)
    if len(names) == len(VARIANTS):
        save_table(table, "ablation")
    constants = [constant.partition(":")[2] for constant in CONSTANTS]
    printed = [row_of_device(table, name) for name in (*DEVICES, *STAGES) if name in names]
    printed += [row_of_constant(table, name) for name in constants if f"{name} × 2" in names]
    for cells in printed:
        print("|", " | ".join(cells), "|")
    searches = rows[rows["group"].str.startswith("search")]
    print(searches.groupby(["group", "variant"])["seconds"].sum().round(1).to_string())


if __name__ == "__main__":
    main()
