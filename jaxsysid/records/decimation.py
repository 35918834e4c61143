"""Lower a sample rate without aliasing: causally in blocks of any length, or for a whole record with no delay."""

import numpy as np
import scipy
from jaxtyping import Float

# Output samples that one filter spans. With these, it is flat up to 0.8 of the new Nyquist frequency.
_SPAN, _KAISER_BETA = 22, 7.0
# Half the power passes at the new Nyquist frequency, so that white noise stays white.
_CUT = 1.037
_MOST_MISSING = 0.35


class Decimator:
    """A missing value spoils the outputs whose filter touches it. The first output waits for a full filter."""

    def __init__(self, factor: int) -> None:
        self.factor = factor
        # A windowed sinc, written out because SciPy's signal module takes a second to import.
        places = np.arange(_SPAN * factor + 1) - _SPAN * factor / 2
        taps = np.sinc(_CUT / factor * places) * np.kaiser(len(places), _KAISER_BETA) if factor > 1 else np.ones(1)
        self._taps = taps / taps.sum()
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
        return np.einsum("sct,t->sc", windows, self._taps), ends - held


def decimated(values: Float[np.ndarray, "samples channels"], factor: int) -> Float[np.ndarray, "fewer channels"]:
    """Every `factor`th sample from the first, with no delay. One is missing where many of its neighbours are."""
    missing, rows, reach = np.isnan(values), np.arange(len(values)), _SPAN * factor // 2
    filled = values.copy()
    for column, lost in zip(filled.T, missing.T, strict=True):
        column[lost] = np.interp(rows[lost], rows[~lost], column[~lost]) if not lost.all() else 0
    # Mirrored through its end points, a signal goes on with the same value and slope.
    smooth = Decimator(factor)(np.pad(filled, ((reach, reach), (0, 0)), "reflect", reflect_type="odd"))[0]
    lost = scipy.ndimage.uniform_filter1d(missing.astype(float), 2 * factor + 1, axis=0)[::factor] > _MOST_MISSING
    return np.where(lost, np.nan, smooth)
