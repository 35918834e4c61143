"""Plots of a result."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.prediction import Prediction
from jaxsysid.estimation.result import Fit, Result
from jaxsysid.estimation.track_result import Track
from jaxsysid.reports.modal_plots import draw_stabilisation
from jaxsysid.reports.tables import labelled

Plotted = Result | Track | Prediction | ModalAnalysis

_COLUMNS = 4
_INK, _ACCENT = "0.35", "tab:blue"


def _plain(text: str) -> str:
    """A name must never be read as mathtext."""
    return text.replace("$", r"\$")


def _draw_fit(panel: SubFigure, fit: Fit) -> None:
    grid = panel.subplots(2 * len(fit.names), 1, sharex=True, squeeze=False, height_ratios=[2, 1] * len(fit.names))[
        :, 0
    ]
    for channel, (name, unit) in enumerate(zip(fit.names, fit.units, strict=True)):
        present = np.isfinite(fit.measured[:, channel])
        times, measured, predicted, sd = (
            fit.times[present],
            *(part[present, channel] for part in (fit.measured, fit.predicted, fit.sd)),
        )
        upper, lower = grid[2 * channel], grid[2 * channel + 1]
        upper.plot(times, measured, color=_INK, linewidth=1.2, label="measured")
        upper.plot(times, predicted, color=_ACCENT, linewidth=0.6, label="predicted one sample ahead")
        upper.set_ylabel(_plain(f"{name} ({unit})" if unit else name))
        lower.plot(times, (measured - predicted) / np.where(sd > 0, sd, np.nan), color=_INK, linewidth=0.5)
        lower.axhspan(-1.96, 1.96, color=_ACCENT, alpha=0.15, linewidth=0)
        lower.set_ylabel("residual / sd", fontsize="small")
    grid[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    grid[-1].set_xlabel("time (s)")


def _draw_posterior(axes: Axes, result: Result, name: str) -> None:
    estimate = result.parameters[name]
    axes.hist(result.samples[name], bins=30, color=_INK)
    axes.axvspan(estimate.low, estimate.high, color=_ACCENT, alpha=0.2, linewidth=0)
    axes.axvline(estimate.mean, color=_ACCENT)
    axes.set(xlabel=_plain(name), yticks=[])
    axes.locator_params(axis="x", nbins=3)
    axes.ticklabel_format(axis="x", scilimits=(-3, 4), useOffset=False)


def _draw_rounds(axes: Axes, result: Result, name: str) -> None:
    for number, bank in enumerate(result.rounds, 1):
        axes.plot(np.full(len(bank.log_likelihood), number), bank.candidates[name], "_", color=_INK, alpha=0.4)
    axes.axhline(result.parameters[name].mean, color=_ACCENT, linewidth=1)
    low, high = result.ranges[name]
    axes.set(xlabel="round", ylabel=_plain(name), yscale="log" if low > 0 and high > 30 * low else "linear")
    axes.set_xlim(0.5, len(result.rounds) + 0.5)
    axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)


def _draw_overview(figure: Figure, result: Result) -> None:
    columns = min(len(result.parameters), _COLUMNS)
    rows = -(-len(result.parameters) // columns)
    heights = [0.6 + 2.4 * len(result.fit.names), 0.3 + 1.9 * rows, 0.3 + 1.9 * rows]
    figure.set_size_inches(10, sum(heights))
    fit, *panels = figure.subfigures(3, 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_fit(fit, result.fit)
    titles = "Posterior, with mean and 95 % interval", "Candidates by round"
    for panel, draw_one, title in zip(panels, (_draw_posterior, _draw_rounds), titles, strict=True):
        panel.suptitle(title, fontsize="medium")
        for index, name in enumerate(result.parameters, 1):
            draw_one(panel.add_subplot(rows, columns, index), result, name)


def _draw_band(axes: Axes, track: Track, name: str) -> None:
    band, online = track.bands[name], track.online[name]
    if online is not band:
        axes.plot(track.times, online.estimate, color=_INK, linewidth=0.7, label="online")
    if name in track.probabilities:
        axes.axhline(track.settings["limit"], color="tab:red", linewidth=0.8, linestyle=":", label="limit")
    for alarm in track.alarms:
        if alarm.name == name:
            axes.axvline(alarm.time, color="tab:red", linewidth=1, label="alarm")
    axes.plot(track.times, band.estimate, color=_ACCENT, label="estimate")
    axes.fill_between(track.times, band.low, band.high, color=_ACCENT, alpha=0.2, linewidth=0, label="95 % band")
    for index, change in enumerate(track.changes):
        axes.axvline(change.time, color="tab:red", linewidth=1, label=None if index else "change")
    # The first beliefs are far wider than the rest, and would flatten the plot.
    settled = slice(len(track.times) // 10, None)
    low, high = np.nanquantile([band.low[settled], band.high[settled], online.estimate[settled]], [0.002, 0.998])
    if np.inf > high > low:
        axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    axes.set_ylabel(_plain(labelled(name)), fontsize="small")


def _draw_track(figure: Figure, track: Track) -> None:
    columns = 1 + (len(track.bands) > 4)
    rows = -(-len(track.bands) // columns)
    heights = [0.8 + 1.7 * rows, 0.6 + 2.4 * len(track.fit.names)]
    figure.set_size_inches(10, sum(heights))
    bands, fit = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    for index, name in enumerate(track.bands):
        _draw_band(axes := bands.add_subplot(rows, columns, index + 1), track, name)
        if index >= len(track.bands) - columns:
            axes.set_xlabel("time (s)")
    entries = {
        label: line for axes in bands.axes for line, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    bands.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=4, frameon=False)
    _draw_fit(fit, track.fit)


def _draw_prediction(figure: Figure, prediction: Prediction) -> None:
    count, times = len(prediction.names), prediction.times
    figure.set_size_inches(10, 0.8 + 3 * count)
    grid = figure.subplots(2 * count, 1, sharex=True, squeeze=False, height_ratios=[2, 1] * count)[:, 0]
    for channel, (name, unit) in enumerate(zip(prediction.names, prediction.units, strict=True)):
        parts = prediction.measured, prediction.simulated, prediction.low, prediction.high
        measured, simulated, low, high = (part[:, channel] for part in parts)
        for axes, zero, label in zip(grid[2 * channel :], (0, simulated), (name, "less the free run"), strict=False):
            axes.plot(times, measured - zero, color=_INK, linewidth=0.6, label="measured")
            axes.plot(times, simulated - zero, color=_ACCENT, linewidth=0.6, label="free run")
            axes.fill_between(times, low - zero, high - zero, color=_ACCENT, alpha=0.2, linewidth=0, label="95 % band")
            axes.set_ylabel(_plain(f"{label} ({unit})" if unit else label))
    grid[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=3, frameon=False)
    grid[-1].set_xlabel("time (s)")


def draw(figure: Figure, result: Plotted) -> Figure:
    figure.set_layout_engine("constrained")
    if isinstance(result, Track):
        _draw_track(figure, result)
    elif isinstance(result, ModalAnalysis):
        draw_stabilisation(figure, result)
    elif isinstance(result, Prediction):
        _draw_prediction(figure, result)
    else:
        _draw_overview(figure, result)
    return figure


def show(result: Plotted) -> Figure:
    """A figure that pyplot knows, so that notebooks and `plt.show()` display it."""
    from matplotlib import pyplot  # Importing it picks a backend, which a report does not need.

    return draw(pyplot.figure(), result)
