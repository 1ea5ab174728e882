"""The simulated data: each design under several kinds of contamination."""

from typing import NamedTuple

import numpy as np
from scipy import special, stats

LINE = {"intercept": 1.0, "slope": 0.5}
LOG_LINE = {"intercept": 2.0, "slope": 0.4}
TRUTH = {
    "location-scale": {"intercept": 1.0, "sigma": 1.0},
    "regression": {**LINE, "sigma": 1.0},
    "steep regression": {**LINE, "slope": 5.0, "sigma": 1.0},
    "R² = 0.9999": {**LINE, "slope": 100.0, "sigma": 1.0},
    "varying scale": {**LINE, "sigma": 1.0, "scale slope": 0.4},
    "six coefficients": {**LINE, **{f"slope {k}": 0.5 for k in range(2, 6)}, "sigma": 1.0},
    "groups of two": {"intercept": 1.0, "sigma": 1.0},
    "random effects": {"intercept": 1.0, "sigma": 1.0},
    "Poisson": LOG_LINE,
    "negative binomial": {**LOG_LINE, "shape": 10.0},
    "Gamma": {**LOG_LINE, "shape": 5.0},
    "Weibull": {**LOG_LINE, "shape": 2.0},
}
# The designs that are not Normal: the law of a response, given its log mean (or scale) and shape.
FAMILIES = {
    "Poisson": lambda mean, shape: stats.poisson(mean),
    "negative binomial": lambda mean, shape: stats.nbinom(shape, shape / (shape + mean)),
    "Gamma": lambda mean, shape: stats.gamma(shape, scale=mean / shape),
    "Weibull": lambda scale, shape: stats.weibull_min(shape, scale=scale),
}
COUNTS = ("Poisson", "negative binomial")
# Of each group's mean in the random-effects design: as large as the effects, so pooling matters.
STANDARD_ERROR = 1.0
# Of the effects that groups of two share.
PAIR_SD = 2.0
HEAVY_TAIL_DEGREES = 3
# Heavy tails for counts: a negative binomial of this shape has about 2.5 times the variance.
HEAVY_TAIL_SHAPE = 5
# An outlier is far from so many standard deviations on.
FAR_SDS = 8


class Errors(NamedTuple):
    """How the data depart from the model: a `fraction` of them, in one `way`, by `size`."""

    fraction: float = 0.0
    size: float = 0.0
    way: str = "at +{}"

    def __str__(self) -> str:
        if not self.fraction:
            return "heavy tails" if self.way == "heavy" else "clean"
        return f"{self.fraction:.0%} {self.way.format(f'{self.size:g}')}"

    @property
    def far(self) -> bool:
        """Whether the outliers lie 8 sds or more away, and are a fifth of the data at most."""
        return 0 < self.fraction <= 0.2 and self.size >= FAR_SDS and self.way != SCATTERED

    def outliers(self, n: int) -> np.ndarray:
        """Return which rows are outliers: the first."""
        return np.arange(n) < round(self.fraction * n)

    def shifts(self, x: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return each value's shift in standard deviations."""
        signs, n = (-1) ** np.arange(len(x)), len(x)
        shifts = {
            BOTH_SIDES: lambda: signs * self.size,
            OTHER_LINE: lambda: self.size + x,
            SCATTERED: lambda: rng.uniform(-self.size, self.size, n),
            SCATTERED_FAR: lambda: signs * rng.uniform(FAR_SDS, self.size, n),
        }.get(self.way, lambda: self.size)
        return self.outliers(n) * (0.0 if self.way in (EQUAL, UNIT) else shifts())


BOTH_SIDES = "at ±{}"
FLAT_LINE = "at +{}, flat"
OTHER_LINE = "at +{} + x"
EQUAL = "equal to {}"
SCATTERED = "over ±{}"
SCATTERED_FAR = f"from {FAR_SDS} to {{}} either side"
ONE_END = "at +{}, top of x"
UNIT = "times {}"
CLEAN = Errors()
HEAVY = Errors(way="heavy")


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
        """Return the ``response``, and a covariate ``x``, ``x 2`` and so on for each slope."""
        truth, n, errors = TRUTH[self.design], self.n, self.errors
        slopes = [name for name in truth if name.startswith("slope")]
        data = {name.replace("slope", "x"): rng.normal(size=n) for name in slopes}
        if errors.way == ONE_END:
            data["x"] = -np.sort(-data["x"])
        linear = truth["intercept"] + sum(truth[k] * data[k.replace("slope", "x")] for k in slopes)
        bad, shifts = errors.outliers(n), errors.shifts(data.get("x", np.zeros(n)), rng)
        if errors.way == FLAT_LINE:
            linear = np.where(bad, truth["intercept"], linear)
        if self.design in FAMILIES:
            response = self._of_family(np.exp(linear), shifts, rng)
        else:
            noise = rng.standard_t(HEAVY_TAIL_DEGREES, n) if errors == HEAVY else rng.normal(size=n)
            sd = truth["sigma"] * np.exp(truth.get("scale slope", 0) * data.get("x", 0))
            response = linear + sd * (noise + shifts)
        if self.design == "random effects":
            response += rng.normal(0, STANDARD_ERROR, n)
        if self.design == "groups of two":
            response += np.tile(rng.normal(0, PAIR_SD, n // 2), 2)
        if errors.way in (EQUAL, UNIT):
            response[bad] = errors.size * (response[bad] if errors.way == UNIT else 1)
        return {**data, "response": response.astype(int if self.design in COUNTS else float)}

    def _of_family(self, mean: np.ndarray, shifts: np.ndarray, rng: np.random.Generator):
        if self.design == "Poisson":
            frailty = rng.gamma(HEAVY_TAIL_SHAPE, 1 / HEAVY_TAIL_SHAPE, self.n)
            counts = rng.poisson(mean * frailty if self.errors == HEAVY else mean)
            return np.maximum(counts + np.round(shifts * np.sqrt(mean)), 0)
        # In a skewed family it is the normal score that is shifted.
        family, shape, bad = FAMILIES[self.design], TRUTH[self.design]["shape"], shifts != 0
        response = family(mean, shape).rvs(random_state=rng).astype(float)
        tails = special.ndtr(-shifts[bad] - rng.normal(size=bad.sum()))
        response[bad] = family(mean[bad], shape).isf(tails)
        return response

    def good_rows(self, data: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Return the data without the outliers."""
        return {name: values[~self.errors.outliers(self.n)] for name, values in data.items()}


def _cells(design: str, n: int, *kinds: Errors) -> list[Cell]:
    # Clean cells get the most replications, as their goals are the narrowest.
    most = 100 if n > 2000 else 200
    return [Cell(design, n, errors, 2 * most if errors == CLEAN else most) for errors in kinds]


NEAR = Errors(0.1, 3)
SHIFTED = Errors(0.2, 10)
FLAT = Errors(0.2, 10, FLAT_LINE)
STUCK = Errors(0.2, 11, EQUAL)
WRONG_UNIT = Errors(0.2, 1000, UNIT)
AT_ONE_END = Errors(0.1, 10, ONE_END)
HARD = [
    FLAT,
    STUCK,
    Errors(0.2, 12, OTHER_LINE),
    Errors(0.2, 30, SCATTERED_FAR),
    WRONG_UNIT,
    AT_ONE_END,
    Errors(0.2, 20, SCATTERED),
]

CELLS = [
    *_cells("location-scale", 20, CLEAN, SHIFTED),
    *_cells("location-scale", 100, CLEAN, SHIFTED, Errors(0.3, 10), NEAR, HEAVY),
    *_cells("location-scale", 2000, CLEAN, SHIFTED),
    *_cells("regression", 20, CLEAN, SHIFTED),
    *_cells("regression", 100, CLEAN, SHIFTED, *HARD, Errors(0.3, 10), NEAR, HEAVY),
    *_cells("regression", 2000, CLEAN, SHIFTED, *HARD, Errors(0.1, 4)),
    *_cells("regression", 20000, SHIFTED, STUCK, HARD[2], AT_ONE_END),
    *_cells("R² = 0.9999", 2000, SHIFTED),
    *_cells("varying scale", 100, CLEAN, SHIFTED),
    *_cells("varying scale", 2000, SHIFTED, Errors(0.2, 40, EQUAL)),
    *_cells("six coefficients", 20, CLEAN, Errors(0.1, 10)),
    Cell("groups of two", 100, CLEAN, 100),
    Cell("groups of two", 100, Errors(0.1, 15), 100),
    *(Cell("random effects", 30, e) for e in (CLEAN, Errors(0.1, 12), Errors(0.2, 12, BOTH_SIDES))),
    *(Cell("random effects", 200, errors, 100) for errors in (CLEAN, Errors(0.2, 12))),
    *_cells("Poisson", 20, CLEAN, SHIFTED),
    *_cells("Poisson", 100, CLEAN, SHIFTED, NEAR, HEAVY),
    *_cells("Poisson", 2000, SHIFTED, Errors(0.2, 99, EQUAL)),
    *_cells("Poisson", 20000, SHIFTED),
    *(
        cell
        for design in ("negative binomial", "Gamma", "Weibull")
        for n, kinds in {
            100: [CLEAN, SHIFTED],
            2000: [SHIFTED, WRONG_UNIT],
            20000: [SHIFTED],
        }.items()
        for cell in _cells(design, n, *kinds)
    ),
]
