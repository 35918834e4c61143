"""Climb to a peak of the likelihood by Fisher scoring, the Gauss-Newton method for a filter's innovations."""

import abc
import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.search.quadratic import CUBE_PRECISION, Matrix, Vector, inverse, pull
from jaxsysid.estimation.space.unknowns import Points, Unknowns

_LENGTHS, _RADII = (0.4, 1.0, 2.0, 4.0), (0.4, 0.08, 0.01)
# A step that promises less than this is taken on trust, with no bank spent on a line search.
_TRUSTED_GAIN = 30.0
_SAME_PEAK = 4.0
_DAMPINGS = CUBE_PRECISION * 5.0 ** np.arange(1, 150)


class Peak(NamedTuple):
    point: Vector
    height: float
    """The log-likelihood."""
    gradient: Vector
    information: Matrix
    converged: bool = False


class Local(NamedTuple):
    """A quadratic with what it was made from."""

    peak: Peak
    residuals: Float[np.ndarray, "samples outputs"]
    """Of unit variance if the model is right, and zero where nothing was measured."""
    slopes: Float[np.ndarray, "unknowns samples outputs"]


def _free_axes(point: Vector, gradient: Vector) -> np.ndarray:
    return ~(((point <= 0) & (gradient < 0)) | ((point >= 1) & (gradient > 0)))


def bounded_step(point: Vector, gradient: Vector, curvature: Matrix) -> Vector:
    """Newton's step, which slides along each face of the cube that it meets."""
    step, free = np.zeros_like(point), _free_axes(point, gradient)
    while free.any():
        direction = np.zeros_like(point)
        direction[free] = inverse(curvature[free][:, free]) @ (gradient - curvature @ step)[free]
        room = np.where(direction > 0, 1 - point - step, point + step)
        shares = np.divide(room, np.abs(direction), out=np.full(len(point), np.inf), where=direction != 0)
        step += min(1, shares.min()) * direction
        if shares.min() >= 1:
            break
        free[np.argmin(shares)] = False
    return step


@dataclasses.dataclass(frozen=True)
class Scoring(abc.ABC):
    unknowns: Unknowns

    @abc.abstractmethod
    def heights(self, points: Points) -> np.ndarray:
        """The log-likelihoods; minus infinity where there is none."""

    @abc.abstractmethod
    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        """The quadratic at each point, which is near an earlier one if that is given. None where there is none."""

    def objective(self, peak: Peak) -> float:
        return peak.height + float(pull(self.unknowns, peak.point[None])[0][0])

    def curvature(self, peak: Peak) -> Matrix:
        return peak.information + np.diag(pull(self.unknowns, peak.point[None])[2] + CUBE_PRECISION)

    def newton(self, peak: Peak) -> tuple[float, Vector]:
        """The gain that Newton's step promises, and that step."""
        gradient, curvature = self._slope(peak), self.curvature(peak)
        step = bounded_step(peak.point, gradient, curvature)
        return float(gradient @ step - 0.5 * step @ curvature @ step), step

    def _slope(self, peak: Peak) -> Vector:
        return peak.gradient + pull(self.unknowns, peak.point[None])[1][0]

    def _trials(self, peak: Peak, newton: Vector) -> Points:
        """Newton's step, with longer ones and ever more damped ones."""
        gradient, curvature = self._slope(peak), self.curvature(peak)
        steps, rates = [length * newton for length in _LENGTHS], 2 * self.unknowns.automatic_lengths
        # Scoring is exact for a variance. In its logarithm the same step would take many rounds to fall a decade.
        steps.append(np.where(rates > 0, np.log(np.maximum(1 + rates * newton, 3e-3)) / np.maximum(rates, 1), newton))
        free = _free_axes(peak.point, gradient)
        strengths, directions = np.linalg.eigh(curvature[free][:, free])
        lengths = np.linalg.norm(gradient[free] @ directions / (np.maximum(strengths, 0) + _DAMPINGS[:, None]), axis=1)
        for radius in _RADII:
            damping = _DAMPINGS[np.sum(lengths[:-1] > radius * np.linalg.norm(newton))]
            steps.append(bounded_step(peak.point, gradient, curvature + damping * np.eye(len(newton))))
        return np.clip(peak.point + steps, 0, 1)

    def climb(self, points: list[Vector], earlier: list[Peak | None], tolerance: float, rounds: int) -> list[Peak]:
        """From each point, until a step promises less than `tolerance`. The distinct peaks, best first."""
        peaks = [peak for peak in self.expand(points, earlier) if peak]
        doubted: list[Peak] = []
        for _ in range(rounds):
            peaks = self.distinct(peaks)
            plans = {index: self.newton(peak) for index, peak in enumerate(peaks) if not peak.converged}
            for index in [index for index, (gain, _) in plans.items() if gain < tolerance]:
                peaks[index] = peaks[index]._replace(converged=True)
                del plans[index]
            targets = {index: np.clip(peaks[index].point + step, 0, 1) for index, (_, step) in plans.items()}
            searched = [i for i in plans if plans[i][0] > _TRUSTED_GAIN or any(peaks[i] is peak for peak in doubted)]
            if searched:
                trials = {index: self._trials(peaks[index], plans[index][1]) for index in searched}
                tries = np.vstack(list(trials.values()))
                heights = self.heights(tries) + pull(self.unknowns, tries)[0]
                for index, row in zip(searched, heights.reshape(len(searched), -1), strict=True):
                    targets[index] = trials[index][np.argmax(row)]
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
