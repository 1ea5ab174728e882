"""Run the paper's simulation studies and write their tables to benchmarks/results/paper."""

from benchmarks.harness import argument_parser, run, save_table, summarise
from benchmarks.paper import (
    exponential_gamma,
    normal_mean,
    outlier_readings,
    random_effects,
    regression,
)

STUDIES = {
    "normal-mean": (normal_mean, ["outliers", "shift", "method"]),
    "outlier-readings": (outlier_readings, ["outliers", "shift", "reading", "method"]),
    "exponential-gamma": (exponential_gamma, ["outliers", "method"]),
    "regression": (regression, ["method", "form"]),
    "random-effects": (random_effects, ["outliers", "method", "swapped"]),
}


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--study", action="append", choices=STUDIES, help="default: all")
    parser.add_argument("--replications", type=int, help="default: those of the committed tables")
    options = vars(parser.parse_args())
    names, replications = options.pop("study") or STUDIES, options.pop("replications")
    for name in names:
        study, labels = STUDIES[name]
        rows = run(study.jobs(replications or study.REPLICATIONS), f"paper-{name}", **options)
        save_table(summarise(rows, labels), f"paper/{name}")


if __name__ == "__main__":
    main()
