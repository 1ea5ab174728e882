"""Checks of where the chains are, against each other and against the modes of the posterior."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.advice import how_to_start
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import Fit
from pymc_disparity.checks.names import element_names, name_chains, shown_name
from pymc_disparity.modes.parameters import Parameters
from pymc_disparity.modes.search import RIVAL_NATS, Mode, ModeSearch
from pymc_disparity.terms import terms_of

# Fewer draws than this say nothing of a chain's range.
_FEWEST_DRAWS = 20
# Among thousands of effects, it takes more draws to keep ranges from parting by chance.
_FEWEST_EFFECT_DRAWS, _EFFECT_RANGE = 100, (0.05, 0.95)
# A chain has visited a mode that lies within its range, widened by this share on either side.
_MARGIN = 0.25


def check_modes(fit: Fit) -> Iterator[Finding]:
    """Yield a finding if the chains are in different modes, or leave out one that matters."""
    search = fit.search
    if search is None:
        return
    parameters, draws = search.parameters, replace(fit.draws, model=fit.sampled)
    vectors = draws.stack([parameters.vector_graph])[0]
    watched = np.setdiff1d(np.arange(search.size), parameters.effects)
    watched = watched if watched.size else parameters.effects
    low, high = vectors[..., watched].min(axis=1), vectors[..., watched].max(axis=1)

    def visitors(mode: Mode) -> Array:
        place, margin = mode.optimum.vector[watched], _MARGIN * (high - low)
        return np.all((low - margin <= place) & (place <= high + margin), axis=1)

    def home_of(chain: int) -> Mode | None:
        """Return the heaviest mode in the chain's range, or else the one that lies above it."""
        for mode in search.modes:
            if visitors(mode)[chain]:
                return mode
        return search.mode_above(vectors[chain, -1])

    homes = [home_of(chain) for chain in range(len(vectors))]
    occupied = [home for home in homes if home is not None]
    if not occupied:
        return
    best = max(occupied, key=lambda mode: mode.log_mass)
    apart = np.any((low[:, None] > high) | (high[:, None] < low), axis=2)
    with_best = np.array([home is best for home in homes])
    astray = ~with_best & apart[:, with_best].all(axis=1)
    if astray.any() and draws.shape[1] >= _FEWEST_DRAWS:
        other = homes[int(np.argmax(astray))] or best
        yield Finding(
            "split",
            None,
            f"The chains are in different modes: {name_chains(astray)} stayed apart from the "
            f"heaviest one ({_contrast(search, other, best)}), so the pooled draws are not the "
            f"posterior. {how_to_start(fit)}; disp.find_mdap lists the modes.",
        )
    elif draws.shape[1] >= _FEWEST_EFFECT_DRAWS:
        yield from _split_effects(parameters, vectors)

    for mode in search.modes:
        lead = mode.log_mass - best.log_mass
        reached = visitors(mode).any() or any(search.same(mode, home) for home in occupied)
        if reached or lead < -RIVAL_NATS:
            continue
        contrast = _contrast(search, mode, best)
        if lead > RIVAL_NATS:
            yield Finding(
                "missed",
                None,
                f"Every chain missed a mode that outweighs theirs by {lead:.3g} nats ({contrast}), "
                f"so these draws are not the posterior. {how_to_start(fit)}.",
            )
        else:
            yield Finding(
                "rival",
                None,
                f"No chain visited a rival mode with about {np.exp(lead):.2g} times the mass of "
                f"theirs ({contrast}), so the intervals leave out a fit that the data support. "
                "Compare the two with disp.find_mdap, sample each through initvals, or choose "
                "with a prior.",
            )
        return


def _split_effects(parameters: Parameters, vectors: Array) -> Iterator[Finding]:
    """Yield a finding if chains disagree on single effects, which no mode tells apart."""
    low, high = np.quantile(vectors, _EFFECT_RANGE, axis=1)
    apart = low.max(axis=0) > high.min(axis=0)
    separate = any(term.form.partition is not None for term in terms_of(parameters.model))
    remedy = "; leaving out groups= pools their estimates" if separate else ""
    for rv, own in parameters.positions.items():
        if np.isin(own, parameters.effects).all() and apart[own].any():
            name = shown_name(parameters.model, str(rv.name))
            yield Finding(
                "split",
                None,
                f"The chains are in different modes for {apart[own].sum()} of the {own.size} "
                f"effects in {name!r}, so the pooled draws are not the posterior. Run them for "
                f"longer. Groups with few values can each fit in several ways{remedy}.",
            )


def _contrast(search: ModeSearch, one: Mode, other: Mode) -> str:
    """Describe the variable in which two modes differ most."""
    parameters, size = search.parameters, search.size
    vectors = one.optimum.vector[:size], other.optimum.vector[:size]
    gaps = abs(vectors[0] - vectors[1]) / other.optimum.metric.spreads[:size]
    if parameters.effects.size < size:
        gaps[parameters.effects] = 0
    rv = max(parameters.positions, key=lambda rv: gaps[parameters.positions[rv]].max(initial=0))
    first, second = (parameters.point(vector)[str(rv.name)] for vector in vectors)
    index = int(np.argmax(abs(first - second)))
    label = element_names(parameters.model, str(rv.name), first.shape)[index]
    return f"{label} = {first.flat[index]:.6g} against {second.flat[index]:.6g}"
