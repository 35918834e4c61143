"""Climb to a peak of the likelihood by Fisher scoring, the Gauss-Newton method for a filter's innovations.

The gradient and the information come from central differences within one bank, taken along the posterior's own
axes at a fraction of its width. That compiles several times faster than automatic differentiation, works in
float32, and steps over the roughness that a kink in the model leaves in a Gaussian filter's likelihood.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxsysid.estimation.problem import journal
from jaxsysid.estimation.problem.innovation_bank import InnovationBank, Piece, Values
from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, Matrix, Vector, inverse, pull, root
from jaxsysid.estimation.space.unknowns import Points, Unknowns

# The differences are this many standard deviations long, and at most this share of the cube.
_STEP, _LONGEST_STEP = 0.5, 0.01
_LENGTHS, _RADII = (0.4, 1.0, 2.0, 4.0), (0.4, 0.08, 0.01)
# A step that promises less than this is taken on trust, with no bank spent on a line search.
_TRUSTED_GAIN = 30.0
_SAME_PEAK = 4.0


class Peak(NamedTuple):
    point: Vector
    height: float
    """The log-likelihood."""
    gradient: Vector
    information: Matrix
    converged: bool = False


def bank_width(unknowns: int) -> int:
    return max(2 * unknowns + 2, len(_LENGTHS) + len(_RADII) + 1)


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


def _bounded_step(point: Vector, gradient: Vector, curvature: Matrix) -> Vector:
    """Newton's step, which slides along each face of the cube that it meets."""
    step, free = np.zeros_like(point), ~(((point <= 0) & (gradient < 0)) | ((point >= 1) & (gradient > 0)))
    while free.any():
        direction = np.zeros_like(point)
        direction[free] = inverse(curvature[np.ix_(free, free)]) @ (gradient - curvature @ step)[free]
        room = np.where(direction > 0, 1 - point - step, point + step)
        shares = np.divide(room, np.abs(direction), out=np.full(len(point), np.inf), where=direction != 0)
        step += min(1, shares.min()) * direction
        if shares.min() >= 1:
            break
        free[np.argmin(shares)] = False
    return step


@dataclasses.dataclass(frozen=True)
class Scoring:
    bank: InnovationBank
    unknowns: Unknowns
    values: Callable[[Points], Values]
    horizon: int | None

    def objective(self, peak: Peak) -> float:
        return peak.height + float(pull(self.unknowns, peak.point[None])[0][0])

    def curvature(self, peak: Peak) -> Matrix:
        return peak.information + np.diag(pull(self.unknowns, peak.point[None])[2] + CUBE_PRECISION)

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
        """The quadratic at each point, with the axes of an earlier one. None where a filter fails."""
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

    def _steps(self, peak: Peak) -> tuple[float, Points]:
        """The gain that Newton's step promises; and that step, with longer ones and ever more damped ones."""
        gradient, curvature = peak.gradient + pull(self.unknowns, peak.point[None])[1][0], self.curvature(peak)
        newton = step = _bounded_step(peak.point, gradient, curvature)
        steps, damping = [length * newton for length in _LENGTHS], CUBE_PRECISION
        # Scoring is exact for a variance. In its logarithm the same step would take many rounds to fall a decade.
        rates = np.array([2 * span.length * span.automatic for span in self.unknowns.ranges.values()])
        steps.append(np.where(rates > 0, np.log(np.maximum(1 + rates * newton, 3e-3)) / np.maximum(rates, 1), newton))
        for radius in _RADII:
            while np.linalg.norm(step) > radius * np.linalg.norm(newton) and damping < 1e200:
                damping *= 5
                step = _bounded_step(peak.point, gradient, curvature + damping * np.eye(len(step)))
            steps.append(step)
        return float(gradient @ newton - 0.5 * newton @ curvature @ newton), np.clip(peak.point + steps, 0, 1)

    def climb(self, points: list[Vector], earlier: list[Peak | None], tolerance: float, rounds: int) -> list[Peak]:
        """From each point, until a step promises less than `tolerance`. The distinct peaks, best first."""
        peaks = [peak for peak in self.expand(points, earlier) if peak]
        doubted: list[Peak] = []
        for _ in range(rounds):
            peaks = self.distinct(peaks)
            plans = {index: self._steps(peak) for index, peak in enumerate(peaks) if not peak.converged}
            for index in [index for index, (gain, _) in plans.items() if gain < tolerance]:
                peaks[index] = peaks[index]._replace(converged=True)
                del plans[index]
            targets = {index: tries[_LENGTHS.index(1.0)] for index, (_, tries) in plans.items()}
            searched = [i for i in plans if plans[i][0] > _TRUSTED_GAIN or any(peaks[i] is peak for peak in doubted)]
            if searched:
                tries = np.vstack([plans[index][1] for index in searched])
                heights = self.bank.log_likelihood(self.values(tries), self.horizon) + pull(self.unknowns, tries)[0]
                for index, row in zip(searched, heights.reshape(len(searched), -1), strict=True):
                    targets[index] = plans[index][1][np.argmax(row)]
                    if row.max() < self.objective(peaks[index]) + tolerance / 10:
                        # No step gains: the peak is here, as nearly as a rough likelihood can show it.
                        peaks[index] = peaks[index]._replace(converged=True)
                        del targets[index]
            if not targets:
                break
            for index, new in zip(
                targets, self.expand(list(targets.values()), [peaks[i] for i in targets]), strict=True
            ):
                gained = -np.inf if new is None else self.objective(new) - self.objective(peaks[index])
                if new is not None and gained > 0:
                    peaks[index] = new
                elif index in searched:
                    peaks[index] = peaks[index]._replace(converged=True)
                # Where the quadratic misjudges the step, the next one is searched for.
                if not 0.3 * plans[index][0] < gained < 1.6 * plans[index][0]:
                    doubted.append(peaks[index])
        return self.distinct(peaks)

    def distinct(self, peaks: list[Peak]) -> list[Peak]:
        """Without those that lie on the slope of a better one."""
        kept: list[Peak] = []
        for peak in sorted(peaks, key=self.objective, reverse=True):
            gaps = [(peak.point - other.point, self.curvature(other)) for other in kept]
            if all(gap @ curvature @ gap > _SAME_PEAK**2 + len(gap) for gap, curvature in gaps):
                kept.append(peak)
        return kept
