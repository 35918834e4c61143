"""Narrow a search of the unit cube to the width of the posterior, and no further.

Each round fills a region with candidates and fits a surface to their log-likelihoods. The next region holds
the posterior of that surface, tempered by the surface's error so that noise cannot pull it tight. While no
surface fits, it holds the best candidates instead. Every round uses the same prior: an earlier round says
where to look, never what to believe.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy
from scipy import special

from jaxsysid.estimation.search.surface import Surface, coefficient_count, fit_surface
from jaxsysid.estimation.search.tempering import Density, effective_size, power_for
from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.estimation.space.region import Region, in_cube, mean_and_factor
from jaxsysid.estimation.space.unknowns import Points

_DRAWS = 4096
_REPLICATES = 6
_MOST_SITES = 600
_MOST_SHRINKAGE = 8
# How far outside its region a surface is believed, in radii.
_REACH = 1.25
# Monte Carlo error, over the posterior's standard deviation, that is worth no further round.
_PRECISE_ENOUGH = 0.2


@dataclass(frozen=True)
class Posterior:
    points: Points
    weights: np.ndarray
    error_of_mean: Callable[[np.ndarray], np.ndarray]
    """From values at the points to the Monte Carlo error of their means."""
    noise: float
    """Standard deviation of the log-likelihood at one point."""
    converged: bool


def importance_sample(log_density: Density, region: Region, rng: np.random.Generator) -> tuple[Points, np.ndarray]:
    """Weighted points from a cheap density on the region, by adaptive importance sampling."""
    points, log_proposal = region.fill(_DRAWS, rng), np.zeros(_DRAWS)
    sample = points, np.full(_DRAWS, 1 / _DRAWS)
    for attempt in range(12):
        log_weights = log_density(points) - log_proposal
        allowed = np.isfinite(log_weights) & in_cube(points) & (region.radius(points) <= 1)
        if allowed.sum() < 4 * (points.shape[1] + 1):
            break
        points, log_weights = points[allowed], log_weights[allowed]
        sample = points, special.softmax(log_weights)
        effective, wanted = effective_size(log_weights), min(_DRAWS / 30, len(points) / 2)
        if effective > _DRAWS / 5 or (effective > wanted and attempt > 3):
            break
        power = power_for(log_weights, wanted)
        mean, factor = mean_and_factor(points, special.softmax(power * log_weights))
        draws = special.logit(sobol_points(_DRAWS, len(mean), rng)) * 0.65
        points, log_proposal = mean + draws @ factor.T, scipy.stats.logistic.logpdf(draws / 0.65).sum(axis=1)
    return sample


def _next_region(old: Region, points: Points, weights: np.ndarray, radius: float, travel: bool = False) -> Region:
    shift, factor = mean_and_factor(old.local(points), weights)
    # A skewed or curved posterior reaches further than a Gaussian one.
    distances = Region(shift, factor).radius(old.local(points))
    radius = max(radius, float(np.quantile(distances, 0.9995, weights=weights, method="inverted_cdf")))
    shape = radius**2 * factor @ factor.T
    if travel:
        # The peak is beyond the rim. Follow it in growing strides, and stay wide enough to turn.
        shape += 0.6 * np.eye(len(shift)) + 2 * np.outer(shift, shift)
    elif np.linalg.norm(shift) > 0.6:
        shape += np.outer(shift, shift)
    squares, directions = np.linalg.eigh(shape)
    axes = old.axes @ (directions * np.sqrt(np.maximum(squares, _MOST_SHRINKAGE**-2)))
    directions, lengths, _ = np.linalg.svd(axes)
    return Region(old.centre + old.axes @ shift, directions * np.clip(lengths, 1e-13, np.sqrt(len(shift))))


def _round(
    region: Region, points: Points, heights: np.ndarray, noise: float, log_prior: Density, rng: np.random.Generator
) -> tuple[Region, Posterior]:
    """The next region, and the posterior as this one shows it."""
    dimension, alive = points.shape[1], int(np.isfinite(heights).sum())
    radius = float(np.sqrt(special.chdtri(dimension, 0.001)))
    order = np.argsort(-heights)[:alive]
    needed = 2 * coefficient_count(dimension)
    if alive <= needed:
        # Too few filters survive to fit anything: close in on those that did.
        local = region.local(points[order])
        halved = Region(points[order].mean(axis=0), region.axes * max(0.5, 1.2 * np.ptp(local, axis=0).max()))
        spread = halved.fill(_DRAWS, rng)
        return halved, Posterior(spread, np.full(_DRAWS, 1 / _DRAWS), lambda v: v.std(axis=0), noise, False)

    depth = float(heights[order[0]] - heights[order[max(needed, alive // 3)]])
    surface = fit_surface(region.local(points), heights, max(depth, 0.75 * radius**2 * max(1, noise)))

    def posterior_at(temperature: float) -> tuple[Points, np.ndarray]:
        def log_density(at: Points) -> np.ndarray:
            return surface(region.local(at)) / temperature + log_prior(at)

        return importance_sample(log_density, region.scaled(_REACH), rng)

    resolved = surface.error <= max(0.5, 2.5 * noise)
    temperature = max(1, surface.error if resolved else surface.error / 2)
    tempered = posterior_at(temperature)
    fits = resolved or surface.error < 0.2 * depth
    travel = bool(fits and tempered[1] @ (region.radius(tempered[0]) > 1.1) > 0.5)
    following = _next_region(region, *tempered, radius, travel)
    if not (resolved or travel):
        best = points[order[: max(3 * dimension + 2, len(points) // 8)]]
        around_best = _next_region(region, best, np.full(len(best), 1 / len(best)), 1.25 * np.sqrt(dimension + 2))
        # Only if the best are far above the rest; otherwise this would cut into the posterior.
        steep = heights[order[0]] - heights[order[len(best) - 1]] > radius**2 / 2
        if steep and (not fits or around_best.log_volume < following.log_volume):
            following = around_best
    contained = tempered[1] @ (region.radius(tempered[0]) > 1) < 0.004
    shrinkage = np.linalg.svd(np.linalg.solve(region.axes, following.axes), compute_uv=False).min()
    converged = bool(resolved and contained and shrinkage > 0.45)
    sample = posterior_at(1) if converged and temperature > 1 else tempered
    return following, Posterior(*sample, _mean_error(surface, region, *sample), noise, converged)


def _mean_error(surface: Surface, region: Region, points: Points, weights: np.ndarray) -> Callable:
    def error(values: np.ndarray) -> np.ndarray:
        sampling = np.linalg.norm(weights[:, None] * (values - weights @ values), axis=0)
        return np.hypot(sampling, surface.error_of_mean(region.local(points), weights, values))

    return error


def _precise(posterior: Posterior) -> bool:
    mean, factor = mean_and_factor(posterior.points, posterior.weights)
    white = np.linalg.solve(factor, (posterior.points - mean).T).T
    return bool(posterior.error_of_mean(white).max() < _PRECISE_ENOUGH)


def narrow(
    log_likelihood: Density,
    log_prior: Density,
    dimension: int,
    *,
    candidates: int,
    rounds: int,
    noisy: bool,
    rng: np.random.Generator,
) -> Posterior:
    """Call `log_likelihood` once a round, with twice the candidates in the first. It must leave some finite."""
    region, points, heights = Region.whole(dimension), np.empty((0, dimension)), np.empty(0)
    settled: list[Posterior] = []
    posterior = None
    for index in range(rounds):
        # Copies of the centre measure the noise, which tells it apart from a surface that does not fit.
        copies = _REPLICATES if noisy and index > 0 else 0
        fresh = region.fill(candidates - copies if index else 2 * candidates, rng)
        fresh = np.vstack([np.tile(np.clip(region.centre, 0, 1), (copies, 1)), fresh])
        found = log_likelihood(fresh)
        repeated = found[:copies][np.isfinite(found[:copies])]
        noise = float(np.std(repeated, ddof=1)) if len(repeated) > 1 else 0.0
        points, heights = np.vstack([fresh, points]), np.concatenate([found, heights])
        near = np.flatnonzero(region.radius(points) <= 1.1)[: max(_MOST_SITES, len(fresh))]
        near = near if np.isfinite(heights[near]).any() else np.argsort(-heights)[:1]
        region, posterior = _round(region, points[near], heights[near], noise, log_prior, rng)
        if posterior.converged:
            settled.append(posterior)
            if _precise(posterior) or len(settled) == 3:
                break
    assert posterior is not None
    return settled[-1] if settled else posterior
