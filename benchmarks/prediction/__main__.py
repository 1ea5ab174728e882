"""The studies of predictions and outlier probabilities: ``python -m benchmarks.prediction``."""

from functools import partial

from benchmarks.harness import Job, argument_parser, run, save_table
from benchmarks.prediction import real, scaling, simulations
from benchmarks.real.tables import TABLES

STUDIES = ("real", "clean", "calibration", "scaling")
# A family, its rows, and how many data sets.
CLEAN = (
    ("Normal", 30, 10),
    ("Normal", 100, 20),
    ("Normal", 1000, 3),
    ("Gamma", 100, 10),
    ("Poisson", 100, 10),
)
SPOILT = ((100, 10), (1000, 2))


def on_real_tables(options: dict) -> None:
    jobs = [Job({"table": t.name}, partial(real.replicate, t), 1, t.name) for t in TABLES]
    rows = run(jobs, "prediction-real", **options).drop(columns=["replication", "failure"])
    save_table(rows, "prediction_real")
    print(rows.round(3).to_string(index=False))


def on_clean_data(options: dict) -> None:
    jobs = [
        Job(
            {"family": family, "n": n}, partial(simulations.clean, family, n), count, f"{family}{n}"
        )
        for family, n, count in CLEAN
    ]
    fits = run(jobs, "prediction-clean", **options).drop(columns=["replication", "failure"])
    cells = fits.groupby(["family", "n"], sort=False)
    rows = cells.mean().assign(gain_se=cells["gain"].sem(), fits=cells["gain"].count())
    save_table(rows.reset_index(), "prediction_clean")
    print(rows.round(3).to_string())


def on_spoilt_data(options: dict) -> None:
    jobs = [
        Job({"errors": name, "n": n}, partial(simulations.spoilt, name, n), count, f"{name}{n}")
        for name in simulations.ERRORS
        for n, count in SPOILT
    ]
    bins, design = run(jobs, "prediction-calibration", **options), ["errors", "n"]
    fits = bins.groupby([*design, "replication"])[["share", "covered"]].first()
    rows = bins.groupby([*design, "bin"])[["rows", "expected", "wrong"]].sum()
    rows = rows.join(fits.groupby(design).mean()).reset_index()
    save_table(rows, "prediction_calibration")
    for keys in (["n", "bin"], design):
        # Within one design, the bins between the outer two are too thin to stand alone.
        chosen = rows if "bin" in keys else rows[rows["bin"].between(1, len(simulations.BINS) - 1)]
        sums = chosen.groupby(keys)[["rows", "expected", "wrong"]].sum()
        print(sums[["rows"]].join(sums[["expected", "wrong"]].div(sums["rows"], axis=0)).round(2))
    print(fits.groupby(design).mean().round(3))


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--study", choices=STUDIES, action="append", help="default: all")
    options = vars(parser.parse_args())
    chosen = options.pop("study") or STUDIES
    for name, study in zip(STUDIES, (on_real_tables, on_clean_data, on_spoilt_data), strict=False):
        if name in chosen:
            study(options)
    if "scaling" in chosen:
        save_table(rows := scaling.measure(), "prediction_scaling")
        print(rows.round(2).to_string(index=False))


if __name__ == "__main__":
    main()
