"""A model's modes for many values of its unknowns, and how far they are from the measured ones."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Complex, Float, Int

from jaxsysid.estimation.modal.found import hertz, ratios
from jaxsysid.estimation.space.unknowns import Points, Unknowns
from jaxsysid.estimation.updating.targets import Targets
from jaxsysid.models.core.base import Model
from jaxsysid.models.queries.small_motions import tangents

# A model that is off by some share in a shape's entries is taken to be off by this part of that in its frequencies.
_FREQUENCY_PART = 1 / 3
# In pairing, a frequency that is off by a factor of e counts as this much of a MAC.
_FREQUENCY_COST = 0.5


class Own(NamedTuple):
    """The model's modes at each point, lowest first. Those that do not oscillate come last, as NaN."""

    poles: Complex[np.ndarray, "points modes"]
    shapes: Complex[np.ndarray, "points outputs modes"]


class Paired(NamedTuple):
    numbers: Int[np.ndarray, "points measured"]
    poles: Complex[np.ndarray, "points measured"]
    shapes: Complex[np.ndarray, "points outputs measured"]
    """At the scale and phase of the measured ones."""
    macs: Float[np.ndarray, "points measured"]


class Slack(NamedTuple):
    """What the model itself is off by, as shares: in the shapes, and with them the frequencies; and in the damping."""

    stiffness: float = 0.0
    damping: float = 0.0


def own_modes(model: Model, unknowns: Unknowns, points: Points) -> Own:
    # One size of chunk needs one compiled program.
    size, parts = int(np.clip(2e5 // model.state_size**2, 2, 64)), []
    for first in range(0, len(points), size):
        count = len(chunk := points[first : first + size])
        state, _, output, _ = tangents(model, unknowns.values(np.pad(chunk, ((0, size - count), (0, 0)), "edge")))
        poles, vectors = np.linalg.eig(np.nan_to_num(state[:count], nan=0, posinf=0, neginf=0))
        poles = np.where(
            np.imag(poles) > 1e-6 * np.abs(poles).max(axis=1, keepdims=True), poles.astype(complex), np.nan
        )
        order = np.argsort(np.abs(poles), axis=1)[:, : max(state.shape[-1] // 2, 1)]
        shapes = np.take_along_axis(np.nan_to_num(output[:count]) @ vectors, order[:, None], axis=2)
        parts.append(Own(np.take_along_axis(poles, order, axis=1), shapes))
    return Own(*map(np.concatenate, zip(*parts, strict=True)))


def paired(own: Own, targets: Targets) -> Paired:
    """One to one, by MAC and then by frequency. A measured mode for which the model has none gets its nearest."""
    known, measured = ~np.isnan(targets.shapes), np.nan_to_num(targets.shapes)
    shapes = own.shapes / targets.scales[:, None]
    overlaps, sizes = measured.T @ shapes.conj(), np.maximum(known.T @ np.abs(shapes) ** 2, 1e-300)
    energies = np.sum(np.abs(measured) ** 2, axis=0)[:, None]
    macs = np.where(energies > 0, np.abs(overlaps) ** 2 / sizes / np.maximum(energies, 1e-300), 1)
    gaps = np.abs(np.log(hertz(own.poles)[:, None] / targets.frequencies[:, None]))
    costs = np.nan_to_num(1 - macs + _FREQUENCY_COST * gaps * (1 + gaps), nan=1e6)
    numbers = costs.argmin(axis=2)
    for point in np.flatnonzero((np.diff(np.sort(numbers, axis=1), axis=1) == 0).any(axis=1)):
        rows, columns = scipy.optimize.linear_sum_assignment(costs[point])
        real = costs[point, rows, columns] < 1e6
        numbers[point, rows[real]] = columns[real]

    def chosen(table: np.ndarray) -> np.ndarray:
        return np.take_along_axis(table, numbers[..., None], axis=2)[..., 0]

    aligned = np.take_along_axis(shapes, numbers[:, None], axis=2) * chosen(overlaps / sizes)[:, None]
    return Paired(numbers, np.take_along_axis(own.poles, numbers, axis=1), aligned, chosen(macs))


@dataclasses.dataclass(frozen=True)
class Matching:
    model: Model
    unknowns: Unknowns
    targets: Targets
    slack: Slack = Slack()  # noqa: RUF009
    frequency_part: float = _FREQUENCY_PART

    def pairs(self, points: Points) -> Paired:
        return paired(own_modes(self.model, self.unknowns, points), self.targets)

    def errors(self, pairs: Paired) -> tuple[Float[np.ndarray, "points terms"], Float[np.ndarray, "points terms"]]:
        """In standard deviations: of frequencies and shapes, and of the damping. Zero for what was not measured."""
        targets, (stiffness, damping) = self.targets, self.slack
        frequency_sd = np.hypot(targets.frequency_sd / targets.frequencies, self.frequency_part * stiffness)
        frequencies = np.nan_to_num(np.log(hertz(pairs.poles) / targets.frequencies), nan=5) / frequency_sd
        # Only the part in phase with the model counts. The rest is from damping and delays that the model may lack.
        turn = np.exp(-1j * np.angle(pairs.shapes**2) / 2)
        shapes = np.real((pairs.shapes - targets.shapes) * turn * self._facing(turn)) / np.hypot(
            targets.shape_sd, stiffness
        )
        dampings = (ratios(pairs.poles) - targets.damping_ratios) / np.hypot(
            targets.damping_ratio_sd, damping * targets.damping_ratios
        )
        return np.hstack([frequencies, np.nan_to_num(shapes).reshape(len(shapes), -1)]), np.nan_to_num(dampings)

    def _facing(self, turn: np.ndarray) -> np.ndarray:
        """The sign that keeps each error from flipping as the model's phase passes a right angle."""
        return np.where(np.real(np.nan_to_num(self.targets.shapes) * turn) < 0, -1, 1)

    def residuals(self, points: Points) -> Float[np.ndarray, "points terms"]:
        """With the pull of the priors that are bells."""
        centres, precisions = np.transpose([span.bell_in_cube() for span in self.unknowns.ranges.values()])
        return np.hstack([*self.errors(self.pairs(points)), np.sqrt(precisions) * (points - centres)])

    def log_likelihood(self, points: Points) -> Float[np.ndarray, " points"]:
        return -0.5 * np.sum(np.hstack(self.errors(self.pairs(points))) ** 2, axis=1)

    def slopes(self, point: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, "terms unknowns"]:
        steps = np.where(point < 0.5, 1e-7, -1e-7)
        found = self.residuals(np.vstack([point, point + np.diag(steps)]))
        return (found[1:] - found[0]).T / steps

    def descended(self, start: Float[np.ndarray, " unknowns"], loss: str = "linear") -> tuple[np.ndarray, float]:
        """The nearest best point, and its sum of squares."""
        found = scipy.optimize.least_squares(
            lambda point: self.residuals(point[None])[0],
            start,
            self.slopes,
            (0, 1),
            loss=loss,
            max_nfev=60,
            ftol=1e-6,  # pyright: ignore[reportArgumentType]
        )
        return found.x, 2 * found.cost
