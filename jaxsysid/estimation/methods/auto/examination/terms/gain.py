"""A sensor whose scale is off."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, Scene
from jaxsysid.estimation.problem.flaws import Flaw, Kind
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.records.record import Record

# As a factor. The range moves if the estimate comes near its end.
_REACH = 20.0


class Gain(FlawTerm):
    kinds = (Kind.GAIN,)

    @classmethod
    def _of(cls, flaw: Flaw, value: float) -> Self:
        return cls(flaw, {flaw.name: (Range(value / _REACH, value * _REACH, in_logs=True), value)})

    @classmethod
    def proposed(cls, scene: Scene) -> Iterator[Self]:
        """Without an input, a gain means something only between sensors."""
        has_meaning = scene.is_driven or scene.residuals.shape[1] > 1
        return (cls._of(Flaw(Kind.GAIN, at), 1.0) for at in scene.channels if has_meaning)

    def around(self, values: Mapping[str, float], records: Sequence[Record]) -> Self:
        return self._of(self.flaw, values[self.flaw.name])
