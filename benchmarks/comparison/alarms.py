"""How often ``disp.sample`` warns of NED's fits: ``python -m benchmarks.comparison.alarms``."""

import warnings
from functools import partial
from typing import Any

import numpy as np
import pymc as pm

import pymc_disparity as disp
from benchmarks.comparison.cells import CELLS, CLEAN, SCATTERED, Cell
from benchmarks.comparison.models import (
    effects_model,
    fixed_data_model,
    observation_model,
    pairs_model,
)
from benchmarks.comparison.scores import CELL
from benchmarks.harness import Job, argument_parser, run, save_table
from benchmarks.sweep.draws import sample

# Each fit searches for modes, which takes a second or more. Designs whose errors are near, which
# have goals, get the most fits; then small clean ones. Large tables and NUTS get the fewest.
NEAR, SMALL_AND_CLEAN, OTHERS, COSTLY = 20, 10, 2, 1


def replications(cell: Cell) -> int:
    """Return how many data sets of a design are fitted."""
    if cell.n > 2000 or cell.design in ("random effects", "groups of two"):
        return COSTLY
    if cell.errors == CLEAN:
        return SMALL_AND_CLEAN if cell.n <= 100 else OTHERS
    if cell.errors.size < 5 or cell.errors.way == SCATTERED:
        return NEAR if cell.n <= 100 else SMALL_AND_CLEAN
    return OTHERS


def model_of(cell: Cell, data: dict[str, np.ndarray]) -> pm.Model:
    """Return NED's model of a design."""
    if cell.design == "location-scale":
        return fixed_data_model("NED", data["response"])
    if cell.design == "groups of two":
        model = pairs_model("NED", cell.n)
    elif cell.design == "random effects":
        model = effects_model("NED", cell.n, centred=cell.errors != CLEAN)
    else:
        return observation_model(cell.design, "NED", data)
    pm.set_data(data, model=model)
    return model


def replicate(cell: Cell, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the kinds of warning on one simulated data set."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        model = model_of(cell, cell.simulate(rng))
    return [{"kinds": sample(model, rng).kinds["warnings"]}]


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [
        Job(cell.labels, partial(replicate, cell), replications(cell), str(cell.labels))
        for cell in CELLS
    ]
    table = (
        run(jobs, "alarms", **vars(options))
        .groupby(CELL, sort=False)
        .agg(
            fits=("kinds", "count"),
            warned=("kinds", lambda kinds: sum(map(bool, kinds.dropna()))),
            kinds=("kinds", lambda kinds: " ".join(sorted(set(" ".join(kinds.dropna()).split())))),
        )
        .reset_index()
    )
    save_table(table, "alarms")
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
