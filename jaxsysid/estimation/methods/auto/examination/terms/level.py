"""An offset or a drift, of a sensor or of a recorded input."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, Scene
from jaxsysid.estimation.problem.flaws import Flaw, Kind
from jaxsysid.estimation.search.fitted import Further
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.records.record import Record

# In the channel's sd. The range moves if the estimate comes near its end.
_REACH = 5


def added(flaw: Flaw, records: Sequence[Record], value: float = 0.0) -> Further:
    """The unknown of anything that is added to a channel. Nothing for a channel that is constant."""
    record = records[flaw.record]
    column = np.asarray(record.inputs if flaw.on_input else record.outputs, float)[:, flaw.channel]
    if not (reach := _REACH * float(np.nanstd(column))) > 0:
        return {}
    if flaw.kind is Kind.DRIFT:
        reach /= float(record.times[-1] - record.times[0])
    reach += 2 * max(abs(value), abs(float(np.nanmean(column))) if flaw.kind is Kind.OFFSET else 0)
    return {flaw.name: (Range(-reach, reach), value)}


class Level(FlawTerm):
    kinds = Kind.OFFSET, Kind.DRIFT

    @classmethod
    def proposed(cls, scene: Scene) -> Iterator[Self]:
        for on_input, channels in ((False, scene.channels), (True, range(scene.records[0].inputs.shape[1]))):
            for number in range(len(scene.records)):
                flaws = (Flaw(kind, at, number, on_input=on_input) for kind in cls.kinds for at in channels)
                yield from (cls(flaw, own) for flaw in flaws if (own := added(flaw, scene.records)))

    def around(self, values: Mapping[str, float], records: Sequence[Record]) -> Self:
        return type(self)(self.flaw, added(self.flaw, records, values[self.flaw.name]))

    @property
    def hertz(self) -> float:
        return 0.0
