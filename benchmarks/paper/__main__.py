"""Run the paper's simulation studies and write their tables to benchmarks/results/paper."""

from benchmarks.harness import argument_parser, load_table, run, save_table, summarise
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
    parser.add_argument("--calibrated", action="store_true", help="keep the other stored rows")
    options = vars(parser.parse_args())
    calibrated = options.pop("calibrated")
    names, replications = options.pop("study") or STUDIES, options.pop("replications")
    for name in names:
        study, labels = STUDIES[name]
        jobs = study.jobs(replications or study.REPLICATIONS)
        if calibrated:
            jobs = [job for job in jobs if _is_calibrated(job.labels)]
        table = summarise(run(jobs, f"paper-{name}", **options), labels)
        if calibrated:
            stored, keys = load_table(f"paper/{name}"), [*labels, "parameter"]
            stored = stored.set_index(keys)
            stored.update(table.set_index(keys))
            table = stored.reset_index()
        save_table(table, f"paper/{name}")


def _is_calibrated(labels) -> bool:
    """Return whether a job computes any calibrated row."""
    return labels.get("calibrated", "calibrated" in labels.get("method", "calibrated"))


if __name__ == "__main__":
    main()
