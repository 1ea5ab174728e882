"""What a check may look at: a `Fit`, and a `TermFit` if it judges a single term."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pymc as pm
import xarray as xr

from pymc_disparity._compat.results import Result
from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding, Note
from pymc_disparity.checks.names import name_rows, shown_name
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.posterior.draws import Draws
from pymc_disparity.posterior.given import rows_on_dask
from pymc_disparity.posterior.labels import layout_of_term
from pymc_disparity.posterior.lookup import one_term
from pymc_disparity.terms.gross import gross_rows, residuals_of
from pymc_disparity.terms.term import Term

# A value is discarded below this weight, where the data are 12 times as dense as the model.
DISCARDED_WEIGHT = 0.5


@dataclass(frozen=True, eq=False)
class Fit:
    """A model and its draws.

    Attributes
    ----------
    model
        The model as declared, in which the data are judged whole.
    sampled
        The model whose posterior was drawn from. It lacks what was set aside.
    search
        The modes of ``sampled``, or None if they are not known.
    parameters
        The free variables of ``model`` as one vector, or None if there is no search.
    draws
        Enough of the draws to show each chain's range.
    """

    idata: "Result | xr.Dataset"
    model: pm.Model
    sampled: pm.Model
    search: ModeSearch | None
    parameters: Parameters | None
    draws: Draws

    def of_term(self, term: Term) -> "TermFit":
        """Return the same fit, as one of the model's terms sees it."""
        return TermFit(
            self.idata, self.model, self.sampled, self.search, self.parameters, self.draws, term
        )


class AtDraws(NamedTuple):
    """A term at a few draws. Each array is (chains, draws, values), but for the last.

    Attributes
    ----------
    points
        The values on the scale on which the form compares densities.
    scores, spreads
        Each value's normal score, and its distance from the centre in its distribution's spreads.
    """

    weights: Array
    points: Array
    scores: Array
    spreads: Array
    quadrature_errors: Array


@dataclass(frozen=True, eq=False)
class TermFit(Fit):
    """A fit, and what it makes of one term's values. Each part is computed when first asked for."""

    term: Term

    @property
    def name(self) -> str:
        """The term's name in the user's result."""
        return shown_name(self.model, self.term.name)

    @cached_property
    def few_draws(self) -> Draws:
        """The draws at which every value is looked at."""
        return Draws.for_term(self.idata, self.model, self.term)

    @cached_property
    def at_draws(self) -> AtDraws:
        """The term at ``few_draws``."""
        term, form = self.term, self.term.form
        graphs = [
            weights_of(term),
            form.points(term.law, term.values),
            *residuals_of(term),
            form.quadrature_error(term.law, term.values),
        ]
        return AtDraws(*self.few_draws.stack(graphs))

    @cached_property
    def scores(self) -> Array:
        """The normal scores with the chains pooled, (draws, values)."""
        return np.concatenate(self.at_draws.scores)

    @cached_property
    def typical_scores(self) -> Array:
        """Each value's median normal score."""
        return np.median(self.scores, axis=0)

    @cached_property
    def vectors(self) -> Array:
        """``parameters`` at ``few_draws``, (draws, coordinates)."""
        assert self.parameters is not None
        return np.concatenate(self.few_draws.stack([self.parameters.vector_graph])[0])

    @cached_property
    def rows(self) -> Array:
        """Each value's flat position in the user's data."""
        return self.term.rows(self.model)

    @cached_property
    def rows_on_dask(self) -> int | None:
        """How many rows were fitted, if they were on Dask."""
        return rows_on_dask(self.draws.posterior.attrs, self.model, self.term)

    @property
    def share_stored(self) -> float:
        """The share of the fitted values that the model holds, which is less than 1 on Dask."""
        return self.term.description.shape[0] / self.rows_on_dask if self.rows_on_dask else 1.0

    @cached_property
    def sampled_term(self) -> Term:
        """The term as it was sampled."""
        return one_term(self.sampled, self.term.name)

    @cached_property
    def is_aside(self) -> Array:
        """Which values were set aside before sampling."""
        aside = self.sampled_term.layout.aside
        return np.isin(self.rows, [] if aside is None else aside)

    @cached_property
    def is_gross(self) -> Array:
        """Which values are gross errors at the draws, whether or not they were set aside."""
        spreads = np.concatenate(self.at_draws.spreads)
        return np.isin(self.rows, gross_rows(self.model, self.term, self.scores, spreads))

    @property
    def is_far(self) -> Array:
        """Which values are gross errors or were set aside."""
        return self.is_gross | self.is_aside

    @cached_property
    def kept_by_chain(self) -> Array:
        """Which values each chain keeps, (chains, values)."""
        return (self.at_draws.weights.mean(axis=1) >= DISCARDED_WEIGHT) & ~self.is_aside

    @property
    def is_kept(self) -> Array:
        """Which values every chain keeps."""
        return np.all(self.kept_by_chain, axis=0)

    def name_rows(self, rows: Array) -> str:
        """Return the labels of the values at these flat positions, or of the first few."""
        return name_rows(layout_of_term(self.model, self.term).rename(self.name), rows)

    def warning(self, kind: str, text: str) -> Finding:
        """Return a warning about the term, whose name opens the message."""
        subject = repr(self.name)
        if self.share_stored < 1:
            subject += f", in a subsample of {self.rows.size:,} rows"
        return Finding(kind, self.term.name, f"{subject}: {text}")

    def finding(self, kind: str, text: str, warns: bool | np.bool_) -> Finding:
        """Return that warning, or the same as a note."""
        warning = self.warning(kind, text)
        return warning if warns else Note(*warning)
