"""The part of a signal that lies in a band of frequencies."""

import numpy as np
import scipy
from jaxtyping import Bool, Float

Band = tuple[float, float]
"""In Hz."""


def lines_within(band: Band, count: int, dt: float) -> Bool[np.ndarray, " lines"]:
    """Of the cosine transform of so many samples."""
    hertz = np.arange(count) / (2 * count * dt)
    return (hertz >= band[0]) & (hertz <= band[1])


def within(
    signals: Float[np.ndarray, "*batch samples"], known: Bool[np.ndarray, " samples"], band: Band, dt: float
) -> Float[np.ndarray, "*batch samples"]:
    """The cosine transform joins no ends, and gaps are bridged, so that little leaks in from a large drift."""
    if known.any() and not known.all():
        places = np.interp(np.arange(len(known)), rows := np.flatnonzero(known), np.arange(len(rows)))
        before, after = (signals[..., rows[side(places).astype(int)]] for side in (np.floor, np.ceil))
        signals = before + places % 1 * (after - before)
    lines = scipy.fft.dct(signals) * lines_within(band, len(known), dt)
    return np.asarray(scipy.fft.idct(lines, overwrite_x=True))
