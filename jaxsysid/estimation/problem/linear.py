"""A problem whose model is linear and constant in time. It answers the same requests from the model's matrices."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._caching import cached_property
from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.problem.flaws import Flaw, Flaws, flaws_among, is_flaw, without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.linear.bank import GAINS, LinearBank, Sensitivities, Stencil, Values, is_plain_kalman, system_of
from jaxsysid.filters.status import DIVERGED, OK, Status
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.linearity import is_linear
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.trees import take

# The matrices are smooth in the parameters, so over this share of a range their slopes keep ten digits.
_STEP = 1e-6
_VAGUEST = 1e5
# The filter is linear in the record, so a difference along a flaw can be long enough to drown its rounding.
_FLAW_STEP = 1e-4
_COPIES_AT_ONCE = 32


def has_linear_path(filter: Filter, model: Model, candidate: Mapping[str, Any]) -> bool:
    """`candidate` has a value for each parameter that will vary."""
    if not (is_plain_kalman(filter, model) and is_linear(model, candidate)):
        return False
    # An exact sensor, or a start that is very vague beside the sensors' noise, needs the composed filter's factors.
    model = model.replace(candidate)
    origin: Any = np.zeros(()), np.zeros(model.state_size), np.zeros(model.input_size)
    level = model.measurement_sd(*origin)
    factor = np.diag(np.ravel(level)) if np.ndim(level) < 2 else np.asarray(level)
    sd = np.linalg.norm(factor, axis=1, keepdims=True)
    if not (np.all(sd > 0) and np.linalg.matrix_rank(factor / sd, 1e-5) == len(sd)):
        return False
    if not jax.eval_shape(lambda: model.initial_belief())[1].size:
        return True
    system = system_of(model)
    return bool(np.all(np.abs(system.readout[:, : model.state_size] @ system.spread) < _VAGUEST * sd))


def _stencil(
    values: Callable[[Points], Values], point: np.ndarray, axes: Any = slice(None), step: float = _STEP
) -> Stencil:
    """It stays in the cube."""
    ahead, behind = (np.clip(point + side * step * np.eye(len(point))[axes], 0, 1) for side in (1, -1))
    return Stencil(values(np.vstack([point, ahead, behind])), np.sum(ahead - behind, axis=1))


def status_of(heights: np.ndarray) -> Status:
    """These filters do not watch each sample, so a failure has no place."""
    codes = np.where(np.isfinite(heights), OK, DIVERGED).astype(np.int32)
    parts: Any = codes, np.full_like(codes, -1), np.zeros_like(codes)
    return Status(*parts)


@dataclasses.dataclass(frozen=True)
class LinearProblem(Problem):
    """An initial state that was left out is integrated out exactly, under its wide prior."""

    tolerance: float = LinearBank.tolerance

    @cached_property
    def banks(self) -> list[LinearBank]:
        model = self.model.replace({"initial_sd": self.start_sd}) if self.uncertain_start else self.model
        several = len({len(record) for record in self.records}) > 1
        return [
            LinearBank(
                for_record(model, number), record._padded() if several else self.as_compiled(number), self.tolerance
            )
            for number, record in enumerate(self.records)
        ]

    def _needs(self, filters: int, gradient: bool) -> tuple[float, float]:
        each = max(bank.filter_bytes for bank in self.banks) * (4 if gradient else 1)
        return each, each * sharing.share_count(filters)

    def _banks(self, values: Values, key: PRNGKeyArray | None) -> list[Any]:
        if flaws_among(values):
            total = np.sum([self.on_own_records(values, number)[0] for number in range(len(self.records))], axis=0)
        else:
            total = np.sum([bank.log_likelihood(values) for bank in self.banks], axis=0)
        return [total, *jax.tree.leaves(status_of(total))]

    def on_own_records(self, values: Values, number: int, kept: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """The log-likelihoods of candidates with flaws; and their whitened innovations, if those are to be `kept`."""
        found = []
        for first in range(0, len(next(iter(values.values()))), _COPIES_AT_ONCE):
            some = take(values, slice(first, first + _COPIES_AT_ONCE))
            signals, gains = self.signals(some, number)
            heights, innovations = self.banks[number].on_own_records(without_flaws(some) | {GAINS: gains}, signals)
            found.append((heights, innovations if kept else np.zeros(0)))
        heights, innovations = map(np.concatenate, zip(*found, strict=True))
        return heights, innovations

    def _corrected(self, values: Values, number: int) -> tuple[LinearBank, Values]:
        """The bank on the record without the first candidate's flaws, and the candidates as it takes them."""
        bank = self.banks[number]
        if not flaws_among(values):
            return bank, values
        record = take(self.signals(take(values, slice(1)), number)[0], 0).put(self.records[number])
        bank = dataclasses.replace(bank, record=record if bank.record._real is None else record._padded())
        return bank, without_flaws(values) | {GAINS: Flaws(values, record, number).gains}

    def gradients(self, points: Points) -> tuple[np.ndarray, Points]:
        """The log-likelihoods at points of the cube, and their gradients."""
        stencils = [_stencil(self.unknowns.values, point) for point in points]

        def banks() -> list[Any]:
            return [sum(parts) for parts in zip(*(bank.gradients(stencils) for bank in self.banks), strict=True)]

        heights, slopes = journal.remembered(stencils, banks)
        return heights, slopes

    def sensitivities(self, values: Callable[[Points], Values], point: np.ndarray) -> list[Sensitivities]:
        """For each record, along the axes of a cube that may have one more than there are unknowns."""
        names = list(values(point[None]))
        of_record = np.array([is_flaw(name) and Flaw.named(name).kind != "gain" for name in names[: len(point)]])
        of_record = np.pad(of_record, (0, len(point) - len(of_record)))
        stencil, order = _stencil(values, point, ~of_record), np.argsort(np.argsort(of_record, kind="stable"))
        slots, found = len(without_flaws(self.unknowns.ranges)) + 1, []
        for number in range(len(self.records)):
            bank, candidates = self._corrected(stencil.values, number)
            one = bank.sensitivities(Stencil(candidates, stencil.widths), slots)
            if of_record.any() and np.isfinite(one.log_likelihood):
                along = _stencil(values, point, of_record, _FLAW_STEP)
                gradient, shifts = (
                    (np.subtract(*np.split(part[1:], 2)).T / along.widths).T
                    for part in self.on_own_records(along.values, number, kept=True)
                )
                parts = (gradient, shifts, np.zeros((len(shifts), one.spreads.shape[1])))
                own = one.gradient, one.shifts[:, : shifts.shape[1]], one.spreads
                one = Sensitivities(
                    one.log_likelihood, *(np.concatenate(p)[order] for p in zip(own, parts, strict=True))
                )
            found.append(one)
        return found

    def residuals_at(self, estimate: dict[str, Any], key: PRNGKeyArray | None, bank_size: int = 1) -> Residuals:
        values, runs = take(jax.tree.map(np.asarray, estimate), None), []
        for number, record in enumerate(self.records):
            bank, candidate = self._corrected(values, number)
            runs.append(take(bank.innovations(take(candidate, 0)), slice(len(record))))
        innovation, covariance = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        return Residuals(innovation, covariance, "" if np.isfinite(covariance).all() else "The filter diverged.")
