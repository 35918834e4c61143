"""The Gaussian approximation: a quadratic log-likelihood, times the exact prior and cut off at the ranges.

The quadratic is in the cube's coordinates, except along a logarithmic axis that the data fix only weakly. There it
is in the value, or for a noise level in the variance, so that "anything below this" is represented as it is.
"""

import dataclasses

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.search.tempering import Tempered, temper
from jaxsysid.estimation.space.unknowns import Points, Unknowns

Vector = Float[np.ndarray, " unknowns"]
Matrix = Float[np.ndarray, "unknowns unknowns"]

# That of a uniform draw from the cube. No posterior is much wider.
CUBE_PRECISION = 12.0
_DRAWS = 3000
_WEAK_LOG_SD, _RIDGE_INFLATION = 0.04, 20
_REACH = 7
_RIDGES = 10.0 ** np.arange(-2, 5)


def inverse(precision: Matrix) -> Matrix:
    """Of a positive definite matrix whose rows may differ by many orders of magnitude."""
    scale = 1 / np.sqrt(np.diagonal(precision))
    strengths, directions = np.linalg.eigh(precision * np.outer(scale, scale))
    return (directions / np.maximum(strengths, 1e-15)) @ directions.T * np.outer(scale, scale)


def root(covariance: Matrix) -> Matrix:
    """Columns along the principal axes of the correlation, each one standard deviation long."""
    sd = np.sqrt(np.diagonal(covariance))
    strengths, directions = np.linalg.eigh(covariance / np.outer(sd, sd))
    return sd[:, None] * directions * np.sqrt(np.maximum(strengths, 1e-15))


def pull(unknowns: Unknowns, points: Points) -> tuple[np.ndarray, Points, Vector]:
    """What a search adds to the log-likelihood: its value, gradient and curvature.

    Gaussian priors count. An automatic noise level is also pushed upwards, as by a prior flat in the level itself.
    Otherwise it could sink to where it has no effect, and no slope by which to return.
    """
    (centres, precisions), pushes = unknowns.bells, unknowns.automatic_lengths
    values = points @ pushes - 0.5 * (points - centres) ** 2 @ precisions
    return values, pushes - (points - centres) * precisions, precisions + 2 * pushes**2


@dataclasses.dataclass(frozen=True)
class Quadratic:
    unknowns: Unknowns
    point: Vector
    height: float
    gradient: Vector
    information: Matrix
    rates: Vector
    """Zero for an axis that is taken as it is."""

    @staticmethod
    def about(unknowns: Unknowns, point: Vector, height: float, gradient: Vector, information: Matrix) -> "Quadratic":
        plain = Quadratic(unknowns, point, height, gradient, information, np.zeros(len(point)))
        # An axis that lies along a ridge of ratios stays as it is, or the ridge would bend.
        return plain._warped(plain._sd() ** 2 * (np.diagonal(information) + CUBE_PRECISION) < _RIDGE_INFLATION)

    def _sd(self) -> Vector:
        return np.sqrt(np.diagonal(inverse(self.information + CUBE_PRECISION * np.eye(len(self.point)))))

    def _warped(self, allowed: np.ndarray | bool) -> "Quadratic":
        spans = self.unknowns.ranges
        lengths = np.array([span.length * span.logarithmic for span in spans.values()])
        powers = 1 + self.unknowns.noise_levels
        return dataclasses.replace(self, rates=(allowed & (lengths * self._sd() > _WEAK_LOG_SD)) * powers * lengths)

    def variants(self) -> list["Quadratic"]:
        """This one, and the same with every weak axis in its value, and with only the noise levels so."""
        noises = np.array([span.automatic for span in self.unknowns.ranges.values()])
        return [self, self._warped(True), self._warped(noises & (self.rates > 0))]

    def offsets(self, points: Points) -> Points:
        steps, warped = points - self.point, self.rates > 0
        return np.where(warped, np.expm1(np.minimum(self.rates * steps, 100)) / np.where(warped, self.rates, 1), steps)

    def log_likelihood(self, points: Points) -> np.ndarray:
        offsets = self.offsets(points)
        return self.height + offsets @ self.gradient - 0.5 * np.sum(offsets @ self.information * offsets, axis=1)

    def log_posterior(self, points: Points) -> np.ndarray:
        return self.log_likelihood(points) + self.unknowns.log_prior(points)

    def sample(self, rng: np.random.Generator) -> Tempered:
        """By tempering from a start that is flat along the weak axes, and Gaussian along the others given those."""
        weak, plain = self.rates > 0, self.rates == 0
        bells = self.unknowns.bells[1]
        # Against a face of the cube, the slope sets the width.
        pressed = np.where(self.gradient > 0, 1 - self.point, self.point) * np.abs(self.gradient) < 1
        floor = np.maximum(bells, CUBE_PRECISION) + pressed * self.gradient**2 / 4
        own = (self.information + np.diag(floor))[np.ix_(plain, plain)]
        covariance = inverse(own) if plain.any() else own
        factor, coupling = 1.15 * root(covariance), covariance @ self.information[np.ix_(plain, weak)]
        reach, rates = (_REACH * self._sd() * self.rates)[weak], self.rates[weak]
        tops = np.minimum(1, self.point[weak] + np.log1p(reach) / rates)
        bottoms = np.maximum(0, self.point[weak] + np.log(np.maximum(1 - reach, 1e-300)) / rates)

        def centres(points: Points) -> Points:
            return self.point[plain] - self.offsets(points)[:, weak] @ coupling.T

        def log_start(points: Points) -> np.ndarray:
            scores = np.linalg.solve(factor, (points[:, plain] - centres(points)).T)
            density = (
                -0.5 * np.sum(scores**2 + np.log(2 * np.pi), axis=0)
                - np.linalg.slogdet(factor)[1]
                - np.log(tops - bottoms).sum()
            )
            return np.where(np.all((points[:, weak] >= bottoms) & (points[:, weak] <= tops), axis=1), density, -np.inf)

        points = np.tile(self.point, (_DRAWS, 1))
        points[:, weak] = rng.uniform(bottoms, tops, (_DRAWS, weak.sum()))
        points[:, plain] = centres(points) + rng.normal(size=(_DRAWS, plain.sum())) @ factor.T
        return temper(self.log_posterior, log_start, points, rng)

    def refitted(self, points: Points, heights: np.ndarray) -> tuple["Quadratic", float]:
        """Corrected to fit true log-likelihoods at draws from it; and the root mean square leave-one-out error."""
        offsets, misses = self.offsets(points), heights - self.log_likelihood(points)
        mean, size = offsets.mean(axis=0), len(self.point)
        whitening = np.linalg.inv(root(np.atleast_2d(np.cov(offsets.T))))
        scores, (rows, columns) = (offsets - mean) @ whitening.T, np.triu_indices(size)
        terms = np.column_stack([np.ones(len(points)), scores, scores[:, rows] * scores[:, columns]])
        fits = []
        for ridge in _RIDGES:
            solver = np.linalg.solve(terms.T @ terms + ridge * np.diag(np.arange(terms.shape[1]) > 0), terms.T)
            left_out = (misses - terms @ (solver @ misses)) / (1 - np.sum(terms * solver.T, axis=1))
            fits.append((float(np.sqrt(np.mean(left_out**2))), solver @ misses))
        error, coefficients = min(fits, key=lambda fit: fit[0])
        upper = np.zeros((size, size))
        upper[rows, columns] = coefficients[size + 1 :]
        # In the scores, about their mean. A curvature of the wrong sign is noise, and would run away.
        back = np.linalg.inv(whitening)
        strengths, directions = np.linalg.eigh(back.T @ self.information @ back - upper - upper.T)
        information = whitening.T @ (directions * np.maximum(strengths, 0)) @ directions.T @ whitening
        slope = self.gradient - self.information @ mean + whitening.T @ coefficients[1 : size + 1]
        middle = self.height + coefficients[0] + self.gradient @ mean - 0.5 * mean @ self.information @ mean
        height = float(middle - slope @ mean - 0.5 * mean @ information @ mean)
        return dataclasses.replace(
            self, height=height, gradient=slope + information @ mean, information=information
        ), error
