"""A channel that is late or early. These proposals are small; `free_search` proposes the large ones."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np

from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, Scene
from jaxsysid.estimation.problem.flaws import ALL, Flaw, Kind
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.records.record import Record
from jaxsysid.signals.spectra import periodogram

# In samples. The range moves if the estimate comes near its end.
_REACH = 3
# A single line holds this share of the power within its window's width, and records share one within this ratio.
_ONLY_LINE, _SAME_LINE = 0.95, 1.1


def is_one_line(records: Sequence[Record]) -> bool:
    """Whether a single frequency drives them all. Then a delay or a gain is just another stiffness and damping."""
    lines = []
    for record in records:
        for column in (one for one in np.asarray(record.inputs, float).T if np.ptp(one) > 0):
            power = periodogram(column - column.mean(), tapered=1.0)
            main = int(power.argmax())
            if power[max(main - 3, 0) : main + 4].sum() < _ONLY_LINE * power.sum():
                return False
            lines.append(main / len(column) / float(record.dt))
    return bool(lines) and max(lines) <= _SAME_LINE * min(lines)


class Delay(FlawTerm):
    kinds = (Kind.DELAY,)
    looks_ahead = True

    @classmethod
    def of(cls, flaw: Flaw, seconds: float, record: Record) -> Self:
        reach = max(_REACH * float(record.dt), abs(seconds) / 4)
        return cls(flaw, {flaw.name: (Range(seconds - reach, seconds + reach), seconds)})

    @classmethod
    def proposed(cls, scene: Scene) -> Iterator[Self]:
        """Without an input, a delay means something only between sensors."""
        inputs, outputs = (part.shape[1] for part in (scene.records[0].inputs, scene.residuals))
        flaws = [Flaw(Kind.DELAY, ALL)] if scene.is_driven else []
        flaws += [Flaw(Kind.DELAY, at) for at in scene.channels if outputs > 1]
        flaws += [Flaw(Kind.DELAY, at, on_input=True) for at in range(inputs) if inputs > 1]
        return (cls.of(flaw, 0.0, scene.records[0]) for flaw in flaws)

    def around(self, values: Mapping[str, float], records: Sequence[Record]) -> Self:
        return self.of(self.flaw, values[self.flaw.name], records[0])
