"""The flaws that a record might have, each with the range in which it is sought."""

from collections.abc import Collection, Iterator, Sequence

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.estimation.problem.flaws import ALL, TONE, Flaw, flaws_among
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.records.record import Record
from jaxsysid.signals.correlation import own_products
from jaxsysid.signals.spectra import periodogram
from jaxsysid.signals.tones import Lines

Suspect = dict[str, tuple[Range, float]]
"""The unknowns of one flaw, each with its value."""

_MOST_CHANNELS = 6
_DELAY_STEPS, _GAINS = 3, Range(0.05, 20.0, in_logs=True)
# A line stands this far above the median of so many frequencies around it. Noise does once in a million.
_LINE, _NEIGHBOURS = 30.0, 41
_HARMONICS, _MAIN_LINE, _ONLY_LINE = 30, 0.1, 0.95


def neutral(flaw: Flaw) -> float:
    return float(flaw.kind == "gain")


def delay(flaw: Flaw, seconds: float, record: Record) -> Suspect:
    reach = max(_DELAY_STEPS * float(record.dt), abs(seconds) / 4)
    return {flaw.name: (Range(seconds - reach, seconds + reach), seconds)}


def level(flaw: Flaw, records: Sequence[Record], value: float = 0.0) -> Suspect:
    """An offset, a drift or a tone's part. Nothing for a channel that is constant."""
    record = records[flaw.record]
    column = np.asarray(record.inputs if flaw.on_input else record.outputs, float)[:, flaw.channel]
    if not (reach := 5 * float(np.nanstd(column))) > 0:
        return {}
    if flaw.kind.endswith("drift"):
        reach /= float(record.times[-1] - record.times[0])
    elif flaw.kind.endswith("offset"):
        reach += abs(float(np.nanmean(column))) + abs(value)
    return {flaw.name: (Range(-reach, reach), value)}


def _lines_of(signal: np.ndarray) -> Lines:
    """Bins are a quarter of the record's own."""
    return Lines.of(signal - signal.mean(), _NEIGHBOURS, finer=4)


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
    return bool(lines) and max(lines) <= 1.1 * min(lines)


def _is_driven(place: int, inputs: list[Lines]) -> bool:
    """Whether an input has this line, or a main one of which it is a harmonic."""
    for power, height in inputs:
        main = int(power.argmax())
        if height[max(place - 4, 0) : place + 5].max() > _LINE:
            return True
        if main and 6 * power[main] > _MAIN_LINE * power.sum() and height[main] > _LINE:
            order = round(place / main)
            if 0 < order <= _HARMONICS and abs(place - order * main) <= 4 + order / 2:
                return True
    return False


def _line(residuals: Float[np.ndarray, "samples outputs"], record: Record) -> float | None:
    """The frequency of the strongest, in Hz."""
    if len(residuals) < 4 * _NEIGHBOURS:
        return None
    residuals = residuals[: scipy.fft.prev_fast_len(len(residuals), real=True)]
    heights = np.max([_lines_of(column).height for column in residuals.T], axis=0)
    heights[:16] = heights[-4:] = 0
    driving = np.asarray(record.inputs, float)[: len(residuals)]
    inputs = [_lines_of(column) for column in driving.T] if heights.max() > _LINE else []
    for _ in range(8):
        if heights[place := int(heights.argmax())] < _LINE:
            break
        if not _is_driven(place, inputs):
            return place / (4 * len(residuals) * float(record.dt))
        heights[max(place - 12, 0) : place + 13] = 0
    return None


def _worst_channels(residuals: Float[np.ndarray, "samples outputs"]) -> list[int]:
    """With many channels, those whose residuals are largest or least like white noise."""
    products = own_products(residuals, range(20))
    return sorted(np.argsort(-np.sum(products**2, axis=0))[:_MOST_CHANNELS].tolist())


def suspects(
    records: Sequence[Record], residuals: Float[np.ndarray, "samples outputs"], present: Collection[str]
) -> Iterator[Suspect]:
    """Those that are not `present`, at no size. Of two that explain the same, the likelier comes first."""
    channels, inputs = _worst_channels(residuals), range(records[0].inputs.shape[1])
    ends, flaws = np.cumsum([len(record) for record in records]), flaws_among(present)
    found: list[Suspect] = []
    for number, (record, own) in enumerate(zip(records, np.split(residuals, ends[:-1]), strict=True)):
        found += [level(Flaw(kind, at, number), records) for kind in ("offset", "drift") for at in channels]
        if hertz := _line(own, record):
            width = 1 / (len(record) * float(record.dt))
            for at in channels:
                line = 1 + max((one.line for one in flaws if one.kind == TONE[0]), default=0)
                parts = [level(Flaw(kind, at, number, line), records) for kind in TONE[1:]]
                frequency = {Flaw(TONE[0], at, number, line).name: (Range(hertz - width, hertz + width), hertz)}
                found.append(parts[0] and frequency | parts[0] | parts[1])
        found += [level(Flaw(kind, at, number), records) for kind in ("input_offset", "input_drift") for at in inputs]
    # Without an input, a delay or a gain means something only between sensors.
    driven, several = any(np.ptp(record.inputs, axis=0).any() for record in records), residuals.shape[1] > 1
    late = [Flaw("delay", ALL)] * driven + [Flaw("delay", at) for at in channels * several]
    late += [Flaw("input_delay", at) for at in inputs if len(inputs) > 1]
    found += [delay(flaw, 0.0, records[0]) for flaw in late]
    found += [{Flaw("gain", at).name: (_GAINS, 1.0)} for at in channels if driven or several]
    return (one for one in found if one and not any(name in present for name in one))
