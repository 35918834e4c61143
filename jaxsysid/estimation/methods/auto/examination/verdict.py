"""Fit both ways, and keep the right one.

The likelihood is the better fit if the model is right. If it is wrong, the filter follows the sensors and the
parameters describe the record's highest frequencies, while a free run still has to reproduce the whole.
"""

import dataclasses
import enum
from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto import basins
from jaxsysid.estimation.methods.auto.examination import repairing
from jaxsysid.estimation.methods.auto.examination.alignment import Signs, turned
from jaxsysid.estimation.methods.auto.examination.colour import with_colour
from jaxsysid.estimation.methods.auto.examination.evidence import beyond_chance, beyond_misfit
from jaxsysid.estimation.methods.auto.examination.free_search import Free, best_free_runs, climbed
from jaxsysid.estimation.methods.auto.examination.soundness import is_nearly_sound, is_sound
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.objectives.free_fit import FreeFit, best_starts, free_fit
from jaxsysid.estimation.objectives.free_runs import FreeRuns, is_start
from jaxsysid.estimation.problem.flaws import flaws_among, is_flaw, takes_delays
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search import robust
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.scoring import Local, Peak
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.filters.candidates import takes_gains
from jaxsysid.models.wrappers.unmeasured import latent_in

Choice = Literal["auto", "likelihood", "free_run"]

# The chance of so large a difference under which the fits disagree: if the innovations are sound, and if not.
_SURELY, _PROBABLY = 1e-4, 0.1
# A free run means nothing with a larger error than this: with a measured input, and without one.
_DRIVEN, _UNDRIVEN = 0.87, 0.3
# Random forces that cause more than this error bias the free run of a nonlinear model.
_NOISY = 0.3
# A free run amplifies noise if its slopes grow this much over the record: where it fails, and where it is also this
# much sharper than the likelihood.
_EXPLODING, _GROWING = 1e3, 30
# No free run of a chaotic motion keeps its error under this.
_FOLLOWS = 0.5
# No estimator is truly sharper than the likelihood of a right model.
_TOO_SHARP = 3
_MOST_PEAKS, _SHORT = 2, 10_000


class Verdict(NamedTuple):
    likely: Fitted[Likelihood]
    local: Local | None
    """Of the likelihood."""
    sound: bool
    signs: Signs = frozenset()
    free: Free | None = None
    """The free-run fit, if that is the one to keep."""
    why: str = ""

    @property
    def nearly_sound(self) -> bool:
        records = self.likely.scoring.problem.records
        return self.sound or bool(self.local and is_nearly_sound(self.local.residuals, records))


class _Comparison(NamedTuple):
    chance: float
    errors: tuple[float, float]
    """Of the free run, by the likelihood's parameters and by its own."""
    apart: str
    """The unknown on which the fits differ most, with both values."""
    chaotic: bool = False
    sharper: float = 0.0
    """The likelihood's sd over the free run's, at most."""


def _rms(ratios: np.ndarray) -> float:
    return float(np.sqrt(np.mean(ratios**2)))


def _shared(likely: Fitted[Likelihood], problem: Problem) -> dict[str, float]:
    """Its values for a free run, which has no coloured noise."""
    return {name: value for name, value in likely.values.items() if name in problem.unknowns.ranges or is_flaw(name)}


def _compared(likely: Fitted[Likelihood], runs: FreeRuns, free: Free | None) -> _Comparison:
    """Without `free`, one Gauss-Newton step from the likelihood's estimate stands for the free-run fit."""
    values = _shared(likely, runs.problem)
    fit, starts = free.fitted.scoring if free else free_fit(runs, values), best_starts(runs, values)
    point = np.clip(fit.unknowns.point(values | starts), 0, 1)
    error, local = _rms(fit.ratios(fit.simulated(point))), free.fitted.local if free else fit.local(point)
    if not local:
        return _Comparison(1.0, (error, np.inf), "", chaotic=True)
    if free:
        fall, top, best = local.peak.height - fit.heights(point[None])[0], local.peak.point, _rms(free.ratios)
    else:
        fall, step = fit.newton(local.peak)
        top, best = point + step, error * np.sqrt(max(1 - 2 * fall / local.residuals.size, 0))
    nuisance = np.array([is_start(name) for name in fit.unknowns.ranges])
    early, *_, late = (np.abs(part).max() for part in np.array_split(local.slopes[~nuisance], 4, axis=1))
    local = robust.without(local, nuisance)
    spread = robust.spectral_covariance(local.slopes, local.residuals)
    sds, names = robust.sd(robust.widened(local.peak, spread)), [n for n in fit.unknowns.ranges if not is_start(n)]
    gaps, plain = np.abs(top - point)[~nuisance] / sds, dict(zip(likely.ranges, robust.sd(likely.peak), strict=True))
    name = max((one for one in zip(gaps, names, strict=True) if not is_flaw(one[1])), key=lambda one: one[0])[1]
    apart = f"{name} is {values[name]:.4g} by likelihood and {fit.unknowns.values(top[None])[name][0]:.4g} by free run"
    sharper = max(plain[name] / sd for name, sd in zip(names, sds, strict=True) if not is_flaw(name))
    sharper *= not isinstance(runs.problem, LinearProblem)
    chaotic = (late > _EXPLODING * early and error > _FOLLOWS) or (late > _GROWING * early and sharper > _GROWING)
    chance = robust.chance(fall, local.peak.information, spread)
    return _Comparison(chance, (error, best), apart, bool(chaotic), float(sharper))


class _Objection(enum.Enum):
    """Why the likelihood's fit stays. The words take the two errors of a comparison."""

    CHAOTIC = "A free run is too sensitive to its start to be fitted, so the likelihood's fit is kept."
    UNEXPLAINED = "No free run explains much of the record (its error is {1:.2f}), so the likelihood's fit is kept."
    AGREED = (
        "The fits by likelihood and by free run agree, and the free run's errors are {0:.2g} and {1:.2g}. So the "
        "likelihood's is kept."
    )
    BIASED = "Random forces bias this model's free run and explain its error, so the likelihood's fit is kept."


def _in_words(objection: _Objection | None, comparison: _Comparison | None) -> str:
    return objection.value.format(*comparison.errors) if objection and comparison else ""


def _objection(comparison: _Comparison, problem: Problem, verdict: Verdict) -> _Objection | None:
    """To the free-run fit."""
    sound = verdict.nearly_sound
    driven, best = any(np.ptp(one.inputs, axis=0).any() for one in problem.records), comparison.errors[1]
    if comparison.chaotic:
        return _Objection.CHAOTIC
    if not best < (_DRIVEN if driven else _UNDRIVEN):
        return _Objection.UNEXPLAINED
    if comparison.chance > (_SURELY if sound else _PROBABLY):
        return _Objection.AGREED
    # A nonlinear model amplifies a random force in bursts. A free run fits those away, beyond the test's own chance.
    # So it cannot overrule innovations that pass every test.
    biased = verdict.sound or best > _NOISY or comparison.sharper > _TOO_SHARP
    if sound and biased and not isinstance(problem, LinearProblem):
        return _Objection.BIASED
    return None


def _with_room_for_noise(fitted: Fitted[Likelihood]) -> Fitted[Likelihood]:
    """The levels fall once a flaw is out."""
    while lower := basins.lowered(fitted.scoring.unknowns, [fitted.peak]):
        scoring = fitted.scoring.over(lower[0])
        if not (peaks := scoring.climb([lower[1][0].point], list(lower[1]), 0.2, 40)):
            break
        fitted = Fitted(scoring, peaks[0])
    return fitted


@dataclasses.dataclass(frozen=True)
class Examination:
    first: Fitted[Likelihood]
    others: Sequence[Peak]
    """The likelihood's lesser peaks."""
    fit: Choice
    repairs: bool
    problem: Problem
    """With the ranges that the user gave."""

    def verdict(self) -> Verdict:
        first, runs, problem = self.first, FreeRuns(self.problem), self.problem
        # A long record is seldom sound, and then needs `first.local` anyway.
        is_long = problem.samples > _SHORT
        residuals = first.local.residuals if is_long and first.local else first.scoring.scores_at(first.peak.point)
        sound = is_sound(residuals, problem.records)
        found, local = repairing.strongest(first, beyond_chance, residuals) if sound and self.repairs else ([], None)
        local = local or first.local
        verdict = Verdict(first, local, sound and (not local or is_sound(local.residuals, problem.records)))
        can_run = any(not is_start(name) for name in free_fit(runs, first.values).unknowns.ranges)
        if latent_in(problem.model):
            if self.fit == "free_run":
                raise ValueError('An input is unmeasured, so there is no free run to fit. Leave fit at "auto".')
            can_run = False
        if self.fit == "free_run" and not can_run:
            raise ValueError('Only noise levels are unknown, and fit="free_run" cannot estimate those.')
        asked = f'fit="{self.fit}" was asked for.' if self.fit != "auto" else ""
        if self.fit == "likelihood" and not found and (verdict.sound or not self.repairs):
            return verdict._replace(why=asked)
        rough = _compared(first, runs, None) if can_run else None
        objection = _objection(rough, problem, verdict._replace(sound=True)) if rough else None
        if verdict.sound and not found and self.fit == "auto" and (objection or not rough):
            return verdict._replace(why=_in_words(objection, rough))
        frees = self._free_fits() if rough and (self.fit == "free_run" or not rough.chaotic) else []
        if rough and rough.chaotic and self.fit != "free_run" and not verdict.sound:
            # A fit that is wrong, say for a sensor's sign, may be chaotic or unstable where the structure is not.
            frees = [free for free in self._free_fits() if _rms(free.ratios) < _FOLLOWS]
        verdict, free = self._mended(frees)
        if not free:
            if self.fit == "free_run":
                raise ValueError("The free run diverged from every start. Check the ranges and their units.")
            return verdict._replace(why=asked or (_in_words(objection, rough) if rough and rough.chaotic else ""))
        comparison = _compared(verdict.likely, free.fitted.scoring.runs, free)
        objection = _objection(comparison, problem, verdict)
        if self.fit == "likelihood" or (self.fit == "auto" and objection):
            return verdict._replace(why=asked or _in_words(objection, comparison))
        error, best = comparison.errors
        figures = f"{comparison.apart}, and the free run's errors are {error:.2g} and {best:.2g}"
        why = f"The two fits disagree: {figures}. So the model is not the whole truth, and the free-run fit is kept."
        return verdict._replace(free=free, why=why if self.fit == "auto" else f"{asked} For comparison, {figures}.")

    def _free_fits(self) -> list[Free]:
        known = [Fitted(self.first.scoring, peak).values for peak in (self.first.peak, *self.others)[:_MOST_PEAKS]]
        frees = best_free_runs(self.problem, known, self.repairs)
        if not (frees and self.repairs):
            return frees
        fitted = repairing.pruned(repairing.with_flaws_found(frees[0].fitted, beyond_misfit), _still_needed)
        return [frees[0]._replace(fitted=fitted), *frees[1:]]

    def _likelihood_with(self, free: Free) -> Fitted[Likelihood] | None:
        """With the free run's repairs, and from its parameters."""
        first, model = self.first, self.problem.model
        if not (free.signs or free.flaws) and self.problem.samples > _SHORT:
            return first
        kinds = {flaw.kind.removeprefix("input_") for flaw in flaws_among(free.flaws)}
        if ("gain" in kinds and not takes_gains(model)) or ("delay" in kinds and not takes_delays(model, first.ranges)):
            return None
        problem = first.scoring.problem.stepped_for(first.values | free.fitted.values, self.problem.substep_count)
        unknowns = Unknowns(first.ranges | {name: span for name, (span, _) in free.flaws.items()})
        scoring = first.scoring.on(turned(problem, free.signs)).over(unknowns)
        found = Fitted.climbed(scoring, first.values | free.fitted.values, 0.2)
        if free.signs or free.flaws:
            return found and _with_room_for_noise(repairing.recentred(found))
        return found if found and scoring.objective(found.peak) > scoring.objective(first.peak) + 3 else first

    def _is_sound(self, fitted: Fitted[Likelihood]) -> bool:
        return bool(fitted.local and is_sound(fitted.local.residuals, fitted.scoring.problem.records))

    def _made_sound(self, fitted: Fitted[Likelihood], free: Free | None) -> Fitted[Likelihood] | None:
        """Flaws too small for a free run to prove count only if they leave nothing unexplained."""
        if self.repairs and not repairing.is_past_mending(fitted):
            fitted = _with_room_for_noise(repairing.with_flaws_found(fitted, beyond_chance))
        if self.repairs and free and free.fitted.local and not self._is_sound(fitted):
            fit = free.fitted.scoring
            errors = np.nan_to_num(fit.measured - fit.simulated(free.fitted.peak.point))
            if coloured := with_colour(fitted, errors):
                fitted = _with_room_for_noise(repairing.with_flaws_found(coloured, beyond_chance))
        return repairing.pruned(fitted, beyond_chance) if self._is_sound(fitted) else None

    def _mended(self, frees: list[Free]) -> tuple[Verdict, Free | None]:
        """The likelihood with the repairs that stand, and the free-run fit with the same."""
        plain = Verdict(self.first, self.first.local, False), frees[0] if frees else None
        for free in frees or [None]:
            if not (start := self._likelihood_with(free) if free else self.first):
                continue
            signs = free.signs if free else frozenset()
            if sound := self._made_sound(start, free):
                return Verdict(sound, sound.local, True, signs), free and _with_same_flaws(free, sound)
            if not frees or free is frees[0]:
                plain = Verdict(start, start.local, False, signs), free
        if self.repairs and latent_in(self.problem.model):
            # No free run can prove a flaw here, so the likelihood's own residuals must, by the same strict rule.
            fitted = _with_room_for_noise(repairing.with_flaws_found(self.first, beyond_misfit))
            fitted = repairing.pruned(fitted, _still_needed)
            return Verdict(fitted, fitted.local, False), None
        return plain


def _still_needed(evidence: repairing.Evidence) -> bool:
    """A large delay has earned its place by the error that it saved, which a local test cannot see."""
    return evidence.flaw.kind.endswith("delay") or beyond_misfit(evidence)


def _with_same_flaws(free: Free, likely: Fitted[Likelihood]) -> Free | None:
    runs: FreeRuns = free.fitted.scoring.runs
    flaws = {name: (span, likely.values[name]) for name, span in likely.ranges.items() if is_flaw(name)}
    starts: list[Mapping[str, float]] = [likely.values | free.fitted.values, likely.values]
    fits: list[Fitted[FreeFit]] = [one for values in starts if (one := climbed(runs, values, flaws))]
    return Free(max(fits, key=lambda one: one.peak.height), free.signs) if fits else None
