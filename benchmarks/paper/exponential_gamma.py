"""The exponential-gamma's shape and scale (Table 5 of the paper), by exact integration."""

from functools import partial

import numpy as np
from scipy import interpolate, special, stats

import pymc_disparity as disp
from benchmarks.harness import FitFailed, Job, Posterior
from benchmarks.harness.grid import EDGE_MASS
from benchmarks.paper.methods import TERMS
from benchmarks.paper.terms import density_factor, exp_gamma_terms

# The paper's number. The calibrated rows, which it does not have, get a fifth.
REPLICATIONS = 5000
TRUTH = {"shape": 5.0, "scale": 0.25}
PRIOR_DF = {"shape": 3.0, "scale": 0.3}
SIZE, OUTLIER = 20, np.log(20)
# The axes are the log shape, and the model's mean less the sample's median in model sds: the two
# are nearly independent, so few knots carry a spline of the disparity.
RANGES = [(-1.5, 3.6), (-2.0, 2.0)]
KNOTS = [np.linspace(*ends, 15) for ends in RANGES]
AXES = [np.linspace(*ends, count) for ends, count in zip(RANGES, (103, 51), strict=True)]


def jobs(replications: int = REPLICATIONS) -> list[Job]:
    return [
        Job(
            {"outliers": k, "calibrated": c},
            partial(replicate, k, c),
            replications // 5 if c else replications,
            "exponential-gamma",
        )
        for c in (False, True)
        for k in (0, 1)
    ]


def simulate(outliers: int, rng: np.random.Generator) -> np.ndarray:
    return np.append(np.log(rng.gamma(*TRUTH.values(), SIZE)), np.full(outliers, OUTLIER))


def replicate(outliers: int, calibrated: bool, rng: np.random.Generator) -> list[dict]:
    return [
        {"method": method, **row}
        for method, posterior in posteriors(simulate(outliers, rng), calibrated).items()
        for row in posterior.estimates(TRUTH)
    ]


def posteriors(values: np.ndarray, calibrated: bool) -> dict[str, Posterior]:
    median, bandwidth = np.median(values), disp.sheather_jones(values)
    tabulated = exp_gamma_terms(calibrated, values, bandwidth, *_nodes(KNOTS, median)[:2])
    tabulated = density_factor(calibrated, values, bandwidth) * np.array(tabulated)
    names = [name for name, term in TERMS.items() if term.calibrated == calibrated]
    terms = {
        name: interpolate.RectBivariateSpline(*KNOTS, table.reshape(len(KNOTS[0]), -1))(*AXES)
        for name, table in zip(names, tabulated, strict=True)
    }
    shape, scale, log_jacobian = _nodes(AXES, median)
    if not calibrated:
        log_constant = shape * np.log(scale) + special.gammaln(shape)
        likelihood = shape * values.sum() - np.exp(values).sum() / scale
        terms = {"likelihood": likelihood - values.size * log_constant, **terms}

    draws = {"shape": shape, "scale": scale}
    log_prior = log_jacobian + sum(stats.chi2.logpdf(draws[k], df) for k, df in PRIOR_DF.items())
    return {name: _posterior(draws, term.ravel() + log_prior) for name, term in terms.items()}


def _nodes(axes: list[np.ndarray], median: float) -> list[np.ndarray]:
    """Return the shape, the scale and the log Jacobian at each node."""
    shape = np.exp(axes[0])[:, None]
    sd = np.sqrt(special.polygamma(1, shape))
    scale = np.exp(median + sd * axes[1] - special.digamma(shape))
    return [x.ravel() for x in np.broadcast_arrays(shape, scale, np.log(shape * scale * sd))]


def _posterior(draws: dict[str, np.ndarray], logp: np.ndarray) -> Posterior:
    weights = special.softmax(logp)
    if not weights.reshape(len(AXES[0]), -1)[1:-1, 1:-1].sum() > 1 - EDGE_MASS:
        raise FitFailed("the posterior reaches the edge of the grid")
    held = weights > 1e-9
    return Posterior({name: x[held] for name, x in draws.items()}, weights[held])
