"""Scoring for a linear model: the gradient and the information from exact derivatives of the innovations."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from jaxsysid.estimation.methods.auto.basins import Space
from jaxsysid.estimation.problem import journal
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Peak, Scoring
from jaxsysid.estimation.space.unknowns import Points


@dataclasses.dataclass(frozen=True)
class BySensitivities(Scoring):
    problem: LinearProblem
    space: Space
    tick: Callable[[], Any]

    def heights(self, points: Points) -> np.ndarray:
        self.tick()
        return self.problem.log_likelihood(self.space(points), None)[0]

    def _quadratic(self, point: Vector) -> list[Any]:
        height, gradient, information = 0.0, np.zeros(len(point)), np.zeros((len(point), len(point)))
        for one in self.problem.sensitivities(self.space, point):
            shifts = one.shifts.reshape(len(point), -1)
            height, gradient = height + one.log_likelihood, gradient + one.gradient
            information += shifts @ shifts.T + one.spreads @ one.spreads.T
        return [height, gradient, information]

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        found: list[Peak | None] = []
        for point in points:
            self.tick()
            with np.errstate(all="ignore"):
                height, gradient, information = journal.remembered(
                    self.space(point[None]), partial(self._quadratic, point)
                )
            usable = np.isfinite([height, *gradient]).all() and np.abs(information).max() < 1e100
            found.append(Peak(point, float(height), gradient, information) if usable else None)
        return found
