"""What the two ways to score a likelihood share."""

import abc
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.methods.auto.slack import Space
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.search.fitted import Refittable
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.space.unknowns import Unknowns


class Likelihood(Refittable):
    space: Space

    @property
    @abc.abstractmethod
    def problem(self) -> Problem: ...

    @abc.abstractmethod
    def on(self, problem: Problem) -> Self:
        """The same programs, for the same model with other records and unknowns."""

    @abc.abstractmethod
    def residuals_at(self, point: Vector) -> Residuals: ...

    @abc.abstractmethod
    def whitening(self, covariances: Float[np.ndarray, "samples outputs outputs"]) -> np.ndarray:
        """The matrices by which `local` takes innovations to unit variance."""

    def scores_at(self, point: Vector) -> Float[np.ndarray, "samples outputs"]:
        """The whitened residuals, by the cheapest way to them."""
        return self.residuals_at(point).whitened()

    def over(self, unknowns: Unknowns, *, for_a_look: bool = False) -> Self:
        return self.on(self.problem.over(unknowns, for_a_look=for_a_look))
