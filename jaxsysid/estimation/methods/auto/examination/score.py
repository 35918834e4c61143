"""One score for every term, from a regression of the residuals on the terms' slopes.

A term's gain is the sum of squares that it takes out, with the fit's own unknowns and the other terms free to take its
place. Its score is that gain, over the factor by which coloured residuals inflate it, less a charge that no term of
all those tried would earn by chance.
"""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
from jaxtyping import Float
from scipy import special

from jaxsysid.estimation.methods.auto.examination.terms.base import PhysicsTerm, Term
from jaxsysid.estimation.search import robust
from jaxsysid.estimation.search.quadratic import Matrix, Vector, inverse
from jaxsysid.filters.analysis.diagnostics import FALSE_ALARM_RATE

Slopes = Float[np.ndarray, "axes samples outputs"]

# Under this share of its own information, a term is others in disguise, as a gain is a mass.
_DISGUISED = 1e-5


@dataclasses.dataclass(frozen=True)
class Regression:
    """About the fit with none of the terms in it."""

    residuals: Float[np.ndarray, "samples outputs"]
    slopes: Slopes
    gradient: Vector
    information: Matrix
    base: list[int]
    """The axes that are always free."""
    axes: Mapping[Term, list[int]]

    def _free(self, terms: Sequence[Term]) -> list[int]:
        return self.base + [axis for term in terms for axis in self.axes[term]]

    def _solved(self, axes: list[int]) -> Matrix:
        return inverse(self.information[np.ix_(axes, axes)]) if axes else np.zeros((0, 0))

    def _apart_from(self, given: Sequence[Term]) -> Matrix:
        """Its rows give each axis less what the others can do in its place."""
        free, mixing = self._free(given), np.eye(len(self.gradient))
        mixing[:, free] -= self.information[:, free] @ self._solved(free)
        return mixing

    def _own(self, term: Term, mixing: Matrix) -> tuple[Matrix, Vector]:
        """Its distinct directions, each of unit information, and the gradient along them."""
        axes = self.axes[term]
        rows = mixing[axes] / np.sqrt(np.diagonal(self.information)[axes])[:, None]
        strengths, directions = np.linalg.eigh(rows @ self.information @ rows.T)
        is_against = isinstance(term, PhysicsTerm) and term.is_passive and (rows @ self.gradient)[0] < 0
        kept = (strengths > _DISGUISED) & (not is_against)
        rows = (directions[:, kept] / np.sqrt(strengths[kept])).T @ rows
        return rows, rows @ self.gradient

    def gains(self, terms: Sequence[Term], given: Sequence[Term]) -> list[float]:
        mixing = self._apart_from(given)
        return [float(np.sum(self._own(term, mixing)[1] ** 2)) for term in terms]

    def gain(self, term: Term, among: Sequence[Term]) -> float:
        return self.gains([term], [one for one in among if one is not term])[0]

    def charge(self, term: Term) -> float:
        return float(special.chdtri(len(self.axes[term]), FALSE_ALARM_RATE / (len(self.axes) * term.choices)))

    def score(self, term: Term, among: Sequence[Term]) -> float:
        others = [one for one in among if one is not term]
        rows, gradient = self._own(term, self._apart_from(others))
        if not len(rows):
            return -self.charge(term)
        spread = robust.spectral_covariance(np.tensordot(rows, self.slopes, 1), self.rest([*others, term]))
        allowing_for_colour = gradient @ inverse(spread + _DISGUISED * np.eye(len(rows))) @ gradient
        return float(min(gradient @ gradient, allowing_for_colour)) - self.charge(term)

    def step(self, terms: Sequence[Term]) -> Vector:
        """To the best fit with these."""
        free, found = self._free(terms), np.zeros(len(self.gradient))
        found[free] = self._solved(free) @ self.gradient[free]
        return found

    def rest(self, terms: Sequence[Term]) -> Float[np.ndarray, "samples outputs"]:
        return self.residuals + np.tensordot(self.step(terms), self.slopes, 1)
