"""Agreement on clean data, and coverage under 10% far outliers, for each structure."""

from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from benchmarks.comparison.scores import score
from benchmarks.harness import Job, Nuts, argument_parser, run, save_table
from pymc_disparity._copy import ModelCopy
from pymc_disparity.terms import terms_of
from scenarios.structures import DESIGNS

SHARE = 0.1
REPLICATIONS = {
    0.0: {"likelihood": 20, "NED": 20, "KL": 10},
    SHARE: {"likelihood": 30, "Student-t": 30, "NED": 80},
}
# A fit that integrates a density takes thirty times as long as the others.
SLOWEST = 20


def unwatched(model: pm.Model) -> pm.Model:
    """Drop a term's refusal of changed data, which here keep their shape and their zeros."""

    def bare(term: Any, copy: ModelCopy, *_: Any) -> Any:
        total = term.layout.total(term.form, term.dist, term.data, True)
        _, data, _, *parameters = map(copy.clone, term.variable.owner.inputs)
        marked = term.variable.owner.op(copy.clone(total), data, pt.constant(True), *parameters)
        return pm.Potential(term.name, marked, model=copy.model)

    swaps = {term.variable: partial(bare, term) for term in terms_of(model) if not term.latent}
    return ModelCopy(model, swaps).run()


@cache
def sampler(name: str, method: str) -> Nuts:
    """Compile a design once."""
    design = DESIGNS[name]
    model = design.model(method, design.data(np.random.default_rng(0)), mutable=True)
    return Nuts.compile(unwatched(model), search=method == "NED")


def replicate(name: str, share: float, method: str, rng: np.random.Generator) -> list[dict]:
    """Return the estimates from one simulated data set."""
    design = DESIGNS[name]
    data = {f"{key}_data": x for key, x in design.data(rng, share).items()}
    posterior = sampler(name, method).with_data(**data).sample(rng, list(design.truth))
    return posterior.estimates(design.truth)


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--designs", nargs="+", choices=list(DESIGNS), default=list(DESIGNS))
    options = vars(parser.parse_args())
    jobs = [
        Job(
            {"design": name, "n": DESIGNS[name].n, "errors": f"{share:.0%}", "method": method},
            partial(replicate, name, share, method),
            min(count, SLOWEST) if "by its density" in name else count,
            f"{name} {share}",
        )
        for name in options.pop("designs")
        for share, counts in REPLICATIONS.items()
        for method, count in counts.items()
        # The designs marked "across" differ from the others in their outliers alone.
        if (method != "Student-t" or DESIGNS[name].has_student) and (share or "across" not in name)
    ]
    rows: pd.DataFrame = run(jobs, "structures", **options)
    save_table(table := score(rows, reference="likelihood"), "structures")
    shown = ["design", "errors", "method", "parameter", "failed", "bias", "coverage"]
    print(table[[*shown, "length_ratio", "shift"]].to_string(index=False, float_format="%.2f"))


if __name__ == "__main__":
    main()
