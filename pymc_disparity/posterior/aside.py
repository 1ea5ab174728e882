"""The record, in a result, of the values that were set aside before sampling.

It stands twice. The posterior's attribute goes wherever the draws go, and is what the diagnostics
read. The flags in ``constant_data`` have the term's dims and coords, and are for the user.
"""

import json

import numpy as np
import pymc as pm
import xarray as xr

from pymc_disparity._compat.results import Result, group_of, set_group
from pymc_disparity.posterior.draws import Draws, posterior_of
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.posterior.provenance import changed_data
from pymc_disparity.terms.aside import Aside
from pymc_disparity.terms.gross import can_set_aside, gross_rows, residuals_of
from pymc_disparity.terms.term import terms_of

# The attribute holds JSON, as in {"y": [3, 17]}. netCDF limits the size of one that is an array.
SET_ASIDE = "disparity_set_aside"
FLAG_SUFFIX = "_set_aside"


def record_aside(idata: Result, model: pm.Model, aside: Aside) -> None:
    """Write the record into the result of sampling."""
    flags = {}
    for term in filter(can_set_aside, terms_of(model)):
        layout = layout_of_term(model, term)
        positions = np.arange(layout.size).reshape(layout.shape)
        flags[term.name + FLAG_SUFFIX] = layout.copy(
            data=np.isin(positions, aside.get(term.name, []))
        )
    if not flags:
        return
    idata.posterior.attrs[SET_ASIDE] = json.dumps(
        {name: rows.tolist() for name, rows in aside.items() if rows.size}
    )
    others = group_of(idata, "constant_data")
    if others is None:
        set_group(idata, "constant_data", xr.Dataset(flags))
        return
    # By position, as coords need not be unique, and a sampler may have changed their type.
    coords = {
        dim: flag[dim] for flag in flags.values() for dim in flag.dims if dim not in others.coords
    }
    variables = {name: flag.variable for name, flag in flags.items()}
    set_group(idata, "constant_data", others.assign(variables).assign_coords(coords))


def recorded_aside(idata: Result, model: pm.Model) -> Aside:
    """Return what was set aside of this model's terms; nothing if its data have changed since."""
    record = json.loads(posterior_of(idata).attrs.get(SET_ASIDE, "{}"))
    if not record or next(changed_data(idata, model), None) is not None:
        return {}
    return {
        term.name: np.array(record[term.name], dtype=np.int64)
        for term in filter(can_set_aside, terms_of(model))
        if term.name in record and np.isin(record[term.name], term.rows(model)).all()
    }


def gross_at_draws(idata: Result, model: pm.Model) -> Aside:
    """Return the units of each term that are gross errors, judged at the draws."""
    aside = {}
    for term in filter(can_set_aside, terms_of(model)):
        scores, spreads = Draws.for_term(idata, model, term).stack(residuals_of(term))
        rows = gross_rows(model, term, np.concatenate(scores), np.concatenate(spreads))
        if rows.size:
            aside[term.name] = rows
    return aside
