"""Reading a Bambi model, in the versions of both stacks, without importing Bambi."""

from copy import deepcopy
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.graph.traversal import ancestors


def is_bambi(model: Any) -> bool:
    """Return whether this is a ``bambi.Model``."""
    return hasattr(model, "formula") and hasattr(model, "build")


def by_bambi(posterior: xr.Dataset) -> bool:
    """Return whether draws are as Bambi's ``fit`` reports them."""
    return bool(posterior.attrs.get("modeling_interface") == "bambi")


def backend_model(model: Any) -> pm.Model:
    """Return the PyMC model that ``fit`` samples."""
    if model.backend is None or not model.built:
        model.build()
    return getattr(model.backend, "robust", model.backend.model)


def components_of(model: Any) -> dict[str, Any]:
    """Return the model's component for each parameter of its family."""
    return model.parameters if hasattr(model, "parameters") else model.components


def response_of(model: Any) -> Any:
    """Return the response's term."""
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def name_of(term: Any) -> str:
    """Return the name of a term's variable."""
    return str(term.alias or term.name)


def copied(model: Any) -> Any:
    """Return an unbuilt copy that shares with the model only what never changes."""
    parts = list(components_of(model).values())
    terms = [
        response_of(model),
        *(x for part in parts for x in getattr(part, "terms", {}).values()),
    ]
    response = getattr(model, "_response_component", None) or model.response_component
    shared = [model.data, model.formula, response.response, *(term.term for term in terms)]
    shared += [getattr(part, "design", None) for part in parts]
    dropped = [
        model.backend,
        getattr(model, "scaler", None),
        *(getattr(x, "hsgp", None) for x in terms),
    ]
    copy = deepcopy(model, {id(x): x for x in shared} | {id(x): None for x in dropped})
    copy.built = False
    return copy


def _centred(model: Any) -> list[Any]:
    backend_model(model)
    return [
        part
        for part in model.backend.distributional_components.values()
        if model.center_predictors and part.component.intercept_term and part.component.common_terms
    ]


def centred_intercepts(model: Any) -> list[str]:
    """Return the intercepts that the PyMC model has at the predictors' means, and not at zero."""
    return [
        name_of(part.component.intercept_term)
        for part in _centred(model)
        if not np.allclose(part.design_matrix_without_intercept.mean(axis=0), 0)
    ]


def as_sampled(model: Any, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what ``fit`` does to the draws: it moves the intercepts, and drops the offsets."""
    restored, pymc_model = {}, backend_model(model)
    for part in _centred(model):
        name = name_of(part.component.intercept_term)
        intercept, means = posterior[name], part.design_matrix_without_intercept.mean(axis=0)
        columns = [
            posterior[name_of(term)]
            .transpose(..., *intercept.dims)
            .values.reshape(-1, *intercept.shape)
            for term in part.component.common_terms.values()
        ]
        restored[name] = intercept + np.tensordot(means, np.concatenate(columns), 1)
    for rv in pymc_model.free_RVs:
        name = rv.name.removesuffix("_offset")
        if rv.name not in posterior and name in posterior:
            upstream = set(ancestors([pymc_model[name]], blockers=pymc_model.free_RVs))
            [scale] = [other for other in pymc_model.free_RVs if other in upstream - {rv}]
            restored[rv.name] = posterior[name] / posterior[scale.name]
    attrs = {key: value for key, value in posterior.attrs.items() if key != "modeling_interface"}
    return posterior.assign(restored).drop_attrs(deep=False).assign_attrs(attrs)
