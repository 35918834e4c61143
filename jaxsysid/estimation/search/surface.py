"""A smooth surface through the candidates' log-likelihoods.

A particle filter's likelihood is noisy, and weights taken from it would follow the noise. The surface is a
quadratic plus a Gaussian process, whose length and strength are chosen by leave-one-out error. It is linear
in the data, so their noise can be carried through to the posterior mean.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.estimation.space.unknowns import Points

# Length, in radii of the region, and variance over that of the noise. The first is the plain quadratic.
_KERNELS = [(1.0, 0.0)] + [(length, ratio) for length in (1.2, 0.6, 0.3) for ratio in (1.0, 1e2, 1e4, 1e7)]
# A point this many reference depths under the best is too deep to shape the surface; it only fences it.
_FENCE = 4


def coefficient_count(dimension: int) -> int:
    return (dimension + 1) * (dimension + 2) // 2


def _quadratic_terms(points: Points) -> np.ndarray:
    padded = np.hstack([np.ones((len(points), 1)), points])
    rows, columns = np.triu_indices(padded.shape[1])
    return padded[:, rows] * padded[:, columns]


def _basis(points: Points, sites: Points, length: float, ratio: float) -> np.ndarray:
    kernel = (
        ratio * np.exp(-0.5 * scipy.spatial.distance.cdist(points, sites, "sqeuclidean") / length**2) if ratio else 0
    )
    return np.hstack([np.broadcast_to(kernel, (len(points), len(sites))), _quadratic_terms(points)])


@dataclass(frozen=True)
class Surface:
    sites: Points
    fence: Points
    kernel: tuple[float, float]
    solver: np.ndarray
    """From the heights at the sites to the coefficients of the basis."""
    heights: np.ndarray
    looseness: np.ndarray
    error: float
    """Root mean square leave-one-out error near the top: noise and misfit together."""

    def __call__(self, points: Points) -> Float[np.ndarray, " points"]:
        heights = _basis(points, self.sites, *self.kernel) @ (self.solver @ self.heights)
        if len(self.fence):
            heights[
                scipy.spatial.distance.cdist(points, self.fence).min(axis=1)
                < scipy.spatial.distance.cdist(points, self.sites).min(axis=1)
            ] = -np.inf
        return heights

    def error_of_mean(self, points: Points, weights: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The standard error that the surface's own puts into the weighted mean of `values`."""
        pull = (weights[:, None] * (values - weights @ values)).T @ _basis(points, self.sites, *self.kernel)
        return self.error * np.linalg.norm(pull @ self.solver * self.looseness, axis=1)


def fit_surface(points: Points, log_likelihoods: np.ndarray, reference_depth: float) -> Surface:
    """Fit closely within `reference_depth` of the best point, and more loosely below."""
    depths = (log_likelihoods.max() - log_likelihoods) / reference_depth
    used = depths <= _FENCE
    sites, heights, looseness = points[used], -depths[used] * reference_depth, np.hypot(1, depths[used] ** 2)
    count, terms = len(sites), _quadratic_terms(sites)
    surfaces = []
    for kernel in _KERNELS:
        system = np.vstack([_basis(sites, sites, *kernel), np.pad(terms.T, ((0, 0), (0, terms.shape[1])))])
        # The tiny ridge on the quadratic keeps the system regular when the sites lie in a plane.
        system += np.diag(np.concatenate([looseness**2, np.full(terms.shape[1], -1e-12)]))
        solver = np.linalg.inv(system)[:, :count]
        left_out = solver[:count] @ heights / np.diagonal(solver)
        error = float(np.sqrt(np.mean((left_out / looseness)[depths[used] <= 1] ** 2)))
        surfaces.append(Surface(sites, points[:0], kernel, solver, heights, looseness, error))
    best = min(surfaces, key=lambda surface: surface.error)
    best = best if best.error < 0.9 * surfaces[0].error else surfaces[0]
    # Fence off only where the surface is wrongly high; elsewhere a fence could cut through a thin ridge.
    deep = points[~used]
    return replace(best, fence=deep[best(deep) > -reference_depth])
