"""How often ``disp.sample`` warns of NED's fits: ``python -m benchmarks.comparison.alarms``."""

import warnings
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

import pymc_disparity as disp
from benchmarks.comparison.cells import CELLS, CLEAN, Cell
from benchmarks.comparison.fits import fit, job
from benchmarks.comparison.models import (
    effects_model,
    fixed_data_model,
    observation_model,
    pairs_model,
)
from benchmarks.comparison.scores import CELL
from benchmarks.harness import FitFailed, Posterior, argument_parser, run, save_table
from pymc_disparity.checks import findings_of
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import search_modes

# Each check searches for modes, which takes a few seconds. Small designs with no far outliers,
# whose rates have goals, get the larger number.
REPLICATIONS, MORE = 5, 20
CHAINS, DRAWS = 2, 200


def model_of(cell: Cell, data: dict[str, np.ndarray]) -> pm.Model:
    """Return the model whose posterior `fit` computes."""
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


def resampled(posterior: Posterior, rng: np.random.Generator) -> xr.Dataset:
    """Return equally weighted draws, as a sampler that mixes perfectly would."""
    picks = rng.choice(posterior.weights.size, (CHAINS, DRAWS), p=posterior.weights)
    draws = {name: values[picks] for name, values in posterior.draws.items()}
    effects = [draws.pop(name) for name in list(draws) if name.startswith("z[")]
    dataset = xr.Dataset({name: (("chain", "draw"), values) for name, values in draws.items()})
    return (
        dataset.assign(z=(("chain", "draw", "group"), np.dstack(effects))) if effects else dataset
    )


def replicate(cell: Cell, rng: np.random.Generator) -> list[dict[str, Any]]:
    """Return the kinds of finding on one simulated data set."""
    data = cell.simulate(rng)
    draws = resampled(fit(cell, "NED", data, rng), rng)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        model = model_of(cell, data)
        if (search := search_modes(model, rng)) is None:
            raise FitFailed("no mode")
        search = without_gross_errors(search).search
        findings = findings_of(draws, model, search, search.parameters.model)
    return [{"kinds": " ".join(finding.kind for finding in findings)}]


def main() -> None:
    options = argument_parser(__doc__).parse_args()
    jobs = [
        replace(
            job(cell, "NED"),
            replicate=partial(replicate, cell),
            replications=MORE if cell.n <= 100 and cell.errors.size < 5 else REPLICATIONS,
        )
        for cell in CELLS
    ]
    table = (
        run(jobs, "alarms", **vars(options))
        .groupby(CELL, sort=False)
        .agg(
            fits=("kinds", "count"),
            failed=("failure", "count"),
            warned=("kinds", lambda kinds: sum(map(bool, kinds.dropna()))),
            kinds=("kinds", lambda kinds: " ".join(sorted(set(" ".join(kinds.dropna()).split())))),
        )
        .reset_index()
    )
    save_table(table, "alarms")
    print(table.to_string(index=False))


if __name__ == "__main__":
    main()
