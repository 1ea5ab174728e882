"""The simulated data: four designs, each under several kinds of contamination."""

from typing import NamedTuple

import numpy as np

TRUTH = {
    "location-scale": {"intercept": 1.0, "sigma": 1.0},
    "regression": {"intercept": 1.0, "slope": 0.5, "sigma": 1.0},
    "steep regression": {"intercept": 1.0, "slope": 5.0, "sigma": 1.0},
    "random effects": {"intercept": 1.0, "sigma": 1.0},
    "Poisson": {"intercept": 2.0, "slope": 0.4},
}
# Of each group's mean in the random-effects design: as large as the effects, so pooling matters.
STANDARD_ERROR = 1.0
HEAVY_TAIL_DEGREES = 3
# Heavy tails for counts: a negative binomial of this shape has about 2.5 times the variance.
HEAVY_TAIL_SHAPE = 5


class Errors(NamedTuple):
    """How the data depart from the model: a `fraction` of them moved by `shift` model sds.

    With `flat`, those values also lose the slope, as if they had been replaced.
    """

    fraction: float = 0.0
    shift: float = 0.0
    symmetric: bool = False
    heavy: bool = False
    flat: bool = False

    def __str__(self) -> str:
        if self.heavy:
            return "heavy tails"
        if not self.fraction:
            return "clean"
        sign, suffix = "±" if self.symmetric else "+", ", flat" if self.flat else ""
        return f"{self.fraction:.0%} at {sign}{self.shift:g}{suffix}"

    def shifts(self, n: int) -> np.ndarray:
        """Return each value's shift; the outliers come first, and alternate if symmetric."""
        shifts = np.zeros(n)
        count = round(self.fraction * n)
        shifts[:count] = self.shift * (-1 if self.symmetric else 1) ** np.arange(count)
        return shifts


CLEAN = Errors()
HEAVY = Errors(heavy=True)


class Cell(NamedTuple):
    """One design at one size under one kind of errors."""

    design: str
    n: int
    errors: Errors = CLEAN
    replications: int = 200

    @property
    def labels(self) -> dict[str, str | int]:
        """The columns that name this cell in a table."""
        return {"design": self.design, "n": self.n, "errors": str(self.errors)}

    @property
    def truth(self) -> dict[str, float]:
        """What is to be estimated. Heavy tails leave no normal core whose sd could be."""
        return {k: v for k, v in TRUTH[self.design].items() if k != "sigma" or self.errors != HEAVY}

    def simulate(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        """Return the ``response``, and the covariate ``x`` if there is a slope."""
        truth, n, shifts = TRUTH[self.design], self.n, self.errors.shifts(self.n)
        data = {"x": rng.normal(size=n)} if "slope" in truth else {}
        linear = truth["intercept"] + (truth["slope"] * data["x"] if data else 0)
        if self.errors.flat:
            linear = np.where(shifts == 0, linear, truth["intercept"])
        if self.design == "Poisson":
            mean = np.exp(linear)
            frailty = rng.gamma(HEAVY_TAIL_SHAPE, 1 / HEAVY_TAIL_SHAPE, n)
            counts = rng.poisson(mean * frailty if self.errors.heavy else mean)
            response = np.maximum(counts + np.round(shifts * np.sqrt(mean)), 0).astype(int)
            return {**data, "response": response}
        noise = rng.standard_t(HEAVY_TAIL_DEGREES, n) if self.errors.heavy else rng.normal(size=n)
        response = linear + truth["sigma"] * (noise + shifts)
        if self.design == "random effects":
            response += rng.normal(0, STANDARD_ERROR, n)
        return {**data, "response": response}


NEAR = [Errors(0.1, 3), Errors(0.1, 3, symmetric=True)]
FAR = [Errors(0.05, 10), Errors(0.2, 10), Errors(0.3, 10), Errors(0.2, 10, symmetric=True)]
FLAT = [Errors(0.05, 10, flat=True), Errors(0.2, 10, flat=True)]

# Clean cells get the most replications: their goals are the narrowest.
CELLS = [
    Cell("location-scale", 20, CLEAN, 500),
    Cell("location-scale", 20, Errors(0.2, 10)),
    Cell("location-scale", 100, CLEAN, 500),
    *(Cell("location-scale", 100, errors) for errors in [*FAR, *NEAR, HEAVY]),
    Cell("location-scale", 2000, CLEAN, 500),
    Cell("location-scale", 2000, Errors(0.2, 10)),
    Cell("regression", 20, CLEAN, 500),
    Cell("regression", 20, Errors(0.2, 10)),
    Cell("regression", 100, CLEAN, 500),
    *(Cell("regression", 100, errors) for errors in [*FAR, FLAT[1], *NEAR, HEAVY]),
    Cell("regression", 2000, CLEAN, 500),
    *(Cell("regression", 2000, errors) for errors in [FAR[1], *FLAT]),
    Cell("random effects", 30),
    Cell("random effects", 30, Errors(0.1, 12)),
    Cell("random effects", 30, Errors(0.2, 12, symmetric=True)),
    Cell("random effects", 30, Errors(0.1, 4)),
    Cell("random effects", 30, HEAVY),
    Cell("random effects", 200),
    Cell("random effects", 200, Errors(0.2, 12)),
    Cell("Poisson", 20, CLEAN, 500),
    Cell("Poisson", 20, Errors(0.2, 10)),
    Cell("Poisson", 100, CLEAN, 500),
    *(Cell("Poisson", 100, errors) for errors in [*FAR[:3], *NEAR, HEAVY]),
    Cell("Poisson", 2000),
    Cell("Poisson", 2000, Errors(0.2, 10)),
]
