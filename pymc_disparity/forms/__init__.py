"""The forms of a term. Each maps checked inputs to a log density; a new form is one file."""

from collections.abc import Callable

import numpy as np

from pymc_disparity.families.roles import is_censored, is_hurdle
from pymc_disparity.forms import (
    atoms,
    binary,
    conditional,
    density,
    groups,
    homoscedastic,
    marginal,
    residual,
    vectors,
)
from pymc_disparity.forms.base import Form
from pymc_disparity.forms.copies import MOST_COPIES, copies_of, takes_binary_form
from pymc_disparity.forms.counts import is_sparse
from pymc_disparity.forms.vectors import as_vectors
from pymc_disparity.inputs.options import check_choice
from pymc_disparity.inputs.record import Inputs
from pymc_disparity.inputs.values import refuse_constant
from pymc_disparity.kde.estimate import FARTHEST, middle

__all__ = ["Form", "as_vectors", "build_form", "check_design", "copies_of"]


# Each group gets a bandwidth and a grid of its own, at a few milliseconds a group.
MAX_GROUPS = 50_000
# A kernel in this many dimensions has long since left each value alone with itself.
MAX_COVARIATES = 100


def _build_residual(inputs: Inputs) -> Form:
    """Build the variant of the residual form that suits the values."""
    if not inputs.options.calibrated:
        return marginal.build(inputs)
    if inputs.layout.axis is not None:
        return vectors.build(inputs)
    if is_censored(inputs.dist):
        return atoms.build_censored(inputs)
    if is_hurdle(inputs.dist):
        return atoms.build_hurdle(inputs)
    return residual.build(inputs)


# Each form's builder, and the option that it needs and no other form takes.
_FORMS: dict[str, tuple[Callable[[Inputs], Form], str | None]] = {
    "density": (density.build, None),
    "groups": (groups.build, "groups"),
    "conditional": (conditional.build, "covariates"),
    "homoscedastic": (homoscedastic.build, "covariates"),
    "residual": (_build_residual, None),
    "binary": (binary.build, None),
}


def build_form(inputs: Inputs) -> Form:
    """Build the form that the options name, or that suits the inputs."""
    options = inputs.options
    check_choice("form", options.form, ("auto", *_FORMS))
    check_design(inputs)
    name = _choose(inputs) if options.form == "auto" else options.form
    builder, needed = _FORMS[name]
    if name not in ("residual", "binary") or not options.calibrated:
        _require_plain_values(inputs)
    if inputs.groups is not None and inputs.covariates is not None:
        raise ValueError("groups and covariates cannot be combined; pass one, or neither")
    if needed is not None and getattr(inputs, needed) is None:
        raise ValueError(f"form {name!r} needs the option {needed}")
    for unused in {"groups", "covariates"} - {needed}:
        options.refuse(unused, because=f"form {name!r} has no use for it; leave out one of the two")
    if inputs.values is None and name not in ("residual", "groups"):
        raise ValueError(
            f"form {name!r} needs observed data; a latent variable takes form='residual' or groups"
        )
    if inputs.chunked and name != "density":
        raise ValueError(
            f"a Dask array can be observed only as i.i.d. data, with form 'density', not {name!r}; "
            "load it into memory with .compute()"
        )
    if name != "residual" and inputs.values is not None and not inputs.law.discrete:
        refuse_constant(inputs.values, inputs.scale)
    return builder(inputs)


def _require_plain_values(inputs: Inputs) -> None:
    """Refuse the structures and weights that only the calibrated residual form takes."""
    remedy = "leave out form, groups, covariates and calibrated"
    if inputs.structure:
        raise ValueError(f"only the calibrated residual form takes {inputs.structure}; {remedy}")
    if inputs.layout.row_weights is not None:
        raise ValueError(
            "only the calibrated residual form takes weights that are fractions, or that add up "
            f"to more than {MOST_COPIES:,}; {remedy}"
        )


def _choose(inputs: Inputs) -> str:
    """Return the name of the form that ``form="auto"`` stands for."""
    if inputs.groups is not None:
        return "groups"
    if inputs.covariates is not None:
        return "conditional"
    if takes_binary_form(inputs):
        return "binary"
    special = inputs.structure or inputs.layout.row_weights is not None
    if inputs.values is None or special or not inputs.identical:
        return "residual"
    sparse = inputs.law.discrete and not inputs.chunked and is_sparse(inputs.values)
    if sparse and inputs.options.calibrated and inputs.law.integration is None:
        return "residual"
    return "density"


def check_design(inputs: Inputs) -> None:
    """Refuse too many groups or covariates, and a bandwidth too small to lay a grid with."""
    if inputs.groups is not None and (count := np.unique(inputs.groups).size) > MAX_GROUPS:
        raise ValueError(
            f"there are {count:,} groups, and the limit is {MAX_GROUPS:,}; leave out groups to get "
            "form='residual', which scales to any size"
        )
    if inputs.covariates is not None and (count := inputs.covariates.shape[1]) > MAX_COVARIATES:
        raise ValueError(
            f"there are {count:,} covariates, and the limit is {MAX_COVARIATES}; leave them out to "
            "get form='residual', which scales to any size"
        )
    if inputs.values is None or inputs.law.discrete or not inputs.given_bandwidth:
        return
    sample = np.abs(inputs.scale.place(inputs.values))
    if not np.isfinite(sample).any():
        return
    # Nodes half a bandwidth apart must be distinct doubles, among the bulk of the values.
    if (least := middle(sample) / FARTHEST / 100) > inputs.given_bandwidth:
        raise ValueError(
            f"bandwidth {inputs.given_bandwidth:g} is lost in the rounding error of these values; "
            f"it must be at least {least:.1g}"
        )
