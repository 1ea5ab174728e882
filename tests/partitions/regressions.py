"""Regressions in many families, each declared on any rows of one table, and Dask data for them."""

import dask
import dask.array as da
import numpy as np
import pandas as pd
import pymc as pm

import pymc_disparity as disp

LEVELS = np.array([0.0, 0.3, -0.2])


def table(family, n=600, seed=0):
    """Return rows with a covariate, a factor, and a response of which a twentieth is wrong."""
    rng = np.random.default_rng(seed)
    x, g = rng.normal(size=n), rng.integers(3, size=n)
    eta = 1.5 + 0.4 * x + LEVELS[g]
    mean, chance, noise = np.exp(eta), 1 / (1 + np.exp(1.5 - eta)), rng.standard_t(5, n) / 3
    y = {
        "Poisson": rng.poisson(mean),
        "NegativeBinomial": rng.negative_binomial(5, 5 / (5 + mean)),
        "ZeroInflatedPoisson": rng.poisson(mean) * (rng.random(n) < 0.8),
        "Binomial": rng.binomial(20, chance),
        "Bernoulli": rng.binomial(1, chance),
        "Gamma": rng.gamma(8, mean / 8),
        "Weibull": mean * rng.weibull(3, n),
        "LogNormal": np.exp(eta + noise),
        "HurdleGamma": rng.gamma(8, mean / 8) * (rng.random(n) < 0.8),
        "Censored": np.maximum(eta + noise, 1.0),
    }.get(family, eta + noise).astype(float)
    if family != "Bernoulli":
        wrong = rng.random(n) < 0.05
        y[wrong] = np.round(y[wrong] * rng.uniform(2, 30, wrong.sum())) + 2
    return pd.DataFrame({"x": x, "g": g, "y": y})


def declare(family, rows, **options):
    with pm.Model(coords={"level": list("abc"), "row": rows.index}) as model:
        x, g = pm.Data("x", rows["x"], dims="row"), pm.Data("g", rows["g"], dims="row")
        effect = pm.Normal("effect", 1.5, 2, dims="level")
        eta = pm.Deterministic("eta", effect[g] + pm.Normal("slope", 0, 2) * x, dims="row")
        scale = pm.LogNormal("scale", -1, 1)
        mean, chance = pm.math.exp(eta), pm.math.sigmoid(eta - 1.5)
        dist = {
            "Normal": lambda: pm.Normal.dist(eta, scale),
            "StudentT": lambda: pm.StudentT.dist(5, mu=eta, sigma=scale),
            "Laplace": lambda: pm.Laplace.dist(eta, scale),
            "SkewNormal": lambda: pm.SkewNormal.dist(mu=eta, sigma=scale, alpha=1),
            "LogNormal": lambda: pm.LogNormal.dist(eta, scale),
            "Poisson": lambda: pm.Poisson.dist(mean),
            "NegativeBinomial": lambda: pm.NegativeBinomial.dist(mu=mean, alpha=scale**-2),
            "ZeroInflatedPoisson": lambda: pm.ZeroInflatedPoisson.dist(0.8, mean),
            "Binomial": lambda: pm.Binomial.dist(20, chance),
            "Bernoulli": lambda: pm.Bernoulli.dist(logit_p=eta - 1.5),
            "Gamma": lambda: pm.Gamma.dist(scale**-2, scale**-2 / mean),
            "Weibull": lambda: pm.Weibull.dist(1 / scale, mean),
            "HurdleGamma": lambda: pm.HurdleGamma.dist(chance, scale**-2, scale**-2 / mean),
            "Censored": lambda: pm.Censored.dist(pm.Normal.dist(eta, scale), 1.0, None),
        }[family]()
        disp.NED("y", dist, observed=rows["y"], dims="row", **options)
    return model


def chunked(rows, sizes):
    """Return the columns as Dask arrays, in partitions of these sizes and then the rest."""
    chunks = (*sizes, len(rows) - sum(sizes))
    return {name: da.from_array(rows[name].to_numpy(), chunks=(chunks,)) for name in rows}


class Passes:
    """A scheduler that counts how often it is called."""

    count = 0

    def __call__(self, graph, keys, **options):
        self.count += 1
        return dask.get(graph, keys, **options)
