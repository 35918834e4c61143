"""Make a record's outputs ready for subspace identification."""

from typing import Any, NamedTuple

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid._messages import listing
from jaxsysid.records.decimation import Decimator
from jaxsysid.records.record import Record

# Samples in a period of the band's top, which the anti-alias filter needs to leave the band flat.
_LEAST_SAMPLES_A_PERIOD = 2.5
_MOST_MISSING = 0.1
_FEWEST_SAMPLES = 200
# A spectral peak stands this factor above its surroundings.
_PROMINENCE = 5.0


class Signals(NamedTuple):
    values: Float[np.ndarray, "samples live"]
    """Decimated, with no trend and unit variance."""
    dt: float
    factor: int
    band: tuple[float, float]
    lowest: float
    """The lowest frequency that the lags must span."""
    live: np.ndarray
    offsets: Float[np.ndarray, " live"]
    scales: Float[np.ndarray, " live"]
    warnings: list[str]


def spectrum(values: np.ndarray, dt: float, averages: int) -> tuple[np.ndarray, np.ndarray]:
    """The mean of the channels' power spectra."""
    frequencies, powers = scipy.signal.welch(
        values, 1 / dt, nperseg=int(np.clip(len(values) // averages, 32, 8192)), axis=0
    )
    return frequencies[1:], powers[1:].mean(axis=1)


def _checked_band(band: Any, rate: float) -> tuple[float, float]:
    try:
        low, high = map(float, band)
    except (TypeError, ValueError):
        raise ValueError(f"band must be two frequencies in Hz, low and high; received {band!r}.") from None
    if not 0 <= low < high <= rate / 2 * (1 + 1e-9):
        raise ValueError(
            f"band must rise from 0 Hz or more to at most {rate / 2:g} Hz, half the rate; received {low:g} to {high:g}."
        )
    return low, high


def _too_short(count: int, after: str = "") -> ValueError:
    return ValueError(
        f"The record is too short: it has {count} samples{after}, and modes need at least {_FEWEST_SAMPLES}."
    )


def prepared(record: Record, band: Any) -> Signals:
    outputs, names, warnings = np.array(record.outputs, float), np.array(record.output_names), []
    if len(record) < _FEWEST_SAMPLES:
        raise _too_short(len(record))
    if not record.evenly_spaced and np.abs(record._steps / record.dt - 1).max() > 0.1:
        raise ValueError("Modes need evenly spaced samples. Give the rate, or use the rows on one side of the gap.")
    missing = np.isnan(outputs)
    offsets = np.where(missing, 0, outputs).sum(axis=0) / np.maximum((~missing).sum(axis=0), 1)
    values = scipy.signal.detrend(np.where(missing, 0, outputs - offsets), axis=0) if outputs.size else outputs
    # What a constant or a ramp leaves is rounding.
    live = values.std(axis=0) > 1e-12 * np.abs(np.nan_to_num(outputs)).max(axis=0, initial=0)
    live &= np.mean(np.abs(np.diff(outputs, axis=0)) > 0, axis=0) > 0.01
    if not live.any():
        raise ValueError(f"No output moves, so there are no modes to find. The outputs are: {listing(names.tolist())}.")
    if not live.all():
        warnings.append(f"Left out as dead, being constant or empty: {listing(names[~live].tolist())}.")
    if (gappy := live & (missing.mean(axis=0) > _MOST_MISSING)).any():
        raise ValueError(
            f"Over a tenth is missing of {listing(names[gappy].tolist())}. Leave that out, or use other rows."
        )
    if missing[:, live].any():
        warnings.append(f"{missing[:, live].sum()} missing value(s) were taken as the mean, which adds a little noise.")
    values, rate = values[:, live], 1 / float(record.dt)
    frequencies, power = spectrum(values / values.std(axis=0), 1 / rate, 16)
    peaks = frequencies[
        scipy.signal.find_peaks(np.log(np.maximum(power, 1e-12 * power.max())), prominence=np.log(_PROMINENCE))[0]
    ]
    low, high = (
        (0.0, min(rate / 2, 2 * peaks.max()) if len(peaks) else rate / 2) if band is None else _checked_band(band, rate)
    )
    factor, inside = max(1, int(rate / (_LEAST_SAMPLES_A_PERIOD * high) + 1e-9)), peaks[(peaks > low) & (peaks < high)]
    values = Decimator(factor)(values)[0]
    if len(values) < _FEWEST_SAMPLES:
        raise _too_short(len(values), f" once it is decimated to the band's top of {high:g} Hz")
    lowest, scales = max(low, inside.min() / 1.5 if len(inside) else high / 10), values.std(axis=0)
    return Signals(
        (values - values.mean(axis=0)) / scales,
        factor / rate,
        factor,
        (low, high),
        lowest,
        live,
        offsets[live],
        scales,
        warnings,
    )
