"""The course of an examination: the likelihood's terms, the free run's if those leave a misfit, and the decision."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsysid._caching import cached_property
from jaxsysid.estimation.methods.auto.examination import screening
from jaxsysid.estimation.methods.auto.examination.comparing import Apart, compared, error_of
from jaxsysid.estimation.methods.auto.examination.decision import SLIGHT, Choice, Decision, Statistics, decided
from jaxsysid.estimation.methods.auto.examination.free_search.alignment import Signs, turned
from jaxsysid.estimation.methods.auto.examination.free_search.search import Free, best_free_runs, climbed
from jaxsysid.estimation.methods.auto.examination.selection import Selection, selected, with_room
from jaxsysid.estimation.methods.auto.examination.terms import flaws
from jaxsysid.estimation.methods.auto.examination.terms.colour import with_colour
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.objectives.free_fit import free_fit
from jaxsysid.estimation.objectives.free_runs import FreeRuns, is_start
from jaxsysid.estimation.problem.flaws import Flaw, Kind, flaws_among, without_their_flaws
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.scattering import checked_by_bank
from jaxsysid.estimation.search.scoring import Peak
from jaxsysid.estimation.space.unknowns import Unknowns
from jaxsysid.models.wrappers.unmeasured import latent_in

# The free run's search starts from so many of the likelihood's peaks.
_MOST_PEAKS = 2
# A record that holds three pieces of this length is looked at on one of them first.
_PIECE = 8192
# In log-likelihood: more than two climbs to one peak differ by.
_HIGHER = 3


class Fit(NamedTuple):
    selection: Selection
    signs: Signs = frozenset()


class Examined(NamedTuple):
    first: Fitted[Likelihood]
    likely: Fit
    free: Fit | None
    decision: Decision
    apart: Apart | None
    rounding: dict[int, float]
    """The channels whose error is nothing but their converter's rounding, with its step."""

    @property
    def kept(self) -> Fit:
        return self.free if self.free and self.decision.fit == "free_run" else self.likely


def _bears_out(other: Selection, plain: Selection) -> bool:
    """Whether the likelihood itself shows that a proposal was right, with no word from a free run."""
    if other.soundness.has_feedback and any(one.kind is Kind.DELAY for one in flaws_among(other.fitted.ranges)):
        return False
    is_causal_now = plain.soundness.follows_input and not (other.soundness.follows_input or other.misfit > plain.misfit)
    return other.misfit < plain.misfit / 2 or is_causal_now


@dataclasses.dataclass(frozen=True)
class Examination:
    first: Fitted[Likelihood]
    others: Sequence[Peak]
    """The likelihood's lesser peaks."""
    asked: Choice
    may_repair: bool
    problem: Problem
    """With the ranges that the user gave."""
    search: Callable[[Problem], Fitted[Likelihood]]
    """For the best peak from the ranges alone."""

    def examined(self) -> Examined:
        can_run, likely, free = self._can_run(), Fit(self._first_selection()), None
        selection = likely.selection
        wants_free_run = self.asked == "free_run" or (self.asked == "auto" and selection.misfit >= SLIGHT)
        may_be_misaligned = self._repairs and (selection.misfit >= SLIGHT or selection.soundness.follows_input)
        if can_run and (wants_free_run or may_be_misaligned):
            likely, free = self._with_free_runs(selection)
        if latent_in(self.problem.model):
            likely = Fit(self._sought_again(selection))
        elif not self._decision(likely, free)[0].fit == "free_run":
            likely = self._checked(self._perhaps_turned(likely))
        if self.asked == "free_run" and not free:
            raise ValueError("The free run diverged from every start. Check the ranges and their units.")
        return Examined(self.first, likely, free, *self._decision(likely, free), self._rounding)

    def _can_run(self) -> bool:
        unknown = [
            name for name in free_fit(FreeRuns(self.problem), self.first.values).unknowns.ranges if not is_start(name)
        ]
        user = "a band" if self.problem.band else 'fit="free_run"'
        if self.asked == "free_run" and latent_in(self.problem.model):
            raise ValueError(
                f'An input is unmeasured, so there is no free run to fit, which {user} needs. Leave fit at "auto".'
            )
        if self.asked == "free_run" and not unknown:
            raise ValueError(f"Only noise levels are unknown, and {user} cannot estimate those.")
        return bool(unknown) and not latent_in(self.problem.model)

    def _decision(self, likely: Fit, free: Fit | None) -> tuple[Decision, Apart | None]:
        own, is_driven = likely.selection, any(np.ptp(one.inputs, axis=0).any() for one in self.problem.records)
        if (key := (id(own), id(free))) not in self._comparisons:
            self._comparisons[key] = own, free and compared(own, free.selection)
        comparison, apart = self._comparisons[key][1] or (None, None)
        found = Statistics(
            self.asked, own.misfit, own.soundness.has_feedback, own.growth.logarithm, is_driven, comparison
        )
        return decided(found), apart

    @cached_property
    def _comparisons(self) -> dict:
        return {}

    @cached_property
    def _rounding(self) -> dict[int, float]:
        return screening.rounding_alone(self.problem, self.first.values)

    @property
    def _repairs(self) -> bool:
        return self.may_repair and not self._rounding

    def _selected(self, fitted: Fitted, earned: Sequence[str] = ()) -> Selection:
        filters = fitted.scoring if isinstance(fitted.scoring, Likelihood) else self.first.scoring
        return selected(fitted, filters, () if self._repairs else tuple(Kind), earned)

    def _mended(self, fitted: Fitted[Likelihood], earned: Sequence[str] = ()) -> Selection:
        """Coloured noise is kept only if it leaves nothing to predict. It owes nothing to the input or to physics."""
        found = self._selected(fitted, earned)
        if not (
            self._repairs and found.local and found.soundness.own > 2 * max(found.soundness.driven, found.lacking_share)
        ):
            return found
        coloured = with_colour(found.fitted, found.local.residuals)
        other = coloured and self._selected(with_room(coloured), earned)
        return other if other and not other.misfit else found

    def _first_selection(self) -> Selection:
        """A piece of a long record may already show a misfit that no flaw explains, which spares a look at the whole."""
        problem, peak = self.first.scoring.problem, self.first.peak
        if len(problem.record) >= 3 * _PIECE:
            piece = dataclasses.replace(problem, records=tuple(one[:_PIECE] for one in problem.records))
            peak = peak._replace(information=peak.information * piece.samples / problem.samples)
            found = self._selected(Fitted(self.first.scoring.on(piece), peak))
            if found.misfit >= SLIGHT and not flaws_among(found.fitted.ranges):
                return dataclasses.replace(found, fitted=self.first, known=None, states=None)
        return self._mended(self.first)

    def _free_fit(self, free: Free) -> tuple[float, Fit]:
        """With its cost: the logarithm of the squared error that neither its flaws nor physics explain, and its charge."""
        found = self._selected(free.fitted, [name for name in free.flaws if Flaw.named(name).kind is Kind.DELAY])
        left = error_of(found.fitted.scoring, found.fitted.peak.point) ** 2 * (1 - found.lacking_share)
        return float(np.log(max(left, 1e-300))) + free.charge, Fit(found, free.signs)

    def _with_free_runs(self, plain: Selection) -> tuple[Fit, Fit | None]:
        """A free run proposes signs and delays. Under feedback it is no judge of them."""
        known = [Fitted(self.first.scoring, peak).values for peak in (self.first.peak, *self.others)[:_MOST_PEAKS]]
        frees = best_free_runs(self.problem, known, self._repairs)
        ranked = [fit for _, fit in sorted(map(self._free_fit, frees), key=lambda pair: pair[0])]
        if not ranked:
            return Fit(plain), None
        tried = []
        for free in ranked:
            tried.append(other := self._likelihood_with(free, plain))
            if other is not plain and other.misfit < SLIGHT and _bears_out(other, plain):
                return Fit(other, free.signs), self._with_same_flaws(free, other)
        if tried[0] is not plain and (
            _bears_out(tried[0], plain) or not (plain.misfit < SLIGHT or plain.soundness.has_feedback)
        ):
            return Fit(tried[0], ranked[0].signs), ranked[0]
        if plain.misfit < SLIGHT or plain.soundness.has_feedback:
            return Fit(plain), self._with_same_flaws(Fit(ranked[0].selection), plain)
        return Fit(plain), ranked[0]

    def _likelihood_with(self, free: Fit, plain: Selection) -> Selection:
        """With the free run's repairs, and from its parameters. `plain` if that brings nothing."""
        first, own = self.first, free.selection.fitted
        further = flaws.unknowns_of(flaws.present(own))
        is_same = (
            not free.signs
            and further.keys() <= plain.fitted.ranges.keys()
            and not any(Flaw.named(name).kind is Kind.DELAY for name in further)
        )
        if (is_same and self.problem.samples > _PIECE) or not all(
            flaws.can_take(first, one) for one in flaws_among(further)
        ):
            return plain
        problem = first.scoring.problem.stepped_for(first.values | own.values, self.problem.substep_count)
        unknowns = Unknowns(first.ranges | {name: span for name, (span, _) in further.items()})
        scoring = first.scoring.on(turned(problem, free.signs)).over(unknowns)
        found = Fitted.climbed(scoring, first.values | own.values, 0.2)
        if not found or (is_same and found.peak.height < plain.fitted.peak.height + _HIGHER):
            return plain
        return self._mended(with_room(found), list(further))

    def _with_same_flaws(self, free: Fit, likely: Selection) -> Fit | None:
        """Only if the free run is wanted, though the likelihood has judged the flaws."""
        if self.asked != "free_run":
            return None
        fitted, values = free.selection.fitted, likely.fitted.values
        runs = FreeRuns(turned(self.problem.with_substeps(fitted.scoring.problem.substep_count), free.signs))
        further = flaws.unknowns_of(flaws.present(likely.fitted))
        if not (fits := [one for start in (values | fitted.values, values) if (one := climbed(runs, start, further))]):
            return None
        best = max(fits, key=lambda one: one.peak.height)
        return Fit(selected(best, self.first.scoring, tuple(Kind), list(further)), free.signs)

    def _perhaps_turned(self, likely: Fit) -> Fit:
        """Where no free run can tell, only a search from the ranges shows whether the outputs count against the input."""
        own = likely.selection
        if not (self._repairs and own.misfit >= SLIGHT and own.soundness.driven) or likely.signs:
            return likely
        signs = frozenset(Flaw(Kind.SIGN, at) for at in range(self.problem.record.outputs.shape[1]))
        found = self.search(turned(self.first.scoring.problem, signs))
        if found.peak.height < self.first.peak.height + _HIGHER:
            return likely
        return Fit(other, signs) if _bears_out(other := self._mended(found), own) else likely

    def _checked(self, likely: Fit) -> Fit:
        """A linear model's likelihood is smooth, so its climbs end at peaks."""
        fitted = likely.selection.fitted
        if isinstance(self.problem, LinearProblem) or (found := checked_by_bank(fitted)) is fitted:
            return likely
        return likely._replace(selection=self._mended(with_room(found)))

    def _sought_again(self, selection: Selection) -> Selection:
        """A flaw may have led to a false peak, and with an unmeasured input no free run has searched the ranges since."""
        likely = selection.fitted
        if not flaws_among(likely.ranges):
            return selection
        mended = dataclasses.replace(self.problem, records=without_their_flaws(self.problem.records, likely.values))
        found = Fitted.climbed(likely.scoring, likely.values | self.search(mended).values, 0.2)
        is_higher = found and found.scoring.objective(found.peak) > found.scoring.objective(likely.peak) + _HIGHER
        return self._selected(found) if found and is_higher else selection
