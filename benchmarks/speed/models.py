"""Models of clean data, each written with a likelihood, with a Student-t and with a disparity."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm

import pymc_disparity as disp

ORDINARY, STUDENT, NED, HELLINGER = METHODS = ("ordinary", "student", "ned", "hellinger")
DEGREES_OF_FREEDOM = 4
SLOPES = np.array([1.0, -0.5, 0.25])
GROUP_SIZE = 20
VALUES_PER_EFFECT = 5


class Data(NamedTuple):
    """Three standard normal covariates, and a stream for the response."""

    x: np.ndarray
    rng: np.random.Generator

    @classmethod
    def draw(cls, n: int) -> "Data":
        rng = np.random.default_rng(n)
        return cls(rng.normal(size=(n, SLOPES.size)), rng)


def term(method: str, name: str, family: Any, *parameters: Any, options: Any = None, **kwargs: Any):
    """Add a variable of the family, or what the method puts in its place."""
    if method == ORDINARY:
        return family(name, *parameters, **kwargs)
    if method == STUDENT:
        mu, sigma = parameters
        return pm.StudentT(name, DEGREES_OF_FREEDOM, mu=mu, sigma=sigma, **kwargs)
    return disp.Potential(name, family.dist(*parameters), kind=method, **kwargs, **(options or {}))


def _predictor(x: np.ndarray) -> Any:
    return pm.Normal("intercept", 0, 5) + x @ pm.Normal("slopes", 0, 5, shape=x.shape[1])


def iid(method: str, n: int, **options: Any) -> pm.Model:
    y = np.random.default_rng(n).normal(size=n)
    with pm.Model() as model:
        mu, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("sigma", 5)
        term(method, "y", pm.Normal, mu, sigma, observed=y, options=options)
    return model


def iid_gamma(method: str, n: int) -> pm.Model:
    y = np.random.default_rng(n).gamma(2.0, size=n)
    with pm.Model() as model:
        shape, rate = pm.LogNormal("shape", 0.5, 1), pm.LogNormal("rate", 0, 1)
        term(method, "y", pm.Gamma, shape, rate, observed=y)
    return model


def regression(
    method: str, n: int, conditional: bool = False, errors: float = 0.0, **options: Any
) -> pm.Model:
    x, rng = Data.draw(n)
    y = x @ SLOPES + rng.normal(size=n)
    y[rng.permutation(n)[: round(errors * n)]] += 30
    if conditional:
        options["covariates"] = x
    with pm.Model() as model:
        mu, sigma = _predictor(x), pm.HalfNormal("sigma", 5)
        term(method, "y", pm.Normal, mu, sigma, observed=y, options=options)
    return model


def _grouped(groups: int, size: int) -> tuple[np.ndarray, np.ndarray]:
    rng = np.random.default_rng(groups)
    codes = np.repeat(np.arange(groups), size)
    return codes, rng.normal(size=groups)[codes] + rng.normal(size=codes.size)


def latent(method: str, n: int) -> pm.Model:
    """Return a one-way model whose n effects have the term, under a Normal likelihood."""
    codes, y = _grouped(n, VALUES_PER_EFFECT)
    with pm.Model() as model:
        mu, tau, sigma = pm.Normal("mu", 0, 5), pm.HalfNormal("tau", 5), pm.HalfNormal("sigma", 5)
        effects = term(method, "effects", pm.Normal, mu, tau, shape=n)
        pm.Normal("y", effects[codes], sigma, observed=y)
    return model


def per_group(method: str, n: int) -> pm.Model:
    """Return a one-way model whose n observations have one estimate to a group."""
    codes, y = _grouped(n // GROUP_SIZE, GROUP_SIZE)
    with pm.Model() as model:
        effects, sigma = pm.Normal("effects", shape=n // GROUP_SIZE), pm.HalfNormal("sigma", 5)
        term(method, "y", pm.Normal, effects[codes], sigma, observed=y, options={"groups": codes})
    return model


def glm(method: str, n: int, family: str) -> pm.Model:
    """Return a regression with a log or logit link, which takes quantile residuals."""
    x, rng = Data.draw(n)
    x = x / 3
    mean = np.exp(1.5 + x @ SLOPES)
    with pm.Model() as model:
        eta = 1.5 + _predictor(x)
        mu = pm.math.exp(eta)
        add = partial(term, method, "y", getattr(pm, family))
        if family == "Poisson":
            add(mu, observed=rng.poisson(mean))
        elif family == "Binomial":
            add(20, pm.math.sigmoid(eta), observed=rng.binomial(20, mean / (1 + mean)))
        else:
            shape = pm.LogNormal("shape", 1, 1)
            if family == "NegativeBinomial":
                add(mu, shape, observed=rng.negative_binomial(3, 3 / (3 + mean)))
            elif family == "Gamma":
                add(shape, shape / mu, observed=rng.gamma(3, mean / 3))
            else:
                add(shape, mu, observed=mean * rng.weibull(3, size=n))
    return model


class Case(NamedTuple):
    """A model, the sizes at which it is timed, and the methods that it is written with."""

    build: Callable[[str, int], pm.Model]
    sizes: tuple[int, ...]
    methods: tuple[str, ...] = (ORDINARY, STUDENT, NED)


# Counts and positive data have no Student-t model, and are set against their own likelihood.
_NO_STUDENT = (ORDINARY, NED)
CASES = {
    "iid": Case(iid, (100, 10**4, 10**6, 10**7), METHODS),
    "regression": Case(regression, (100, 10**4, 2 * 10**5), METHODS),
    "latent": Case(latent, (30, 1000), METHODS),
    "gauss-hermite": Case(partial(iid, quadrature="gauss-hermite"), (10**4,)),
    "groups": Case(per_group, (10**4,)),
    "conditional": Case(partial(regression, conditional=True), (100,)),
    "homoscedastic": Case(partial(regression, conditional=True, form="homoscedastic"), (100,)),
    "literal-residual": Case(partial(regression, calibrated=False, bandwidth=0.3), (10**4,)),
    "iid-gamma": Case(iid_gamma, (10**4,), _NO_STUDENT),
    **{
        family.lower(): Case(partial(glm, family=family), (10**4,), _NO_STUDENT)
        for family in ("Poisson", "Binomial", "NegativeBinomial", "Gamma", "Weibull")
    },
}
