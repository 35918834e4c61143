"""A tone in a sensor, such as the hum of the mains. A line that the structure itself can make is none."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Self

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.estimation.methods.auto.examination.terms.base import FlawTerm, Scene
from jaxsysid.estimation.methods.auto.examination.terms.level import added
from jaxsysid.estimation.problem.flaws import TONE, Flaw, Kind
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.records.record import Record
from jaxsysid.signals.tones import Lines

Signals = Float[np.ndarray, "samples channels"]

# A line stands this far above the median of so many frequencies around it. Noise does once in a million.
_LINE, _NEIGHBOURS = 30.0, 41
# Bins are this much finer than the record's own, and a line under Hann's window is four of those wide.
_FINER = 4
_WIDTH = 4 * _FINER
# A line that holds this share of a signal drives a nonlinear structure at so many of its harmonics.
_MAIN_LINE, _HARMONICS = 0.1, 30


def _lines_of(signals: Signals) -> list[Lines]:
    columns = np.nan_to_num(signals, posinf=0, neginf=0).clip(-1e100, 1e100).T
    return [Lines.of(column - column.mean(), _NEIGHBOURS, finer=_FINER) for column in columns]


def _made_by(sources: list[Lines], count: int, harmonics: int) -> np.ndarray:
    """True at the sources' own lines, and at the harmonics of a main one."""
    places, made = np.arange(count), np.zeros(count, bool)
    for power, height in sources:
        made |= scipy.ndimage.maximum_filter1d(height, 2 * _FINER + 1) > _LINE
        if (
            (main := int(power.argmax()))
            and 1.5 * _FINER * power[main] > _MAIN_LINE * power.sum()
            and height[main] > _LINE
        ):
            order = np.round(places / main)
            made |= (order <= harmonics) & (np.abs(places - order * main) <= _FINER + order / 2)
    return made


def _strongest(scene: Scene, number: int) -> float | None:
    """In Hz."""
    record, first = scene.records[number], sum(map(len, scene.records[:number]))
    if len(record) < 4 * _NEIGHBOURS:
        return None
    rows = slice(first, first + (count := scipy.fft.prev_fast_len(len(record), real=True)))
    heights = np.max([lines.height for lines in _lines_of(scene.residuals[rows])], axis=0)
    heights[:_WIDTH] = heights[-_FINER:] = 0
    if heights.max() < _LINE:
        return None
    inputs, motion = _lines_of(np.asarray(record.inputs, float)[:count]), _lines_of(scene.free_run()[rows])
    # A driven motion's highest line is there by chance, and has no harmonics of its own.
    made = _made_by(inputs, len(heights), _HARMONICS) | _made_by(
        motion, len(heights), 0 if scene.is_driven else _HARMONICS
    )
    is_top = heights == scipy.ndimage.maximum_filter1d(heights, 2 * _WIDTH)
    heights = np.where(is_top & ~made, heights, 0)
    return int(heights.argmax()) / (_FINER * count * float(record.dt)) if heights.max() > _LINE else None


class Tone(FlawTerm):
    kinds = TONE

    @classmethod
    def _at(cls, flaw: Flaw, records: Sequence[Record], hertz: float, parts: Sequence[float] = (0, 0)) -> Self:
        width = 1 / (len(records[flaw.record]) * float(records[flaw.record].dt))
        cosine, sine = (
            added(flaw._replace(kind=kind), records, one) for kind, one in zip(TONE[1:], parts, strict=True)
        )
        return cls(flaw, {flaw.name: (Range(hertz - width, hertz + width), hertz), **cosine, **sine})

    @classmethod
    def proposed(cls, scene: Scene) -> Iterator[Self]:
        line = 1 + max((flaw.line for flaw in scene.present), default=0)
        for number in range(len(scene.records)):
            if hertz := _strongest(scene, number):
                tones = (cls._at(Flaw(Kind.TONE, at, number, line), scene.records, hertz) for at in scene.channels)
                yield from (tone for tone in tones if tone.sizes)

    def around(self, values: Mapping[str, float], records: Sequence[Record]) -> Self:
        return self._at(self.flaw, records, values[self.flaw.name], [values[name] for name in self.sizes])

    @property
    def sizes(self) -> list[str]:
        return [name for name in self.unknowns if name != self.flaw.name]

    @property
    def hertz(self) -> float:
        return self.unknowns[self.flaw.name][1]

    @property
    def choices(self) -> int:
        span = self.unknowns[self.flaw.name][0]
        return round(2 * span.high / span.length)
