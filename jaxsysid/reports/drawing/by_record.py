"""The parameters that each record has for itself, and how far they differ."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from jaxsysid.estimation.results.by_record import record_count
from jaxsysid.estimation.results.estimate import Estimate
from jaxsysid.estimation.results.result import Result
from jaxsysid.models.wrappers.per_record import difference_name, own_name, owner, plain_name
from jaxsysid.reports.drawing.style import ACCENT, INK, WIDTH, few_ticks, label


def _names(result: Result) -> list[str]:
    return [plain_name(name) for name in result.parameters if owner(name) == 0]


def records_height(result: Result) -> float:
    return 0.8 + 1.6 * len(_names(result))


def _intervals(axes: Axes, estimates: list[Estimate], count: int) -> None:
    numbers = np.arange(count - len(estimates), count) + 1
    axes.vlines(numbers, [one.low for one in estimates], [one.high for one in estimates], color=ACCENT, linewidth=2)
    axes.plot(numbers, [one.mean for one in estimates], "o", color=ACCENT)
    axes.set_xlim(0.5, count + 0.5)
    axes.locator_params(axis="x", integer=True)
    few_ticks(axes, "y")


def records_panel(panel: Figure | SubFigure, result: Result) -> None:
    names, count = _names(result), record_count(result)
    grid = panel.subplots(len(names), 2, sharex=True, squeeze=False)
    for (values, differences), name in zip(grid, names, strict=True):
        _intervals(values, [result.parameters[own_name(at, name)] for at in range(count)], count)
        _intervals(differences, [result.derived[difference_name(at, name)] for at in range(1, count)], count)
        differences.axhline(0, color=INK, linewidth=0.8)
        values.set_ylabel(label(name, result.units.get(own_name(0, name)), 18), fontsize="small")
    for top, bottom, words in zip(
        grid[0], grid[-1], ("Each record, with its 95 % interval", "Less the first"), strict=True
    ):
        top.set_title(words, fontsize="medium")
        bottom.set_xlabel("record")


def draw_records(figure: Figure, result: Result) -> None:
    figure.set_size_inches(WIDTH, records_height(result))
    records_panel(figure, result)
