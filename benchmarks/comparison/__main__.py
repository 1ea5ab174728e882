"""Run the comparison; write ``benchmarks/results/comparison.csv`` and its figure."""

from pathlib import Path

from benchmarks.comparison.cells import CELLS
from benchmarks.comparison.figure import draw, markdown
from benchmarks.comparison.fits import RIVALS_SHARE, job
from benchmarks.comparison.models import methods_of
from benchmarks.comparison.scores import score
from benchmarks.harness import argument_parser, run, save_table

FIGURE = Path(__file__).parents[2] / "docs" / "figures" / "comparison.png"


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [job(cell, method) for cell in CELLS for method in ("oracle", "NED")]
    jobs += [
        job(cell, method, RIVALS_SHARE)
        for cell in CELLS
        for method in methods_of(cell.design)
        if method not in ("oracle", "NED")
    ]
    table = score(run(jobs, "comparison", **vars(options)))
    save_table(table, "comparison")
    draw(table).savefig(FIGURE, dpi=120)
    print(markdown(table))


if __name__ == "__main__":
    main()
