"""Putting new values into the ``pm.Data`` and the dims of a private copy of a model."""

import numpy as np
import pymc as pm
from numpy.typing import DTypeLike
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_disparity._graph import Array
from pymc_disparity.inputs.arrays import as_numbers


def settable_in(model: pm.Model) -> dict[str, SharedVariable]:
    """Return the model's ``pm.Data`` that are not frozen, by name."""
    return {str(x.name): x for x in model.data_vars if isinstance(x, SharedVariable)}


def as_input(name: str, source: object, old: Array | sparse.spmatrix) -> Array | sparse.spmatrix:
    """Return new values for a ``pm.Data``, in its own type."""
    if not isinstance(old, np.ndarray | np.generic):
        return sparse.coo_matrix(source, dtype=old.dtype).asformat(old.format)
    values = as_numbers(source, f"data[{name!r}]")
    if old.ndim == 2 and values.ndim == 1 and hasattr(source, "columns"):
        values = values[:, None]
    if values.ndim != old.ndim or (old.ndim and not values.size):
        raise ValueError(
            f"data[{name!r}] has shape {values.shape}, but in the model it has shape {old.shape}"
        )
    return in_dtype(name, values, old.dtype)


def in_dtype(name: str, values: Array, dtype: DTypeLike) -> Array:
    """Return floats in the dtype of a ``pm.Data``, which must be able to hold them."""
    with np.errstate(invalid="ignore"):
        converted = values.astype(dtype, copy=False)
    if converted.dtype.kind != "f" and (odd := converted != values).any():
        raise ValueError(
            f"data[{name!r}] must hold whole numbers ({converted.dtype}), as it does in the model, "
            f"but holds {values[odd].flat[0]:g}. If it is no index, make it float in the model"
        )
    return converted


def source_of(data: Variable) -> str | None:
    """Return the name of the ``pm.Data`` that an observed variable's values are, if they are."""
    while data.owner is not None and len(data.owner.inputs) == 1:
        op = data.owner.op
        if type(getattr(op, "scalar_op", op)).__name__ not in ("Cast", "TensorFromXTensor"):
            return None
        [data] = data.owner.inputs
    return data.name


def set_length(model: pm.Model, dim: str, length: int) -> None:
    """Set the length of a dimension, unless it follows the shape of a variable."""
    variable = model.dim_lengths[dim]
    if isinstance(variable, SharedVariable):
        variable.set_value(length)
    elif variable.owner is None and variable.data != length:
        raise ValueError(f"the length of {dim!r} is frozen; pass the model from before that")
