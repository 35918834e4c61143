"""Least squares of a free run: the likelihood with no process noise, and with the best level of sensor noise."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np
from jaxtyping import Float

from jaxsysid._caching import cached_property
from jaxsysid.estimation.objectives.free_runs import FreeRuns
from jaxsysid.estimation.problem.flaws import ALL, Kind, flaws_among
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.fitted import Fitted, Refittable
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Local, Peak
from jaxsysid.estimation.space.unknowns import Points, Unknowns
from jaxsysid.filters.candidates import Outputs, Values
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.records.record import Record
from jaxsysid.signals.bands import Band, within

_STEP, _AT_ONCE = 1e-6, 32
# Nothing is measured more finely than this beside its own sd, and a perfect fit would have no logarithm.
_FINEST = 1e-9
_OPENING = 64
# Later samples add little to what these tell of the start.
_TELLING = 8192


def _within_band(signals: np.ndarray, recorded: np.ndarray, records: Sequence[Record], band: Band | None) -> np.ndarray:
    if band is None:
        return signals
    found, edges = np.empty_like(signals), np.cumsum([0, *map(len, records)])
    for record, first, last in zip(records, edges[:-1], edges[1:], strict=True):
        for channel, column in enumerate(recorded[first:last].T):
            with np.errstate(all="ignore"):
                own = signals[..., first:last, channel]
                found[..., first:last, channel] = within(own, ~np.isnan(column), band, float(record.dt))
    return found


@dataclasses.dataclass(frozen=True)
class FreeFit(Refittable):
    runs: FreeRuns
    fixed: Mapping[str, float]
    """The values of all that is not unknown."""

    @property
    def problem(self) -> Problem:
        return self.runs.problem

    @cached_property
    def recorded(self) -> Float[np.ndarray, "samples outputs"]:
        """NaN also where a delayed channel shows the time before the run, or after it."""
        ranges, parts = self.unknowns.ranges, []
        delays = {name: (span.low + span.high) / 2 for name, span in ranges.items()} | dict(self.fixed)
        for record in self.runs.records:
            outputs, times = np.array(record.outputs, float), np.asarray(record.times, float)
            for flaw in (one for one in flaws_among(delays) if one.kind is Kind.DELAY and not one.on_input):
                source, slack = times - delays[flaw.name], float(record.dt) / 2
                beyond = (source < times[0] - slack) | (source > times[-1] + slack)
                outputs[beyond, slice(None) if flaw.channel == ALL else flaw.channel] = np.nan
            parts.append(outputs)
        return np.concatenate(parts)

    @cached_property
    def measured(self) -> Float[np.ndarray, "samples outputs"]:
        """Like all the runs here, it is what lies within the problem's band."""
        return np.where(np.isnan(self.recorded), np.nan, self.weighted(self.recorded))

    def weighted(self, signals: Float[np.ndarray, "*batch samples outputs"]) -> np.ndarray:
        return _within_band(signals, self.recorded, self.runs.records, self.problem.band)

    @cached_property
    def spreads(self) -> Float[np.ndarray, " outputs"]:
        """The sd of each whole channel; its size if it is constant."""
        outputs = np.concatenate([one.outputs for one in self.runs.problem.records], dtype=float)
        outputs += _within_band(outputs, outputs, self.problem.records, self.problem.band) - outputs
        sd, size = np.nanstd(outputs, axis=0), np.nanmax(np.abs(outputs), axis=0)
        return np.where(sd > 0, sd, np.where(size > 0, size, 1))

    def over(self, unknowns: Unknowns, *, for_a_look: bool = False) -> Self:
        return dataclasses.replace(self, unknowns=unknowns)

    def candidates(self, points: Points) -> Values:
        return {name: np.full(len(points), value) for name, value in self.fixed.items()} | self.unknowns.values(points)

    def simulated(self, point: Vector) -> Float[np.ndarray, "samples outputs"]:
        return self.weighted(self.runs(self.candidates(point[None]))[0])

    def ratios(self, simulated: Float[np.ndarray, "samples outputs"]) -> Float[np.ndarray, " outputs"]:
        """Each channel's RMS error over its sd; infinite if the run diverges."""
        known = ~np.isnan(self.measured)
        with np.errstate(all="ignore"):
            squares = np.sum(np.where(known, self.measured - simulated, 0) ** 2, axis=0) / np.maximum(known.sum(0), 1)
        return np.where(np.isfinite(squares), np.sqrt(squares) / self.spreads, np.inf)

    def each_bank(self, points: Points) -> Iterator[Outputs]:
        """The runs of a few points at a time."""
        for first in range(0, len(points), _AT_ONCE):
            yield self.weighted(self.runs(self.candidates(points[first : first + _AT_ONCE])))

    def _errors(self, runs: Outputs, into: Outputs | None = None) -> Outputs:
        """Zero where nothing was measured."""
        with np.errstate(all="ignore"):
            errors = np.subtract(self.measured, runs, out=into)
            errors *= np.tile(1 / self.spreads, (len(self.measured), 1))
        errors[:, np.isnan(self.measured)] = 0
        return errors

    def residuals(self, points: Points) -> Outputs:
        errors = np.empty((len(points), *self.measured.shape))
        for first, runs in zip(range(0, len(points), _AT_ONCE), self.each_bank(points), strict=True):
            self._errors(runs, errors[first : first + _AT_ONCE])
        return errors

    def _height(self, residuals: Outputs) -> tuple[np.ndarray, np.ndarray]:
        """And the mean square."""
        count = np.sum(~np.isnan(self.measured))
        with np.errstate(all="ignore"):
            variance = np.einsum("ktp,ktp->k", residuals, residuals) / max(count, 1) + _FINEST**2
            return np.where(np.isfinite(variance), -count / 2 * np.log(variance), -np.inf), variance

    def heights_of(self, runs: Outputs) -> np.ndarray:
        return self._height(self._errors(runs))[0]

    def heights(self, points: Points) -> np.ndarray:
        return np.concatenate(list(map(self.heights_of, self.each_bank(points))))

    def local(self, point: Vector, earlier: Peak | None = None) -> Local | None:
        steps = np.where(point > 0.5, -_STEP, _STEP)
        errors = self.residuals(np.vstack([point, point + np.diag(steps)]))
        (height,), (variance,) = self._height(errors[:1])
        with np.errstate(all="ignore"):
            residuals, slopes = errors[0] / np.sqrt(variance), errors[1:]
            slopes -= errors[0]
            slopes /= (steps * np.sqrt(variance))[:, None, None]
            rows = slopes.reshape(len(point), residuals.size)
            gradient, information = -rows @ residuals.ravel(), rows @ rows.T
        if not (np.isfinite(height) and np.all(np.abs(information) < 1e100)):
            return None
        return Local(Peak(point, float(height), gradient, information), residuals, slopes)

    def expand(self, points: list[Vector], earlier: list[Peak | None]) -> list[Peak | None]:
        return [local and local.peak for local in map(self.local, points)]


def best_starts(runs: FreeRuns, values: Mapping[str, float]) -> dict[str, float]:
    """For a free run with these parameters and flaws. The first samples come first, as they have one answer."""
    found = dict.fromkeys(runs.starts, 0.0)
    opening = max(_OPENING, 8 * runs.problem.model.state_size)
    is_needed = opening < len(runs.problem.record) and not isinstance(runs.problem, LinearProblem)
    longest = dataclasses.replace(runs, horizon=min(runs.horizon or _TELLING, _TELLING))
    stages = [dataclasses.replace(runs, horizon=opening), longest] if is_needed else [longest]
    for own in stages if found else []:
        fitted = Fitted.climbed(FreeFit(Unknowns(runs.starts), own, values), found, 0.5, 8)
        found = fitted.values if fitted else found
    return found


def free_fit(runs: FreeRuns, values: Mapping[str, float]) -> FreeFit:
    """Over the problem's unknowns and the starts. The noise levels stay at `values`, where they do nothing."""
    ranges = runs.problem.unknowns.ranges
    noises = {name: values[name] for name in ranges if is_noise_level(name)}
    return FreeFit(Unknowns({name: ranges[name] for name in ranges if name not in noises} | runs.starts), runs, noises)
