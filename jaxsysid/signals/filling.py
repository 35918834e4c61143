"""Values for the samples that a signal lacks, which are NaN: by a line, a spline, a sinc or its own recursion."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.signals.gaps import covered, stride
from jaxsysid.signals.recursion import FEWEST, ORDER, Whitener, fitted_recursion
from jaxsysid.signals.sinc import windowed_sinc

Signal = Float[np.ndarray, " samples"]
Values = Float[np.ndarray, "samples *channels"]

_PASSES = 8
# The slow samples on each side of a new one. With these, the interpolation is flat to 0.8 of their Nyquist frequency.
_REACH, _KAISER_BETA = 12, 7.0
_BURG_ORDER, _LEARNED_FROM = 12, 256


def by_line(values: Signal, times: Signal | None = None, *, at: Signal | None = None) -> Signal:
    """At these times, or at its own, which by default are even. Beyond the known samples it keeps their end values."""
    times, known = np.arange(len(values)) if times is None else times, ~np.isnan(values)
    return np.interp(times if at is None else at, times[known], values[known])


def by_spline(values: Values, times: Signal | None = None, *, at: Signal | None = None) -> Values:
    """The same by a cubic, through the samples that every channel has."""
    times = np.arange(len(values)) if times is None else times
    known = ~np.isnan(values).any(axis=tuple(range(1, values.ndim)))
    wanted = np.clip(times if at is None else at, times[known][0], times[known][-1])
    return scipy.interpolate.CubicSpline(times[known], values[known])(wanted)


def by_recursion(values: Signal, inputs: Float[np.ndarray, "samples inputs"]) -> Signal:
    """With each NaN where the signal's own recursion puts it, from both sides."""
    lost, scale, filled = np.isnan(values), np.nanstd(values), by_line(values)
    if not lost.any() or (~lost).sum() < FEWEST or not scale:
        return filled
    moving = inputs[:, np.ptp(inputs, axis=0) > 0]
    filled, moving = filled / scale, (moving - moving.mean(axis=0)) / moving.std(axis=0)
    whole = np.convolve(lost, np.ones(ORDER + 1))[: len(lost)] == 0
    # Where gaps are too many to fit between them, each filling improves the next.
    usable, passes = (whole, 1) if whole.sum() > 20 * FEWEST else (~lost, _PASSES)
    for _ in range(passes):
        filled = Whitener(*fitted_recursion(filled, moving, usable)).filled(
            filled, ORDER + np.flatnonzero(lost[ORDER:])
        )
    return filled * scale


def upsampled(column: Signal) -> Signal:
    """A slow channel at every row: band-limited if its samples keep to a grid, and straight across what it lost."""
    known, rows = np.flatnonzero(~np.isnan(column)), np.arange(len(column))
    every = stride(~np.isnan(column))
    if ((known - known[0]) % every).any():
        return np.where(covered(~np.isnan(column)), by_spline(column), by_line(column))
    own = by_line(column)[known[0] : known[-1] + 1 : every]
    places = np.arange(-_REACH * every, _REACH * every + 1)
    taps = windowed_sinc(places, 1 / every, _REACH * every, _KAISER_BETA)
    # Each phase sums to one, so that an offset leaves no ripple.
    taps /= np.bincount(places % every, taps)[places % every]
    fine = scipy.signal.upfirdn(taps, np.pad(own, _REACH + 1, "reflect", reflect_type="odd"), every)
    return fine[(2 * _REACH + 1) * every + np.clip(rows - known[0], -every, len(own) * every)]


def foreseen(values: np.ndarray, count: int) -> np.ndarray:
    """How a signal goes on, by Burg's recursion, which is always stable. A break at the end would ring inwards."""
    mean = values[-_LEARNED_FROM:].mean()
    values = values[-_LEARNED_FROM:] - mean
    taps, forward, backward = np.ones(1), values[1:], values[:-1]
    for _ in range(min(_BURG_ORDER, len(values) // 3)):
        power = forward @ forward + backward @ backward
        reflection = -2 * (forward @ backward) / power if power > 1e-12 * (values @ values) else 0.0
        taps = np.append(taps, 0) + reflection * np.append(0, taps[::-1])
        forward, backward = (forward + reflection * backward)[1:], (backward + reflection * forward)[:-1]
    for _ in range(count):
        values = np.append(values, -taps[1:] @ values[: -len(taps) : -1])
    return mean + values[-count:]
