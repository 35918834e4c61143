"""The best free run: from the likelihood's peaks and from the record's modes, with any signs and large delays."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto import basins
from jaxsysid.estimation.methods.auto.examination.free_search import spectra
from jaxsysid.estimation.methods.auto.examination.free_search.alignment import (
    Alignment,
    Signs,
    alignments,
    factors,
    turned,
)
from jaxsysid.estimation.methods.auto.examination.terms.delay import Delay, is_one_line
from jaxsysid.estimation.methods.auto.examination.terms.flaws import with_room
from jaxsysid.estimation.methods.auto.examination.terms.level import added
from jaxsysid.estimation.objectives.free_fit import FreeFit, best_starts, free_fit
from jaxsysid.estimation.objectives.free_runs import FreeRuns, is_start
from jaxsysid.estimation.problem.flaws import Flaw, Kind, is_flaw, without_flaws
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.fitted import Fitted, Further
from jaxsysid.estimation.search.scattering import checked_by_bank
from jaxsysid.estimation.space.candidates import stratified_points
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.models.wrappers.flaws import has_delays
from jaxsysid.signals.spectra import usual_period

_LONGEST = 4096
_SPREAD, _FROM_SPECTRA, _FROM_SPREAD, _ALIGNED = 256, 2, 2, 4
# In the mean logarithm of the squared errors: a gain that is no accident of where two climbs stopped.
_NOTICEABLE = 0.03
_ROUGH_ROUNDS = 15
# So many sub-steps follow, roughly, any mode that a record can show.
_UP_TO_NYQUIST = 4
# Errors of a free run. A wrong sign or a large delay leaves far more than the first, a tenth of the variance.
_GOOD, _MEANINGFUL, _FAILED = 0.32, 0.75, 0.85


class Free(NamedTuple):
    fitted: Fitted[FreeFit]
    signs: Signs
    charge: float = 0.0
    """What its signs and delays have to gain, as in `Alignment`."""

    @property
    def ratios(self) -> np.ndarray:
        return self.fitted.scoring.ratios(self.fitted.scoring.simulated(self.fitted.peak.point))

    @property
    def flaws(self) -> Further:
        return {name: (span, self.fitted.values[name]) for name, span in self.fitted.ranges.items() if is_flaw(name)}


def climbed(
    runs: FreeRuns, values: Mapping[str, float], flaws: Further, tolerance: float = 0.05, rounds: int = 60
) -> Fitted[FreeFit] | None:
    """Starts that `values` lacks are found first."""
    fit, amounts = free_fit(runs, values), {name: value for name, (_, value) in flaws.items()}
    values = {name: value for name, value in values.items() if name in fit.unknowns.ranges or name in fit.fixed}
    if not runs.starts.keys() <= values.keys():
        values |= best_starts(runs, values | amounts)
    fit = fit.over(Unknowns(fit.unknowns.ranges | {name: span for name, (span, _) in flaws.items()}))
    return Fitted.climbed(fit, values | amounts, tolerance, rounds)


class _Trial(NamedTuple):
    cost: float
    """The mean logarithm of the channels' squared errors."""
    alignment: Alignment
    free: Free

    @property
    def charged(self) -> float:
        measured = self.free.fitted.scoring.measured
        return self.cost + self.alignment.charge(measured.shape[1], usual_period(measured))


@dataclasses.dataclass(frozen=True)
class _Search:
    problem: Problem
    horizon: int
    repairs: bool

    def _runs(self, signs: Signs = frozenset()) -> FreeRuns:
        return FreeRuns(turned(self.problem, signs), self.horizon)

    def _parameters(self, values: Mapping[str, float]) -> dict[str, float]:
        return {name: values[name] for name in self.problem.unknowns.ranges}

    def _run(self, values: Mapping[str, float], signs: Signs = frozenset()) -> tuple[np.ndarray, np.ndarray]:
        """What was measured, and a free run from rest."""
        fit = FreeFit(Unknowns({}), self._runs(signs), self._parameters(values))
        return fit.measured, fit.simulated(np.zeros(0))

    def spread(self, values: Mapping[str, float]) -> spectra.Spread:
        """A bank that fills the ranges, each from rest."""
        fit = free_fit(self._runs(), values)
        unknowns = Unknowns({name: span for name, span in fit.unknowns.ranges.items() if not is_start(name)})
        points = unknowns.starts(stratified_points(_SPREAD, len(unknowns), np.random.default_rng(0)), 0, 1)
        return spectra.Spread(fit.over(unknowns), np.vstack([np.full(len(unknowns), 0.5), points[1:]]))

    def tried(self, values: Mapping[str, float], alignment: Alignment) -> list[_Trial]:
        runs, flaws = self._runs(alignment.signs), {}
        for channel, lag in alignment.delays:
            flaws |= Delay.of(
                Flaw(Kind.DELAY, channel), lag * float(runs.problem.record.dt), runs.problem.record
            ).unknowns
        measured, simulated = self._run(values, alignment.signs)
        if not np.isfinite(simulated).all():
            return []
        errors = np.split(measured - simulated, np.cumsum([len(one) for one in runs.records])[:-1])
        for number, error in enumerate(errors if self.repairs else ()):
            # An offset would hide what a sign or a delay gains. It must earn its place later.
            known = np.maximum(np.sum(~np.isnan(error), axis=0), 1)
            means, squares = np.nansum(error, axis=0) / known, np.nansum(error**2, axis=0) / known
            for channel in np.flatnonzero(means**2 > _NOTICEABLE * squares).tolist():
                flaws |= added(Flaw(Kind.OFFSET, channel, number), runs.problem.records, means[channel])
        if not (fitted := climbed(runs, self._parameters(values), flaws, 1.0, _ROUGH_ROUNDS)):
            return []
        free = Free(with_room(fitted), alignment.signs)
        return [_Trial(float(np.mean(np.log(free.ratios**2 + 1e-18))), alignment, free)]

    def aligned(self, starts: Sequence[Mapping[str, float]], most: int) -> list[_Trial]:
        """Of the alignments that these starts suggest, those that promise most, and more than the record as it is."""
        options, inputs = [], self.problem.record.inputs.shape[1]
        turns = [frozenset(), *(frozenset({Flaw(Kind.SIGN, at, on_input=True)}) for at in range(inputs) if inputs > 1)]
        for values in starts:
            plain = np.inf
            for signs in turns:
                measured, simulated = self._run(values, signs)
                for cost, charge, one in alignments(measured, simulated) if np.isfinite(simulated).all() else ():
                    if (one := one._replace(signs=one.signs | signs)) == Alignment():
                        plain = cost
                    elif cost < plain - _NOTICEABLE:
                        options.append((cost + charge + Alignment(signs).charge(1), one, values))
        if is_one_line(self.problem.records) or has_delays(self.problem.model):
            options = [option for option in options if not option[1].delays]
        options.sort(key=lambda option: option[0])
        chosen: dict[object, tuple[Alignment, Mapping[str, float]]] = {}
        for _, one, values in options:
            chosen.setdefault(
                (one.signs, tuple((channel, round(lag / 2)) for channel, lag in one.delays)), (one, values)
            )
        return [trial for one, values in list(chosen.values())[:most] for trial in self.tried(values, one)]

    def whole(self, trial: _Trial, least_substeps: int) -> Free | None:
        values = dict(trial.free.fitted.scoring.fixed) | without_flaws(trial.free.fitted.values)
        runs = FreeRuns(turned(self.problem.stepped_for(values, least_substeps), trial.free.signs))
        found = climbed(runs, values, trial.free.flaws)
        if found and not isinstance(self.problem, LinearProblem):
            found = checked_by_bank(found, is_cheap=self.problem.samples <= _LONGEST)
        return found and Free(found, trial.free.signs, trial.charged - trial.cost)


def _is_good(trials: Sequence[_Trial]) -> bool:
    return bool(trials) and min(trials, key=lambda trial: trial.cost).free.ratios.max() < _GOOD


def _agree(trials: Sequence[_Trial]) -> bool:
    """Whether the best fit has been found from two starts."""
    return len(trials) > 1 and np.ptp(sorted(trial.cost for trial in trials)[:2]) < _NOTICEABLE


def best_free_runs(problem: Problem, known: Sequence[Mapping[str, float]], repairs: bool) -> list[Free]:
    """The one that has earned its signs and delays. Then the best that has no delay, and a better one that has more."""
    horizons = basins.horizons(problem)
    anywhere = problem.with_substeps(max(problem.substep_count, _UP_TO_NYQUIST))
    search = _Search(anywhere, max([horizons[0], *(one for one in horizons if one <= _LONGEST)]), repairs)
    spread = search.spread(known[0])
    closest = spread.closest()[:_FROM_SPREAD]
    trials = [trial for values in (*known, *closest) for trial in search.tried(values, Alignment())]
    if not (_is_good(trials) and _agree(trials)):
        matching = spread.matching(known)[:_FROM_SPECTRA]
        trials += [trial for values in matching for trial in search.tried(values, Alignment())]
        # With a wrong sign or a large delay, no plain fit is good.
        if repairs and not _is_good(trials):
            trials += search.aligned([*matching, known[0]], _ALIGNED)
    if not trials:
        return []
    if (best := min(trials, key=lambda trial: trial.cost)).alignment != Alignment():
        # With better parameters the correlation is sharper, and may point at a neighbouring cycle.
        values, outputs = dict(known[0]) | best.free.fitted.values, len(best.free.ratios)
        trials += search.aligned([values], 2)
        if problem.record.inputs.shape[1] == 1 and factors(best.free.signs, outputs).max() < 0:
            trials += search.tried(
                values, best.alignment._replace(signs=frozenset({Flaw(Kind.SIGN, 0, on_input=True)}))
            )
    kept = min(trials, key=lambda trial: trial.charged)
    if kept.cost > 2 * np.log(_FAILED):
        # A fit that explains next to nothing is no rival, however simple.
        meaningful = [trial for trial in trials if trial.cost < 2 * np.log(_MEANINGFUL)]
        kept = min(meaningful or [kept], key=lambda trial: trial.charged)
    best = min(trials, key=lambda trial: trial.cost + (trial.charged - trial.cost) / 10)
    is_gross = best.alignment.signs != kept.alignment.signs or any(abs(lag) > 3 for _, lag in best.alignment.delays)
    wanted = [kept]
    if kept.alignment.delays and (prompt := [trial for trial in trials if not trial.alignment.delays]):
        wanted.append(min(prompt, key=lambda trial: trial.charged))
    if is_gross and best.cost < kept.cost - _NOTICEABLE:
        wanted.append(best)
    # A free run adds up the errors of its steps, where a filter forgets them.
    return [free for trial in wanted if (free := search.whole(trial, 2 * problem.substep_count))]
