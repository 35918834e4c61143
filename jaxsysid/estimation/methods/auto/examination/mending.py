"""A likelihood's fit with the terms that it should have."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

from jaxsysid.estimation.methods.auto.examination.decision import SLIGHT, UNSTABLE
from jaxsysid.estimation.methods.auto.examination.selection import Selection, selected, with_room
from jaxsysid.estimation.methods.auto.examination.terms.colour import with_colour
from jaxsysid.estimation.methods.auto.likelihood import Likelihood
from jaxsysid.estimation.problem.flaws import Kind, flaws_among, without_their_flaws
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.search.fitted import Fitted
from jaxsysid.estimation.search.scattering import checked_by_bank

PIECE = 8192
"""A record that holds three pieces of this length is looked at on one of them first."""
HIGHER = 3
"""In log-likelihood: more than two climbs to one peak differ by."""


@dataclasses.dataclass(frozen=True)
class Mender:
    first: Fitted[Likelihood]
    repairs: bool
    search: Callable[[Problem], Fitted[Likelihood]]
    """For the best peak from the ranges alone."""

    def selected(self, fitted: Fitted[Any], earned: Sequence[str] = (), barred: Sequence[Kind] = ()) -> Selection:
        filters = fitted.scoring if isinstance(fitted.scoring, Likelihood) else self.first.scoring
        return selected(fitted, filters, barred if self.repairs else tuple(Kind), earned)

    def mended(self, fitted: Fitted[Likelihood], earned: Sequence[str] = ()) -> Selection:
        """With coloured noise too, if that leaves nothing to predict. Noise owes nothing to the input or to physics."""
        found = self.selected(fitted, earned)
        own, driven, *_ = found.soundness
        # Where it is slight even in one channel, the sandwich allows for it at no cost.
        if not (self.repairs and found.local and own * found.local.residuals.shape[1] >= SLIGHT):
            return found
        if found.lacking or (driven and not found.soundness.has_feedback):
            return found
        coloured = with_colour(found.fitted, found.local.residuals, own)
        other = coloured and self.selected(with_room(coloured), earned)
        return other if other and not other.misfit else found

    def first_mended(self) -> Selection:
        """A piece of a long record may show a misfit that no flaw explains, which spares a look at the whole."""
        problem, peak = self.first.scoring.problem, self.first.peak
        if len(problem.record) >= 3 * PIECE:
            piece = dataclasses.replace(problem, records=tuple(one[:PIECE] for one in problem.records))
            peak = peak._replace(information=peak.information * piece.samples / problem.samples)
            found = self.selected(Fitted(self.first.scoring.on(piece), peak))
            # A forecast needs the filter's states over the whole.
            needs_forecast = found.soundness.has_feedback or (found.motion and found.motion.growth.logarithm > UNSTABLE)
            if not (found.is_sound or needs_forecast or flaws_among(found.fitted.ranges)):
                return dataclasses.replace(found, fitted=self.first, known=None)
        return self.mended(self.first)

    def checked(self, selection: Selection) -> Selection:
        """By a bank. A linear model's likelihood is smooth, so its climbs end at peaks."""
        fitted = selection.fitted
        if (
            isinstance(fitted.scoring.problem, LinearProblem)
            or (found := checked_by_bank(fitted, is_cheap=False)) is fitted
        ):
            return selection
        return self.mended(with_room(found))

    def sought_again(self, selection: Selection) -> Selection:
        """A flaw may have led the first search to a false peak."""
        likely, problem = selection.fitted, self.first.scoring.problem
        if not flaws_among(likely.ranges):
            return selection
        mended = dataclasses.replace(problem, records=without_their_flaws(problem.records, likely.values))
        found = Fitted.climbed(likely.scoring, likely.values | self.search(mended).values, 0.2)
        is_higher = found and found.scoring.objective(found.peak) > found.scoring.objective(likely.peak) + HIGHER
        return self.selected(found) if found and is_higher else selection
