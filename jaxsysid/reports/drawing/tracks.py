"""Parameters through time."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsysid.estimation.results.track import Track
from jaxsysid.reports.drawing.signals import fit_height, fit_panel
from jaxsysid.reports.drawing.style import ACCENT, INK, WIDTH, label


def _draw_band(axes: Axes, track: Track, name: str) -> None:
    band, online = track.bands[name], track.online[name]
    if online is not band:
        axes.plot(track.times, online.estimate, color=INK, linewidth=0.7, label="online")
    if name in track.probabilities:
        axes.axhline(track.settings["limit"], color="tab:red", linewidth=0.8, linestyle=":", label="limit")
    for alarm in track.alarms:
        if alarm.name == name:
            axes.axvline(alarm.time, color="tab:red", linewidth=1, label="alarm")
    axes.plot(track.times, band.estimate, color=ACCENT, label="estimate")
    axes.fill_between(track.times, band.low, band.high, color=ACCENT, alpha=0.2, linewidth=0, label="95 % band")
    for index, change in enumerate(track.changes):
        axes.axvline(change.time, color="tab:red", linewidth=1, label=None if index else "change")
    # The first beliefs are far wider than the rest, and would flatten the plot.
    settled = slice(len(track.times) // 10, None)
    low, high = np.nanquantile([band.low[settled], band.high[settled], online.estimate[settled]], [0.002, 0.998])
    if np.inf > high > low:
        axes.set_ylim(low - 0.2 * (high - low), high + 0.2 * (high - low))
    axes.set_ylabel(label(name, track.units.get(name), 24), fontsize="small")


def _grid(track: Track) -> tuple[int, int]:
    columns = 1 + (len(track.bands) > 4)
    return -(-len(track.bands) // columns), columns


def _bands_panel(panel: Figure | SubFigure, track: Track) -> None:
    rows, columns = _grid(track)
    for index, name in enumerate(track.bands):
        _draw_band(axes := panel.add_subplot(rows, columns, index + 1), track, name)
        if index >= len(track.bands) - columns:
            axes.set_xlabel("time (s)")
    entries = {
        words: line for axes in panel.axes for line, words in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    panel.legend(entries.values(), entries.keys(), loc="outside upper right", ncols=4, frameon=False)


def draw_bands(figure: Figure, track: Track) -> None:
    figure.set_size_inches(WIDTH, 0.8 + 1.7 * _grid(track)[0])
    _bands_panel(figure, track)


def draw_track(figure: Figure, track: Track) -> None:
    heights = [0.8 + 1.7 * _grid(track)[0], fit_height(track.fit)]
    figure.set_size_inches(WIDTH, sum(heights))
    bands, fit = figure.subfigures(2, 1, height_ratios=heights, squeeze=False)[:, 0]
    _bands_panel(bands, track)
    fit_panel(fit, track.fit)
