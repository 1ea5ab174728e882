"""An observed variable value by value: its density, and what leaving a value out does to a fit."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, substitute
from pymc_disparity.diagnostics.draws import log_density_of
from pymc_disparity.diagnostics.lookup import require_values, whole_of
from pymc_disparity.forms.blocks import BlockForm
from pymc_disparity.inputs.probe import at_random_points, shape_of
from pymc_disparity.terms.term import Term


@dataclass(frozen=True, eq=False)
class Pointwise:
    """The graphs that cross-validation needs.

    Attributes
    ----------
    shape, rows
        The shape of all the values, and the flat positions of those not missing, or None for all.
    log_density
        The ordinary log density of each value that is not missing.
    deletions
        Maps indices into these to the change in the model's log density on leaving each out.
    cells
        How many numbers the computation of one deletion holds.
    """

    name: str
    dims: Any
    shape: tuple[int, ...]
    rows: Array | None
    log_density: TensorVariable
    deletions: Callable[[TensorVariable], TensorVariable]
    cells: int = 1


def require_deletable(observed: Term | TensorVariable) -> None:
    """Refuse a term whose values cannot be left out one by one."""
    if not isinstance(observed, Term):
        return
    require_values(observed)
    if observed.form.name == "homoscedastic":
        raise ValueError(
            f"{observed.name!r}: form 'homoscedastic' fits its mean function to all the values "
            "beforehand, so reweighting draws cannot leave one out; use form='conditional' or "
            "form='residual', or refit on folds"
        )


def pointwise_of(model: pm.Model, observed: Term | TensorVariable) -> Pointwise:
    """Return the graphs of a term, or of an ordinary variable."""
    return (
        _of_term(model, observed) if isinstance(observed, Term) else _of_ordinary(model, observed)
    )


def _of_term(model: pm.Model, term: Term) -> Pointwise:
    form, law, values = term.form, term.law, term.values
    cells = 1
    if isinstance(form, BlockForm):
        blocks, nodes = shape_of(model, form.grid_masses(law, values).log_p)
        cells = nodes if form.blocks.shares is None else blocks * nodes
    log_density = law.raw_logp(values[:, None])[:, 0]
    return Pointwise(
        term.name,
        term.dims,
        shape_of(model, term.data),
        term.description.rows,
        # Some densities are NaN at infinity.
        pt.switch(pt.isinf(values), -np.inf, log_density),
        lambda rows: form.deletions(law, values, rows),
        cells,
    )


def _of_ordinary(model: pm.Model, rv: TensorVariable) -> Pointwise:
    log_density = log_density_of(model, rv)
    whole, rows = whole_of(model, rv), None
    if whole is rv:
        shape = shape_of(model, log_density)
    else:
        # Exactly the imputed positions change with the imputed part.
        imputed = model[f"{whole.name}_unobserved"]
        [moved] = substitute([whole], {imputed: imputed + 1})
        [[kept]] = at_random_points(model, [pt.eq(whole, moved)], 1)
        shape, rows = kept.shape, np.flatnonzero(kept)
        if shape_of(model, log_density) != rows.shape:
            raise ValueError(f"{whole.name!r} is multivariate and has missing values; use az.loo")
    dims, flat = model.named_vars_to_dims.get(whole.name), log_density.ravel()
    return Pointwise(
        whole.name, dims and dims[: len(shape)], shape, rows, flat, lambda rows: -flat[rows]
    )
