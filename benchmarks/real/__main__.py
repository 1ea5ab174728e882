"""How far errors planted in real tables move each method: ``python -m benchmarks.real``."""

from functools import partial
from itertools import product

import pandas as pd

from benchmarks.harness import Job, argument_parser, run, save_table
from benchmarks.real.errors import KINDS, SHARES
from benchmarks.real.fits import by_modes, by_sampling
from benchmarks.real.models import METHODS, methods_of
from benchmarks.real.tables import HELD_OUT, TABLES, Table, load

CASE = ["table", "errors", "share"]
# In posterior sds: a fit is unmoved within the first, and wrong beyond the second.
UNMOVED, WRONG = 0.3, 1.0


def job(table: Table, kind: str, method: str) -> Job:
    """Return one fit of one case. The shares take turns, and all methods see the same errors."""
    share = SHARES[(TABLES.index(table) + KINDS.index(kind)) % len(SHARES)]
    labels = {"table": table.name, "errors": kind, "share": share, "method": method}
    fit = by_sampling if method == "disp.sample" else partial(by_modes, method=method)
    return Job(labels, partial(fit, table, kind, share), 1, f"{table.name} {kind}")


def summary(rows: pd.DataFrame) -> pd.DataFrame:
    """Count each method's fits by their shift. A fit that failed counts as wrong."""
    shifts = rows.fillna({"shift": float("inf"), "coefficient_shift": float("inf")})
    return shifts.groupby(["far", "method"]).agg(
        fits=("shift", "size"),
        unmoved=("shift", lambda shift: (shift <= UNMOVED).sum()),
        coefficients_unmoved=("coefficient_shift", lambda shift: (shift <= UNMOVED).sum()),
        wrong=("shift", lambda shift: (shift > WRONG).sum()),
        median=("shift", "median"),
        worst=("shift", "max"),
    )


def main() -> None:
    options = vars(argument_parser(__doc__).parse_args())
    cases = list(product(TABLES, KINDS))
    jobs = [job(t, kind, m) for m in METHODS for t, kind in cases if m in methods_of(t)]
    rows = run(jobs, "real", **options).drop(columns="replication")
    rows["far"] = rows.groupby(CASE)["far"].transform("first").astype(bool)
    rows.insert(1, "n", rows["table"].map({table.name: load(table).y.size for table in TABLES}))
    rows.insert(2, "held_out", rows["table"].isin([table.name for table in HELD_OUT]))
    save_table(rows, "real")
    print(summary(rows).to_string(), summary(rows[rows["held_out"]]).to_string(), sep="\n")

    # NUTS says whether the fits that moved are warned of, and confirms one case of each table.
    shifts = rows[rows["method"] == "NED"].set_index(["table", "errors"])["shift"]
    jobs = [
        job(table, kind, "disp.sample")
        for table, kind in cases
        if not shifts[table.name, kind] <= UNMOVED
        or kind == KINDS[TABLES.index(table) % len(KINDS)]
    ]
    sampled = run(jobs, "real", **options).drop(columns=["replication", "method"])
    save_table(sampled, "real_sampled")
    print(sampled.to_string(index=False))


if __name__ == "__main__":
    main()
