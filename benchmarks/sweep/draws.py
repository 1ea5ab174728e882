"""What ``disp.sample`` does, with importance sampling in the place of NUTS where that serves."""

import warnings
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import xarray as xr
from pytensor.compile.mode import Mode
from scipy import special, stats

import pymc_disparity as disp
from pymc_disparity.checks import findings_of
from pymc_disparity.checks.findings import Finding, Note, warnings_among
from pymc_disparity.checks.record import recorded_findings
from pymc_disparity.modes.aside import without_gross_errors
from pymc_disparity.modes.search import ModeSearch, search_modes
from pymc_disparity.posterior.aside import SET_ASIDE
from pymc_disparity.posterior.draws import posterior_of

CHAINS, DRAWS = 2, 100
# Proposals come from a Student-t that is refitted to their weights, until those are worth so many
# independent draws. That gives a mean to a tenth of a posterior sd.
PROPOSALS, DEGREES_OF_FREEDOM, ROUNDS, LEAST_ESS = 256, 6, 4, 100
NUTS = {"draws": 300, "tune": 300, "chains": CHAINS, "cores": 1, "quiet": True}
NUTS |= {"nuts_sampler": "pymc", "compute_convergence_checks": False}
# Unfused C Ops are shared between models, so that only the first fit compiles anything.
MODE = Mode("cvm", "fast_run").excluding("fusion")


class Sampled(NamedTuple):
    """The draws, the checks' findings on them, and the method by which they were drawn."""

    posterior: xr.Dataset
    findings: list[Finding]
    method: str

    @property
    def kinds(self) -> dict[str, str]:
        """The kinds of the warnings, and of the notes."""
        notes = [finding for finding in self.findings if isinstance(finding, Note)]
        return {
            "warnings": " ".join(finding.kind for finding in warnings_among(self.findings)),
            "notes": " ".join(finding.kind for finding in notes),
        }


def sample(model: pm.Model, rng: np.random.Generator, least_ess: float = 0) -> Sampled:
    """Search, set gross errors aside, draw from the best mode, and check the draws.

    NUTS serves for random effects, and where the importance weights fall short of `least_ess`.
    """
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        if not ModeSearch(model).hierarchical and (search := search_modes(model, rng)):
            search = without_gross_errors(search).search
            posterior = resampled(search, rng)
            if posterior.attrs["ess"] >= least_ess:
                # By this attribute the checks know that gross errors were looked for.
                posterior.attrs[SET_ASIDE] = "{}"
                findings = findings_of(posterior, model, search, search.parameters.model)
                return Sampled(posterior, findings, "importance")
        with pytensor.config.change_flags(mode=MODE):
            posterior = posterior_of(disp.sample(model, random_seed=rng, **NUTS))
    findings = [x for x in recorded_findings(posterior.attrs) if x.kind != "declaration"]
    return Sampled(posterior, findings, "NUTS")


@np.errstate(all="ignore")
def resampled(search: ModeSearch, rng: np.random.Generator) -> xr.Dataset:
    """Return equally weighted draws around the best mode."""
    mode, _, metric = search.modes[0].optimum
    # In the mode's own metric, where Laplace's approximation is a standard normal.
    centre, shape = np.zeros(mode.size), np.eye(mode.size)
    for _ in range(ROUNDS):
        proposal = stats.multivariate_t(centre, shape, DEGREES_OF_FREEDOM, seed=rng)
        steps = proposal.rvs(PROPOSALS).reshape(PROPOSALS, -1)
        vectors = np.array([mode + metric.step(step) for step in steps])
        heights = np.array([search.height(vector)[0] for vector in vectors])
        weights = special.softmax(np.nan_to_num(heights - proposal.logpdf(steps), nan=-np.inf))
        ess = 1 / (weights @ weights)
        if ess >= LEAST_ESS:
            break
        centre = weights @ steps
        scatter = (steps - centre).T * weights @ (steps - centre)
        shape = (ess * scatter + mode.size * shape) / (ess + mode.size)
    picks = rng.choice(PROPOSALS, CHAINS * DRAWS, p=weights)
    points = [search.parameters.point(vector) for vector in vectors[picks]]
    posterior = xr.Dataset(attrs={"ess": ess})
    for name, first in points[0].items():
        dims = ("chain", "draw", *(f"{name}_dim_{axis}" for axis in range(first.ndim)))
        values = np.array([point[name] for point in points])
        posterior[name] = dims, values.reshape(CHAINS, DRAWS, *first.shape)
    return posterior
