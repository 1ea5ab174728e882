"""Laplace's approximation for rows on Dask: found on a subsample, and then fitted to them all."""

from functools import partial

import numpy as np
import pymc as pm

from pymc_disparity._warnings import warn
from pymc_disparity.checks.names import coordinate_name
from pymc_disparity.fitting.importance import pool_size, tested
from pymc_disparity.fitting.laplace import Gaussian, laplace
from pymc_disparity.fitting.methods import (
    LAPLACE,
    laplace_at_best,
    pool_of,
    require_few_coordinates,
)
from pymc_disparity.fitting.result import Outcome
from pymc_disparity.fitting.start import searched
from pymc_disparity.inputs.values import check_count
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.partitions.density import PartitionedDensity
from pymc_disparity.partitions.graph import RowGraph
from pymc_disparity.partitions.judging import RULE, Census, Rule, census
from pymc_disparity.partitions.source import Source
from pymc_disparity.partitions.survey import Survey, survey
from pymc_disparity.posterior.given import ALL_ROWS, model_on
from pymc_disparity.report.terms import Overview, Row
from pymc_disparity.terms.aside import Aside
from pymc_disparity.terms.gross import GROSS, can_set_aside, gross_values
from pymc_disparity.terms.latent import title
from pymc_disparity.terms.settle import settled
from pymc_disparity.terms.term import Term

# Steps with the subsample's curvature, which cost one point each where a round costs 2d + 1.
_CHEAP_STEPS = 2
# A round takes two or four passes. Its last step leaves an error far below its own length.
_ROUNDS, _TOLERANCE = 6, 0.1


def prepare(model: pm.Model, data: object, names: list[str]) -> tuple[Source, RowGraph]:
    """Return the partitions and the declared term's graph; refuse all that needs no pass to see."""
    graph = RowGraph.of(model, names)
    graph.require_separate_rows()
    require_few_coordinates(Parameters(model).start.size)
    return Source.of(data, graph.columns), graph


def fit_partitions(
    source: Source,
    declared: RowGraph,
    draws: int,
    subsample: int,
    set_aside: bool,
    rng: np.random.Generator,
) -> Outcome:
    """Fit all the rows. The outcome's model holds the subsample."""
    names, name = [column.name for column in source.columns], declared.term.name
    rows = survey(source, subsample, rng)
    total, complete = sum(rows.lengths), sum(rows.complete)
    check_count(complete, total)
    if complete < total:
        warn(f"{name!r}: dropped {total - complete:,} of {total:,} rows with missing values.")
    sample = dict(zip(names, rows.sample.columns, strict=True))
    on_sample = model_on(declared.model, sample, rows.sample.positions.tolist())
    model = settled(on_sample)
    aside, search = searched(model, rng, set_aside)

    graph = RowGraph.of(search.parameters.model, names)
    density = PartitionedDensity(source, graph, search.parameters)
    mean, root = laplace_at_best(search)
    root = root * np.sqrt(min(subsample / complete, 1.0))
    count = partial(_census_at, source, graph, search, rows, aside)
    kept = count(Gaussian(mean, root))
    for _ in range(_CHEAP_STEPS * (complete > subsample)):
        [gradient] = density.slopes(kept, mean[None])[1]
        mean = mean + root @ (np.nan_to_num(gradient) @ root)
    if complete > subsample:
        kept = count(Gaussian(mean, root))
    gaussian = laplace(partial(density.slopes, kept), Gaussian(mean, root), _TOLERANCE, _ROUNDS)

    pool, heights = pool_of(gaussian, pool_size(draws), rng), partial(density.heights, kept)
    name_of = partial(coordinate_name, search.parameters)
    result = tested(LAPLACE, pool, heights, draws, complete, name_of, rng)
    attrs: dict[str, str | int] = {ALL_ROWS: complete, RULE: kept.judge.rule.as_text()}
    return Outcome(on_sample, model, aside, search, result, attrs, _overview(graph.term, kept))


def _census_at(
    source: Source,
    graph: RowGraph,
    search: ModeSearch,
    rows: Survey,
    aside: Aside | None,
    gaussian: Gaussian,
) -> Census:
    """Judge all the rows at the Gaussian's mean."""
    term, complete = graph.term, sum(rows.complete)
    in_sample = 0 if aside is None else len(aside.get(term.name, ()))
    bulk = round(complete * (1 - in_sample / rows.keys.size))
    is_strict = aside is not None and can_set_aside(term) and not _is_in_doubt(search, term, aside)
    rule = Rule(search.parameters.point(gaussian.mean), bulk, GROSS if is_strict else np.inf)
    return census(source, graph, rule, rows.lengths)


def _is_in_doubt(search: ModeSearch, term: Term, aside: Aside) -> bool:
    """Return whether the subsample kept all its far rows, as they may not be the errors."""
    index = [own.name for own in search.terms].index(term.name)
    scores, spreads = search.residuals(search.modes[0].optimum.vector)[index]
    return term.name not in aside and bool(gross_values(scores, spreads).any())


def _overview(term: Term, kept: Census) -> Overview:
    rows = tuple(
        Row(f"{term.name}[{far.position}]", far.value, far.distance, set_aside=True)
        for far in kept.farthest
    )
    size = sum(kept.kept) + kept.unjudged + kept.gross
    return Overview(
        term.name, title(term.description, term.dist), "values", size, kept.gross, None, rows
    )
