"""From the inputs to the record and to the free run, in frequency; and what the inputs still say of the error."""

import numpy as np
from matplotlib.figure import Figure

from jaxsysid.reports.drawing.style import ACCENT, ERROR, INK, WIDTH, fixed_margins, label, plain_decades
from jaxsysid.reports.in_frequency import Transfer

_FEWEST_LINES, _MOST_PAIRS = 6, 4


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
