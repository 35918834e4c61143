"""Find tones, such as those of machines and of the mains, and take them out.

A mode that noise drives has an amplitude that comes and goes. A tone keeps its amplitude, even where its speed
wanders, and if it does not wander it fills one Fourier line and leaves the next ones alone.
"""

from typing import NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Complex, Float

from jaxsysid.signals.spectra import periodogram

Values = Float[np.ndarray, "samples channels"]

# The lines on each side that tell the level around a tone, and the factor by which a steady one exceeds that.
_NEIGHBOURS, _STEADY = 24, 15.0
# In log-likelihood from the best.
_FITS = 2.0
# Over the median of its surroundings, a line is worth a closer look.
_CANDIDATE, _SURROUNDINGS = 20.0, 201
_MOST_TRIED = 80
# A periodic force that is meant to excite the structure has this many lines, each this near to the next.
_COMB, _TEETH = 30, 0.1
# The lines within which a tone's speed may wander, and the scatter of its amplitude's logarithm.
_WANDERS, _CONSTANT = (16, 32, 64, 128), 0.22


class Tone(NamedTuple):
    frequency: float
    width: float
    """In Hz, of a notch that would hold it: well more than it wanders, or the spacing of the lines."""


class Lines(NamedTuple):
    """A spectrum under Hann's window, beside its own background."""

    power: Float[np.ndarray, " lines"]
    height: Float[np.ndarray, " lines"]
    """Over the median of the surrounding lines."""

    @staticmethod
    def of(signal: Float[np.ndarray, " samples"], surroundings: int, *, finer: int = 1, floor: float = 0.0) -> "Lines":
        """`surroundings` counts the signal's own lines. `floor` is the least background, as a share of the peak."""
        power = periodogram(signal, tapered=1.0, finer=finer)
        around = scipy.ndimage.median_filter(power[::finer], surroundings, mode="mirror")
        background = np.repeat(around, finer)[: len(power)]
        return Lines(power, power / np.maximum(background, floor * power.max() + 1e-300))


def _outside_combs(lines: np.ndarray) -> np.ndarray:
    chains = np.split(lines, 1 + np.flatnonzero(np.diff(lines) > _TEETH * lines[1:]))
    return np.concatenate(
        [chain[: 0 if len(chain) >= _COMB and chain[-1] > 1.5 * chain[0] else None] for chain in chains]
    )


def _candidates(values: Values) -> tuple[np.ndarray, np.ndarray]:
    """Lines, strongest first, each with the channel in which it stands out most."""
    excess = np.transpose([Lines.of(column, _SURROUNDINGS, floor=1e-12).height for column in values.T])
    lines = scipy.signal.find_peaks(excess.max(axis=1), height=_CANDIDATE, distance=3)[0]
    lines = _outside_combs(lines[(lines > _NEIGHBOURS) & (lines < len(excess) - _NEIGHBOURS - 1)])
    lines = lines[np.argsort(-excess.max(axis=1)[lines])]
    return lines, excess[lines].argmax(axis=1)


def _fitted(values: Values, phase: np.ndarray, solid: np.ndarray) -> Values:
    waves = np.stack([np.cos(phase), np.sin(phase)], axis=1) * solid[:, None]
    return waves @ np.linalg.solve(waves.T @ waves, waves.T @ values)


def _envelope(column: np.ndarray, line: float, parts: int) -> Complex[np.ndarray, " parts"]:
    """About a line, in equal parts of the record. Each part is smoothed with its neighbours, to keep far tones out."""
    turned = column * np.exp(-2j * np.pi * line * np.arange(len(column)) / len(column))
    length = len(column) / parts
    taper = np.hanning(2 * int(length) + 1)
    smooth = scipy.signal.fftconvolve(turned, taper / taper.sum(), "same")
    return smooth[((np.arange(parts) + 0.5) * length).astype(int)]


def _level(powers: np.ndarray) -> float:
    """The most that the middle line would hold, under any peak of a mode that fits the other lines well."""
    lines, widths = np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), np.geomspace(0.3, 60, 14)[:, None, None]
    levels = 1 / (1 + ((lines - lines[:, None]) / widths) ** 2) + np.array([0, 0.01, 0.1, 10])[:, None, None, None]
    scales = np.mean((powers / levels)[..., lines != 0], axis=-1)
    surprise = 2 * _NEIGHBOURS * np.log(scales) + np.log(levels[..., lines != 0]).sum(axis=-1)
    # A sharp peak hardly shows in the other lines, so it would always fit. It must fit better than a broad one.
    surprise += np.where(widths[..., 0] < 3, _FITS + 1, 0)
    # The few lines of a sharp peak tell its height badly.
    middles = (
        scales
        * levels[..., _NEIGHBOURS]
        * (1 + 8 / widths[..., 0] ** 2 * (levels[..., _NEIGHBOURS] > 3 * levels.min(-1)))
    )
    return float(np.max(middles[surprise < surprise.min() + _FITS]))


def _steady(column: np.ndarray, line: int, solid: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The phase and width, in lines, of a tone of one frequency."""
    count = len(column)
    turns = 2 * np.pi * np.arange(count) / count
    # Sums over short stretches hold all that lies near the line.
    starts = np.linspace(0, count, min(count // 2, 512), endpoint=False).astype(int)
    places = np.add.reduceat(turns, starts) / np.diff(starts, append=count)
    weights, turned = np.add.reduceat(1.0 * solid, starts), np.add.reduceat(column * np.exp(-1j * line * turns), starts)
    grid = np.linspace(-1, 1, 41)
    start = grid[np.abs(np.exp(-1j * np.outer(grid, places)) @ turned).argmax()]
    offset = scipy.optimize.minimize_scalar(
        lambda shift: -abs(np.exp(-1j * shift * places) @ turned),
        bounds=(start - 0.05, start + 0.05),
        options={"xatol": 1e-7},
    ).x  # pyright: ignore[reportAttributeAccessIssue]
    turned = turned * np.exp(-1j * offset * places)
    rest = turned - weights * turned.sum() / weights.sum()
    shifts, power = np.exp(-1j * np.outer(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), places)), abs(turned.sum()) ** 2
    level = _level(np.abs(shifts @ rest) ** 2 + 1e-12 * power)
    return ((line + offset) * turns, 1.0) if power > _STEADY * level else None


def _wandering(column: np.ndarray, line: int, solid: np.ndarray) -> tuple[np.ndarray, float] | None:
    """The same of a tone whose amplitude stays while its phase strays."""
    count, best, least = len(column), None, np.inf
    for parts in (parts for parts in _WANDERS if 4 * parts < line and solid.all()):
        envelope = _envelope(column, line, parts)
        centres, phase = (np.arange(parts) + 0.5) * count / parts, np.unwrap(np.angle(envelope))
        scatter, stray = np.std(np.log(np.abs(envelope[1:-1]))), np.std(scipy.signal.detrend(phase))
        if scatter < _CONSTANT and stray > 4 * scatter and np.abs(np.diff(phase)).max() < 2:
            rows = np.arange(count)
            rough = 2 * np.pi * line * rows / count + scipy.interpolate.CubicSpline(centres, phase)(rows)
            # With the large swings out, a second look gets what the smoothing rounded off.
            fine = np.unwrap(np.angle(_envelope(column * np.exp(-1j * rough), 0, parts)))
            width = np.ptp(np.diff(phase)) * parts / (4 * np.pi)
            phase = rough + scipy.interpolate.CubicSpline(centres, fine)(rows)
            rest = column[:, None] - _fitted(column[:, None], phase, solid)
            left = periodogram(rest[:, 0])[line - parts // 2 : line + parts // 2].sum()
            # A phase that follows more closely also takes up to half of the structure's own response with it.
            if left < 0.4 * least:
                best, least = (phase, max(4 * float(width), 1.0)), left
    return best


def without_tones(values: Values, dt: float, solid: Bool[np.ndarray, " samples"]) -> tuple[Values, list[Tone]]:
    """Lines that are so many and so close that they are the excitation stay."""
    lines, channels = _candidates(values)
    rest, tones, spacing = values * solid[:, None], [], 1 / (len(values) * dt)
    for line, channel in list(zip(lines.tolist(), channels, strict=True))[:_MOST_TRIED]:
        if any(abs(line * spacing - tone.frequency) < 2 * spacing + tone.width / 2 for tone in tones):
            continue
        if found := _steady(rest[:, channel], line, solid) or _wandering(rest[:, channel], line, solid):
            phase, width = found
            rest = rest - _fitted(rest, phase, solid)
            tones.append(Tone(float(phase[-1] - phase[0]) / (2 * np.pi * dt * (len(values) - 1)), width * spacing))
    return rest if tones else values, sorted(tones)
