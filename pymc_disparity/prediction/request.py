"""From what a user hands in to a `Simulation`, and from its arrays back to labelled ones."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from pymc_disparity._compat.bambi import is_bambi, parent_of
from pymc_disparity._graph import Array
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.labels import layout_of
from pymc_disparity.prediction.fit import Fit
from pymc_disparity.prediction.new_data import BAMBI_ROWS, NewData, observed_in, with_data

if TYPE_CHECKING:
    import bambi as bmb

Data: TypeAlias = Mapping[str, ArrayLike] | pd.DataFrame | None
Coords: TypeAlias = Mapping[str, ArrayLike] | None


def read_rows(
    fit: Fit, draws: Draws, data: Data, coords: Coords, wanted: list[str], scoring: bool = False
) -> NewData:
    """Return the rows of ``data`` and ``coords``, or the fitted ones if both are None."""
    if not is_bambi(fit.given):
        return with_data(fit.model, data, coords, wanted)
    if coords is not None:
        raise ValueError("a Bambi model takes no coords; the data frame's index labels its rows")
    if data is None:
        return replace(with_data(fit.model, None, None, wanted), index=fitted_index(fit.given))
    from pymc_disparity.prediction.bambi_data import with_frame  # it imports Bambi

    return with_frame(fit.given, draws.posterior, data, scoring)


def fitted_index(model: "bmb.Model") -> pd.Index:
    """Return the index of a Bambi model's rows, which lacks any that ``dropna`` dropped."""
    return parent_of(model).design.response.data.index


@contextmanager
def blaming_new_data(is_new: bool) -> Iterator[None]:
    """Say what to do when new inputs do not fit together inside the model's graph."""
    try:
        yield
    except (IndexError, AssertionError, ValueError) as error:
        cause = str(error).partition("\n")[0].strip()
        shapes = any(word in cause.lower() for word in ("broadcast", "shape", "dimension"))
        if not is_new or (isinstance(error, ValueError) and not shapes):
            raise
        if isinstance(error, IndexError):
            advice = "For new groups, pass coords with their labels after those of the fit"
        else:
            advice = "Each array with an entry to a row must be a pm.Data, and be given in data"
        raise ValueError(f"the new data do not fit the model ({cause}). {advice}") from error


def labelled(new: NewData, name: str, values: Array, leading: int = 0) -> xr.DataArray:
    """Return a variable's values with its dims and coords, after so many axes of draws."""
    observed = observed_in(new.model)
    dims = observed[name].dims if name in observed else new.model.named_vars_to_dims.get(name, ())
    shape = values.shape[leading:]
    if dims == (BAMBI_ROWS,) and shape == (1,):
        # With no covariates, Bambi's parameter has one entry for all the rows.
        shape = (len(new.model.coords[BAMBI_ROWS]),)
        values = np.repeat(values, shape[0], axis=-1)
    layout = layout_of(new.model, name, dims if len(dims) == len(shape) else None, shape)
    array = xr.DataArray(values, layout.coords, (*("chain", "draw")[:leading], *layout.dims), name)
    if new.index is not None and BAMBI_ROWS in array.dims:
        return array.isel({BAMBI_ROWS: np.s_[: len(new.index)]})
    return array
