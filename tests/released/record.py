"""Terms and a fit, written against the public interface alone.

Run with a released version installed, this writes what `test_released.py` holds later ones to.
Its argument names the result's file.
"""

import json
import sys
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

import pymc_disparity as disp

HERE = Path(__file__).parent
N = 24
# No random generator, whose stream a later NumPy may change.
X, NOISE = 1.5 * np.sin(2.1 * np.arange(N)), 1.4 * np.cos(1.3 * np.arange(N) ** 1.5)
Y, GROUP = 1 + 0.5 * X + NOISE + 9 * (np.arange(N) == 0), np.arange(N) % 3
POINTS = [[1.1, 0.4, 0.1], [-3.0, 1.0, -0.5]]

FAMILIES = {
    "normal": (pm.Normal.dist, Y),
    "laplace": (pm.Laplace.dist, Y),
    "gamma": (lambda m, s: pm.Gamma.dist(3 * s, pt.exp(-m)), np.exp(Y / 2)),
    "poisson": (lambda m, s: pm.Poisson.dist(s * pt.exp(m)), np.round(3 * abs(Y))),
}
# Whether the location has a slope, the options, and the families that the form takes.
FORMS = {
    "density": (False, {"form": "density"}, list(FAMILIES)),
    "gauss-hermite": (False, {"quadrature": "gauss-hermite"}, ["normal", "gamma"]),
    "monte-carlo": (False, {"quadrature": "monte-carlo"}, ["normal"]),
    "groups": (False, {"groups": GROUP}, ["normal", "poisson"]),
    "moving groups": (True, {"groups": GROUP}, ["normal"]),
    "conditional": (True, {"covariates": X}, ["normal", "gamma", "poisson"]),
    "homoscedastic": (True, {"covariates": X, "form": "homoscedastic"}, ["normal"]),
    "residual": (True, {"bandwidth": 0.5}, ["normal", "laplace"]),
    "latent": (False, {"bandwidth": 0.5}, ["normal", "gamma"]),
}
CASES = [
    f"{form}/{family}/{kind}"
    for form, (_, _, families) in FORMS.items()
    for family, kind in product(families, ["ned", "hellinger"])
]


def literal_values(case):
    """Return the literal term and its gradient at each of ``POINTS``."""
    form, family, kind = case.split("/")
    (sloped, options, _), (dist_of, y) = FORMS[form], FAMILIES[family]
    with pm.Model() as model, warnings.catch_warnings():
        warnings.simplefilter("ignore", disp.DisparityWarning)
        theta = pm.Normal("theta", shape=3)
        dist = dist_of(theta[0] + theta[1] * X if sloped else theta[0], pt.exp(theta[2]))
        data = {"shape": N} if form == "latent" else {"observed": y}
        term = disp.Potential("y", dist, kind, calibrated=False, **data, **options)
    logp, inputs = model.logp(term), model.value_vars
    gradient = pt.concatenate(pt.grad(logp, inputs))
    function = pytensor.function(inputs, [logp, gradient], mode=pytensor.compile.Mode("py", None))
    effects = [Y] * (form == "latent")
    with np.errstate(all="ignore"):
        return [np.hstack(function(point, *effects)).tolist() for point in POINTS]


def stored_model():
    with pm.Model(coords={"row": range(N), "group": list("abc")}) as model:
        slope, sigma = pm.Normal("slope", 0, 5), pm.HalfNormal("sigma", 3)
        effect = disp.NED("effect", pm.Normal.dist(1, 1), dims="group")
        mean = effect[GROUP] + slope * pm.Data("x", X, dims="row")
        disp.NED("y", pm.Normal.dist(mean, sigma), observed=Y, dims="row")
        disp.NED("blanks", pm.Normal.dist(0, sigma), observed=NOISE[:12])
    return model


if __name__ == "__main__":
    lines = [f"{json.dumps(case)}: {json.dumps(literal_values(case))}" for case in CASES]
    (HERE / "literal.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    fit = disp.sample(100, model=stored_model(), chains=2, nuts_sampler="pymc", random_seed=1)
    fit.to_netcdf(HERE / sys.argv[1])
