"""Lower a sample rate without aliasing: causally in blocks of any length, or for a whole record with no delay."""

import functools

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.signals import filling, gaps
from jaxsysid.signals.sinc import windowed_sinc

# Output samples that one filter spans. With these, it is flat up to 0.8 of the new Nyquist frequency.
_SPAN, _KAISER_BETA = 22, 7.0
# Half the power passes at the new Nyquist frequency, so that white noise stays white.
_CUT = 1.037
_MOST_MISSING = 0.35
# What lies above the band, as a share of the level in it; and the share of an output's variance that may be guessed.
_ABOVE_BAND, _MOST_GUESSED = 1e-3, 0.02
_LONGEST_GUESSING = 2500


class Decimator:
    """The first output waits for a full filter. One is missing if the samples that it has cannot stand for the rest."""

    def __init__(self, factor: int) -> None:
        self.factor = factor
        reach = _SPAN * factor / 2
        places = np.arange(-reach, reach + 1)
        self._taps = windowed_sinc(places, _CUT / factor, reach, _KAISER_BETA) if factor > 1 else np.ones(1)
        self._waiting: np.ndarray | None = None

    def __call__(self, block: Float[np.ndarray, "samples channels"]) -> tuple[np.ndarray, np.ndarray]:
        """The new samples; and for each, the row of this block that completed it."""
        held = 0 if self._waiting is None else len(self._waiting)
        rows = block if self._waiting is None else np.vstack([self._waiting, block])
        ends = np.arange(len(self._taps) - 1, len(rows), self.factor)
        self._waiting = rows[len(ends) * self.factor :].copy()
        if not len(ends):
            return rows[:0], ends
        windows = np.lib.stride_tricks.sliding_window_view(rows, len(self._taps), axis=0)[:: self.factor]
        outputs = np.einsum("sct,t->sc", windows, self._taps)
        if self.factor > 1 and len(self._taps) <= _LONGEST_GUESSING:
            for row, channel in np.argwhere(np.isnan(outputs)):
                window = windows[row, channel]
                lost = np.isnan(window)
                outputs[row, channel] = _taps_without(self.factor, lost.tobytes()) @ np.where(lost, 0, window)
        return outputs, ends - held


@functools.lru_cache(maxsize=2)
def _precision(factor: int) -> Float[np.ndarray, "taps taps"]:
    """Of the samples under the filter, for a signal of unit variance in the band on any straight line."""
    places = np.arange(_SPAN * factor + 1) - _SPAN * factor / 2
    line = 1e4 * (1 + np.outer(places, places) / places[0] ** 2)
    band = np.sinc(np.subtract.outer(places, places) / factor)
    return np.linalg.inv(band + line + _ABOVE_BAND * factor * np.eye(len(places)))


@functools.lru_cache(maxsize=512)
def _taps_without(factor: int, pattern: bytes) -> Float[np.ndarray, " taps"]:
    """Those that do best without the samples that `pattern` marks; NaN if that is not good enough."""
    lost, taps = np.frombuffer(pattern, bool), Decimator(factor)._taps
    if (~lost).sum() < _SPAN // 2:
        return np.nan * taps
    precision = _precision(factor)
    shares = np.linalg.solve(precision[np.ix_(lost, lost)], taps[lost])
    return taps - shares @ precision[lost] if shares @ taps[lost] < _MOST_GUESSED else np.nan * taps


def decimated(values: Float[np.ndarray, "samples channels"], factor: int) -> Float[np.ndarray, "fewer channels"]:
    """Every `factor`th sample from the first, with no delay. One is missing where many of its neighbours are.

    A channel that was logged more slowly keeps its samples, and gains none.
    """
    missing, rows, reach = np.isnan(values), np.arange(len(values)), _SPAN * factor // 2
    filled, between = values.copy(), np.zeros(values[::factor].shape, bool)
    for column, lost, skipped in zip(filled.T, missing.T, between.T, strict=True):
        if gaps.stride(~lost) > 1:
            skipped[:] = ~np.isin(rows[: len(skipped)], np.round(rows[~lost] / factor))
            column[:], lost[:] = filling.upsampled(column), ~gaps.covered(~lost)
        else:
            column[:] = 0 if lost.all() else filling.by_line(column)
    # Mirrored through its end points, a signal goes on with the same value and slope.
    smooth = Decimator(factor)(np.pad(filled, ((reach, reach), (0, 0)), "reflect", reflect_type="odd"))[0]
    lost = scipy.ndimage.uniform_filter1d(missing.astype(float), 2 * factor + 1, axis=0)[::factor] > _MOST_MISSING
    return np.where(lost | between, np.nan, smooth)
