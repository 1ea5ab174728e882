"""What `sample` shares with `fit`: some arguments, and what a result says of the terms."""

from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_disparity._compat.results import Result, data_group, group_of, set_group
from pymc_disparity._graph import evaluate
from pymc_disparity._rows import distinct
from pymc_disparity.families.support import LARGEST_INTEGER
from pymc_disparity.posterior.aside import record_aside
from pymc_disparity.posterior.lookup import SETTLED
from pymc_disparity.terms import terms_of
from pymc_disparity.terms.aside import Aside


def check_flags(set_aside: object, check: object) -> None:
    """Refuse anything but True or False."""
    if not isinstance(set_aside, bool | np.bool_):
        raise TypeError(
            f"set_aside must be True or False, not {set_aside!r}; to leave out rows of your own "
            "choice, give them zero in the term's weights"
        )
    if not isinstance(check, bool | np.bool_):
        raise TypeError(f"check must be True or False, not {check!r}")


def with_free_variables(model: pm.Model, names: Sequence[str]) -> list[str]:
    """Return the names and those of the free variables, which the check needs."""
    known = [variable.name for variable in model.unobserved_RVs]
    if isinstance(names, str) or not set(names) <= set(known):
        raise ValueError(f"var_names must be a list of names from {known}, not {names!r}")
    return list(dict.fromkeys([*names, *(rv.name for rv in model.free_RVs)]))


def record_terms(idata: Result, model: pm.Model, declared: pm.Model, aside: Aside | None) -> None:
    """Record the terms' data, what was set aside, and whether ``model`` is a settled copy."""
    if model is not declared:
        latent = [term for term in terms_of(declared) if term.variable in declared.basic_RVs]
        idata.posterior.attrs[SETTLED] = ", ".join(term.name for term in latent)
    if aside is not None:
        record_aside(idata, model, aside)
    _add_observed_data(idata, model)


def describe_aside(model: pm.Model, aside: Aside) -> str:
    """Return the line that says how many values were set aside."""
    counts = [
        f"{aside[term.name].size:,} of the {distinct(term.rows(model)).size:,} in {term.name!r}"
        for term in terms_of(model)
        if term.name in aside
    ]
    return f"Values set aside as gross errors: {', '.join(counts)}."


def _add_observed_data(idata: Result, model: pm.Model) -> None:
    """Add each term's data in their own shape; counts are integers unless some are missing."""
    terms = [t for t in terms_of(model) if not t.latent and not t.description.subsampled]
    if not terms:
        return
    arrays = {}
    for term, data in zip(terms, evaluate([term.data for term in terms]), strict=True):
        whole = term.law.discrete and bool(np.all(abs(data) <= LARGEST_INTEGER))
        arrays[term.name] = data.astype(np.int64 if whole else np.float64)
    ours = data_group(
        model, arrays, {t.name: list(t.description.dims) for t in terms if t.description.dims}
    )
    theirs = group_of(idata, "observed_data")
    set_group(idata, "observed_data", ours if theirs is None else theirs.assign(ours.data_vars))
