"""A peak with the scoring that it is of, to which unknowns can be added and from which they can be taken."""

import abc
import dataclasses
from collections.abc import Collection, Mapping
from typing import Generic, Self, TypeVar

import numpy as np

from jaxsysid._caching import cached_property
from jaxsysid.estimation.search.quadratic import Vector
from jaxsysid.estimation.search.scoring import Local, Peak, Scoring
from jaxsysid.estimation.space.unknowns import Range, Unknowns

Further = Mapping[str, tuple[Range, float]]
"""Unknowns, each with its value."""

# Until it is measured, a further unknown is taken to be fixed to a few thousandths of its range.
_GUESSED_INFORMATION = 1e5


class Refittable(Scoring):
    @abc.abstractmethod
    def over(self, unknowns: Unknowns, *, for_a_look: bool = False) -> Self:
        """The same with other unknowns. `for_a_look` says that the new ones will stay where they are."""

    @abc.abstractmethod
    def local(self, point: Vector, earlier: Peak | None = None) -> Local | None:
        """As `expand`, with the residuals."""


Own = TypeVar("Own", bound=Refittable)


@dataclasses.dataclass(frozen=True)
class Fitted(Generic[Own]):
    scoring: Own
    peak: Peak

    @staticmethod
    def climbed(
        scoring: Own, values: Mapping[str, float], tolerance: float = 0.1, rounds: int = 40, earlier: Peak | None = None
    ) -> "Fitted[Own] | None":
        peaks = scoring.climb([np.clip(scoring.unknowns.point(values), 0, 1)], [earlier], tolerance, rounds)
        return Fitted(scoring, peaks[0]) if peaks else None

    @property
    def ranges(self) -> dict[str, Range]:
        return self.scoring.unknowns.ranges

    @property
    def values(self) -> dict[str, float]:
        return {name: float(one[0]) for name, one in self.scoring.unknowns.values(self.peak.point[None]).items()}

    @cached_property
    def local(self) -> Local | None:
        return self.scoring.local(self.peak.point, self.peak)

    def _changed(self, further: Further, dropped: Collection[str]) -> tuple[Unknowns, Peak]:
        """With a guess at the quadratic, which sets the length of differences."""
        kept = np.array([name not in dropped and name not in further for name in self.ranges], bool)
        ranges = {name: span for (name, span), stays in zip(self.ranges.items(), kept, strict=True) if stays}
        unknowns = Unknowns(ranges | {name: span for name, (span, _) in further.items()})
        point = np.clip(unknowns.point(self.values | {name: value for name, (_, value) in further.items()}), 0, 1)
        information = _GUESSED_INFORMATION * np.eye(len(point))
        information[: len(ranges), : len(ranges)] = self.peak.information[np.ix_(kept, kept)]
        return unknowns, Peak(point, self.peak.height, np.zeros(len(point)), information)

    def looked_at(self, further: Further) -> Local | None:
        """Along the further unknowns too, which come last."""
        unknowns, guess = self._changed(further, ())
        return self.scoring.over(unknowns, for_a_look=True).local(guess.point, guess)

    def refitted(self, further: Further, dropped: Collection[str] = ()) -> "Fitted[Own] | None":
        unknowns, guess = self._changed(further, dropped)
        scoring = self.scoring.over(unknowns)
        peaks = scoring.climb([guess.point], [guess], 0.2, 40)
        return Fitted(scoring, peaks[0]) if peaks else None
