"""Bambi's automatic priors, as its own scaler would set them if the gross values were not there."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_disparity._compat.bambi import components_of, copied, response_of
from pymc_disparity._graph import Array
from pymc_disparity.forms.pilot import robust_trend

# A value is gross from so many median deviations on, which is about seven standard deviations.
_GROSS = 10.0


def rescale(model: Any) -> None:
    """Change the model's automatic priors in place."""
    if not model.auto_scale:
        return
    holders = _holders(model)
    # Bambi forgets which priors were automatic. The intercept's depends on which slopes' were.
    automatic = _unchanged(holders, _scaled(model, set(holders), clean=False))
    slopes = set(_parent(model).common_terms)
    automatic = _unchanged(
        holders, _scaled(model, automatic | (set(holders) - slopes), clean=False)
    )
    for name, holder in _scaled(model, automatic, clean=True).items():
        if name in automatic:
            holders[name].prior = holder.prior
    # A code drags along the mean at which Bambi would put the intercept and its prior.
    columns = [x for term in _parent(model).common_terms.values() for x in _columns(term.data)]
    if "Intercept" in automatic and any(
        abs(x.mean() - _cleaned(x).mean()) > _cleaned(x).std() for x in columns
    ):
        model.center_predictors = False


def _parent(model: Any) -> Any:
    return components_of(model)[model.family.likelihood.parent]


def _holders(model: Any) -> dict[str, Any]:
    """Return what has a prior that Bambi may scale: the parent's terms, and constant parameters."""
    parent = _parent(model)
    intercept = {} if parent.intercept_term is None else {"Intercept": parent.intercept_term}
    defaults = model.family.default_priors
    constants = {
        k: x for k, x in components_of(model).items() if hasattr(x, "prior") and k in defaults
    }
    return intercept | parent.common_terms | parent.group_specific_terms | constants


def _scaled(model: Any, names: set[str], clean: bool) -> dict[str, Any]:
    """Return the holders of a copy in which these priors were left to Bambi."""
    scratch = copied(model)
    holders, parent, scratch._added_priors = _holders(scratch), _parent(scratch), {}
    for name in names:
        holders[name].prior = None
    if clean:
        for term in parent.common_terms.values():
            _override(term, "data", _cleaned(term.data))
        for term in parent.group_specific_terms.values():
            _override(term, "predictor", _cleaned(term.predictor))
        _override(response_of(scratch), "data", _clean_response(scratch))
    scratch._build_priors()
    return holders


def _override(term: Any, name: str, value: Array) -> None:
    term.__class__ = type(type(term).__name__, (type(term),), {name: value})


def _unchanged(holders: dict[str, Any], others: dict[str, Any]) -> set[str]:
    return {name for name in holders if _same(holders[name].prior, others[name].prior)}


def _same(one: Any, other: Any) -> bool:
    if not (hasattr(one, "args") and hasattr(other, "args")):
        return bool(np.array_equal(one, other))
    alike = one.name == other.name and one.args.keys() == other.args.keys()
    return alike and all(_same(one.args[key], other.args[key]) for key in one.args)


def _columns(data: Array) -> Array:
    return np.asarray(data, dtype=float).reshape(len(data), -1).T


def _is_gross(values: Array) -> Array:
    deviations = abs(values - np.quantile(values, 0.5, method="lower"))
    others = deviations[deviations > 0]
    return deviations > (_GROSS * np.median(others) if others.size else 0)


def _replaced(values: Array, gross: Array) -> Array:
    """Return the values, with an even spread of the others in place of the gross ones."""
    values = values.copy()
    values[gross] = np.quantile(
        values[~gross], (np.arange(gross.sum()) + 0.5) / max(gross.sum(), 1)
    )
    return values


def _cleaned(data: Array) -> Array:
    columns = [_replaced(column, _is_gross(column)) for column in _columns(data)]
    return np.transpose(columns).reshape(np.shape(data))


def _clean_response(model: Any) -> Array:
    """Replace what is far from the rest, unless a covariate or a group accounts for that."""
    data, parent = response_of(model).data, _parent(model)
    values, *others = _columns(data)
    residuals = values
    if (gross := _is_gross(values)).any() and parent.common_terms:
        design = np.vstack([_columns(term.data) for term in parent.common_terms.values()]).T
        residuals = values - np.median(values) - robust_trend(values, design, reach=np.inf)
        gross &= _is_gross(residuals)
    for term in parent.group_specific_terms.values() if gross.any() else ():
        groups = pd.Series(residuals).groupby(np.asarray(term.grouper.argmax(axis=1)).ravel())
        within = residuals - groups.transform("median").to_numpy()
        gross &= _is_gross(within) | (groups.transform("size").to_numpy() < 3)
    return np.transpose([_replaced(values, gross), *others]).reshape(np.shape(data))
