"""The course of an examination: the likelihood's terms, the free run's if those leave a misfit, and the decision."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsysid.estimation.methods.auto.examination import screening
from jaxsysid.estimation.methods.auto.examination.comparing import Apart, compared, error_of
from jaxsysid.estimation.methods.auto.examination.decision import Choice, Decision, Statistics, decided
from jaxsysid.estimation.methods.auto.examination.free_search.alignment import Signs, turned
from jaxsysid.estimation.methods.auto.examination.free_search.search import Free, best_free_runs, climbed
from jaxsysid.estimation.methods.auto.examination.mending import HIGHER, PIECE, Mender
from jaxsysid.estimation.methods.auto.examination.selection import Selection, selected, with_room
from jaxsysid.estimation.methods.auto.examination.terms import flaws
from jaxsysid.estimation.methods.auto.examination.terms.delay import is_one_line
from jaxsysid.estimation.methods.auto.examination.terms.wander import band_without_wander
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.objectives.free_fit import free_fit
from jaxsysid.estimation.objectives.free_runs import FreeRuns, is_start
from jaxsysid.estimation.problem.flaws import Flaw, Kind, flaws_among
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.models.wrappers.unmeasured import latent_in
from jaxsysid.signals.bands import Band

# The free run's search starts from so many of the likelihood's peaks.
_MOST_PEAKS = 2
_VANISHED = 0.1


class Signed(NamedTuple):
    selection: Selection
    signs: Signs = frozenset()
    """The channels that were turned for it."""


class Examined(NamedTuple):
    first: Fitted[Likelihood]
    likely: Signed
    free: Signed | None
    decision: Decision
    apart: Apart | None
    rounding: dict[int, float]
    """The channels whose error is nothing but their converter's rounding, with its step."""

    @property
    def kept(self) -> Signed:
        return self.free if self.free and self.decision.fit == "free_run" else self.likely

    def band_without_wander(self) -> Band | None:
        """If the misfit is no law's, and a free run may be fitted."""
        found, likely = self.decision.statistics, self.likely.selection
        if not self.free or likely.is_sound or found.has_feedback or found.is_unstable:
            return None
        free, dt = self.free.selection, float(self.first.scoring.problem.record.dt)
        if likely.is_explained or free.is_explained or not (free.local and free.motion):
            return None
        return band_without_wander(free.local.residuals, free.motion.slowest_mode, dt)


def _delays(names: Sequence[str]) -> list[str]:
    return [flaw.name for flaw in flaws_among(names) if flaw.kind is Kind.DELAY]


def _shuns_input(selection: Selection) -> bool:
    """A gain cannot pass through zero, so one that has all but vanished proposes the other sign."""
    values = selection.fitted.values
    return any(flaw.kind is Kind.GAIN and values[flaw.name] < _VANISHED for flaw in flaws_among(values))


def _bears_out(other: Selection, plain: Selection) -> bool:
    """Whether the likelihood itself shows that a proposal was right, with no word from a free run."""
    if other.soundness.has_feedback and _delays(list(other.fitted.ranges)):
        return False
    is_in_step = plain.soundness.follows_input and not (other.soundness.follows_input or other.misfit > plain.misfit)
    return other.misfit < plain.misfit / 2 or is_in_step


@dataclasses.dataclass(frozen=True)
class _Course:
    mender: Mender
    others: Sequence[Peak]
    asked: Choice
    problem: Problem

    @property
    def _first(self) -> Fitted[Likelihood]:
        return self.mender.first

    def decision(self, likely: Signed, free: Signed | None) -> tuple[Decision, Apart | None]:
        own, records = likely.selection, self.problem.records
        is_driven = any(np.ptp(one.inputs, axis=0).any() for one in records)
        comparison, apart = (free and compared(own, free.selection)) or (None, None)
        found = Statistics(
            self.asked,
            own.soundness.predictable,
            lacks_physics=bool(own.lacking),
            blames_noise=is_driven and not (own.soundness.driven or own.is_explained or is_one_line(records)),
            has_feedback=own.soundness.has_feedback,
            growth=own.motion.growth.logarithm if own.motion else 0.0,
            is_driven=is_driven,
            is_linear=isinstance(self.problem, LinearProblem),
            comparison=comparison,
        )
        return decided(found), apart

    def _costed(self, free: Free, plain: Selection) -> tuple[float, Signed]:
        """The cost is its charge, and the logarithm of the squared error that neither flaws nor physics explain."""
        # A law that the filter has found is strong in a free run, where a gain or a lag could mimic its higher orders.
        barred = (Kind.GAIN, Kind.DELAY) if plain.is_explained else ()
        found = self.mender.selected(free.fitted, _delays(list(free.flaws)), barred)
        left = error_of(found.fitted.scoring, found.fitted.peak.point) ** 2 * (1 - found.lacking_share)
        return float(np.log(max(left, 1e-300))) + free.charge, Signed(found, free.signs)

    def with_free_runs(self, plain: Selection) -> tuple[Signed, Signed | None]:
        """Free runs propose signs and delays. The likelihood judges those if it can, and under feedback it must."""
        known = [Fitted(self._first.scoring, peak).values for peak in (self._first.peak, *self.others)[:_MOST_PEAKS]]
        frees = best_free_runs(self.problem, known, self.mender.repairs)
        costed = [self._costed(free, plain) for free in frees]
        if not (ranked := [free for _, free in sorted(costed, key=lambda pair: pair[0])]):
            return Signed(plain), None
        tried = []
        for free in ranked:
            tried.append(other := self._likelihood_with(free, plain))
            if other.is_sound and _bears_out(other, plain):
                return Signed(other, free.signs), self._with_same_flaws(free, other)
        if (plain.is_sound or plain.soundness.has_feedback) and not _bears_out(tried[0], plain):
            return Signed(plain), self._with_same_flaws(Signed(ranked[0].selection), plain)
        return Signed(plain) if tried[0] is plain else Signed(tried[0], ranked[0].signs), ranked[0]

    def _likelihood_with(self, free: Signed, plain: Selection) -> Selection:
        """With the free run's repairs, and from its parameters. `plain` if that brings nothing."""
        first, own = self._first, free.selection.fitted
        further = flaws.unknowns_of(flaws.present(own))
        is_same = further.keys() <= plain.fitted.ranges.keys() and not (free.signs or _delays(list(further)))
        if (is_same and self.problem.samples > PIECE) or not all(
            flaws.can_take(first, one) for one in flaws_among(further)
        ):
            return plain
        problem = first.scoring.problem.stepped_for(first.values | own.values, self.problem.substep_count)
        unknowns = Unknowns(first.ranges | {name: span for name, (span, _) in further.items()})
        scoring = first.scoring.on(turned(problem, free.signs)).over(unknowns)
        found = Fitted.climbed(scoring, first.values | own.values, 0.2)
        if not found or (is_same and found.peak.height < plain.fitted.peak.height + HIGHER):
            return plain
        return self.mender.mended(with_room(found), list(further))

    def _with_same_flaws(self, free: Signed, likely: Selection) -> Signed | None:
        """Where the free run was asked for, though the likelihood has judged the flaws."""
        if self.asked != "free_run":
            return None
        fitted, values = free.selection.fitted, likely.fitted.values
        runs = FreeRuns(turned(self.problem.with_substeps(fitted.scoring.problem.substep_count), free.signs))
        further = flaws.unknowns_of(flaws.present(likely.fitted))
        if not (fits := [one for start in (values | fitted.values, values) if (one := climbed(runs, start, further))]):
            return None
        best = max(fits, key=lambda one: one.peak.height)
        return Signed(selected(best, self._first.scoring, tuple(Kind), list(further)), free.signs)

    def perhaps_turned(self, likely: Signed) -> Signed:
        """Where no free run can tell, a search from the ranges shows whether the outputs count against the input."""
        own = likely.selection
        if likely.signs or own.is_sound or not (self.mender.repairs and own.soundness.driven):
            return likely
        signs = frozenset(Flaw(Kind.SIGN, at) for at in range(self.problem.record.outputs.shape[1]))
        found = self.mender.search(turned(self._first.scoring.problem, signs))
        if found.peak.height < self._first.peak.height + HIGHER:
            return likely
        return Signed(other, signs) if _bears_out(other := self.mender.mended(found), own) else likely


def _has_free_run(problem: Problem, values: dict[str, float], asked: Choice) -> bool:
    is_unknown = any(not is_start(name) for name in free_fit(FreeRuns(problem), values).unknowns.ranges)
    user = "a band" if problem.band else 'fit="free_run"'
    if asked == "free_run" and latent_in(problem.model):
        raise ValueError(f"An input is unmeasured, so there is no free run to fit, which {user} needs.")
    if asked == "free_run" and not is_unknown:
        raise ValueError(f"Only noise levels are unknown, and {user} cannot estimate those.")
    return is_unknown and not latent_in(problem.model)


def examined(
    first: Fitted[Likelihood],
    others: Sequence[Peak],
    problem: Problem,
    search: Callable[[Problem], Fitted[Likelihood]],
    *,
    asked: Choice,
    repairs: bool,
) -> Examined:
    """`others` are the likelihood's lesser peaks, and `problem` has the ranges that the user gave."""
    has_free_run, rounding = (
        _has_free_run(problem, first.values, asked),
        screening.rounding_alone(problem, first.values),
    )
    mender = Mender(first, repairs and not rounding, search)
    course, plain = _Course(mender, others, asked, problem), mender.first_mended()
    likely, free = Signed(plain), None
    is_wanted = asked == "free_run" or (asked == "auto" and not plain.is_sound)
    may_be_out_of_step = mender.repairs and (not plain.is_sound or plain.soundness.follows_input)
    if has_free_run and (is_wanted or may_be_out_of_step):
        likely, free = course.with_free_runs(plain)
    if asked == "free_run" and not free:
        raise ValueError("The free run diverged from every start. Check the ranges and their units.")
    decision, apart = course.decision(likely, free)
    better = likely
    if latent_in(problem.model):
        better = Signed(mender.sought_again(plain))
    elif decision.fit == "likelihood":
        better = course.perhaps_turned(likely)
        better = better._replace(selection=mender.checked(better.selection))
    elif asked == "auto" and _shuns_input(plain):
        better = course.perhaps_turned(likely)
    if better.selection is not likely.selection:
        likely, free = better, free if free and free.signs == better.signs else None
        decision, apart = course.decision(likely, free)
    return Examined(first, likely, free, decision, apart, rounding)
