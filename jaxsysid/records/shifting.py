"""Delay sampled signals by any fraction of a sample."""

import numpy as np
import scipy
from jaxtyping import Float

from jaxsysid.records.record import Record
from jaxsysid.signals import filling


def bridged(times: np.ndarray, signals: Float[np.ndarray, "count samples"]) -> Float[np.ndarray, "count samples"]:
    """With a curve through the samples that any of the signals lacks."""
    known = ~np.isnan(signals).any(axis=0)
    if known.all() or known.sum() < 2:
        return signals
    # Across a long gap a spline swings far out.
    curve = np.clip(filling.by_spline(signals.T, times).T, signals[:, known].min(), signals[:, known].max())
    return np.where(known, signals, curve)


def delayed(
    record: Record, signals: Float[np.ndarray, "count samples"], delays: Float[np.ndarray, " count"]
) -> Float[np.ndarray, "count samples"]:
    """Each signal on the record's clock, later by its delay. Beyond its ends it goes on mirrored through them.

    On an even clock this turns the phase of every frequency and changes no amplitude, so white noise stays as it is.
    """
    times, count = np.asarray(record.times, float), signals.shape[1]
    if count < 4 or not np.any(delays):
        return signals
    if not record.evenly_spaced:
        found = np.full(signals.shape, np.nan)
        for row in np.flatnonzero(np.isfinite(signals).all(axis=1)):
            found[row] = filling.by_spline(signals[row], times, at=times - delays[row])
        return found
    steps, rise = delays[:, None] / float(record.dt), (signals[:, -1:] - signals[:, :1]) / (count - 1)
    line = signals[:, :1] + rise * np.arange(count)
    mirrored, length = (line - signals)[:, -2:0:-1], scipy.fft.next_fast_len(2 * count - 2, real=True)
    # The mirror image pauses halfway, far from both ends, until the whole has a length that is quick to transform.
    rows = np.arange(length - count)
    rows -= np.clip(rows - (count - 2) // 2, 0, length - 2 * count + 2)
    spectrum = np.fft.rfft(np.hstack([signals - line, mirrored[:, rows]]))
    distinct, owners = np.unique(steps, return_inverse=True)
    spectrum *= np.exp(-2j * np.pi / length * np.outer(distinct, np.arange(length // 2 + 1)))[owners.ravel()]
    return np.fft.irfft(spectrum, length)[:, :count] + line - rise * steps
