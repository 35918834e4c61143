"""The part of the unit cube that one round searches: an ellipsoid, so that it can lie along a ridge."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsysid.estimation.space.candidates import sobol_points
from jaxsysid.estimation.space.unknowns import Points


def in_cube(points: Points) -> np.ndarray:
    return np.all((points >= 0) & (points <= 1), axis=1)


def mean_and_factor(points: Points, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    mean = weights @ points
    _, lengths, directions = np.linalg.svd(np.sqrt(weights)[:, None] * (points - mean), full_matrices=False)
    return mean, directions.T * np.maximum(lengths, 1e-15)


@dataclass(frozen=True)
class Region:
    """The points `centre + axes @ u` of the cube with `|u| <= 1`."""

    centre: Float[np.ndarray, " unknowns"]
    axes: Float[np.ndarray, "unknowns unknowns"]

    @staticmethod
    def whole(dimension: int) -> "Region":
        return Region(np.full(dimension, 0.5), np.eye(dimension) * np.sqrt(dimension) / 2)

    @property
    def log_volume(self) -> float:
        half = len(self.centre) / 2
        return float(np.linalg.slogdet(self.axes)[1] + half * np.log(np.pi) - special.gammaln(half + 1))

    def local(self, points: Points) -> Points:
        return np.linalg.solve(self.axes, (points - self.centre).T).T

    def radius(self, points: Points) -> np.ndarray:
        return np.linalg.norm(self.local(points), axis=1)

    def scaled(self, factor: float) -> "Region":
        return Region(self.centre, self.axes * factor)

    def fill(self, count: int, rng: np.random.Generator) -> Points:
        """Evenly spread points: a shifted grid in one dimension, and Sobol points in more."""
        dimension = len(self.centre)
        if dimension == 1:
            low, high = np.clip(self.centre + np.abs(self.axes[0]) * [-1, 1], 0, 1)
            return low + (high - low) * (np.arange(count)[:, None] + rng.uniform()) / count
        for tries in (2 * 4**power * count for power in range(5)):
            points = sobol_points(tries, dimension + 1, rng)
            if self.log_volume > 0:
                points = points[:, 1:]
            else:
                directions = special.ndtri(points[:, 1:])
                lengths = points[:, :1] ** (1 / dimension) / np.linalg.norm(directions, axis=1, keepdims=True)
                points = self.centre + (lengths * directions) @ self.axes.T
            inside = points[in_cube(points) & (self.radius(points) <= 1)]
            if len(inside) >= count:
                return inside[:count]
        # Hardly any of the ellipsoid is in the cube, but its centre is.
        return self.scaled(0.8).fill(count, rng)
