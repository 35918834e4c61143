"""Tune a tracker by likelihood: how fast its parameters walk, its noise levels, and when they jumped.

A jump at a given time is a burst of the walk there. A bank with one filter for each time finds the likeliest,
and the jump stays only if it explains the record much better than any steady walk can.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import special

from jaxsysid._progress import Progress
from jaxsysid.estimation.problem.linear import status_of
from jaxsysid.estimation.search.narrowing import narrow
from jaxsysid.estimation.search.surface import coefficient_count
from jaxsysid.estimation.space.unknowns import Points, Range, Unknowns
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.linear.bank import LinearBank
from jaxsysid.filters.running.bank import quiet_bank
from jaxsysid.filters.status import Status
from jaxsysid.models.core.base import DiscreteModel
from jaxsysid.models.wrappers.augmentation import AugmentedModel
from jaxsysid.numerics.trees import take
from jaxsysid.records.record import Record

WALK = "_walk"
"""The name of the one factor on all the intensities that were left open."""
WALK_RANGE = Range(1e-4, 5.0, automatic=True)
"""Over the whole record, a parameter wanders by this many of its first standard deviations."""

# The log-likelihood that a jump must gain, after paying for the choice of its time: odds of 1000 to 1.
_DECISIVE = np.log(1000)
# While a filter still narrows its first belief, it cannot tell a jump from its own error.
_SETTLING_SHARE = 0.05
_JUMP_OVER_PRIOR_SD = 0.5
_MOST_ROUNDS = 12


class Jump(NamedTuple):
    row: int
    low: int
    high: int
    """With `low`, the rows that hold 95 % of the probability."""
    log_odds: float


class Tuning(NamedTuple):
    levels: dict[str, float]
    jumps: list[Jump]
    log_likelihood: float


@dataclasses.dataclass(frozen=True)
class Tuner:
    filter: Filter
    model: AugmentedModel
    record: Record
    levels: Unknowns
    """Noise levels, and perhaps `WALK`."""
    prior_sd: np.ndarray
    open_walks: np.ndarray
    most_jumps: int
    rng: np.random.Generator
    bar: Progress
    linear: LinearBank | None = None
    """If the walks leave the model linear, and no jump is sought that would make it change with time."""
    statuses: list[Status] = dataclasses.field(default_factory=list)

    @property
    def _size(self) -> int:
        return max(48, 5 * coefficient_count(len(self.levels)))

    def _values(self, levels: dict[str, np.ndarray], rows: np.ndarray) -> dict[str, np.ndarray]:
        """The model's values for each candidate, given its levels and the rows of its jumps."""
        times, discrete = np.asarray(self.record.times), isinstance(self.model, DiscreteModel)
        span = len(times) if discrete else times[-1] - times[0]
        walk = levels.get(WALK, np.zeros(len(rows)))[:, None] * self.prior_sd / np.sqrt(span)
        jumps = np.zeros((len(rows), self.most_jumps, 2 + len(self.prior_sd)))
        jumps[..., 1] = self.record.dt
        jumps[:, : rows.shape[1], 0] = times[rows]
        # The square of a triangle of half-width dt has the area 2 dt / 3.
        jumps[:, : rows.shape[1], 2:] = (
            _JUMP_OVER_PRIOR_SD * self.prior_sd / (1 if discrete else np.sqrt(2 * self.record.dt / 3))
        )
        noises = {name: values for name, values in levels.items() if name != WALK}
        return noises | {"_intensity": np.where(self.open_walks, walk, self.model._intensity), "_jumps": jumps}

    def varied(self) -> dict[str, np.ndarray]:
        """A value of each parameter that differs between the candidates."""
        return take(self._values(self.levels.values(np.full((1, len(self.levels)), 0.5)), np.zeros((1, 0), int)), 0)

    def applied(self, model: AugmentedModel, tuning: Tuning) -> AugmentedModel:
        levels = {name: np.array([level]) for name, level in tuning.levels.items()}
        values = self._values(levels, np.array([[jump.row for jump in tuning.jumps]], int))
        return model.replace({name: value[0] for name, value in values.items()})

    def _log_likelihood(self, levels: dict[str, np.ndarray], rows: np.ndarray) -> np.ndarray:
        """In banks of one size, so that one compiled program serves them all."""
        values, count, found = self._values(levels, rows), len(rows), []
        self.bar.expect(count)
        if self.linear:
            heights = self.linear.log_likelihood(values)
            self.statuses.append(status_of(heights))
            return heights
        for start in range(0, count, self._size):
            members = np.minimum(np.arange(start, start + self._size), count - 1)
            bank = quiet_bank(
                self.filter, self.model, {name: v[members] for name, v in values.items()}, self.record, None
            )
            found.append(np.asarray(bank.log_likelihood, float))
            self.bar.update(min(self._size, count - start))
            self.statuses.append(bank.status)
        return np.concatenate(found)[:count]

    def _with_best_levels(self, jumps: list[Jump]) -> Tuning:
        self.bar.stage("tuning")
        rows, best = np.array([[jump.row for jump in jumps]], int), []

        def log_likelihood(points: Points) -> np.ndarray:
            heights = self._log_likelihood(self.levels.values(points), np.repeat(rows, len(points), axis=0))
            best.append(heights.max())
            if max(best) == -np.inf:
                raise ValueError(self.statuses[-1].message)
            return heights

        if not len(self.levels):
            return Tuning({}, jumps, float(log_likelihood(np.zeros((1, 0)))[0]))
        options = {"candidates": self._size, "rounds": _MOST_ROUNDS, "noisy": False, "rng": self.rng}
        posterior = narrow(log_likelihood, self.levels.log_prior, len(self.levels), **options)
        levels = self.levels.values((posterior.weights @ posterior.points)[None])
        return Tuning({name: float(values[0]) for name, values in levels.items()}, jumps, float(max(best)))

    def _likeliest_jump(self, tuning: Tuning, spacing: int) -> tuple[Jump, float]:
        """One more jump, and the log of the likelihood's mean over its time, relative to its peak."""
        self.bar.stage("seeking a change")
        first, last = int(_SETTLING_SHARE * len(self.record)) + 1, len(self.record) - 2
        low, high, tried = first, last, {}
        while True:
            rows = np.unique(np.linspace(low, high, self._size).round().astype(int))
            levels = {name: np.full(len(rows), level) for name, level in tuning.levels.items()}
            others = np.tile(np.array([jump.row for jump in tuning.jumps], int), (len(rows), 1))
            heights = self._log_likelihood(levels, np.column_stack([others, rows]))
            tried |= dict(zip(rows.tolist(), np.maximum(heights, -1e300).tolist(), strict=True))
            near, step = rows[heights >= heights.max() - 10], (high - low) // self._size + 1
            narrower = max(first, near.min() - step), min(last, near.max() + step)
            if step <= spacing or narrower[1] - narrower[0] > (high - low) / 2:
                break
            low, high = narrower
        every = np.arange(first, last + 1)
        heights = np.interp(every, *np.array(sorted(tried.items())).T)
        ends = np.quantile(every, [0.025, 0.975], weights=special.softmax(heights), method="inverted_cdf")
        jump = Jump(int(every[heights.argmax()]), int(ends[0]), int(ends[1]), 0.0)
        return jump, float(np.log(np.mean(np.exp(heights - heights.max()))))

    def tune(self) -> tuple[Tuning, Tuning]:
        """The best tuning without jumps, and the best with."""
        if not (len(self.levels) or self.most_jumps):
            return Tuning({}, [], np.nan), Tuning({}, [], np.nan)
        steady = accepted = self._with_best_levels([])
        while len(accepted.jumps) < self.most_jumps:
            # A walk that was tuned without the jump has grown to absorb it, so look with a slower one.
            slower = accepted.levels | ({WALK: accepted.levels[WALK] / 10} if WALK in accepted.levels else {})
            jump, _ = self._likeliest_jump(accepted._replace(levels=slower), len(self.record) // 200 + 1)
            trial = self._with_best_levels([*accepted.jumps, jump])
            if trial.log_likelihood - accepted.log_likelihood < _DECISIVE:
                break
            jump, cost_of_time = self._likeliest_jump(trial._replace(jumps=accepted.jumps), 1)
            log_odds = trial.log_likelihood + cost_of_time - accepted.log_likelihood
            if log_odds < _DECISIVE:
                break
            accepted = trial._replace(jumps=[*accepted.jumps, jump._replace(log_odds=log_odds)])
        return steady, accepted
