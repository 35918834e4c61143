"""Scoring for any Gaussian filter: the gradient and the information from differences within one bank.

They are taken along the posterior's own axes, at a fraction of its width. That compiles several times faster than
automatic differentiation, works in float32, and steps over the roughness that a kink in the model leaves in a
Gaussian filter's likelihood. They are central, except over a long record, whose likelihood is a parabola across them.
"""

import dataclasses
from functools import partial
from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.methods.auto.slack import Space
from jaxsysid.estimation.objectives.innovation_bank import InnovationBank, Piece, residuals_of
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.search.quadratic import Matrix, Vector, inverse, root
from jaxsysid.estimation.search.scoring import Local, Peak
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.candidates import Values

# The differences are this many standard deviations long, and at most this share of the cube.
_STEP, _LONGEST_STEP = 0.5, 0.01
# Over this many, the likelihood is no parabola, and they are taken again.
_TOO_LONG = 30
_MANY_SAMPLES = 30_000


def _changes(rows: np.ndarray, size: int) -> np.ndarray:
    """Along each axis, from a row for the centre, those one step ahead, and perhaps those one step behind."""
    return rows[1:] - rows[0] if len(rows) == size + 1 else (rows[1 : size + 1] - rows[size + 1 :]) / 2


def _whitening(
    covariances: Float[np.ndarray, "samples outputs outputs"],
) -> Float[np.ndarray, "samples outputs outputs"]:
    sd = np.sqrt(np.diagonal(covariances, axis1=1, axis2=2))
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)[:, None]
    if sd.shape[1] == 1:
        return scale
    strengths, directions = np.linalg.eigh(covariances * scale.mT * scale)
    real = strengths > 100 * np.finfo(sd.dtype).eps
    # The symmetric root, so that each channel stays itself from sample to sample.
    return directions * (real / np.sqrt(np.where(real, strengths, 1)))[:, None] @ directions.mT * scale


def _whitened(piece: Piece, rows: slice, size: int) -> tuple[np.ndarray, np.ndarray, Matrix]:
    """The innovations, their shifts along the axes and the information."""
    errors, covariances = np.nan_to_num(piece.innovation[rows]), piece.innovation_covariance[rows]
    shifts, spreads, whitening = _changes(errors, size), _changes(covariances, size), _whitening(covariances[0])
    if errors.shape[2] > 1:
        centre, shifts = ((whitening @ array[..., None])[..., 0] for array in (errors[0], shifts))
        spreads = whitening @ spreads @ whitening.mT
    else:
        centre, shifts, spreads = whitening[:, 0] * errors[0], whitening[:, 0] * shifts, whitening**2 * spreads
    moved, spreads = (array.reshape(len(array), -1).astype(float) for array in (shifts, spreads))
    return centre, shifts, moved @ moved.T + 0.5 * spreads @ spreads.T


class _Stencil(NamedTuple):
    point: Vector
    axes: Matrix
    is_central: bool

    @property
    def centre(self) -> Vector:
        """The differences must stay in the cube, so near a face they are taken a little way in."""
        margin = np.abs(self.axes).max(axis=1)
        return np.clip(self.point, margin, 1 - margin)

    @property
    def points(self) -> Points:
        behind = [self.centre - self.axes.T] if self.is_central else []
        return np.vstack([self.point, self.centre, self.centre + self.axes.T, *behind])

    def peak(self, heights: np.ndarray, along: Matrix) -> Peak | None:
        """From the log-likelihoods at the points, and the information along the axes."""
        if not (np.isfinite(heights).all() and np.abs(along).max() < 1e100):
            return None
        back = np.linalg.inv(self.axes)
        information = back.T @ along @ back
        # A one-sided difference gives the slope halfway along its step.
        slopes = _changes(heights[1:], len(back)) + (0 if self.is_central else np.diagonal(along) / 2)
        gradient = back.T @ slopes - information @ (self.point - self.centre)
        return Peak(self.point, float(heights[0]), gradient, information)


@dataclasses.dataclass(frozen=True)
class ByDifferences(Likelihood):
    bank: InnovationBank
    space: Space
    horizon: int | None

    @property
    def problem(self) -> Problem:
        return self.bank.problem

    def on(self, problem: Problem) -> Self:
        space = dataclasses.replace(self.space, unknowns=problem.unknowns)
        return dataclasses.replace(self, unknowns=problem.unknowns, bank=self.bank.on(problem), space=space)

    def residuals_at(self, point: Vector) -> Residuals:
        return residuals_of(list(self.bank.pieces(self.space(point[None]))))

    def whitening(self, covariances: np.ndarray) -> np.ndarray:
        return _whitening(covariances)

    def heights(self, points: Points) -> np.ndarray:
        return self.bank.log_likelihood(self.space(points), self.horizon)

    @property
    def _is_central(self) -> bool:
        return sum(min(len(one), self.horizon or len(one)) for one in self.problem.records) < _MANY_SAMPLES

    @property
    def _stencil_size(self) -> int:
        return 2 + len(self.unknowns) * (2 if self._is_central else 1)

    def _axes(self, peak: Peak | None) -> Matrix:
        least = float(jnp.finfo(jnp.result_type(float)).eps) ** 0.45
        if peak is None:
            return 100 * least * np.eye(len(self.unknowns)) * min(1, _LONGEST_STEP / (100 * least))
        axes = _STEP * root(inverse(self.curvature(peak)))
        lengths = np.abs(axes).max(axis=0)
        return axes * np.clip(lengths, least / 100, _LONGEST_STEP) / lengths

    def _differences(self, values: Values, count: int) -> tuple[np.ndarray, np.ndarray]:
        """For `count` stencils, the log-likelihoods at their points and the information along their axes."""
        size = len(self.unknowns)
        heights, informations = np.zeros((count, slots := self._stencil_size)), np.zeros((count, size, size))
        for piece in self.bank.pieces(values, self.horizon):
            heights += piece.increment.sum(axis=1, dtype=float).reshape(heights.shape)
            for index in np.flatnonzero(np.isfinite(heights).all(axis=1)):
                with np.errstate(all="ignore"):
                    informations[index] += _whitened(piece, slice(index * slots + 1, (index + 1) * slots), size)[2]
        return heights, informations

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        found, together = [], max(1, self.bank.most_at_once(self.horizon) // self._stencil_size)
        for first in range(0, len(points), together):
            some = slice(first, first + together)
            stencils = [
                _Stencil(*one, self._is_central)
                for one in zip(points[some], map(self._axes, earlier[some]), strict=True)
            ]
            values = self.space(np.vstack([stencil.points for stencil in stencils]))
            answers = journal.remembered((values, self.horizon), partial(self._differences, values, len(stencils)))
            found += map(_Stencil.peak, stencils, *answers)
        return found

    def local(self, point: Vector, earlier: Peak | None = None) -> Local | None:
        found = self._local(point, axes := self._axes(earlier))
        if found and np.diagonal(axes.T @ found.peak.information @ axes).max() > _TOO_LONG**2:
            return self._local(point, self._axes(found.peak))
        return found

    def _local(self, point: Vector, axes: Matrix) -> Local | None:
        stencil, heights, parts = _Stencil(point, axes, self._is_central), np.zeros(self._stencil_size), []
        for piece in self.bank.pieces(self.space(stencil.points), self.horizon):
            heights += piece.increment.sum(axis=1, dtype=float)
            if not np.isfinite(heights).all():
                return None
            with np.errstate(all="ignore"):
                parts.append(_whitened(piece, slice(1, None), len(point)))
        residuals, shifts, informations = zip(*parts, strict=True)
        slopes = np.tensordot(np.linalg.inv(stencil.axes).T, np.concatenate(shifts, axis=1), 1)
        peak = stencil.peak(heights, np.sum(informations, axis=0))
        return peak and Local(peak, np.concatenate(residuals, dtype=float), slopes)
