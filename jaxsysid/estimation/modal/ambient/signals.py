"""Make a setup's outputs ready for subspace identification."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Bool, Float

from jaxsysid._messages import counted, listing
from jaxsysid.estimation.modal import spectra
from jaxsysid.estimation.modal.cleaning import FEWEST_SAMPLES, Setup, too_short
from jaxsysid.signals import filling, gaps
from jaxsysid.signals.decimation import Decimator
from jaxsysid.signals.tones import Tone, without_tones

# Samples in a period of the band's top, which the anti-alias filter needs to leave the band flat.
_LEAST_SAMPLES_A_PERIOD = 2.5
# A wild value lies this many times as far out as all but a hundredth of the samples.
_WILD = 6.0


class Signals(NamedTuple):
    values: Float[np.ndarray, "samples live"]
    """Decimated, with no trend, no tone and unit variance."""
    dt: float
    factor: int
    band: tuple[float, float]
    lowest: float
    """The lowest frequency that the lags must span."""
    live: Bool[np.ndarray, " outputs"]
    """The channels that are fast enough for the band's peaks."""
    offsets: Float[np.ndarray, " live"]
    slopes: Float[np.ndarray, " live"]
    """Of the drift in a second. Both are at the record's end."""
    scales: Float[np.ndarray, " live"]
    tones: list[Tone]


class Steady(NamedTuple):
    """A setup with only the response to noise left in it."""

    setup: Setup
    tones: list[Tone]
    peaks: Float[np.ndarray, " peaks"]
    warnings: list[str]


class Prepared(NamedTuple):
    signals: Signals
    solid: Bool[np.ndarray, " samples"]
    slow: Float[np.ndarray, "samples others"]
    """The other channels, in their own units. Only their correlation with the live ones is right."""


def _tamed(setup: Setup) -> tuple[np.ndarray, list[str]]:
    """Without the bursts that are too long for spikes. Steady noise never drives a structure so far so briefly."""
    values = setup.values.copy()
    wild = np.abs(values) > _WILD * np.quantile(np.abs(values), 0.99, axis=0)
    wild &= (setup.strides == 1) & (np.abs(values) > 0)
    for column, where in zip(values.T, wild.T, strict=True):
        if where.any():
            near = scipy.ndimage.maximum_filter1d(where, 5)
            column[:] = filling.by_recursion(np.where(near, np.nan, column), values[:, :0])
    names = listing(np.array(setup.names)[wild.any(axis=0)].tolist())
    said = f"{counted(int(wild.sum()), 'wild sample')} in {names} gave way to interpolated values, as spikes do."
    return values, [said] * bool(wild.any())


def steadied(setup: Setup) -> Steady:
    values, warnings = _tamed(setup)
    values, tones = without_tones(values, setup.dt, setup.solid)
    every = int(setup.strides.min())
    peaks = spectra.peaks(values[::every, setup.strides == every], every * setup.dt)
    return Steady(setup._replace(values=values), tones, peaks, warnings)


def prepared(steady: Steady, band: Any) -> Prepared:
    setup, tones, peaks, _ = steady
    values, (low, high) = setup.values, spectra.chosen_band(band, peaks, setup.dt)
    high = min(high, 0.5 / (setup.dt * setup.strides.min()))
    inside = peaks[(peaks > low) & (peaks < high)]
    factor = max(int(setup.strides.min()), int(1 / (_LEAST_SAMPLES_A_PERIOD * high * setup.dt) + 1e-9))
    # A slow channel would fold the higher modes down, or show the edge of its own band as one.
    live = setup.strides <= factor
    stuffed = np.where(setup.known, values, 0)[:, ~live] / setup.known[setup.solid][:, ~live].mean(axis=0)
    both, ends = Decimator(factor)(np.hstack([values[:, live], stuffed]))
    if len(both) < FEWEST_SAMPLES:
        raise too_short(len(both), f" once it is decimated to the band's top of {high:g} Hz")
    solid = np.ones(len(both), bool)
    for gap in gaps.runs(~setup.solid):
        solid &= (ends < gap.start) | (ends - ends[0] >= gap.stop)
    values, slow = np.hsplit(both - both.mean(axis=0), [live.sum()])
    lowest, scales = max(low, inside.min() / 1.5 if len(inside) else high / 10), values.std(axis=0)
    slopes = (setup.trend[-1] - setup.trend[len(setup.trend) // 2])[live] / (len(setup.trend) * setup.dt / 2)
    shown = [tone for tone in tones if tone.frequency < 0.49 / (factor * setup.dt)]
    signals = Signals(
        values / scales,
        factor * setup.dt,
        factor,
        (low, high),
        lowest,
        live,
        setup.trend[-1, live],
        slopes,
        scales,
        shown,
    )
    return Prepared(signals, solid, slow)
