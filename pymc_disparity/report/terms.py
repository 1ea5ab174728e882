"""What became of each term's rows, and the record of that in a result."""

import json
from dataclasses import asdict, dataclass

import numpy as np
import pymc as pm
import xarray as xr

from pymc_disparity._compat.bambi import by_bambi
from pymc_disparity._compat.results import Result, group_of
from pymc_disparity._graph import Array, evaluate
from pymc_disparity.checks.fit import DISCARDED_WEIGHT
from pymc_disparity.checks.names import shown_name
from pymc_disparity.diagnostics.weights import weights_of
from pymc_disparity.posterior.aside import FLAG_SUFFIX, recorded_aside
from pymc_disparity.posterior.draws import Draws, posterior_of
from pymc_disparity.posterior.labels import layout_of_term, texts_of
from pymc_disparity.scoring.compression import OUTSIDE
from pymc_disparity.terms.gross import remoteness, residuals_of
from pymc_disparity.terms.latent import title
from pymc_disparity.terms.term import Term, terms_of

# The attribute of a posterior that holds the overviews as JSON, for a summary that has no model.
TERMS = "disparity_terms"
_MOST_SHOWN = 5


@dataclass(frozen=True)
class Row:
    """A row that the fit does without.

    Attributes
    ----------
    value
        The observation, or None for a latent effect or a vector.
    distance
        How many sds it lies from the fit: infinite outside the support, None if it is not known.
    """

    label: str
    value: float | None
    distance: float | None
    set_aside: bool


@dataclass(frozen=True)
class Overview:
    """A term, and how many of its rows count. None stands for what is not known.

    Attributes
    ----------
    density
        Such as ``NED[Normal]``.
    units
        What its rows are: values, effects or vectors.
    discounted
        How many of the rows that were not set aside have little weight.
    rows
        The farthest of the rows that are set aside or discounted, or else the first.
    """

    name: str
    density: str | None
    units: str
    size: int | None
    set_aside: int
    discounted: int | None
    rows: tuple[Row, ...]


def overviews_of(idata: Result, model: pm.Model) -> list[Overview]:
    """Return the overview of each term of a model, as it was declared, at these draws."""
    aside, none = recorded_aside(idata, model), np.zeros(0, dtype=np.int64)
    return [_overview(idata, model, term, aside.get(term.name, none)) for term in terms_of(model)]


def record_overviews(idata: Result, model: pm.Model) -> None:
    """Write the overviews into the result."""
    _record(idata, overviews_of(idata, model))


def replace_overview(idata: Result, overview: Overview) -> None:
    """Record one term's overview in place of that of the rows which the result holds."""
    others = [own for own in recorded_overviews(idata) if own.name != overview.name]
    _record(idata, [*others, overview])


def _record(idata: Result, overviews: list[Overview]) -> None:
    idata.posterior.attrs[TERMS] = json.dumps([asdict(overview) for overview in overviews])


def recorded_overviews(idata: Result) -> list[Overview]:
    """Return the overviews in a result or, if it has none, as much as its flags tell."""
    if (record := posterior_of(idata).attrs.get(TERMS)) is not None:
        return [
            Overview(**fields | {"rows": tuple(Row(**row) for row in fields["rows"])})
            for fields in json.loads(record)
        ]
    constants = group_of(idata, "constant_data")
    return [
        _from_flags(flags.rename(str(name).removesuffix(FLAG_SUFFIX)), idata)
        for name, flags in (constants or {}).items()
        if str(name).endswith(FLAG_SUFFIX) and flags.dtype == bool
    ]


def _overview(idata: Result, model: pm.Model, term: Term, aside: Array) -> Overview:
    name, density = shown_name(model, term.name), title(term.description, term.dist)
    if term.description.subsampled:
        return Overview(name, density, "values", None, 0, None, ())
    # The copies of a weighted row are one row.
    positions, first = np.unique(term.rows(model), return_index=True)
    at_draws = Draws.for_term(idata, model, term).stack([weights_of(term), *residuals_of(term)])
    weights = at_draws[0].mean(axis=(0, 1))[first]
    scores, spreads = (np.median(x, axis=(0, 1)) for x in at_draws[1:])
    sizes = remoteness(scores, spreads, rare_only=False)[first]
    sizes[abs(scores[first]) == OUTSIDE] = np.inf
    is_aside = np.isin(positions, aside)
    is_discounted = (weights < DISCARDED_WEIGHT) & ~is_aside
    outlying = np.flatnonzero(is_aside | is_discounted)
    worst = outlying[np.argsort(-sizes[outlying], kind="stable")[:_MOST_SHOWN]]

    values, distances = None, np.copysign(sizes, scores[first])
    if term.layout.axis is not None:
        units, distances = "vectors", sizes
    elif term.latent:
        units = "effects"
    else:
        units, values = "values", evaluate([term.data])[0].ravel()
        distances[np.isinf(values[positions])] = np.inf
    layout = layout_of_term(model, term).rename(name)
    rows = tuple(
        Row(
            label=_label(layout, positions[i]),
            value=None if values is None else float(values[positions[i]]),
            distance=float(distances[i]),
            set_aside=bool(is_aside[i]),
        )
        for i in worst
    )
    size = positions.size + (0 if term.layout.unjudged is None else term.layout.unjudged.size)
    return Overview(name, density, units, size, int(is_aside.sum()), int(is_discounted.sum()), rows)


def _from_flags(flags: xr.DataArray, idata: Result) -> Overview:
    name, positions = str(flags.name), np.flatnonzero(flags.values)
    observed, values, size = group_of(idata, "observed_data"), None, flags.size
    units = "rows"
    if observed is not None and name in observed and observed[name].shape == flags.shape:
        units, values = "values", observed[name].values.ravel()
        size = int(np.count_nonzero(~np.isnan(values)))
    if by_bambi(posterior_of(idata)):
        name = name.removesuffix("_offset")
    rows = tuple(
        Row(_label(flags.rename(name), i), None if values is None else float(values[i]), None, True)
        for i in positions[:_MOST_SHOWN]
    )
    return Overview(name, None, units, size, positions.size, None, rows)


def _label(layout: xr.DataArray, position: int) -> str:
    """Return a name such as ``y[Oslo, 3]`` for the row at a flat position."""
    index = np.unravel_index([position], layout.shape)
    labels = [texts_of(layout.get_index(d)[i])[0] for d, i in zip(layout.dims, index, strict=True)]
    return f"{layout.name}[{', '.join(labels)}]"
