"""A term's options, checked one by one. Each form refuses those that it has no use for."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from difflib import get_close_matches
from functools import wraps
from inspect import signature
from numbers import Integral, Real
from typing import Any, TypeVar, cast

import numpy as np

from pymc_disparity.disparities.custom import from_generator
from pymc_disparity.disparities.standard import KINDS, Disparity
from pymc_disparity.inputs.values import LARGEST_MAGNITUDE
from pymc_disparity.kde.bandwidth import SELECTORS

Kind = str | Callable[[Any], Any]
Bandwidth = str | float | tuple[float, float]
Seed = int | np.random.Generator | None
_Function = TypeVar("_Function", bound=Callable[..., Any])

QUADRATURES = ("auto", "grid", "gauss-hermite", "monte-carlo")
# Far more than either rule needs to be as accurate as the grid.
MAX_NODES = 1_000_000


@dataclass(frozen=True, eq=False)
class Options:
    """The options of ``Potential`` that decide the term's density."""

    kind: Kind = "ned"
    groups: Any = None
    covariates: Any = None
    form: str = "auto"
    calibrated: bool = True
    bandwidth: Bandwidth = "auto"
    quadrature: str = "auto"
    nodes: int | None = None
    random_seed: Any = None
    weights: Any = None
    joint: int | str | None = None

    def __post_init__(self) -> None:
        if not callable(self.kind):
            check_choice("kind", self.kind, KINDS, " or a function G(delta)")
        check_choice("quadrature", self.quadrature, QUADRATURES)
        if not isinstance(self.calibrated, bool | np.bool_):
            raise TypeError(f"calibrated must be True or False, not {self.calibrated!r}")
        self._check_bandwidth(self.bandwidth)
        if self.nodes is not None:
            self._check_nodes(self.nodes)
        if self.joint is True or not isinstance(self.joint, Integral | str | None):
            raise TypeError(
                f"joint must be the axis or dim whose entries form a vector, not {self.joint!r}"
            )
        object.__setattr__(self, "random_seed", _seed(self.random_seed))

    def _check_bandwidth(self, bandwidth: Any) -> None:
        pair = isinstance(bandwidth, tuple | list) and len(bandwidth) == 2
        widths = tuple(bandwidth) if pair else (bandwidth,)
        if not all(map(_is_positive, widths)):
            other = ", a positive number or, with covariates, a pair of them"
            check_choice("bandwidth", bandwidth, ("auto", *SELECTORS), other)
        elif not all(1 / LARGEST_MAGNITUDE <= float(x) <= LARGEST_MAGNITUDE for x in widths):
            raise ValueError(
                f"bandwidth must lie between {1 / LARGEST_MAGNITUDE:g} and {LARGEST_MAGNITUDE:g}, "
                f"not {bandwidth!r}; express the data in another unit"
            )
        elif pair:
            object.__setattr__(self, "bandwidth", widths)

    def _check_nodes(self, nodes: Any) -> None:
        if not isinstance(nodes, Integral) or not 2 <= int(nodes) <= MAX_NODES:
            raise ValueError(f"nodes must be an integer from 2 to {MAX_NODES:,}, not {nodes!r}")
        if self.quadrature in ("auto", "grid"):
            raise ValueError(
                "nodes has no meaning for the grid, whose step is half the bandwidth; leave it "
                "out, or set quadrature to 'gauss-hermite' or 'monte-carlo'"
            )

    def disparity(self) -> Disparity:
        """Return the disparity that ``kind`` stands for."""
        return KINDS[self.kind] if isinstance(self.kind, str) else from_generator(self.kind)

    def refuse(self, *names: str, because: str) -> None:
        """Raise if any of these options was set."""
        for name in names:
            value = getattr(self, name)
            if value is not None and not (isinstance(value, str) and value == "auto"):
                raise ValueError(f"{name} cannot be set here: {because}")


def check_choice(name: str, value: Any, valid: Collection[str], other: str = "") -> None:
    """Refuse an option that is none of the valid names."""
    if not isinstance(value, str) or value not in valid:
        raise ValueError(
            f"{name} must be one of {', '.join(map(repr, valid))}{other}, not {value!r}"
        )


def _is_positive(value: Any) -> bool:
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    return isinstance(value, Real) and not isinstance(value, bool) and 0 < float(value) < np.inf


def _seed(seed: Any) -> int:
    """Return an integer seed. Without one it is fixed, so that a model is the same in every run."""
    if seed is None:
        return 0
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**63))
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise ValueError(
            f"random_seed must be a non-negative integer or a NumPy Generator, not {seed!r}"
        )
    return int(seed)


def naming_options(function: _Function) -> _Function:
    """Make a misspelt keyword an error that names the variable and lists the valid options."""
    parameters = signature(function).parameters
    valid = sorted(n for n, p in parameters.items() if p.default is not p.empty)
    subject = "name" if "name" in parameters else "var_names"

    @wraps(function)
    def checked(*arguments: Any, **options: Any) -> Any:
        for option in (option for option in options if option not in parameters):
            name = (dict(zip(parameters, arguments, strict=False)) | options).get(subject)
            name = name[0] if isinstance(name, list | tuple) and name else name
            guess = "".join(f" (did you mean {m!r}?)" for m in get_close_matches(option, valid, 1))
            cause = f"unknown option {option!r}{guess}; valid are {', '.join(valid)}"
            if option == "kind":
                own = function.__name__.lower()
                cause = f"this helper's kind is {own!r}; disp.Potential takes any other"
            raise TypeError(f"{getattr(name, 'name', name)!r}: {cause}")
        return function(*arguments, **options)

    return cast(_Function, checked)
