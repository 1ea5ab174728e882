"""Run the sweep, resuming from its checkpoints, and judge each fit."""

import re
from functools import partial

import pandas as pd

from benchmarks.harness import Job, argument_parser, run, save_table
from benchmarks.sweep.catalogue import MODELS, columns
from benchmarks.sweep.fits import fit

# A sensible fit is within so many reference scales of the reference, with a scale within a factor.
MOST_SHIFT, MOST_FACTOR = 1.0, 2.0
# The words by which a warning is tabulated. That of dropped rows excuses no fit, so it has none.
TROUBLES = {
    "ties": "tied|collapsed",
    "discards": "doubtful which are the outliers",
    "plateau": "misses the data",
    "misfit": "do not follow dist",
    "pull": "still pull",
    "near": "Outliers this near",
    "dispersion": "times the variance",
    "leverage": "lie far out",
    "modes": "disp.find_mdap|Every chain missed",
    "quadrature": "quadrature is off",
    "divergences": "diverged",
}


def troubles(messages: object) -> str:
    """Return the kinds of trouble that a fit's warnings name."""
    text = " ".join(messages) if isinstance(messages, list) else ""
    return " ".join(kind for kind, words in TROUBLES.items() if re.search(words, text))


def judge(rows: pd.DataFrame) -> pd.DataFrame:
    """Return the table: whether each fit is close to its reference, and what it warned of."""
    ratio = rows["scale_ratio"]
    close = (rows["shift"] <= MOST_SHIFT) & ratio.between(1 / MOST_FACTOR, MOST_FACTOR)
    table = rows.assign(close=close, warnings=rows["warnings"].map(troubles))
    return table.drop(columns=["replication", "failure"])


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [
        Job({"model": case.model, **case._asdict()}, partial(fit, case), 1, seed=case.data)
        for case in [*MODELS, *columns()]
    ]
    table = judge(run(jobs, "sweep", **vars(options)))
    save_table(table, "sweep")
    warned = (table["warnings"] != "").rename("warned")
    print(pd.crosstab(table["model"], [table["close"], warned]))
    print(table[~table["close"] & ~warned].to_string())


if __name__ == "__main__":
    main()
