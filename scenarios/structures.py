"""Each structure as PyMC's examples write it, on simulated data with a share of far outliers."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

import pymc_disparity as disp

DEGREES = 4
CORRELATION = np.array([[1.0, 0.6], [0.6, 1.0]])
Data = dict[str, np.ndarray]


class Design(NamedTuple):
    """A structure.

    Attributes
    ----------
    simulate
        Maps a generator and which rows are outliers to the data.
    build
        Adds the model's variables, given the data and whether the term is to be a Student-t.
    swapped
        The variable that gets the term.
    """

    simulate: Callable[[np.random.Generator, np.ndarray], Data]
    build: Callable[[Any, bool], None]
    swapped: str
    truth: dict[str, float]
    n: int
    has_student: bool = True

    def data(self, rng: np.random.Generator, share: float = 0.0, n: int | None = None) -> Data:
        """Return a data set. The first row, which may start a series, is never an outlier."""
        n = n or self.n
        bad = np.isin(np.arange(n), 1 + rng.permutation(n - 1)[: round(share * n)])
        return self.simulate(rng, bad)

    def model(self, method: str, data: Data, mutable: bool = False) -> pm.Model:
        """Return the model under "likelihood", "Student-t", "NED" or "KL"."""
        with pm.Model() as model:
            held = {
                k: pm.Data(f"{k}_data", x, shape=x.shape) if mutable else x for k, x in data.items()
            }
            self.build(held, method == "Student-t")
        return (
            disp.robustify(model, self.swapped, method.lower())
            if method in ("NED", "KL")
            else model
        )


def _shape(x: Any) -> tuple[int, ...]:
    return x.shape if isinstance(x, np.ndarray) else x.get_value().shape


def _normal(student: bool, mu: Any, sigma: Any, name: str | None = None, **kwargs: Any) -> Any:
    family, shape = (pm.StudentT, {"nu": DEGREES}) if student else (pm.Normal, {})
    make = family.dist if name is None else partial(family, name)
    return make(mu=mu, sigma=sigma, **shape, **kwargs)


def _vectors(rng: np.random.Generator, bad: np.ndarray, noise: float, way=(12, 0)) -> Data:
    vectors = rng.multivariate_normal([0, 0], CORRELATION, bad.size) + np.outer(bad, way)
    return {"y": vectors + noise * rng.normal(size=vectors.shape)}


def _correlated(data: Any, student: bool, role: str) -> None:
    chol, corr, sds = pm.LKJCholeskyCov("chol", n=2, eta=1, sd_dist=pm.HalfNormal.dist(3))
    mu, shape = pm.Normal("mu", 0, 5, shape=2), _shape(data["y"])
    for name, value in {"rho": corr[0, 1], "mean": mu[0], "sd": sds[0], "other_sd": sds[1]}.items():
        pm.Deterministic(name, value)
    family = partial(pm.MvStudentT, nu=DEGREES) if student else pm.MvNormal
    if role == "observed":
        family("y", mu=mu, chol=chol, observed=data["y"])
    elif role == "centred":
        pm.Normal("y", family("z", mu=mu, chol=chol, shape=shape), 0.5, observed=data["y"])
    else:
        z = (
            family("z", mu=np.zeros(2), chol=np.eye(2), shape=shape)
            if student
            else pm.Normal("z", shape=shape)
        )
        pm.Normal("y", mu + z @ chol.T, 0.5, observed=data["y"])


def _groups(rng: np.random.Generator, bad: np.ndarray) -> Data:
    return {"y": rng.normal(size=bad.size) + 12 * bad + 0.5 * rng.normal(size=bad.size)}


def _zero_sum(data: Any, student: bool) -> None:
    sigma, shape = pm.HalfNormal("sigma", 3), _shape(data["y"])
    if student:
        free = _normal(True, 0, sigma, "z", shape=shape)
        effects = free - free.mean()
    else:
        effects = pm.ZeroSumNormal("z", sigma, shape=shape)
    pm.Normal("y", pm.Normal("level", 0, 5) + effects, 0.5, observed=data["y"])


def _series(rng: np.random.Generator, bad: np.ndarray, rho: float, noise: float) -> Data:
    shocks, series = 0.2 + rng.normal(size=bad.size) + 12 * bad, np.zeros(bad.size)
    for t, shock in enumerate(shocks):
        series[t] = shock + rho * series[t - 1]
    return {"y": series + noise * rng.normal(size=bad.size)}


def _role(data: Any, latent: bool) -> dict[str, Any]:
    own = {"name": "z"} if latent else {"name": "y", "observed": data["y"]}
    return own | {"init_dist": pm.Normal.dist(0, 5), "shape": _shape(data["y"])}


def _walk(data: Any, student: bool, latent: bool) -> None:
    drift, sigma = pm.Normal("drift", 0, 3), pm.HalfNormal("sigma", 3)
    if student:
        walk = pm.RandomWalk(innovation_dist=_normal(True, drift, sigma), **_role(data, latent))
    else:
        walk = pm.GaussianRandomWalk(mu=drift, sigma=sigma, **_role(data, latent))
    if latent:
        pm.Normal("y", walk, 0.3, observed=data["y"])


def _autoregression(data: Any, student: bool, latent: bool) -> None:
    drift, rho, sigma = pm.Normal("drift", 0, 3), pm.Normal("rho", 0, 1), pm.HalfNormal("sigma", 3)
    if student:
        series = pm.Flat("z", shape=_shape(data["y"])) if latent else pt.as_tensor(data["y"])
        steps = pm.logp(_normal(True, drift + rho * series[:-1], sigma), series[1:])
        pm.Potential("steps", steps.sum() - series[0] ** 2 / 50)
    else:
        series = pm.AR(
            rho=pt.stack([drift, rho]),
            sigma=sigma,
            constant=True,
            ar_order=1,
            **_role(data, latent),
        )
    if latent:
        pm.Normal("y", series, 0.3, observed=data["y"])


def _line(data: Any) -> Any:
    return pm.Normal("intercept", 0, 5) + pm.Normal("slope", 0, 5) * data["x"]


def _limited(rng: np.random.Generator, bad: np.ndarray) -> Data:
    x = rng.normal(size=bad.size)
    return {"x": x, "y": np.maximum(1 + 0.5 * x + rng.normal(size=bad.size) + 12 * bad, 0.5)}


def _tobit(data: Any, student: bool) -> None:
    dist = _normal(student, _line(data), pm.HalfNormal("sigma", 3))
    pm.Censored("y", dist, lower=0.5, upper=None, observed=data["y"])


def _times(rng: np.random.Generator, bad: np.ndarray) -> Data:
    x, end = rng.normal(size=bad.size), rng.exponential(8, bad.size)
    time = np.exp(1 + 0.5 * x) * rng.weibull(2, bad.size)
    # Some times, censored or not, are recorded in days and not in years.
    recorded = np.minimum(time, end) * np.where(bad, 365, 1)
    return {"x": x, "y": recorded, "end": np.where(time > end, recorded, np.inf)}


def _survival(data: Any, student: bool) -> None:
    dist = pm.Weibull.dist(pm.LogNormal("shape", 0.5, 1), pt.exp(_line(data)))
    pm.Censored("y", dist, lower=None, upper=data["end"], observed=data["y"])


def _amounts(rng: np.random.Generator, bad: np.ndarray) -> Data:
    x = rng.normal(size=bad.size)
    amounts = rng.gamma(4, np.exp(1 + 0.5 * x) / 4)
    # The zeros stay in place, so that one compiled model serves every data set.
    cleared = np.arange(bad.size) < 0.6 * bad.size
    return {"x": x, "y": np.where(bad, 100 * amounts, amounts) * cleared}


def _hurdle(data: Any, student: bool) -> None:
    shape, psi = pm.LogNormal("shape", 1, 1), pm.Beta("psi", 1, 1)
    pm.HurdleGamma("y", psi, shape, shape / pt.exp(_line(data)), observed=data["y"])


def _successes(rng: np.random.Generator, bad: np.ndarray) -> Data:
    x = rng.normal(size=bad.size)
    mean = 1 / (1 + np.exp(2 - 0.5 * x))
    return {"x": x, "y": np.where(bad, 50, rng.binomial(50, rng.beta(30 * mean, 30 * (1 - mean))))}


def _beta_binomial(data: Any, student: bool) -> None:
    mean, shape = pm.math.sigmoid(_line(data)), pm.LogNormal("shape", 3, 1)
    pm.BetaBinomial("y", n=50, alpha=shape * mean, beta=shape * (1 - mean), observed=data["y"])


def _skewed(rng: np.random.Generator, bad: np.ndarray, noise: Any, far: float) -> Data:
    x = rng.normal(size=bad.size)
    return {"x": x, "y": 1 + 0.5 * x + noise.rvs(bad.size, random_state=rng) + far * bad}


def _quantile(data: Any, student: bool) -> None:
    pm.AsymmetricLaplace(
        "y", kappa=2, mu=_line(data), b=pm.LogNormal("rate", 0, 1), observed=data["y"]
    )


def _skew_normal(data: Any, student: bool) -> None:
    pm.SkewNormal("y", mu=_line(data), sigma=pm.HalfNormal("sigma", 3), alpha=3, observed=data["y"])


_VECTOR = {"rho": 0.6, "mean": 0.0, "sd": 1.0, "other_sd": 1.0}
_WALK, _LINE = {"drift": 0.2, "sigma": 1.0}, {"intercept": 1.0, "slope": 0.5}
DESIGNS = {
    "multivariate response": Design(
        partial(_vectors, noise=0), partial(_correlated, role="observed"), "y", _VECTOR, 300
    ),
    **{
        f"{role} correlated effects{label}": Design(
            partial(_vectors, noise=0.5, way=way), partial(_correlated, role=role), "z", _VECTOR, 40
        )
        for role in ("centred", "non-centred")
        for label, way in {"": (12, 0), ", across": (6, -6)}.items()
    },
    "zero sum": Design(_groups, _zero_sum, "z", {"sigma": 1.0}, 40),
    **{
        f"{role} {name}": Design(
            partial(_series, rho=rho, noise=noise),
            partial(build, latent=role == "latent"),
            swapped,
            _WALK | ({} if rho == 1 else {"rho": rho}),
            n,
        )
        for role, (noise, swapped, n) in {
            "observed": (0, "y", 200),
            "latent": (0.3, "z", 80),
        }.items()
        for name, (rho, build) in {"walk": (1, _walk), "AR": (0.6, _autoregression)}.items()
    },
    "left-censored Normal": Design(_limited, _tobit, "y", _LINE | {"sigma": 1.0}, 300),
    "censored Weibull": Design(_times, _survival, "y", _LINE | {"shape": 2.0}, 300, False),
    "hurdle Gamma": Design(_amounts, _hurdle, "y", _LINE | {"shape": 4.0}, 300, False),
    "beta-binomial": Design(
        _successes, _beta_binomial, "y", _LINE | {"intercept": -2.0, "shape": 30.0}, 300, False
    ),
    "asymmetric Laplace": Design(
        partial(_skewed, noise=stats.laplace_asymmetric(2), far=30),
        _quantile,
        "y",
        _LINE | {"rate": 1.0},
        300,
        False,
    ),
    "skew-normal, by its density": Design(
        partial(_skewed, noise=stats.skewnorm(3), far=12),
        _skew_normal,
        "y",
        _LINE | {"sigma": 1.0},
        300,
        False,
    ),
}
