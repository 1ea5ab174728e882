"""The harness's scores, and each method set against a reference on the same data sets."""

import pandas as pd

from benchmarks.harness import paired_ratio, summarise

CELL = ["design", "n", "errors"]


def score(rows: pd.DataFrame, reference: str = "oracle") -> pd.DataFrame:
    """Summarise, and add ``efficiency``, ``length_ratio`` and ``shift``.

    These are the reference's mean squared error over the method's, the method's mean interval
    length over the reference's, and the mean gap between the two means, in the reference's sds.
    """
    fits = rows[rows["failure"].isna()].set_index("replication")
    fits = fits.assign(loss=(fits["mean"] - fits["truth"]) ** 2, span=fits["upper"] - fits["lower"])
    keys = [*CELL, "parameter", "method"]
    groups = dict(iter(fits.groupby(keys, sort=False)))
    ratios = []
    for key, own in groups.items():
        best = groups[*key[:-1], reference]
        shifts = ((own["mean"] - best["mean"]) / best["sd"]).dropna()
        pairs = paired_ratio(best["loss"], own["loss"]), paired_ratio(own["span"], best["span"])
        ratios.append((*key, *pairs[0], *pairs[1], shifts.mean(), shifts.sem()))
    columns = [name + se for name in ("efficiency", "length_ratio", "shift") for se in ("", "_se")]
    table = summarise(rows, [*CELL, "method"])
    return table.merge(pd.DataFrame(ratios, columns=[*keys, *columns]), on=keys, how="left")
