"""Reading a Bambi model, in the versions of both stacks, without importing Bambi."""

from __future__ import annotations

from copy import deepcopy
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable

from pymc_disparity._graph import Array, Evaluator, substitute

if TYPE_CHECKING:
    import bambi as bmb
    from bambi.backend.model_components import DistributionalComponent as BuiltPredictor
    from bambi.model_components import ConstantComponent, DistributionalComponent
    from bambi.terms import ResponseTerm
    from bambi.terms.base import BaseTerm

    Component: TypeAlias = ConstantComponent | DistributionalComponent


def is_bambi(model: object) -> bool:
    """Return whether this is a ``bambi.Model``."""
    return hasattr(model, "formula") and hasattr(model, "build")


def by_bambi(posterior: xr.Dataset) -> bool:
    """Return whether draws are as Bambi's ``fit`` reports them."""
    return bool(posterior.attrs.get("modeling_interface") == "bambi")


def backend_model(model: bmb.Model) -> pm.Model:
    """Return the PyMC model that ``fit`` samples."""
    if model.backend is None or not model.built:
        model.build()
    return getattr(model.backend, "robust", model.backend.model)


def components_of(model: bmb.Model) -> dict[str, Component]:
    """Return the model's component for each parameter of its family."""
    return model.parameters if hasattr(model, "parameters") else model.components


def predictors_of(model: bmb.Model) -> dict[str, DistributionalComponent]:
    """Return the components that have a formula."""
    return {name: part for name, part in components_of(model).items() if hasattr(part, "terms")}


def parent_of(model: bmb.Model) -> DistributionalComponent:
    """Return the component of the main formula."""
    return components_of(model)[model.family.likelihood.parent]


def response_of(model: bmb.Model) -> ResponseTerm:
    """Return the response's term."""
    return model.response_term if hasattr(model, "response_term") else model.response_component.term


def name_of(term: BaseTerm) -> str:
    """Return the name of a term's variable."""
    return str(term.alias or term.name)


def copied(model: bmb.Model) -> bmb.Model:
    """Return an unbuilt copy that shares with the model only what never changes."""
    components = list(components_of(model).values())
    terms = [response_of(model)]
    for predictor in predictors_of(model).values():
        terms += predictor.terms.values()
    response = getattr(model, "_response_component", None) or model.response_component
    shared = [model.data, model.formula, response.response]
    shared += [term.term for term in terms]
    shared += [getattr(component, "design", None) for component in components]
    dropped = [model.backend, getattr(model, "scaler", None)]
    dropped += [getattr(term, "hsgp", None) for term in terms]
    # deepcopy takes what its memo holds for an object as that object's copy.
    memo = {id(x): x for x in shared} | {id(x): None for x in dropped}
    copy = deepcopy(model, memo)
    copy.built = False
    return copy


def _is_centred(model: bmb.Model, predictor: DistributionalComponent) -> bool:
    """Return whether Bambi subtracts the means of this predictor's common terms."""
    return bool(model.center_predictors and predictor.intercept_term and predictor.common_terms)


def build_centred(model: bmb.Model, centres: dict[str, Array]) -> None:
    """Build the model's back end, with the named terms centred at these points, not their means."""
    centred = {name: x for name, x in predictors_of(model).items() if _is_centred(model, x)}
    if not (centres and centred):
        model.backend.build(model)
        return
    originals = {term: term.data for x in centred.values() for term in x.common_terms.values()}
    points = {term: centres.get(term.name, term.data.mean(axis=0)) for term in originals}
    try:
        model.center_predictors = False
        for term, point in points.items():
            term.data = term.data - point
        model.backend.build(model)
    finally:
        model.center_predictors = True
        for term, data in originals.items():
            term.data = data
    # Bambi reads only this matrix's means, to move the intercept's draws back to zero.
    for name, predictor in centred.items():
        row = np.hstack([points[term] for term in predictor.common_terms.values()])
        model.backend.distributional_components[name].design_matrix_without_intercept = row[None]


def _centred_predictors(model: bmb.Model) -> list[BuiltPredictor]:
    """Return the back end's components that are centred, building the model if need be."""
    backend_model(model)
    parts = model.backend.distributional_components.values()
    return [part for part in parts if _is_centred(model, part.component)]


def centred_intercepts(model: bmb.Model) -> list[str]:
    """Return the intercepts that the PyMC model has at the predictors' means, and not at zero."""
    return [
        name_of(part.component.intercept_term)
        for part in _centred_predictors(model)
        if not np.allclose(part.design_matrix_without_intercept.mean(axis=0), 0)
    ]


def as_sampled(model: bmb.Model, posterior: xr.Dataset) -> xr.Dataset:
    """Undo what ``fit`` does to the draws: it moves the intercepts, and drops the offsets."""
    restored, pymc_model = {}, backend_model(model)
    for part in _centred_predictors(model):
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
        if rv.name not in posterior and rv.name.removesuffix("_offset") in posterior:
            restored[rv.name] = _offsets(pymc_model, rv, posterior)
    attrs = {key: value for key, value in posterior.attrs.items() if key != "modeling_interface"}
    return posterior.assign(restored).drop_attrs(deep=False).assign_attrs(attrs)


def _offsets(model: pm.Model, offsets: TensorVariable, posterior: xr.Dataset) -> xr.DataArray:
    """Return the draws of offsets, from those of the effects that are linear in them."""
    effects = model[str(offsets.name).removesuffix("_offset")]
    drawn = [x for name, x in model.named_vars.items() if name in posterior and x is not effects]
    upstream = set(ancestors([effects], blockers=[*drawn, *model.free_RVs]))
    inputs = {x: x.type() for x in drawn if x in upstream}
    refusal = ValueError(
        f"the draws of {offsets.name!r} were dropped, and cannot be computed from those of "
        f"{effects.name!r}; fit with omit_offsets=False, and keep all variables"
    )
    unknown = (upstream & set(model.free_RVs)) - set(inputs)
    if unknown != {offsets} or offsets.ndim != effects.ndim:
        raise refusal

    def effects_at(value: TensorVariable) -> TensorVariable:
        return substitute([effects], inputs | {offsets: value})[0]

    target = effects.type()
    shift = effects_at(pt.zeros_like(target))
    slope = effects_at(pt.ones_like(target)) - shift
    solution = (target - shift) / slope
    evaluator = Evaluator([target, *inputs.values()], [solution, effects_at(solution)])

    def solve(wanted: Array, *others: Array) -> Array:
        values, reached = evaluator(wanted, *others)
        if not np.allclose(reached, wanted, rtol=1e-6, atol=0):
            raise refusal
        return values

    names = [effects.name, *(x.name for x in inputs)]
    dims = [list(model.named_vars_to_dims.get(name, ())) for name in names]
    return xr.apply_ufunc(
        solve,
        *(posterior[name] for name in names),
        input_core_dims=dims,
        output_core_dims=dims[:1],
        vectorize=True,
    )
