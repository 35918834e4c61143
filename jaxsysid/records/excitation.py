"""Inputs for simulated tests. Each function returns values at the given times, for `Record(inputs=...)`.

Frequencies are in Hz. The random signals are sums of sines, so they are smooth and can be sampled anywhere.
"""

import os
from typing import Any

import numpy as np
import scipy
from jaxtyping import Float, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.numerics.random import host_generator
from jaxsysid.numerics.trees import as_numbers
from jaxsysid.records.loading.reading import read
from jaxsysid.records.record import Record
from jaxsysid.records.units import in_si

__all__ = ["band_limited_noise", "fourier_base_motion", "ground_motion", "harmonic", "multisine"]

Signal = Float[np.ndarray, " samples"]

_MOST_TERMS_AT_ONCE = 2**22


def _times(times: Any) -> Signal:
    times = as_numbers("times", times)
    if times.ndim != 1 or len(times) < 2 or not np.all(np.diff(times) > 0):
        raise ValueError("times must be at least two increasing values, in seconds.")
    return times


def _check_resolved(highest: float, times: Signal) -> None:
    limit = 0.5 / np.median(np.diff(times))
    if not 0 < highest <= limit * (1 + 1e-9):
        raise ValueError(f"These times can hold frequencies above 0 and up to {limit:g} Hz; asked for {highest:g} Hz.")


def _lines(band: tuple[float, float], period: float, times: Signal) -> np.ndarray:
    """The numbers of the harmonics of `period` that lie in the band."""
    low, high = band
    _check_resolved(high, times)
    lines = np.arange(max(1, np.ceil(low * period - 1e-9)), np.floor(high * period + 1e-9) + 1).astype(int)
    if not len(lines):
        raise ValueError(f"The band {low:g} to {high:g} Hz holds no multiple of {1 / period:g} Hz. Widen it.")
    return lines


def _sum_of_sines(times: Signal, period: float, lines: np.ndarray, amplitudes: np.ndarray) -> Signal:
    steps = np.diff(times)
    per_period = period / steps.mean()
    if np.ptp(steps) < 1e-7 * steps.mean() and abs(per_period - round(per_period)) < 1e-6:
        spectrum = np.zeros(round(per_period), complex)
        spectrum[lines] = amplitudes * np.exp(2j * np.pi * lines * times[0] / period)
        return np.resize(np.real(np.fft.ifft(spectrum, norm="forward")), len(times))
    pieces = np.array_split(times, 1 + len(times) * len(lines) // _MOST_TERMS_AT_ONCE)
    return np.concatenate(
        [np.real(np.exp(2j * np.pi / period * np.outer(piece, lines)) @ amplitudes) for piece in pieces]
    )


def _span(times: Signal) -> float:
    return float(np.ptp(times) * len(times) / (len(times) - 1))


def harmonic(times: Any, *, amplitude: float, frequency: float, phase: float = 0.0) -> Signal:
    """`amplitude * cos(2π frequency t + phase)`."""
    times = _times(times)
    _check_resolved(frequency, times)
    return amplitude * np.cos(2 * np.pi * frequency * times + phase)


def multisine(
    times: Any, *, band: tuple[float, float], rms: float, key: PRNGKeyArray, period: float | None = None
) -> Signal:
    """Equal sines with random phases, at each harmonic of `period` in the band. By default there is one period."""
    times = _times(times)
    period = _span(times) if period is None else period
    lines = _lines(band, period, times)
    phases = host_generator(key).uniform(0, 2 * np.pi, len(lines))
    return _sum_of_sines(times, period, lines, rms * np.sqrt(2 / len(lines)) * np.exp(1j * phases))


def band_limited_noise(times: Any, *, band: tuple[float, float], rms: float, key: PRNGKeyArray) -> Signal:
    """Gaussian noise with a flat spectrum in the band and none outside. `rms` is its expected value."""
    times = _times(times)
    lines = _lines(band, _span(times), times)
    amplitudes = host_generator(key).normal(size=(len(lines), 2)) @ [1, 1j]
    return _sum_of_sines(times, _span(times), lines, rms / np.sqrt(len(lines)) * amplitudes)


def fourier_base_motion(
    times: Any, *, fundamental: float, harmonics: int, peak: float, key: PRNGKeyArray
) -> Float[np.ndarray, "samples 3"]:
    """Harmonics of `fundamental` with Gaussian coefficients, scaled to this peak displacement.

    The columns suit `base=["acceleration", "velocity", "displacement"]`.
    """
    times = _times(times)
    check_count("harmonics", harmonics)
    _check_resolved(fundamental * harmonics, times)
    lines, amplitudes = np.arange(1, harmonics + 1), host_generator(key).normal(size=(harmonics, 2)) @ [1, 1j]
    amplitudes *= (
        peak / np.abs(_sum_of_sines(np.arange(512 * harmonics) / (512 * harmonics), 1, lines, amplitudes)).max()
    )
    rates = 2j * np.pi * fundamental * lines
    return np.stack([_sum_of_sines(times, 1 / fundamental, lines, amplitudes * rates**order) for order in (2, 1, 0)], 1)


def ground_motion(times: Any, source: Record | str | os.PathLike[str], *, peak: float | None = None) -> Signal:
    """A recorded ground acceleration in m/s², interpolated by a cubic spline, and zero outside the recording.

    `source` is a file such as a PEER AT2, or a record, with one channel whose unit is stated. `peak` scales the
    recording to that peak, in m/s².
    """
    record = source if isinstance(source, Record) else read(source)
    values, units = np.hstack([record.inputs, record.outputs]), record.input_units + record.output_units
    if values.shape[1] != 1 or not np.isfinite(values).all():
        raise ValueError(f"A ground motion is one channel with no gaps; this has {values.shape[1]} channel(s).")
    factor, unit = in_si(units[0]) or (1.0, "")
    if unit != "m/s²":
        raise ValueError(f"The ground motion's unit is {units[0]!r}; expected an acceleration in g, m/s² or cm/s².")
    scale = factor if peak is None else peak / np.abs(values).max()
    times, slack = _times(times), 1e-6 * record.dt
    inside = (times >= record.times[0] - slack) & (times <= record.times[-1] + slack)
    return np.where(inside, scale * scipy.interpolate.CubicSpline(record.times, values[:, 0])(times), 0)
