"""Plots of a result."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsysid.estimation.result import Fit, Result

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
        lower.set_ylabel("residual / sd")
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


def draw_overview(figure: Figure, result: Result) -> Figure:
    columns = min(len(result.parameters), _COLUMNS)
    rows = -(-len(result.parameters) // columns)
    heights = [0.6 + 2.4 * len(result.fit.names), 0.3 + 1.9 * rows, 0.3 + 1.9 * rows]
    figure.set_size_inches(10, sum(heights))
    figure.set_layout_engine("constrained")
    fit, *panels = figure.subfigures(3, 1, height_ratios=heights, squeeze=False)[:, 0]
    _draw_fit(fit, result.fit)
    titles = "Posterior, with mean and 95 % interval", "Candidates by round"
    for panel, draw, title in zip(panels, (_draw_posterior, _draw_rounds), titles, strict=True):
        panel.suptitle(title, fontsize="medium")
        for index, name in enumerate(result.parameters, 1):
            draw(panel.add_subplot(rows, columns, index), result, name)
    return figure


def show_overview(result: Result) -> Figure:
    """A figure that pyplot knows, so that notebooks and `plt.show()` display it."""
    from matplotlib import pyplot  # Importing it picks a backend, which a report does not need.

    return draw_overview(pyplot.figure(), result)
