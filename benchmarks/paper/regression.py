"""Linear regression on three covariates (Table 6 of the paper), by importance sampling.

The paper states no priors, and does not print its fixed covariates.
"""

from functools import cache, partial

import numpy as np
import pymc as pm
from scipy import special, stats

import pymc_disparity as disp
from benchmarks.harness import Job, LogDensity, Posterior, batched_function, importance_posterior
from benchmarks.paper.methods import HUBER_CUTS, TERMS, Term, huber_loss, point_estimate
from benchmarks.paper.terms import moving_normal_term, normal_term

REPLICATIONS = 200
SIZE, PRIOR_SD = 30, 5.0
# The default factorisation is not unique for this covariance, and differs between machines.
COVARIATES = np.random.default_rng(0).multivariate_normal(
    np.zeros(3), (np.eye(3) + 1) / 2, SIZE, method="cholesky"
)
DESIGN = np.column_stack([np.ones(SIZE), COVARIATES])
TRUTH = {"sigma": 1.0, **{f"beta[{i}]": 1.0 for i in range(4)}}
# Sampling error then adds at most 1% to the variance of a posterior mean over data sets.
MIN_ESS = 100
# For the second step of the marginal form.
SIGMA_GRID = np.geomspace(0.2, 5, 161)
HUBER_ITERATIONS = 50
# The library gives each covariate a bandwidth of its own. The paper's formula has one for all, and
# does not say how Sheather–Jones chooses it from three variables: the "shared" fits pool them.
SHARED = ", shared"
KERNEL_FORMS = [form + rule for form in ("conditional", "homoscedastic") for rule in ("", SHARED)]

FITS = [
    ("likelihood", "ordinary"),
    *((method, form) for form in ("marginal", *KERNEL_FORMS) for method in ("Hellinger", "NED")),
    ("Huber 80", "ordinary"),
    ("Huber 80, minimum", "ordinary"),
    ("NED, calibrated", "conditional"),
    ("NED, calibrated", "homoscedastic"),
    ("Hellinger, calibrated", "residual"),
    ("NED, calibrated", "residual"),
]


def jobs(replications: int = REPLICATIONS) -> list[Job]:
    return [
        Job({"method": m, "form": f}, partial(replicate, m, f), replications, "regression")
        for m, f in FITS
    ]


def simulate(rng: np.random.Generator) -> np.ndarray:
    return DESIGN.sum(axis=1) + rng.normal(size=SIZE)


def replicate(method: str, form: str, rng: np.random.Generator) -> list[dict]:
    y = simulate(rng)
    if method.endswith("minimum"):
        estimates = zip(TRUTH.items(), _huber_fit(y), strict=True)
        return [point_estimate(name, truth, value) for (name, truth), value in estimates]
    if form == "marginal":
        slopes, sigma = two_steps(TERMS[method], y, rng)
        coefficients = {name: truth for name, truth in TRUTH.items() if name != "sigma"}
        return sigma.estimates({"sigma": TRUTH["sigma"]}) + slopes.estimates(coefficients)
    return fit(method, form, y, rng).estimates(TRUTH)


def model(method: str, form: str, y: np.ndarray) -> pm.Model:
    """Return the model as a user writes it."""
    with pm.Model() as built:
        beta, sigma = _priors()
        dist = pm.Normal.dist(DESIGN @ beta, sigma)
        if form == "residual":
            disp.Potential("y", dist, observed=pm.Data("response", y), **TERMS[method].options)
        else:
            options = {"covariates": COVARIATES, "form": form, **TERMS[method].options}
            if form.endswith(SHARED):
                bandwidths = (
                    disp.sheather_jones(least_squares(y)[1]),
                    disp.sheather_jones(COVARIATES),
                )
                options |= {"form": form.removesuffix(SHARED), "bandwidth": bandwidths}
            disp.Potential("y", dist, observed=y, **options)
    return built


def fit(
    method: str, form: str, y: np.ndarray, rng: np.random.Generator, min_ess: float = MIN_ESS
) -> Posterior:
    if form == "ordinary":
        cut = np.inf if method == "likelihood" else HUBER_CUTS[80]
        target = _log_prior(with_sigma=True).plus(partial(_huber_term, y, cut))
    elif form == "residual":
        target = _residual_form(method).with_data(response=y)
    else:
        built = model(method, form, y)
        target = _log_prior(with_sigma=True).plus(batched_function(built.free_RVs, built["y"]))
    beta, residuals = least_squares(y)
    return importance_posterior(target, [{"beta": beta, "sigma": residuals.std()}], rng, min_ess)


def two_steps(term: Term, y: np.ndarray, rng: np.random.Generator) -> tuple[Posterior, Posterior]:
    """Return the coefficients' posterior at a robust σ, and σ's at their posterior mean."""
    beta, residuals = least_squares(y)
    bandwidth, plug_in = disp.sheather_jones(residuals), _robust_sd(residuals)
    target = _log_prior(with_sigma=False).plus(
        lambda betas: moving_normal_term(term, y - betas @ DESIGN.T, bandwidth, plug_in)
    )
    first = importance_posterior(target, [{"beta": beta}], rng, MIN_ESS)
    residuals = y - DESIGN @ [first.mean(f"beta[{i}]") for i in range(4)]
    log_prior = np.log(SIGMA_GRID) - (SIGMA_GRID / PRIOR_SD) ** 2 / 2
    logp = log_prior + normal_term(term, residuals, bandwidth, np.zeros(1), SIGMA_GRID)
    return first, Posterior({"sigma": SIGMA_GRID}, special.softmax(logp))


def least_squares(y: np.ndarray, weights: np.ndarray | float = 1.0) -> tuple[np.ndarray, ...]:
    weighted = DESIGN.T * weights
    beta = np.linalg.solve(weighted @ DESIGN, weighted @ y)
    return beta, y - DESIGN @ beta


def _priors(with_sigma: bool = True) -> tuple:
    beta = pm.Normal("beta", 0, PRIOR_SD, shape=4)
    return (beta, pm.HalfNormal("sigma", PRIOR_SD)) if with_sigma else (beta,)


@cache
def _log_prior(with_sigma: bool) -> LogDensity:
    with pm.Model() as built:
        _priors(with_sigma)
    return LogDensity.compile(built, vectorize=True, mode="FAST_COMPILE")


@cache
def _residual_form(method: str) -> LogDensity:
    return LogDensity.compile(model(method, "residual", simulate(np.random.default_rng(0))))


def _huber_term(y: np.ndarray, cut: float, beta: np.ndarray, sigma: np.ndarray) -> np.ndarray:
    standardised = (y - beta @ DESIGN.T) / sigma[:, None]
    return -huber_loss(standardised, cut).sum(axis=1) - SIZE * np.log(sigma)


def _robust_sd(residuals: np.ndarray) -> float:
    return float(np.median(np.abs(residuals)) / stats.norm.ppf(0.75))


def _huber_fit(y: np.ndarray) -> list[float]:
    """Return σ and the coefficients by reweighting; σ comes from the median residual."""
    beta, residuals = least_squares(y)
    for _ in range(HUBER_ITERATIONS):
        limit = HUBER_CUTS[80] * _robust_sd(residuals)
        beta, residuals = least_squares(y, limit / np.maximum(np.abs(residuals), limit))
    return [_robust_sd(residuals), *beta]
