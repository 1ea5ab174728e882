"""Run the comparison; write ``benchmarks/results/comparison.csv`` and its figure."""

from pathlib import Path

import pandas as pd

from benchmarks.comparison.cells import CELLS
from benchmarks.comparison.figure import draw, markdown
from benchmarks.comparison.fits import RIVALS_SHARE, job
from benchmarks.comparison.models import METHODS, methods_of
from benchmarks.comparison.scores import score
from benchmarks.harness import argument_parser, load_table, run, save_table

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "comparison.png"


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument(
        "--methods", nargs="+", choices=METHODS, help="run these, and keep the others' stored rows"
    )
    options = vars(parser.parse_args())
    methods = ["oracle", *(options.pop("methods") or METHODS)]
    jobs = [job(cell, method) for cell in CELLS for method in ("oracle", "NED")]
    jobs += [
        job(cell, method, RIVALS_SHARE)
        for cell in CELLS
        for method in methods_of(cell.design)
        if method not in ("oracle", "NED")
    ]
    jobs = [own for own in jobs if own.labels["method"] in methods]
    table = score(run(jobs, "comparison", **options))
    if not set(METHODS) <= set(methods):
        stored = load_table("comparison")
        table = pd.concat([table, stored[~stored["method"].isin(methods)]])
    save_table(table, "comparison")
    draw(table).savefig(FIGURE, dpi=120)
    print(markdown(table))


if __name__ == "__main__":
    main()
