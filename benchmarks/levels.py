"""Does the search find every small level? ``python -m benchmarks.levels``."""

from functools import partial
from itertools import product

from benchmarks.harness import Job, argument_parser, run, save_table
from scenarios.levels import CODINGS, FAMILIES, replicate

# Of 112 in all.
DESIGNS_EACH = 7


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [
        Job(
            {"family": family, "coding": coding},
            partial(replicate, family, coding),
            DESIGNS_EACH,
            f"levels {family} {coding}",
        )
        for family, coding in product(FAMILIES, CODINGS)
    ]
    table = (
        run(jobs, "levels", **vars(options))
        .groupby(["family", "coding"], sort=False)
        .agg(
            designs=("lost", "size"),
            all_found=("lost", lambda lost: int((lost == 0).sum())),
            levels=("levels", "sum"),
            lost=("lost", "sum"),
        )
        .reset_index()
    )
    save_table(table, "levels")
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
