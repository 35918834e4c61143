"""From the inputs to the record and to the free run, in frequency; and what the inputs still say of the error."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Complex, Float
from matplotlib.figure import Figure

from jaxsysid.estimation.problem.residuals import Fit
from jaxsysid.reports.drawing.style import ACCENT, ERROR, INK, WIDTH, fixed_margins, label, plain_decades

Table = Float[np.ndarray, "samples channels"]

_FEWEST_SAMPLES, _FEWEST_LINES, _MOST_PAIRS, _MOST_LAGS = 128, 6, 4, 100
# An input drives where its power is above this share of its peak's.
_DRIVING = 1e-3


def segment_length(samples: int) -> int:
    return min(samples, max(256, samples // 4), 4096)


def segment_spectra(table: Table) -> Complex[np.ndarray, "segments lines channels"]:
    """Of Hann windows that overlap by three quarters. Their mean square is the one-sided density times the rate."""
    length = segment_length(len(table))
    window = np.hanning(length + 1)[:-1]
    segments = np.lib.stride_tricks.sliding_window_view(table, length, axis=0)[:: max(1, length // 4)]
    return np.fft.rfft(segments * (window * np.sqrt(2 / np.sum(window**2)))).swapaxes(1, 2)


def _correlations(first: Table, second: Table, most: int) -> Float[np.ndarray, "lags first second"]:
    """Of `first` with `second` so many samples earlier, from `-most` to `most`."""
    size = 1 << int(len(first) + most).bit_length()
    one, other = (
        np.fft.rfft(table / np.maximum(np.linalg.norm(table, axis=0), 1e-300), size, 0) for table in (first, second)
    )
    return np.fft.irfft(one[:, :, None] * other[:, None].conj(), size, 0)[np.arange(-most, most + 1)]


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
        driving, *driven = map(segment_spectra, (inputs / scales, measured, simulated))
        powers = np.einsum("sli,slj->lij", driving, driving.conj())
        own, inverse = np.einsum("lii->li", powers).real, np.linalg.pinv(powers, 1e-6, hermitian=True)
        scales = np.where(own > _DRIVING * own.max(axis=0), scales, np.nan)[:, None]
        with np.errstate(invalid="ignore"):
            first, second = (np.einsum("slo,sli->loi", one, driving.conj()) @ inverse / scales for one in driven)
        errors, most = measured - simulated, min(_MOST_LAGS, len(inputs) // 8)
        alike = [np.einsum("lii->li", _correlations(one, one, len(inputs) // 4)) for one in (errors, inputs)]
        chance = 1.96 * np.sqrt(np.maximum(alike[0].T @ alike[1], 1) / len(inputs))
        frequencies = np.fft.rfftfreq(segment_length(len(inputs)), step)
        lags = step * np.arange(-most, most + 1)
        return Transfer(fit, frequencies[1:], first[1:], second[1:], lags, _correlations(errors, inputs, most), chance)


def draw(figure: Figure, found: Transfer) -> None:
    """Each output against the input that explains most of its error."""
    fit, drive, outputs = found.fit, found.fit._drive, range(min(len(found.fit.names), _MOST_PAIRS))
    assert drive
    figure.set_size_inches(WIDTH, 0.9 + 1.9 * len(outputs))
    fixed_margins(figure, 1.1, 0.55, 0.15, 0.4, hspace=0.3, wspace=0.35)
    grid = figure.subplots(len(outputs), 3, squeeze=False, width_ratios=[4, 3, 3])
    for row, (size, phase, lagged) in zip(outputs, grid, strict=True):
        column = int(np.argmax(np.abs(found.correlations[:, row]).max(axis=0)))
        shown = np.isfinite(found.measured[:, row, column])
        marker = "o" if shown.sum() < _FEWEST_LINES else None
        for response, colour, width, words in (
            (found.measured, INK, 1.3, "measured"),
            (found.simulated, ACCENT, 0.9, "model"),
        ):
            own, style = response[:, row, column], {"color": colour, "linewidth": width, "marker": marker}
            size.plot(found.frequencies, np.where(own == 0, np.nan, np.abs(own)), label=words, **style)
            phase.plot(found.frequencies, np.angle(own, deg=True), ".", color=colour, markersize=2 * width)
        if np.nan_to_num(found.measured[:, row, column]).any():
            size.set_yscale("log")
            plain_decades(size.yaxis, "{x:.3g}")
        units, named = (fit.units[row], drive.units[column]), (fit.names[row], f"over {drive.names[column]}")
        size.set_ylabel(
            "\n".join(label(one, width=24) for one in (*named, " per ".join(units) * all(units))).strip(), size="small"
        )
        phase.set(ylim=(-200, 200), yticks=[-180, -90, 0, 90, 180])
        phase.set_ylabel("phase (°)", size="small", labelpad=0)
        lagged.axhspan(*np.multiply([-1, 1], found.chance[row, column]), color="0.88", linewidth=0, label="by chance")
        lagged.plot(found.lags, found.correlations[:, row, column], color=ERROR, linewidth=1)
        lagged.set_ylabel("correlation", size="small", labelpad=0)
        lagged.locator_params(nbins=4)
        for axes in (size, phase, lagged):
            axes.margins(x=0)
            axes.tick_params(labelsize="small")
    for axes, words in zip(grid[-1], ("frequency (Hz)", "frequency (Hz)", "lag of the error (s)"), strict=True):
        axes.set_xlabel(words)
    for axes in grid[0, ::2]:
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small", borderaxespad=0)
