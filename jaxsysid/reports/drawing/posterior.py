"""A posterior, and the search that found it."""

from collections.abc import Callable, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import NullLocator

from jaxsysid.estimation.results.by_record import record_count
from jaxsysid.estimation.results.result import Result
from jaxsysid.reports.drawing.by_record import records_height, records_panel
from jaxsysid.reports.drawing.free_run import free_run_height, free_run_panel
from jaxsysid.reports.drawing.signals import fit_height, fit_panel
from jaxsysid.reports.drawing.style import ACCENT, INK, WIDTH, few_ticks, fixed_margins, label
from jaxsysid.reports.findings import judged

MOST_PAIRS = 8
_COLUMNS = 4
_WEIGHTS = ScalarMappable(LogNorm(1e-6, 1), "viridis_r")


def fitted(result: Result) -> list[str]:
    """The parameters with a posterior to show. A fit by free run holds the process noise at zero."""
    return [name for name in result.parameters if np.any(result.samples[name])] or list(result.parameters)


def _label(result: Result, name: str) -> str:
    return label(name, result.units.get(name))


def _marginal(axes: Axes, result: Result, name: str) -> None:
    estimate, draws = result.parameters[name], result.samples[name]
    axes.hist(draws, bins=30 if np.ptp(draws) > 1e-12 * np.abs(draws).max() else 1, color=INK, histtype="stepfilled")
    axes.axvspan(estimate.low, estimate.high, color=ACCENT, alpha=0.2, linewidth=0)
    axes.axvline(estimate.mean, color=ACCENT)
    axes.set_yticks([])
    axes.set_xlabel(_label(result, name), fontsize="small", labelpad=12)
    few_ticks(axes, "x")


def _by_round(axes: Axes, result: Result, name: str) -> None:
    numbers, values, weights = [], [], []
    for number, bank in enumerate(result.rounds, 1):
        heights = np.nan_to_num(bank.log_likelihood, nan=-1e300, neginf=-1e300)
        order = np.argsort(heights)
        numbers.append(np.full(len(order), number))
        values.append(np.asarray(bank.candidates[name])[order])
        weights.append(np.exp(np.maximum(heights[order] - heights.max(), -20)))
    colours = _WEIGHTS.to_rgba(np.concatenate(weights))
    axes.scatter(np.concatenate(numbers), np.concatenate(values), c=colours, marker="_")
    axes.axhline(result.parameters[name].mean, color="tab:red", linewidth=0.6)
    low, high = result.ranges[name]
    axes.set(xlabel="round", ylabel=_label(result, name), yscale="log" if low > 0 and high > 100 * low else "linear")
    axes.yaxis.label.set_fontsize("small")
    axes.yaxis.set_minor_locator(NullLocator())
    axes.tick_params(labelsize="small")
    if axes.get_yscale() == "linear":
        few_ticks(axes, "y")
    else:
        # Powers of ten would start the typesetter of formulas, which is slow.
        axes.yaxis.set_major_formatter("{x:.0e}")
    axes.set_xlim(0.5, len(result.rounds) + 0.5)
    axes.locator_params(axis="x", integer=True, nbins=5, min_n_ticks=1)


def _grid(count: int) -> tuple[int, int]:
    columns = min(count, _COLUMNS)
    return -(-count // columns), columns


def _each(
    panel: Figure | SubFigure, result: Result, names: Sequence[str], draw: Callable[[Axes, Result, str], None]
) -> None:
    for index, name in enumerate(names, 1):
        draw(panel.add_subplot(*_grid(len(names)), index), result, name)


def draw_rounds(figure: Figure, result: Result, names: Sequence[str] | None = None) -> None:
    names = names or fitted(result)
    figure.set_size_inches(WIDTH, height := 0.5 + 2.4 * _grid(len(names))[0])
    fixed_margins(figure, 0.85, 0.5, 1.2, 0.6, wspace=0.7, hspace=0.45)
    figure.suptitle("Candidates by round; the line is the estimate", fontsize="medium", y=1 - 0.08 / height)
    _each(figure, result, names, _by_round)
    bar = figure.add_axes((1 - 1.05 / WIDTH, 0.5 / height, 0.15 / WIDTH, 1 - 1.1 / height))
    figure.colorbar(_WEIGHTS, bar, format="%.0e", label="weight, over the round's best")


def draw_overview(figure: Figure, result: Result) -> None:
    names, has_run = fitted(result), result.fit.simulated is not None
    heights = [free_run_height(result.fit) if has_run else fit_height(result.fit), 0.3 + 1.9 * _grid(len(names))[0]]
    heights += [records_height(result)] * bool(record_count(result))
    figure.set_size_inches(WIDTH, sum(heights))
    fit, marginals, *apart = figure.subfigures(len(heights), 1, height_ratios=heights, squeeze=False)[:, 0]
    for panel in apart:
        records_panel(panel, result)
    if has_run:
        free_run_panel(fit, *judged(result))
    else:
        fit_panel(fit, result.fit)
    marginals.suptitle("Posterior, with mean and 95 % interval", fontsize="medium")
    _each(marginals, result, names, _marginal)


def draw_pairs(figure: Figure, result: Result, names: Sequence[str]) -> None:
    count = len(names)
    figure.set_size_inches(side := min(WIDTH + 2, 2 + 1.7 * count), 0.85 * side)
    fixed_margins(figure, 1.1, 1.0, 0.3, 0.2, wspace=0.12, hspace=0.15)
    for row, name in enumerate(names):
        for column, other in enumerate(names[: row + 1]):
            axes = figure.add_subplot(count, count, row * count + column + 1)
            if row == column:
                _marginal(axes, result, name)
            else:
                axes.plot(result.samples[other], result.samples[name], ".", color=INK, markersize=1.5, alpha=0.35)
                few_ticks(axes)
                axes.yaxis.set_visible(not column)
                axes.yaxis.get_offset_text().set(fontsize="x-small")
                axes.set_ylabel(_label(result, name).replace(" (", "\n("), fontsize="small")
            axes.set_xlim(_ends(result, other))
            axes.tick_params(labelsize="x-small")
            axes.xaxis.set_visible(row == count - 1)
            axes.xaxis.get_offset_text().set(fontsize="x-small")
            axes.set_xlabel(_label(result, other).replace(" (", "\n("), fontsize="small", labelpad=12)


def _ends(result: Result, name: str) -> tuple[float, float]:
    draws = result.samples[name]
    margin = 0.05 * np.ptp(draws) + 1e-9 * np.abs(draws).max() or 1
    return draws.min() - margin, draws.max() + margin
