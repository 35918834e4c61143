"""Sequential Monte Carlo from a density that can be sampled to one that can only be evaluated.

The points follow `start^(1−β) target^β` as β rises to one, each rise as large as leaves half of them effective.
After each, they are resampled and moved by Metropolis steps until they have forgotten where they were. The mean
weights multiply up to the target's integral. A noisy but unbiased target, such as a particle filter's
likelihood, gives the same answer, because each point keeps the estimate with which it was accepted.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from jaxsysid.estimation.space.region import in_cube, mean_and_factor
from jaxsysid.estimation.space.unknowns import Points

Density = Callable[[Points], np.ndarray]

_MOST_TEMPERATURES = 200
_DEGREES = 7
# Mean squared distance from before the moves, as a share of that between independent points.
_FORGOTTEN = 0.6
# Under this acceptance, fresh draws from a fitted density do worse than a random walk.
_WORTH_FRESH_DRAWS = 0.15


@dataclass(frozen=True)
class Tempered:
    points: Points
    """Equally weighted."""
    log_evidence: float
    evidence_error: float
    independent: float
    """About how many independent draws the points are worth."""
    temperatures: int
    mixed: bool


def effective_size(log_weights: np.ndarray) -> float:
    weights = np.exp(log_weights - np.max(log_weights))
    return float(weights.sum() ** 2 / (weights @ weights))


def power_for(log_weights: np.ndarray, wanted: float) -> float:
    """The power of the weights, at most one, that leaves this effective sample size."""
    if effective_size(log_weights) >= wanted:
        return 1.0
    # By halving, in the logarithm. SciPy's root finder would take longer to import than a whole search spends here.
    low, high = -700.0, 0.0
    while high - low > 1e-3:
        middle = (low + high) / 2
        low, high = (middle, high) if effective_size(np.exp(middle) * log_weights) >= wanted else (low, middle)
    return float(np.exp(low))


def systematic_rows(weights: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    pointers = (np.arange(count) + rng.uniform()) / count
    return np.minimum(np.searchsorted(np.cumsum(weights), pointers), np.flatnonzero(weights)[-1])


def _shape(points: Points) -> tuple[np.ndarray, np.ndarray]:
    return mean_and_factor(points, np.full(len(points), 1 / len(points)))


def _proposals(points: Points, stride: float | None, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
    """With the log-ratio of the proposal's density back and forth. No `stride` means fresh draws.

    Each half of the points takes its proposal from the other half; from itself, it would bias the evidence.
    """
    proposed, ratios, half = np.empty_like(points), np.zeros(len(points)), len(points) // 2
    for own, other in ((slice(half), slice(half, None)), (slice(half, None), slice(half))):
        count, size = points[own].shape
        mean, factor = _shape(points[other])
        if stride is None:
            draws = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(_DEGREES, (count, 1)) / (_DEGREES - 1))
            old, new = (np.sum(z**2, axis=1) for z in (np.linalg.solve(factor, (points[own] - mean).T).T, draws))
            proposed[own] = mean + draws @ factor.T
            ratios[own] = (_DEGREES + size) / 2 * (np.log1p(new / (_DEGREES - 1)) - np.log1p(old / (_DEGREES - 1)))
        else:
            # Differences of other points follow a curved ridge, and at full length they cross between peaks.
            first, second = rng.choice(points[other], (2, count))
            lengths = np.where(rng.uniform(size=(count, 1)) < 0.1, 1, stride * rng.lognormal(0, 0.5, (count, 1)))
            proposed[own] = points[own] + lengths * (first - second + 0.05 * rng.normal(size=(count, size)) @ factor.T)
    return proposed, ratios


def temper(
    log_target: Density,
    log_start: Density,
    points: Points,
    rng: np.random.Generator,
    *,
    moves: int = 10,
    heights: np.ndarray | None = None,
    watch: Callable[[Points, np.ndarray], Any] = lambda points, heights: None,
) -> Tempered:
    """`points` are draws from the start, whose integral is one. The target is asked only inside the cube.

    Args:
        moves: The most Metropolis steps at one temperature.
        heights: The target at the points, if that is known already.
        watch: Called with the points and their heights at each temperature.
    """

    def evaluate(at: Points) -> np.ndarray:
        found, inside = np.full(len(at), -np.inf), in_cube(at)
        if inside.any():
            found[inside] = log_target(at[inside])
        return np.where(np.isnan(found), -np.inf, found)

    (count, size), starts = points.shape, log_start(points)
    heights = evaluate(points) if heights is None else heights
    beta = log_evidence = variance = 0.0
    stride, temperatures, mixed, pooled = 1.7 / np.sqrt(size), 0, True, [points]
    while beta < 1 and temperatures < _MOST_TEMPERATURES:
        gaps = (1 - beta) * (heights - starts)
        alive = np.isfinite(gaps)
        if not alive.any():
            return Tempered(points, -np.inf, np.inf, 0, temperatures, False)
        power = power_for(gaps[alive], alive.sum() / 2)
        log_weights = np.where(alive, power * gaps, -np.inf)
        beta, temperatures = 1.0 if power == 1 else beta + power * (1 - beta), temperatures + 1
        log_evidence += float(np.logaddexp.reduce(log_weights) - np.log(count))
        variance += 1 / effective_size(log_weights) - 1 / count
        rows = systematic_rows(special.softmax(log_weights), count, rng)
        points, heights, starts = points[rows], heights[rows], starts[rows]
        before, whitening, fresh, pooled, distance = points, np.linalg.pinv(_shape(points)[1]), True, [], 0.0
        for move in range(moves):
            proposed, ratios = _proposals(points, None if fresh else stride, rng)
            new_heights, new_starts = evaluate(proposed), log_start(proposed)
            with np.errstate(invalid="ignore"):
                gains = beta * (new_heights - heights) + ((1 - beta) * (new_starts - starts) if beta < 1 else 0)
                accepted = np.log(rng.uniform(size=count)) < gains + ratios
            points = np.where(accepted[:, None], proposed, points)
            heights, starts = np.where(accepted, new_heights, heights), np.where(accepted, new_starts, starts)
            stride *= 1 if fresh else np.exp(2 * (accepted.mean() - 0.25))
            fresh = fresh and accepted.mean() > _WORTH_FRESH_DRAWS
            distance = float(np.mean(((points - before) @ whitening.T) ** 2) / 2)
            pooled.append(points)
            if distance > _FORGOTTEN and (beta < 1 or move >= 2):
                break
        mixed = distance > _FORGOTTEN / 4 and beta == 1
        watch(points, heights)
    kept = pooled[len(pooled) // 3 :]
    distinct = len(np.unique(points, axis=0))
    # The weights' own variance leaves out what imperfect mixing adds, which is about as much again.
    return Tempered(np.vstack(kept), log_evidence, float(np.sqrt(2 * variance)), distinct * 0.7, temperatures, mixed)
