"""What any small force or reading would do to a fit's predictions, with no run of the model and no program of its own.

Along the motion that the filter found, a small change obeys linear equations, and so does the filter's answer to it.
Those are stepped in NumPy for many changes at once. The motion at each sample is the one predicted from the earlier
samples, so that under a right model nothing made from it can be correlated with that sample's innovation.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxsysid._caching import cached_property
from jaxsysid.estimation.objectives.innovation_bank import InnovationBank
from jaxsysid.estimation.objectives.linearised_motion import Linearised, linearised
from jaxsysid.estimation.problem.flaws import without_flaws
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.filters.candidates import GAINS, Values, candidate
from jaxsysid.filters.named import extended
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.trees import take
from jaxsysid.records.record import Record

Pushes = Float[np.ndarray, "samples states changes"]
Readings = Float[np.ndarray, "samples outputs changes"]

# Longer records are cut into stretches that are stepped side by side, each from no change.
_STRETCH = 4096
# The filter starts unsure by so many times the sensors' noise. A vaguer start would need square roots.
_UNSURE = 10
# A linear model's gain settles. Every so many samples it is asked whether it has.
_LOOKS_APART = 64


class Gains(NamedTuple):
    gains: Float[np.ndarray, "samples states outputs"]
    """From an innovation to the next state."""
    covariances: Float[np.ndarray, "samples outputs outputs"]
    """Of the innovations."""


class Growth(NamedTuple):
    """Of a disturbance that nothing corrects, over the stretch of time in which it grows most."""

    logarithm: float = 0.0
    seconds: float = 0.0


def _stretches(
    lengths: Sequence[int],
) -> tuple[Int[np.ndarray, "steps stretches"], Bool[np.ndarray, "steps stretches"]]:
    """The rows, and which of them are no repeats of a stretch's last."""
    whole = np.split(np.arange(sum(lengths)), np.cumsum(lengths)[:-1])
    parts = [part for rows in whole for part in np.array_split(rows, -(-len(rows) // _STRETCH))]
    rows = np.add.outer(np.arange(max(map(len, parts))), [part[0] for part in parts])
    return np.minimum(rows, lasts := [part[-1] for part in parts]), rows <= lasts


@dataclasses.dataclass(frozen=True)
class Tangent:
    slopes: Linearised
    states: Float[np.ndarray, "samples states"]
    records: tuple[Record, ...]
    """With their flaws taken out. They follow one another in the arrays."""
    scales: Float[np.ndarray, " states"]
    known: Gains | None = None
    """The `filter`, if it has been found already."""

    @cached_property
    def outputs(self) -> Float[np.ndarray, "samples outputs"]:
        return np.concatenate([record.outputs for record in self.records], dtype=float)

    @cached_property
    def _rows(self) -> tuple[np.ndarray, np.ndarray]:
        return _stretches([len(record) for record in self.records])

    def _in_order(self, stepped: np.ndarray) -> np.ndarray:
        return stepped.swapaxes(0, 1)[self._rows[1].T]

    @cached_property
    def filter(self) -> Gains:
        if self.known:
            return self.known
        slopes, rows, seen = self.slopes, self._rows[0], ~np.isnan(self.outputs)[..., None]
        # An exact sensor still needs a variance to divide by.
        variances = np.nanmean(self.outputs**2, axis=0) + 1e-300
        noise = slopes.noise * seen * seen.mT + np.diag(variances) * np.where(seen, 1e-14, 1)
        share = np.min(np.diagonal(noise, axis1=1, axis2=2) / variances)
        covariance, gains, spreads = np.diag(self.scales**2) * min(_UNSURE**2 * share, 1), [], []
        parts = slopes.transition, slopes.disturbance, slopes.output_by_state * seen, noise
        is_constant = all(np.allclose(part, part[0], 1e-9, 0) for part in parts)
        for transition, disturbance, sensors, level in zip(*(part[rows] for part in parts), strict=True):
            shown = covariance @ sensors.mT
            spreads.append(spread := sensors @ shown + level)
            gains.append(
                gain := transition @ (shown / spread if len(variances) == 1 else shown @ np.linalg.inv(spread))
            )
            if is_constant and not len(gains) % _LOOKS_APART and np.allclose(gain, gains[-2], 1e-4, 0):
                gains, spreads = (own + own[-1:] * (len(rows) - len(own)) for own in (gains, spreads))
                break
            closed = transition - gain @ sensors
            covariance = closed @ covariance @ closed.mT + gain @ level @ gain.mT + disturbance
        return Gains(self._in_order(np.array(gains)), self._in_order(np.array(spreads)))

    def _stepped(self, transition: np.ndarray, added: Pushes) -> Pushes:
        rows = self._rows[0]
        found = np.zeros((len(rows) + 1, rows.shape[1], *added.shape[1:]))
        found[1:] = added[rows]
        for own, state, following in zip(transition[rows], found, found[1:], strict=False):
            following += own @ state
        return self._in_order(found[:-1])

    def changed_states(self, pushes: Pushes, readings: Readings, *, is_filtered: bool) -> Pushes:
        slopes = self.slopes
        if not is_filtered:
            return self._stepped(slopes.transition, slopes.spreading @ pushes)
        gains = self.filter.gains
        return self._stepped(
            slopes.transition - gains @ slopes.output_by_state, slopes.spreading @ pushes - gains @ readings
        )

    def responses(self, pushes: Pushes, readings: Readings, *, is_filtered: bool) -> Readings:
        """How the filter's predictions change, or else a free run, if these are added to the rates and the outputs."""
        return self.slopes.output_by_state @ self.changed_states(pushes, readings, is_filtered=is_filtered) + readings

    @property
    def slowest_mode(self) -> float:
        """In Hz, of the motion's mean slopes. Zero if nothing oscillates."""
        poles = np.linalg.eigvals(np.nan_to_num(self.slopes.transition.mean(axis=0)))
        return min(np.angle(poles[poles.imag > 0]) / (2 * np.pi * float(self.records[0].dt)), default=0.0)

    @cached_property
    def growth(self) -> Growth:
        rows, is_real = self._rows
        sizes = np.sqrt(np.mean(self.states**2, axis=0))
        sizes = np.where(sizes > 0, sizes, 1)
        # A few steps at a time, so that the sizes are kept in range for little work.
        scaled = np.where(
            is_real[..., None, None], self.slopes.transition[rows] * sizes / sizes[:, None], np.eye(len(sizes))
        )
        span = 1
        while len(scaled) >= 256:
            scaled, span = scaled[1::2] @ scaled[: len(scaled) - 1 : 2], 2 * span
        vector, logarithms = np.ones((rows.shape[1], len(sizes), 1)) / np.sqrt(len(sizes)), [np.zeros(rows.shape[1])]
        for transition in scaled:
            length = np.linalg.norm(vector := transition @ vector, axis=1, keepdims=True) + 1e-300
            vector /= length
            logarithms.append(logarithms[-1] + np.log(length.ravel()))
        logarithms = np.nan_to_num(logarithms)
        rises = logarithms - np.minimum.accumulate(logarithms)
        end, stretch = np.unravel_index(rises.argmax(), rises.shape)
        steps = span * (end - logarithms[: end + 1, stretch].argmin())
        return Growth(float(rises.max()), float(steps * self.records[0].dt))


def _predicted_states(problem: Problem, values: Values) -> Float[np.ndarray, "samples states"]:
    plain = dataclasses.replace(problem, filter=extended(scheme=problem.filter.predict.scheme))
    return np.concatenate([piece.state[0] for piece in InnovationBank(plain, lambda: None).pieces(values)], dtype=float)


def tangent_at(problem: Problem, values: Values, fixed: Mapping[str, Any]) -> Tangent | None:
    """`values` are those of one candidate. None if the filter fails there, or keeps its states to itself."""
    models, records = [], []
    for number, record in enumerate(problem.records):
        signals, gains = problem.signals(values, number)
        records.append(take(signals._replace(outputs=signals.outputs / gains[:, None]), 0).put(record))
        own = without_flaws(values) | ({} if np.all(gains == 1) else {GAINS: gains})
        models.append(candidate(for_record(problem.model, number), take(own, 0)))

    def along(states: np.ndarray) -> Tangent:
        own = zip(models, records, np.split(states, np.cumsum(list(map(len, records)))[:-1]), strict=True)
        each = [linearised(model, fixed, record, part, problem.substep_count) for model, record, part in own]
        slopes = Linearised(*map(np.concatenate, zip(*each, strict=True))) if each[1:] else each[0]
        return Tangent(slopes, states, tuple(records), problem.scales)

    known = None
    if isinstance(problem, LinearProblem):
        at_rest = along(np.zeros((problem.samples, problem.model.state_size)))
        known, misses = at_rest.filter, np.nan_to_num(at_rest.slopes.output - at_rest.outputs)
        states = at_rest.changed_states(at_rest.slopes.rate[..., None], misses[..., None], is_filtered=True)[..., 0]
    else:
        states = _predicted_states(problem, values)
    if not np.all(np.abs(states) < 1e100):
        return None
    return dataclasses.replace(along(states), known=known)
