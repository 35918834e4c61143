"""Scoring for a linear model: the gradient and the information from exact derivatives of the innovations."""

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
from jaxsysid.numerics.trees import take


def _summed(parts: list[Sensitivities]) -> list[Any]:
    """The height, the gradient and the information of all the records."""
    height, gradient, information = 0.0, 0.0, 0.0
    for one in parts:
        shifts = one.shifts.reshape(len(one.gradient), -1)
        height, gradient = height + one.log_likelihood, gradient + one.gradient
        information = information + shifts @ shifts.T + one.spreads @ one.spreads.T
    return [height, gradient, information]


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

    def heights(self, points: Points) -> np.ndarray:
        self.tick()
        return self.problem.log_likelihood(self.space(points), None)[0]

    def _quadratic(self, point: Vector) -> list[Any]:
        return _summed(self.problem.sensitivities(self.space, point))

    def local(self, point: Vector, earlier: Peak | None = None) -> Local | None:
        records, values = self.problem.records, self.space(point[None])
        with np.errstate(all="ignore"):
            parts = self.problem.sensitivities(self.space, point)
            if not (peak := _peak(point, *_summed(parts))):
                return None
        residuals = [self.problem.on_own_records(values, number, kept=True)[1][0] for number in range(len(records))]
        slopes = [one.shifts[:, : len(record)] for one, record in zip(parts, records, strict=True)]
        return Local(peak, np.concatenate(residuals), np.concatenate(slopes, axis=1))

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        found: list[Peak | None] = []
        for point in points:
            self.tick()
            with np.errstate(all="ignore"):
                found.append(
                    _peak(point, *journal.remembered(self.space(point[None]), partial(self._quadratic, point)))
                )
        return found
