"""What a report shows of a fit in frequency: spectra, and the responses of the record and of the free run."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float

from jaxsysid.estimation.problem.residuals import Fit
from jaxsysid.signals.correlation import lagged_products
from jaxsysid.signals.filling import by_line
from jaxsysid.signals.spectra import periodic_hann, segment_lines, welch

Signal = Float[np.ndarray, " samples"]
Table = Float[np.ndarray, "samples channels"]

_FEWEST_SAMPLES, _MOST_LAGS = 128, 100
# A pause counts as this many samples at most, so that an hour's does not drown the record.
_LONGEST_PAUSE = 64
# An input drives where its power is above this share of its peak's.
_DRIVING = 1e-3


def _segments(samples: int) -> tuple[int, int]:
    """Their length, and how far apart they start."""
    length = min(samples, max(256, samples // 4), 4096)
    return length, max(1, length // 4)


def spectrum(times: Signal, values: Signal) -> tuple[np.ndarray, np.ndarray]:
    """Frequencies above zero, and the root of the power density. Gaps are bridged by straight lines."""
    present = np.isfinite(values)
    if present.sum() < 4:
        return np.empty(0), np.empty(0)
    steps = np.diff(times[present])
    step = float(np.median(steps))
    clock = np.concatenate([[0], np.cumsum(np.minimum(steps / step, _LONGEST_PAUSE))])
    even = by_line(values[present], clock, at=np.arange(round(clock[-1]) + 1))
    # An offset that the model misses is an error too, so no segment loses its mean.
    frequencies, power = welch(even, step, *_segments(len(even)), centred=False)
    return frequencies[power > 0], np.sqrt(power[power > 0])


def _correlations(first: Table, second: Table, most: int) -> Float[np.ndarray, "lags first second"]:
    one, other = (table / np.maximum(np.linalg.norm(table, axis=0), 1e-300) for table in (first, second))
    return lagged_products(one[:, :, None], other[:, None], most)


class Transfer(NamedTuple):
    fit: Fit
    frequencies: Float[np.ndarray, " lines"]
    measured: Complex[np.ndarray, "lines outputs inputs"]
    """NaN where an input does not drive, like `simulated`."""
    simulated: Complex[np.ndarray, "lines outputs inputs"]
    lags: Float[np.ndarray, " lags"]
    correlations: Float[np.ndarray, "lags outputs inputs"]
    chance: Float[np.ndarray, "outputs inputs"]
    """What 95 % of the correlations would stay under if the error had nothing to do with the input (Bartlett)."""

    @staticmethod
    def of(fit: Fit) -> "Transfer | None":
        """None if the record has no input that varies, too few or uneven samples, or a run that diverges."""
        drive, steps = fit._drive, np.diff(fit.times)
        if not drive or fit.simulated is None or len(steps) < _FEWEST_SAMPLES or not np.ptp(drive.values, axis=0).any():
            return None
        step, peak = float(np.median(steps)), np.nanmax(np.abs(fit.measured))
        if np.mean(np.abs(steps / step - 1) > 0.1) > 0.1 or not np.all(np.abs(fit.simulated) < 1e6 * peak):
            return None
        # Where nothing was measured the run stands in, so a gap shows as neither a response nor an error.
        measured = np.where(np.isnan(fit.measured), fit.simulated, fit.measured)
        inputs, measured, simulated = (one - one.mean(axis=0) for one in (drive.values, measured, fit.simulated))
        scales = np.where(inputs.any(axis=0), inputs.std(axis=0), 1)
        length, apart = _segments(len(inputs))
        taper = periodic_hann(length)
        driving, *driven = (segment_lines(one, taper, apart) for one in (inputs / scales, measured, simulated))
        powers = np.einsum("sli,slj->lij", driving, driving.conj())
        own, inverse = np.einsum("lii->li", powers).real, np.linalg.pinv(powers, 1e-6, hermitian=True)
        scales = np.where(own > _DRIVING * own.max(axis=0), scales, np.nan)[:, None]
        with np.errstate(invalid="ignore"):
            first, second = (np.einsum("slo,sli->loi", one, driving.conj()) @ inverse / scales for one in driven)
        errors, most = measured - simulated, min(_MOST_LAGS, len(inputs) // 8)
        alike = [np.einsum("lii->li", _correlations(one, one, len(inputs) // 4)) for one in (errors, inputs)]
        chance = 1.96 * np.sqrt(np.maximum(alike[0].T @ alike[1], 1) / len(inputs))
        frequencies = np.fft.rfftfreq(length, step)
        lags = step * np.arange(-most, most + 1)
        return Transfer(fit, frequencies[1:], first[1:], second[1:], lags, _correlations(errors, inputs, most), chance)
