"""A record's inputs at other times than its samples', for a model whose channels are out of step."""

from typing import Any

import numpy as np
from jaxtyping import Float

from jaxsysid.records.hold import part_way
from jaxsysid.records.record import Record
from jaxsysid.signals.filling import foreseen
from jaxsysid.signals.sinc import windowed_sinc

Columns = Float[np.ndarray, "samples inputs"]

# A sinc under this window keeps four digits up to 0.8 of the Nyquist frequency.
_REACH, _KAISER = 16, 9.0
ROUNDING = 1e-6
"""A time that is this share of a step from a sample's is that sample's."""


def usual_step(record: Record) -> float:
    return float(np.median(record._steps))


def held(record: Record, lag: float) -> Columns:
    """`lag` seconds before each sample, on the record's own hold. Beyond the record they keep their end values."""
    inputs, slopes = np.asarray(record.inputs, float), np.asarray(record._slopes, float)
    times = np.append(0, np.cumsum(np.asarray(record._steps, float)[1:]))
    wanted = np.clip(times - lag, 0, times[-1])
    rows = np.searchsorted(times, wanted + ROUNDING * usual_step(record), "right") - 1
    following = np.minimum(rows + 1, len(times) - 1)
    lengths = np.where(following > rows, times[following] - times[rows], 1)[:, None]
    ends = (inputs[rows], slopes[rows]), (inputs[following], slopes[following])
    return part_way(record.hold, *ends, lengths, (wanted - times[rows])[:, None] / lengths)[0]


def smooth(record: Record, lags: Any) -> Float[np.ndarray, "lags samples inputs"]:
    """The same for a signal with nothing above the Nyquist frequency, which a spline would weaken by some per cent."""
    if not record.evenly_spaced:
        return np.array([held(record, lag) for lag in lags])
    shifts = np.asarray(lags) / usual_step(record)
    reach = _REACH + int(np.ceil(np.abs(shifts).max()))
    found = np.zeros((len(shifts), *record.inputs.shape))
    for channel, column in enumerate(np.asarray(record.inputs, float).T):
        longer = np.concatenate([foreseen(column[::-1], reach)[::-1], column, foreseen(column, reach)])
        for row, shift in enumerate(shifts):
            taps = windowed_sinc(np.arange(-reach, reach + 1) - shift, 1.0, _REACH, _KAISER)
            found[row, :, channel] = np.convolve(longer, taps, "valid")
    return found
