"""Flaws of a record as further unknowns of a search.

A candidate may hold, beside the model's parameters, the amount of a flaw. A bank takes it out of that candidate's own
copy of the record, or puts it into that candidate's free run. So no flaw needs a program of its own.
"""

import enum
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.filters.candidates import Outputs, Signals, distinct_rows
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.trees import take
from jaxsysid.records.hold import spline_slopes
from jaxsysid.records.record import Record
from jaxsysid.records.shifting import bridged, delayed

_MARK, _MARGIN = "~", 8
ALL = -1
"""As a channel, every output; as a record, every record."""


class Kind(enum.StrEnum):
    SIGN = "sign"
    GAIN = "gain"
    DELAY = "delay"
    OFFSET = "offset"
    DRIFT = "drift"
    TONE = "tone"
    """Its frequency. The next two are its parts."""
    COSINE = "cosine"
    SINE = "sine"


TONE = Kind.TONE, Kind.COSINE, Kind.SINE


class Flaw(NamedTuple):
    kind: Kind
    channel: int
    record: int = ALL
    line: int = 0
    """Which of a channel's tones."""
    on_input: bool = False

    @property
    def name(self) -> str:
        return _MARK + "/".join([self.kind, *(str(int(number)) for number in self[1:])])

    @property
    def reported(self) -> str:
        """The kind of its `Repair`."""
        return f"input_{self.kind}" if self.on_input else str(self.kind)

    @staticmethod
    def named(name: str) -> "Flaw":
        kind, *numbers = name.removeprefix(_MARK).split("/")
        channel, record, line, on_input = map(int, numbers)
        return Flaw(Kind(kind), channel, record, line, bool(on_input))


def neutral(kind: Kind) -> float:
    """The amount at which it is not there."""
    return 1.0 if kind is Kind.GAIN else 0.0


def is_flaw(name: str) -> bool:
    return name.startswith(_MARK)


def flaws_among(names: Iterable[str]) -> list[Flaw]:
    return [Flaw.named(name) for name in names if is_flaw(name)]


def without_flaws(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in values.items() if not is_flaw(name)}


def margin_for(ranges: Mapping[str, Range], records: Sequence[Record]) -> int:
    """The samples at each end for which a delay within its range lacks the record."""
    delays = [ranges[flaw.name] for flaw in flaws_among(ranges) if flaw.kind is Kind.DELAY]
    reach = max((max(-span.low, span.high) for span in delays), default=0.0) / min(float(one.dt) for one in records)
    # In steps, because each new length is compiled again.
    return min(_MARGIN * math.ceil(reach / _MARGIN), min(map(len, records)) // 4)


def takes_delays(model: Model, unknowns: Iterable[str]) -> bool:
    """Whether a filter can start it at a later sample, from a state that is not known."""
    has_plain_start = type(model._system()).initial_belief is Model.initial_belief
    return has_plain_start and not any(name.startswith("initial_") for name in unknowns)


def origin(record: Record) -> float:
    """Where a drift is zero, and from where a tone's phase counts."""
    return float(record.times[0] + record.times[-1]) / 2


class Flaws:
    """Those that some candidates give one of the records."""

    def __init__(self, values: Mapping[str, np.ndarray], record: Record, number: int = 0) -> None:
        self._record, self._count = record, len(next(iter(values.values())))
        self._elapsed = np.asarray(record.times, float) - origin(record)
        own = [flaw for flaw in flaws_among(values) if flaw.record in (ALL, number)]
        self._amounts = {flaw: np.asarray(values[flaw.name], float) for flaw in own}

    def _of(self, kind: Kind, *, on_input: bool = False) -> Iterator[tuple[Flaw, np.ndarray]]:
        return ((flaw, one) for flaw, one in self._amounts.items() if (flaw.kind, flaw.on_input) == (kind, on_input))

    def _table(self, kind: Kind, *, on_input: bool = False) -> Float[np.ndarray, "candidates channels"]:
        """Of the flaws that belong to one channel each."""
        channels = (self._record.inputs if on_input else self._record.outputs).shape[1]
        table = np.full((self._count, channels), neutral(kind))
        for flaw, amount in self._of(kind, on_input=on_input):
            if flaw.channel != ALL:
                table[:, flaw.channel] = amount
        return table

    def _copies(self, columns: Any) -> np.ndarray:
        return np.broadcast_to(np.asarray(columns, float), (self._count, *np.shape(columns)))

    def _shifted(self, signals: np.ndarray, delays: np.ndarray, *, in_place: bool = False) -> np.ndarray:
        shifted = np.array(signals) if delays.any() and not in_place else signals
        for channel in np.flatnonzero(delays.any(axis=0)):
            moved = np.flatnonzero(delays[:, channel])
            shifted[moved, :, channel] = delayed(self._record, signals[moved, :, channel], delays[moved, channel])
        return shifted

    @property
    def _common_delay(self) -> Float[np.ndarray, "candidates 1"]:
        common = [amount for flaw, amount in self._of(Kind.DELAY) if flaw.channel == ALL]
        return sum(common, np.zeros(self._count))[:, None]

    @property
    def of_inputs(self) -> Float[np.ndarray, "candidates flaws"]:
        return np.array([one for flaw, one in self._amounts.items() if flaw.on_input]).reshape(-1, self._count).T

    @property
    def gains(self) -> Float[np.ndarray, "candidates outputs"]:
        return self._table(Kind.GAIN)

    def _added(self) -> Outputs | float:
        if not any(flaw.kind in (Kind.OFFSET, Kind.DRIFT, *TONE) and not flaw.on_input for flaw in self._amounts):
            return 0.0
        added = self._table(Kind.DRIFT)[:, None] * self._elapsed[:, None]
        added += self._table(Kind.OFFSET)[:, None]
        for flaw, frequency in self._of(Kind.TONE):
            cosine, sine = (self._amounts[flaw._replace(kind=kind)][:, None] for kind in TONE[1:])
            distinct, owners = np.unique(frequency, return_inverse=True)
            angles = 2 * np.pi * np.outer(distinct, self._elapsed)
            added[:, :, flaw.channel] += cosine * np.cos(angles)[owners] + sine * np.sin(angles)[owners]
        return added

    def _driving(self, delay: np.ndarray | float) -> tuple[np.ndarray, np.ndarray]:
        record, channels = self._record, self._record.inputs.shape[1]
        inputs, slopes = self._copies(record.inputs), self._copies(record._slopes)
        if (delays := delay - self._table(Kind.DELAY, on_input=True)).any():
            rows, owners = distinct_rows(delays)
            inputs, slopes = self._shifted(inputs[rows], delays[rows]), slopes[rows]
            if record.hold == "cubic":
                side_by_side = inputs.swapaxes(0, 1).reshape(len(record), -1)
                slopes = spline_slopes(np.asarray(record._steps)[1:], side_by_side)
                slopes = slopes.reshape(len(record), len(rows), channels).swapaxes(0, 1)
            inputs, slopes = inputs[owners], slopes[owners]
        offsets, drifts = (self._table(kind, on_input=True)[:, None] for kind in (Kind.OFFSET, Kind.DRIFT))
        if offsets.any() or drifts.any():
            inputs, slopes = inputs - offsets - drifts * self._elapsed[:, None], slopes - drifts
        return inputs, slopes

    def for_free_run(self) -> Signals:
        """The true inputs. `recorded` then puts in the flaws of the outputs."""
        return Signals(*self._driving(0.0), self._copies(self._record.outputs))

    def recorded(self, outputs: Outputs) -> Outputs:
        """What the sensors make of true outputs."""
        delays = self._table(Kind.DELAY) + self._common_delay
        if all(flaw.on_input for flaw in self._amounts):
            return outputs
        return self._shifted(outputs, delays) * self.gains[:, None] + self._added()

    def for_filter(self) -> Signals:
        """With every flaw taken out but the gains. A delay that all sensors share goes to the inputs, which have no
        noise to disturb."""
        record, outputs = self._record, self._copies(self._record.outputs)
        # With many channels one copy for each candidate is much memory already, so the work is done within it.
        if isinstance(added := self._added(), np.ndarray):
            outputs = np.subtract(outputs, added, out=added)
        if (delays := self._table(Kind.DELAY)).any():
            times, missing = np.asarray(record.times, float), np.isnan(record.outputs)
            outputs = outputs if outputs is added else np.array(outputs, order="C")
            for channel in np.flatnonzero(delays.any(axis=0)):
                outputs[:, :, channel] = bridged(times, outputs[:, :, channel])
                # The same samples for all the candidates, or their likelihoods could not be compared.
                source = times + round(float(np.median(delays[:, channel]) / record.dt)) * float(record.dt)
                missing[:, channel] = np.interp(source, times, missing[:, channel]) > 0.5
            self._shifted(outputs, -delays, in_place=True)[:, missing] = np.nan
        return Signals(*self._driving(self._common_delay), outputs)


def without_their_flaws(records: Sequence[Record], values: Mapping[str, float]) -> tuple[Record, ...]:
    """With the flaws among one candidate's values taken out, gains too."""
    found, amounts = [], {name: np.array([value]) for name, value in values.items()}
    for number, record in enumerate(records):
        flaws = Flaws(amounts, record, number)
        signals = take(flaws.for_filter(), 0)
        found.append(signals._replace(outputs=signals.outputs / flaws.gains).put(record))
    return tuple(found)
