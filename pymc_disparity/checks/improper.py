"""The check that a flat prior has not left the posterior improper.

Far from the data a calibrated term falls as a power of the distance, by about one power to each row
that is left behind. That bounds a coefficient unless a single row informs it. Other forms and
families differ, so the log density is simply measured along the directions that are in doubt.
"""

from collections.abc import Iterator

import numpy as np

from pymc_disparity._graph import Array
from pymc_disparity.checks.findings import Finding
from pymc_disparity.checks.fit import Fit
from pymc_disparity.checks.names import element_names
from pymc_disparity.modes.search import ModeSearch
from pymc_disparity.terms.flat import perhaps_improper

# The tail's mass per unit of log distance is measured at so many posterior sds from the mode.
_NEAR, _FAR = 100.0, 1000.0
# Between the two it falls by 2.3 nats with two rows, and by none with one.
_LEAST_FALL = 1.0
# No chain gets across a valley this deep, whatever lies beyond it.
_UNREACHED_NATS = 15.0
# Directions that combine coordinates are looked for in a table of up to so many rows × coordinates.
_MOST_CELLS = 5_000_000
# A row decides a combination of coefficients by itself if its leverage is this near to 1.
_SOLE_LEVERAGE = 1 - 1e-6


def check_improper(fit: Fit) -> Iterator[Finding]:
    """Yield a finding for each variable with a flat prior that the data do not bound."""
    if fit.search is not None and fit.search.modes:
        yield from improper_variables(fit.search)


@np.errstate(all="ignore")
def improper_variables(search: ModeSearch) -> list[Finding]:
    """Return the same findings from the modes alone, so that they can come before sampling."""
    parameters, model = search.parameters, search.parameters.model
    variables = perhaps_improper(model)
    coordinates = parameters.coordinates(variables)
    if not coordinates.size:
        return []
    spreads = search.modes[0].optimum.metric.spreads[: search.size]
    drifting: set[int] = set()
    for direction in _directions(search, coordinates, spreads):
        if _has_endless_mass(search, direction) or _has_endless_mass(search, -direction):
            drifting.add(int(np.argmax(abs(direction) / spreads)))
    findings = []
    for rv in variables:
        flagged = np.flatnonzero(np.isin(parameters.positions[rv], list(drifting)))
        if not flagged.size:
            continue
        shape = parameters.point(search.modes[0].optimum.vector[: search.size])[str(rv.name)].shape
        name = element_names(model, str(rv.name), shape)[flagged[0]]
        if flagged.size > 1:
            name += f" (and {flagged.size - 1} more of its elements)"
        message = (
            f"The posterior of {name} is improper, so its mean and interval mean nothing. Its "
            "prior is flat and the data do not bound it, as when the one row that informs it may "
            f"be an outlier. Give {rv.name!r} a proper prior."
        )
        findings.append(Finding("improper", None, message))
    return findings


def _directions(search: ModeSearch, coordinates: Array, spreads: Array) -> Iterator[Array]:
    """Yield a step of one sd in each coordinate, and those in several that move a single row."""
    for coordinate in coordinates:
        yield np.where(np.arange(search.size) == coordinate, spreads, 0.0)
    # The baseline of a factor has no coordinate: it moves with the intercept, less every level.
    linear = np.setdiff1d(coordinates, search.parameters.scales)
    mode = search.modes[0].optimum.vector
    at_mode = _scores(search, mode)
    if linear.size < 2 or at_mode.size * linear.size > _MOST_CELLS:
        return
    design = np.empty((at_mode.size, linear.size))
    for column, coordinate in enumerate(linear):
        moved = mode.copy()
        moved[coordinate] += 1e-6 * spreads[coordinate]
        design[:, column] = (
            np.nan_to_num(_scores(search, moved) - at_mode, posinf=0, neginf=0) / 1e-6
        )
    inverse = np.linalg.pinv(design, rcond=1e-6)
    for row in np.flatnonzero(np.einsum("ij,ji->i", design, inverse) > _SOLE_LEVERAGE):
        direction = np.zeros(search.size)
        direction[linear] = inverse[:, row] * spreads[linear]
        # If it is one coordinate, that has been tried.
        if np.count_nonzero(abs(inverse[:, row]) > 1e-3 * abs(inverse[:, row]).max()) > 1:
            yield direction


def _scores(search: ModeSearch, vector: Array) -> Array:
    return np.concatenate([scores for scores, _ in search.residuals(vector)])


def _has_endless_mass(search: ModeSearch, direction: Array) -> bool:
    """Return whether the mass along a direction from the best mode fails to die out."""
    mode = search.modes[0].optimum.vector[: search.size]
    near, far = (_log_mass(search, mode, direction, length) for length in (_NEAR, _FAR))
    reached = near > search.height(mode)[0] - _UNREACHED_NATS
    return bool(reached and far > near - _LEAST_FALL)


def _log_mass(search: ModeSearch, mode: Array, direction: Array, length: float) -> float:
    """Return the log of the mass per unit of log distance, so many steps out."""
    if direction[search.parameters.scales].any():
        # A positive variable is on the log scale already, and its Jacobian is in the height.
        return search.height(mode + np.sign(direction) * np.log(length))[0]
    return search.height(mode + length * direction)[0] + float(np.log(length))
