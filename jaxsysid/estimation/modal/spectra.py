"""The outputs' spectra, and the band that they suggest."""

from typing import Any

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.signals.spectra import welch

# Numbers of averages, each with the factor by which a peak then stands above its surroundings.
_PROMINENCES = (16, 5.0), (100, 2.2)


def spectra(
    values: Float[np.ndarray, "samples channels"], dt: float, averages: int
) -> tuple[Float[np.ndarray, " lines"], Float[np.ndarray, "lines channels"]]:
    length = min(len(values), int(np.clip(len(values) // averages, 32, 8192)))
    return welch(values, dt, length, length - length // 2, centred=True)


def peaks(values: Float[np.ndarray, "samples channels"], dt: float) -> Float[np.ndarray, " peaks"]:
    """The frequencies at which the mean spectrum stands out, sharply or broadly, with every channel counting alike."""
    found = []
    for averages, prominence in _PROMINENCES[: 1 + (len(values) >= 32 * _PROMINENCES[1][0])]:
        frequencies, powers = spectra(values, dt, averages)
        power = np.mean(powers / powers.sum(axis=0), axis=1)
        heights = np.log(np.maximum(power, 1e-12 * power.max()))
        found.append(frequencies[scipy.signal.find_peaks(heights, prominence=np.log(prominence))[0]])
    return np.concatenate(found)


def checked_band(band: Any, top: float, top_in_words: str = "half the rate") -> tuple[float, float]:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        raise ValueError(f"band must be two frequencies in Hz, low and high; received {band!r}.") from None
    if not 0 <= low < high <= top * (1 + 1e-9):
        raise ValueError(
            f"band must rise from 0 Hz or more to at most {top:g} Hz, {top_in_words}; received {low:g} to {high:g}."
        )
    return low, high


def chosen_band(band: Any, peaks: np.ndarray, dt: float) -> tuple[float, float]:
    """As given; by default up to twice the highest peak."""
    if band is not None:
        return checked_band(band, 0.5 / dt)
    return 0.0, min(0.5 / dt, 2 * float(peaks.max())) if len(peaks) else 0.5 / dt
