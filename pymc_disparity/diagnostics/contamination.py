"""The change in a model's log density when each value gives a share α of its weight to a point z.

For a term the estimate g becomes (1 − α)·g + α·t, t being the estimate of values that all lie at z.
The bandwidth, n and the conditional form's trend stay as they are.
"""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, normal_log_density
from pymc_disparity.families.law import Law
from pymc_disparity.families.support import is_discrete
from pymc_disparity.forms.blocks import BlockForm
from pymc_disparity.forms.counts import CountForm
from pymc_disparity.forms.kernel import FixedForm, MovingForm
from pymc_disparity.forms.residual import ResidualForm
from pymc_disparity.kde.estimate import FARTHEST, Estimate, middle
from pymc_disparity.ops import residual_graph
from pymc_disparity.ops.residual_grid import kernel_width
from pymc_disparity.quadrature import Grid, Masses
from pymc_disparity.terms.description import lay_out
from pymc_disparity.terms.term import Term

# The weight that reserves nodes for a location without adding to the estimate.
_PLACEHOLDER = 1e-200


def contamination(
    model: pm.Model,
    observed: Term | TensorVariable,
    locations: Array,
    at: TensorVariable,
    fraction: float,
) -> TensorVariable:
    """Return the change as a graph in ``at``, a scalar that will take each of ``locations``."""
    dist = observed.dist if isinstance(observed, Term) else observed
    if is_discrete(dist) and np.any(locations != np.round(locations)):
        raise ValueError(f"{observed.name!r} is discrete, so locations must be whole numbers")
    if not isinstance(observed, Term):
        return _of_likelihood(model, observed, at, fraction)
    form, law, values = observed.form, observed.law, observed.values
    if isinstance(form, ResidualForm):
        dirty, clean = (_residual_logp(form, law, values, at, share) for share in (fraction, 0.0))
        return dirty - clean
    if not isinstance(form, FixedForm | MovingForm | CountForm) or form.name == "homoscedastic":
        raise ValueError(
            f"{observed.name!r}: form {form.name!r} has no influence function, as contamination "
            "would also move the mean function that it fits beforehand; use form='conditional' or "
            "form='residual', or refit to data that you contaminate yourself"
        )
    # Both sides are on the same grid, whatever the term's rule, so that its error cancels.
    if isinstance(form, MovingForm):
        form = replace(form, rule=Grid())
        masses = _moving_masses(form, law, values, at, fraction)
    else:
        form = _widened(form, locations)
        masses = _fixed_masses(form, law, values, at, fraction)
    settings = {field.name: getattr(form, field.name) for field in fields(BlockForm)}
    dirty = _Tabulated(**settings, table=masses).logp(form.compared(law), values)
    return dirty - form.logp(law, values)


@dataclass(frozen=True, eq=False)
class _Tabulated(BlockForm):
    """A form whose masses are given."""

    table: Masses

    def masses(self, law: Law, values: TensorVariable) -> Masses:
        return self.table


def _of_likelihood(model: pm.Model, rv: TensorVariable, at: Any, fraction: float) -> TensorVariable:
    if getattr(rv.owner.op, "ndim_supp", 0) or len(rv.owner.outputs) > 2:
        raise ValueError(f"{rv.name!r} is not a set of independent scalars, so none can be moved")
    law, values = lay_out(rv, model.rvs_to_values[rv], None)
    moved, own = (law.raw_logp(x[:, None]).sum() for x in (pt.full_like(values, at), values))
    return fraction * (moved - own)


def _widened(form: FixedForm | CountForm, locations: Array) -> FixedForm | CountForm:
    """Return the same form, with nodes around every location too."""

    def extended(table: Array, extra: Array) -> Array:
        return np.hstack([table, np.broadcast_to(extra, (len(table), extra.shape[-1]))])

    if isinstance(form, CountForm):
        locations = np.unique(locations)
        # A count that a block has already seen must not get a second node.
        known = (form.seen[..., None] == locations) & (form.frequencies[..., None] > 0)
        frequencies = extended(form.frequencies, np.where(known.any(axis=1), 0.0, _PLACEHOLDER))
        return replace(form, seen=extended(form.seen, locations), frequencies=frequencies)
    estimate, points = form.estimate, form.scale.place(locations)
    if form.shifts is not None:
        # Each row has the location at another residual; nodes reach well past a bandwidth.
        points = np.unique(np.round((points[:, None] - form.shifts) / form.bandwidth))
        points *= form.bandwidth
    bulk = middle(estimate.centres)
    points = np.where(np.abs(points - bulk) < FARTHEST * form.bandwidth, points, bulk)
    centres = extended(estimate.centres, points)
    weights = extended(estimate.weights, np.full(points.size, _PLACEHOLDER))
    return replace(form, rule=Grid(), estimate=replace(estimate, centres=centres, weights=weights))


def _fixed_masses(form: BlockForm, law: Law, values: Any, at: Any, fraction: float) -> Masses:
    masses = form.masses(law, values)
    added = form.unit_masses(masses.nodes, masses.log_weights, form.points(law, at[None])[:, None])
    if getattr(form, "shifts", None) is not None:
        added = pt.as_tensor(form.blocks.shares) @ added
    mixed = pt.log((1 - fraction) * pt.exp(masses.log_p) + fraction * added)
    # The floor acts only where the masses underflow.
    return masses._replace(log_p=pt.maximum(mixed, masses.log_p + np.log1p(-fraction)))


def _moving_masses(form: MovingForm, law: Law, values: Any, at: Any, fraction: float) -> Masses:
    own, added = (form.estimate_at(law, x) for x in (values, pt.full_like(values, at)))
    centres = pt.concatenate([own.centres, added.centres], axis=1)
    weights = pt.concatenate([(1 - fraction) * own.weights, fraction * added.weights], axis=1)
    return Grid().masses(Estimate(centres, weights, form.bandwidth), form.target(law, values))


def _residual_logp(form: ResidualForm, law: Law, values: Any, at: Any, fraction: float) -> Any:
    """Return the form's log density with every sum over the values made a weighted one."""
    size = values.shape[0].astype("float64")
    density = pointwise = closeness = pt.zeros(())
    for share, x in ((1 - fraction, values), (fraction, pt.full_like(values, at))):
        if share:
            residuals, log_jacobian = form.residuals(law, x)
            grid, own = residual_graph.residual_density(residuals)
            density += share * own
            pointwise += share * (residual_graph.log_slope(residuals) + log_jacobian).sum()
            closeness += share * pt.exp(residual_graph.log_closeness(residuals)).sum()
    step, variance = grid[1] - grid[0], 1 + kernel_width(size) ** 2
    log_p = residual_graph.floored_log(density * step)
    log_q = normal_log_density(grid, 0.0, pt.sqrt(variance)) + pt.log(step)
    entropy = pt.log(step) - (density * step * log_p).sum()
    fit = -variance * size * (form.disparity.divergence(log_p, log_q) + entropy)
    return fit + pointwise + residual_graph.residual_guard(pt.log(closeness), size)
