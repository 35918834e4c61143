"""Scoring for any Gaussian filter: the gradient and the information from central differences within one bank.

They are taken along the posterior's own axes, at a fraction of its width. That compiles several times faster than
automatic differentiation, works in float32, and steps over the roughness that a kink in the model leaves in a
Gaussian filter's likelihood.
"""

import dataclasses
from collections.abc import Callable
from functools import partial

import jax.numpy as jnp
import numpy as np

from jaxsysid.estimation.problem import journal
from jaxsysid.estimation.problem.innovation_bank import InnovationBank, Piece, Values
from jaxsysid.estimation.search.quadratic import Matrix, Vector, inverse, root
from jaxsysid.estimation.search.scoring import TRIALS, Peak, Scoring
from jaxsysid.estimation.space.unknowns import Points

# The differences are this many standard deviations long, and at most this share of the cube.
_STEP, _LONGEST_STEP = 0.5, 0.01


def bank_width(unknowns: int) -> int:
    return max(2 * unknowns + 2, TRIALS)


def _information(piece: Piece, rows: slice) -> Matrix:
    """Along the axes, from the filters at the centre, one step ahead, and one step behind."""
    errors, covariances = np.nan_to_num(piece.innovation[rows]), piece.innovation_covariance[rows]
    sd = np.sqrt(np.diagonal(covariances[0], axis1=1, axis2=2))
    scale = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    shifts, spreads = (np.subtract(*np.split(array[1:], 2)) / 2 for array in (errors, covariances))
    whitening = scale[:, None]
    if sd.shape[1] > 1:
        strengths, directions = np.linalg.eigh(covariances[0] * scale[:, :, None] * scale[:, None])
        real = strengths > 100 * np.finfo(sd.dtype).eps
        whitening = (directions * (real / np.sqrt(np.where(real, strengths, 1)))[:, None]).transpose(
            0, 2, 1
        ) * whitening
        shifts, spreads = whitening @ shifts[..., None], whitening @ spreads @ whitening.transpose(0, 2, 1)
    else:
        shifts, spreads = scale * shifts, whitening**2 * spreads
    shifts, spreads = (array.reshape(len(array), -1).astype(float) for array in (shifts, spreads))
    return shifts @ shifts.T + 0.5 * spreads @ spreads.T


@dataclasses.dataclass(frozen=True)
class ByDifferences(Scoring):
    bank: InnovationBank
    values: Callable[[Points], Values]
    horizon: int | None

    def heights(self, points: Points) -> np.ndarray:
        return self.bank.log_likelihood(self.values(points), self.horizon)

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
        heights, informations = np.zeros((count, slots := 2 * size + 2)), np.zeros((count, size, size))
        for piece in self.bank.pieces(values, self.horizon):
            heights += piece.increment.sum(axis=1, dtype=float).reshape(heights.shape)
            for index in np.flatnonzero(np.isfinite(heights).all(axis=1)):
                with np.errstate(all="ignore"):
                    informations[index] += _information(piece, slice(index * slots + 1, (index + 1) * slots))
        return heights, informations

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        slots, found = 2 * len(self.unknowns) + 2, []
        together = self.bank.width // slots
        for first in range(0, len(points), together):
            own, axes = points[first : first + together], list(map(self._axes, earlier[first : first + together]))
            # The differences must stay in the cube, so near a face they are taken a little way in.
            margins = [np.abs(steps).max(axis=1) for steps in axes]
            centres = [np.clip(point, margin, 1 - margin) for point, margin in zip(own, margins, strict=True)]
            stencils = [np.vstack([p, c, c + a.T, c - a.T]) for p, c, a in zip(own, centres, axes, strict=True)]
            values = self.values(np.vstack(stencils))
            heights, informations = journal.remembered(
                (values, self.horizon), partial(self._differences, values, len(own))
            )
            for point, centre, steps, row, along in zip(own, centres, axes, heights, informations, strict=True):
                if not (np.isfinite(row).all() and np.abs(along).max() < 1e100):
                    found.append(None)
                    continue
                back = np.linalg.inv(steps)
                information = back.T @ along @ back
                gradient = back.T @ np.subtract(*np.split(row[2:], 2)) / 2 - information @ (point - centre)
                found.append(Peak(point, float(row[0]), gradient, information))
        return found
