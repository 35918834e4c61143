"""A result's free run beside its record, in time and in frequency."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsysid.estimation.problem.residuals import Fit
from jaxsysid.reports.drawing.style import ACCENT, ERROR, INK, WIDTH, fixed_margins, label, plain_decades, thinned
from jaxsysid.reports.findings import ratio_text
from jaxsysid.reports.in_frequency import spectrum

Signal = Float[np.ndarray, " samples"]

# Beyond this many times the record's peak, a run has blown up, and its squares might overflow.
_BLOWN_UP = 1e6


def _in_time(axes: Axes, times: Signal, measured: Signal, simulated: Signal, run: str) -> None:
    present = np.isfinite(measured)
    axes.plot(*thinned(times[present], measured[present]), color="0.65", linewidth=1.4, label="measured")
    axes.plot(*thinned(times, simulated), color=ACCENT, linewidth=0.6, label=run)
    axes.set_xlim(times[0], max(times[-1], times[0] + 1e-9))
    axes.locator_params(axis="y", nbins=4)
    if present.any() and (span := np.ptp(measured[present])):
        # A run that grows without bound leaves the picture, and does not flatten the record.
        low, high = axes.get_ylim()
        axes.set_ylim(max(low, measured[present].min() - span), min(high, measured[present].max() + span))


def _in_frequency(axes: Axes, times: Signal, measured: Signal, error: Signal) -> None:
    centred = measured - (np.nanmean(measured) if np.isfinite(measured).any() else 0)
    for values, colour, words in ((centred, INK, "measured"), (error, ERROR, "error")):
        axes.plot(*spectrum(times, values), color=colour, linewidth=0.8, label=words)
    if not any(np.size(line.get_xdata()) for line in axes.lines):
        return
    axes.set(xscale="log", yscale="log", xmargin=0)
    plain_decades(axes.xaxis, "{x:g}")
    plain_decades(axes.yaxis, "{x:.0e}")
    axes.grid(color="0.92")


def free_run_height(fit: Fit) -> float:
    count = len(fit.names)
    return 1.2 + count * (2.2 if count <= 3 else 1.5)


def free_run_panel(panel: Figure | SubFigure, fit: Fit, ratios: Mapping[str, float], run: str = "free run") -> None:
    if fit.simulated is None:
        raise ValueError("This result holds no free run, since an earlier release saved it. Its predict makes one.")
    grid = panel.subplots(len(fit.names), 2, squeeze=False, width_ratios=[3, 2])
    for (left, right), name, unit, measured, simulated in zip(
        grid, fit.names, fit.units, fit.measured.T, fit.simulated.T, strict=True
    ):
        bound = _BLOWN_UP * (np.abs(measured[np.isfinite(measured)]).max(initial=0) or 1)
        simulated, ratio = np.where(np.abs(simulated) < bound, simulated, np.nan), ratios.get(name, np.nan)
        _in_time(left, fit.times, measured, simulated, run)
        _in_frequency(right, fit.times, measured, measured - simulated)
        left.set_ylabel(label(name, unit, 18))
        right.set_ylabel(label(f"{unit} per √Hz".strip(), width=18), fontsize="small")
        note = f"error {ratio_text(ratio)} sd" if np.isfinite(ratio) else "diverges" * bool(np.isinf(ratio))
        left.set_title(note, loc="left", fontsize="small", pad=3, y=1)
        for axes in (left, right):
            axes.tick_params(labelsize="small")
    for top, bottom, words in zip(grid[0], grid[-1], ("time (s)", "frequency (Hz)"), strict=True):
        top.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize="small", borderaxespad=0)
        bottom.set_xlabel(words)


def draw_free_run(figure: Figure, fit: Fit, ratios: Mapping[str, float], run: str = "free run") -> None:
    figure.set_size_inches(WIDTH, free_run_height(fit))
    fixed_margins(figure, 1.2, 0.55, 0.15, 0.35, hspace=0.42, wspace=0.25)
    free_run_panel(figure, fit, ratios, run)
