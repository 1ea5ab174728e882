"""Time the terms; write the tables to ``benchmarks/results/speed/`` and draw cost against n."""

import argparse
from pathlib import Path

import pandas as pd
import pymc as pm

from benchmarks.speed import gradient, sampling, scaling, startup, structures, waiting
from benchmarks.speed.figure import PANELS, draw
from benchmarks.speed.models import CASES, HELLINGER, METHODS, NED, ORDINARY, STUDENT

ROOT = Path(__file__).parents[2]
TABLES = ROOT / "benchmarks" / "results" / "speed"
FIGURE = ROOT / "docs" / "figures" / "cost.png"
STACK = f"pymc{pm.__version__.split('.')[0]}"
OTHER_PARTS = {
    "sampling": sampling.measure,
    "scaling": scaling.measure,
    "startup": startup.measure,
    "structures": structures.measure,
    "waiting": waiting.measure,
}


def gradients(cases: list[str], path: Path) -> pd.DataFrame:
    """Return the microseconds and their ratios, keeping the stored rows of other cases."""
    rows = [row for case in cases for row in gradient.measure(case)]
    table = pd.DataFrame(rows, columns=["case", "n", *METHODS]).astype(
        dict.fromkeys(METHODS, float)
    )
    rival = table[STUDENT].fillna(table[ORDINARY])
    for kind in (NED, HELLINGER):
        table[f"{kind}_ratio"] = table[kind] / rival
    if path.exists():
        table = pd.concat([pd.read_csv(path).query("case not in @cases"), table])
    return table.sort_values("case", key=lambda case: case.map(list(CASES).index), kind="stable")


def main() -> None:
    parts = ["gradient", *OTHER_PARTS]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    parser.add_argument("--cases", nargs="+", choices=list(CASES), default=list(CASES))
    options = parser.parse_args()
    TABLES.mkdir(parents=True, exist_ok=True)
    for part in options.parts:
        path = TABLES / f"{part}-{STACK}.csv"
        if part == "gradient":
            table = gradients(options.cases, path)
            if STACK == "pymc6" and set(PANELS) <= set(table["case"]):
                draw(table).savefig(FIGURE, dpi=120)
        else:
            table = pd.DataFrame(OTHER_PARTS[part]())
        table.to_csv(path, index=False, float_format="%.5g")
        print(f"\n{part}\n{table.to_string(index=False, float_format='%.2f', na_rep='')}")


if __name__ == "__main__":
    main()
