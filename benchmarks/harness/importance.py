"""Adaptive importance sampling from a mixture of Student-t densities, for a few parameters."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from benchmarks.harness.log_density import LogDensity
from benchmarks.harness.modes import Mode, find_modes
from benchmarks.harness.posterior import FitFailed, Posterior

# Tails heavy enough to keep the weights bounded, light enough to waste few draws.
DEGREES_OF_FREEDOM = 5
# Per mode and round; a power of two, as Sobol' points require.
DRAWS = 256
# With no weight above MAX_WEIGHT, this puts an interval's end within about 0.1 posterior sd.
MIN_ESS = 400
MAX_WEIGHT = 0.01
MAX_ROUNDS = 40
# A mode this many nats below the best, in Laplace's estimate of its mass, gets no draws.
NEGLIGIBLE = 12.0


class Proposal(NamedTuple):
    """A multivariate Student-t density."""

    centre: np.ndarray
    cholesky: np.ndarray

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """Return scrambled Sobol' draws, which integrate better than independent ones."""
        sobol = stats.qmc.Sobol(len(self.centre) + 1, seed=rng)
        uniform = sobol.random(DRAWS).clip(1e-9, 1 - 1e-9)
        chi2 = special.chdtri(DEGREES_OF_FREEDOM, uniform[:, :1])
        standard = special.ndtri(uniform[:, 1:]) * np.sqrt(DEGREES_OF_FREEDOM / chi2)
        return self.centre + standard @ self.cholesky.T

    def logpdf(self, points: np.ndarray) -> np.ndarray:
        """Return the log density, less a constant that all proposals share."""
        standard = (points - self.centre) @ np.linalg.inv(self.cholesky).T
        distance = np.einsum("ij,ij->i", standard, standard)
        power = (DEGREES_OF_FREEDOM + len(self.centre)) / 2
        return -power * np.log1p(distance / DEGREES_OF_FREEDOM) - _log_volume(self.cholesky)


def importance_posterior(
    log_density: LogDensity,
    starts: Sequence[Mapping[str, Any]],
    rng: np.random.Generator,
    min_ess: float = MIN_ESS,
) -> Posterior:
    """Weigh draws around every mode that the starts lead to, adding more where weight piles up.

    Every draw is kept and weighed against the mixture of all proposals so far, so modes count
    in proportion to their mass.

    Parameters
    ----------
    log_density
        Of up to about seven parameters.
    starts
        Values of all free variables, one mapping for each basin that might hold mass.
    rng
        The source of the draws.
    min_ess
        The effective sample size to reach.
    """
    modes = find_modes(log_density, [log_density.unconstrain(start) for start in starts])
    fresh = _laplace_proposals(modes)
    proposals: list[Proposal] = []
    points, logp, logq = np.empty((0, len(modes[0].point))), np.empty(0), np.empty(0)

    for _ in range(MAX_ROUNDS):
        drawn = np.concatenate([proposal.draw(rng) for proposal in fresh])
        proposals += fresh
        logq = np.concatenate(
            [np.logaddexp(logq, _log_mixture(fresh, points)), _log_mixture(proposals, drawn)]
        )
        points = np.concatenate([points, drawn])
        # Overflow at a draw from the far tail of a proposal means no mass there.
        logp = np.concatenate([logp, np.nan_to_num(log_density(drawn), nan=-np.inf)])
        weights = special.softmax(logp - logq)
        ess = 1 / (weights @ weights)
        if ess >= min_ess and weights.max() <= MAX_WEIGHT * MIN_ESS / min_ess:
            held = weights > 0
            diagnostics = {"ess": float(ess), "evaluations": len(points)}
            return Posterior(log_density.constrain(points[held]), weights[held], diagnostics)
        fresh = _adapt(proposals, points, weights)
    raise FitFailed(f"importance sampling reached an effective sample size of only {ess:.0f}")


def laplace_posterior(
    log_density: LogDensity,
    starts: Sequence[Mapping[str, Any]],
    rng: np.random.Generator,
    step: float,
) -> Posterior:
    """Return a normal at each mode, in proportion to its mass: for large samples.

    With a `step` of about one posterior sd, the differences pass over any kinks.
    """
    modes = find_modes(log_density, [log_density.unconstrain(start) for start in starts], step)
    roots = [np.linalg.cholesky(mode.covariance) for mode in modes]
    masses = special.softmax([m.height + _log_volume(r) for m, r in zip(modes, roots, strict=True)])
    uniform = stats.qmc.Sobol(len(roots[0]), seed=rng).random(4 * DRAWS).clip(1e-9, 1 - 1e-9)
    points = [m.point + special.ndtri(uniform) @ r.T for m, r in zip(modes, roots, strict=True)]
    weights = np.repeat(masses / len(uniform), len(uniform))
    held = weights > 1e-12
    return Posterior(log_density.constrain(np.concatenate(points)[held]), weights[held])


def _log_volume(cholesky: np.ndarray) -> float:
    return float(np.log(np.diag(cholesky)).sum())


def _log_mixture(proposals: Sequence[Proposal], points: np.ndarray) -> np.ndarray:
    return np.logaddexp.reduce([proposal.logpdf(points) for proposal in proposals])


def _laplace_proposals(modes: Sequence[Mode]) -> list[Proposal]:
    proposals = [Proposal(mode.point, np.linalg.cholesky(mode.covariance)) for mode in modes]
    mass = [m.height + _log_volume(p.cholesky) for m, p in zip(modes, proposals, strict=True)]
    return [p for p, m in zip(proposals, mass, strict=True) if m > max(mass) - NEGLIGIBLE]


def _adapt(
    proposals: Sequence[Proposal], points: np.ndarray, weights: np.ndarray
) -> list[Proposal]:
    """Refit the proposal nearest the heaviest draw to the weight around that draw.

    While the weights are even, that is a fit to the whole posterior.
    """
    heaviest = points[[weights.argmax()]]
    nearest = max(proposals, key=lambda proposal: proposal.logpdf(heaviest)[0])
    local = weights
    if weights.max() > MAX_WEIGHT / 2 and len(proposals) > 1:
        local = weights * special.softmax(Proposal(heaviest[0], nearest.cholesky).logpdf(points))
        local = local / local.sum()
    centre = local @ points
    scatter = (points - centre).T * local @ (points - centre)
    # Shrinking to the old shape keeps a few heavy draws from giving a singular one.
    ess, prior = 1 / (local @ local), len(centre)
    covariance = (ess * scatter + prior * nearest.cholesky @ nearest.cholesky.T) / (ess + prior)
    return [Proposal(centre, np.linalg.cholesky(covariance))]
