"""Fourier lines and power spectra: of a whole signal, or averaged over its segments."""

import numpy as np
from jaxtyping import Complex, Float

Values = Float[np.ndarray, "samples *channels"]
Taper = Float[np.ndarray, " samples"]


def tukey(count: int, share: float) -> Taper:
    """Flat, but for half a cosine at each end. The two cover this share of it, so that 1 gives Hann's window."""
    from_end = np.minimum(np.arange(count), np.arange(count)[::-1]) / max(count - 1, 1)
    return np.sin(np.pi * np.minimum(from_end / share, 0.5)) ** 2


def fourier_lines(values: Values, tapered: float = 0.0, finer: int = 1) -> Complex[np.ndarray, "lines *channels"]:
    """`tapered` is the share of `tukey`. Zeros are added to give `finer` times as many lines."""
    if tapered:
        values = (values.T * tukey(len(values), tapered)).T
    return np.fft.rfft(values, finer * len(values), axis=0)


def periodogram(values: Values, tapered: float = 0.0, finer: int = 1) -> Float[np.ndarray, "lines *channels"]:
    return np.abs(fourier_lines(values, tapered, finer)) ** 2


def segment_lines(
    values: Values, taper: Taper, step: int, *, centred: bool = False
) -> Complex[np.ndarray, "segments lines *channels"]:
    """Of segments as long as the taper, `step` apart. The mean square for white noise is its variance."""
    segments = np.lib.stride_tricks.sliding_window_view(values, len(taper), axis=0)[::step]
    if centred:
        segments = segments - segments.mean(axis=-1, keepdims=True)
    return np.moveaxis(np.fft.rfft(segments * (taper / np.linalg.norm(taper))), -1, 1)


def periodic_hann(count: int) -> Taper:
    """The form whose overlapping copies add up to a constant."""
    return tukey(count + 1, 1.0)[:-1]


def welch(
    values: Values, dt: float, length: int, step: int, *, centred: bool
) -> tuple[Float[np.ndarray, " lines"], Float[np.ndarray, "lines *channels"]]:
    """The frequencies above zero, in Hz, and the one-sided power density. `centred` takes off each segment's mean."""
    lines = segment_lines(values, periodic_hann(length), step, centred=centred)
    density = dt * np.mean(np.abs(lines) ** 2, axis=0)
    # The line at the Nyquist frequency has no mirror image.
    density[: (length + 1) // 2] *= 2
    return np.fft.rfftfreq(length, dt)[1:], density[1:]


def usual_period(signals: Float[np.ndarray, "samples outputs"]) -> float:
    """In samples, at the median of the power."""
    centred = np.nan_to_num(signals - np.nanmean(signals, axis=0))
    power = periodogram(centred)
    total = np.cumsum(np.sum(power / np.maximum(power.sum(axis=0), 1e-300), axis=1))
    return len(signals) / max(int(np.searchsorted(total, total[-1] / 2)), 1)
