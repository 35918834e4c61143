"""Scoring for a linear model: the gradient and the information from short differences of the innovations."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any, Self

import numpy as np

from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.methods.auto.slack import Space
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Local, Peak
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.linear.bank import Sensitivities
from jaxsysid.filters.linear.system import whitening_of
from jaxsysid.numerics.trees import take

# The likelihood is smooth, so a difference is this many standard deviations long, unless rounding asks for more.
_STEP, _SHORTEST, _LONGEST = 1e-4, 1e-9, 1e-3
_GUESSED_SD = 1e-2
# The error that rounding may leave in a gradient, in standard deviations.
_MOST_NOISE = 0.1


def _peak(point: Vector, height: Any, gradient: Vector, information: np.ndarray) -> Peak | None:
    usable = np.isfinite([height, *gradient]).all() and np.abs(information).max() < 1e100
    return Peak(point, float(height), gradient, information) if usable else None


@dataclasses.dataclass(frozen=True)
class BySensitivities(Likelihood):
    linear: LinearProblem
    space: Space
    tick: Callable[[], Any]

    @property
    def problem(self) -> LinearProblem:
        return self.linear

    def on(self, problem: Problem) -> Self:
        space = dataclasses.replace(self.space, unknowns=problem.unknowns)
        return dataclasses.replace(self, unknowns=problem.unknowns, linear=problem, space=space)

    def residuals_at(self, point: Vector) -> Residuals:
        return self.problem.residuals_at(take(self.space(point[None]), 0), None)

    def scores_at(self, point: Vector) -> np.ndarray:
        found = self.problem.sensitivities(self.space(point[None]), np.zeros(0))
        return found.residuals if found else super().scores_at(point)

    def whitening(self, covariances: np.ndarray) -> np.ndarray:
        return whitening_of(covariances)

    def heights(self, points: Points) -> np.ndarray:
        self.tick()
        return self.problem.log_likelihood(self.space(points), None)[0]

    def _differences(self, point: Vector, earlier: Peak | None) -> Sensitivities | None:
        def along(length: float) -> Sensitivities | None:
            sd = np.diagonal(self.curvature(earlier)) ** -0.5 if earlier else _GUESSED_SD
            steps = np.where(point > 0.5, -1, 1) * np.clip(length * sd, _SHORTEST, _LONGEST)
            with np.errstate(all="ignore"):
                return self.problem.sensitivities(self.space(np.vstack([point, point + np.diag(steps)])), steps)

        found = along(_STEP)
        return along(np.sqrt(found.error)) if found and found.error > _MOST_NOISE * _STEP else found

    def _quadratic(self, point: Vector, earlier: Peak | None) -> list[Any]:
        found = self._differences(point, earlier)
        return [found.log_likelihood, found.gradient, found.information] if found else [-np.inf, point, np.diag(point)]

    def local(self, point: Vector, earlier: Peak | None = None) -> Local | None:
        found = self._differences(point, earlier)
        peak = found and _peak(point, found.log_likelihood, found.gradient, found.information)
        return Local(peak, found.residuals, found.shifts) if found and peak else None

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        found: list[Peak | None] = []
        for point, near in zip(points, earlier, strict=True):
            self.tick()
            answer = journal.remembered(self.space(point[None]), partial(self._quadratic, point, near))
            found.append(_peak(point, *answer))
        return found
