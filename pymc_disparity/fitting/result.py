"""An approximation's draws, as the ArviZ data that a sampler would have returned."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import pymc as pm

from pymc_disparity._compat.results import Result, add_data_groups, as_result, draws_group
from pymc_disparity.fitting.importance import Tested
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.posterior.approximation import APPROXIMATION
from pymc_disparity.report.terms import Overview
from pymc_disparity.sampling.common import record_terms
from pymc_disparity.terms.aside import Aside


@dataclass(frozen=True, eq=False)
class Outcome:
    """A finished approximation.

    Attributes
    ----------
    declared, model
        The model on the rows that the result is to hold, and the same with its terms settled.
    aside, search
        What was set aside of those rows, and the modes of the model without it.
    attrs
        Further attributes of the posterior.
    overview
        What became of all of a term's rows, if they were more than the result holds.
    """

    declared: pm.Model
    model: pm.Model
    aside: Aside | None
    search: ModeSearch
    tested: Tested
    attrs: Mapping[str, str | int] = field(default_factory=dict)
    overview: Overview | None = None


def result_of(outcome: Outcome, names: Sequence[str]) -> Result:
    """Return one chain of draws of these variables, with the model's data."""
    vectors, record = outcome.tested
    draws = outcome.search.parameters.values_at(vectors, names)
    posterior = draws_group(outcome.model, {name: own[None] for name, own in draws.items()})
    posterior.attrs |= {APPROXIMATION: record.as_text(), **outcome.attrs}
    idata = as_result({"posterior": posterior})
    add_data_groups(idata, outcome.model)
    record_terms(idata, outcome.model, outcome.declared, outcome.aside)
    return idata
