"""A problem whose model is linear and constant in time. It answers the same requests from the model's matrices."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from jaxsysid._caching import cached_property
from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.problem.flaws import flaws_among, without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.estimation.space.unknowns import Points
from jaxsysid.filters.candidates import GAINS, Signals, Values, count_of
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.lean.free import cause_count
from jaxsysid.filters.linear.bank import LinearBank, Sensitivities, Stencil, is_plain_kalman, system_of
from jaxsysid.filters.status import DIVERGED, OK, Status
from jaxsysid.machine import sharing
from jaxsysid.machine.programs import traced_once
from jaxsysid.models.core.base import Model
from jaxsysid.models.core.linearity import is_linear
from jaxsysid.numerics.trees import take

# The matrices are smooth in the parameters, so over this share of a range their slopes keep ten digits.
_STEP = 1e-6
_VAGUEST = 1e5
_COPIES_AT_ONCE = 32


def has_linear_path(filter: Filter, model: Model, candidate: Mapping[str, Any]) -> bool:
    """`candidate` has a value for each parameter that will vary."""
    names_alone = {name: np.ones(np.shape(value)) for name, value in candidate.items()}
    if not (is_plain_kalman(filter, model) and traced_once(is_linear, model, names_alone, by_value=True)):
        return False
    # An exact sensor, or a start that is very vague beside the sensors' noise, needs the composed filter's factors.
    model = model.replace(candidate)
    origin: Any = np.zeros(()), np.zeros(model.state_size), np.zeros(model.input_size)
    level = model.measurement_sd(*origin)
    factor = np.diag(np.ravel(level)) if np.ndim(level) < 2 else np.asarray(level)
    sd = np.linalg.norm(factor, axis=1, keepdims=True)
    if not (np.all(sd > 0) and np.linalg.matrix_rank(factor / sd, 1e-5) == len(sd)):
        return False
    if not cause_count(model):
        return True
    system = system_of(model, candidate)
    return bool(np.all(np.abs(system.readout[:, : model.state_size] @ system.spread) < _VAGUEST * sd))


def _stencil(values: Callable[[Points], Values], point: np.ndarray) -> Stencil:
    """It stays in the cube."""
    ahead, behind = (np.clip(point + side * _STEP * np.eye(len(point)), 0, 1) for side in (1, -1))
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
        return [
            LinearBank(self.with_wide_start(number), one, self.tolerance) for number, one in enumerate(self.records)
        ]

    @property
    def free_banks(self) -> list[LinearBank]:
        return self.banks

    def _needs(self, filters: int, gradient: bool) -> tuple[float, float]:
        each = max(bank.filter_bytes for bank in self.banks) * (4 if gradient else 1)
        return each, each * sharing.share_count(filters)

    def _banks(self, values: Values, key: PRNGKeyArray | None) -> list[Any]:
        total = np.zeros(count := count_of(values))
        size = _COPIES_AT_ONCE if flaws_among(values) else count
        for number, bank in enumerate(self.banks):
            for rows in (slice(first, first + size) for first in range(0, count, size)):
                total[rows] += bank.log_likelihood(*self._as_banks_take(take(values, rows), number))
        return [total, *jax.tree.leaves(status_of(total))]

    def _as_banks_take(self, values: Values, number: int) -> tuple[Values, Signals | None]:
        """Flaws become gains, and copies of the record."""
        if not flaws_among(values):
            return values, None
        signals, gains = self.signals(values, number)
        return without_flaws(values) | {GAINS: gains}, signals

    def gradients(self, points: Points) -> tuple[np.ndarray, Points]:
        """The log-likelihoods at points of the cube, and their gradients."""
        stencils = [_stencil(self.unknowns.values, point) for point in points]

        def banks() -> list[Any]:
            return [sum(parts) for parts in zip(*(bank.gradients(stencils) for bank in self.banks), strict=True)]

        heights, slopes = journal.remembered(stencils, banks)
        return heights, slopes

    def sensitivities(self, values: Values, steps: np.ndarray) -> Sensitivities | None:
        """As a bank's. The records follow one another."""
        found = []
        for number, bank in enumerate(self.banks):
            own, signals = self._as_banks_take(values, number)
            if not (one := bank.sensitivities(own, steps, signals)):
                return None
            found.append(one)
        if len(found) == 1:
            return found[0]
        *added, residuals, shifts = zip(*found, strict=True)
        sums: Any = map(sum, added)
        return Sensitivities(*sums, residuals=np.concatenate(residuals), shifts=np.concatenate(shifts, axis=1))

    def residuals_at(self, estimate: dict[str, Any], key: PRNGKeyArray | None) -> Residuals:
        values = take(jax.tree.map(np.asarray, estimate), None)
        runs = [bank.innovations(*self._as_banks_take(values, number)) for number, bank in enumerate(self.banks)]
        innovation, covariance = (np.concatenate(parts) for parts in zip(*runs, strict=True))
        return Residuals(innovation, covariance, "" if np.isfinite(covariance).all() else "The filter diverged.")
