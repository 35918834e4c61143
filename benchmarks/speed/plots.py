"""The figures of the speed benchmark."""

from pathlib import Path
from typing import Any

import pandas as pd
from matplotlib.figure import Figure

RATE = "million steps/s"


def _reference(figure: Figure, table: pd.DataFrame) -> None:
    rates = table.pivot_table(RATE, "contender", "bits", sort=False).rename(columns="float{}".format)
    axes = rates.plot.barh(ax=figure.subplots(), xlabel="million particle-steps a second", ylabel="")
    axes.invert_yaxis()
    axes.legend(title=None)
    for bars in axes.containers:
        axes.bar_label(bars, fmt="%.0f", padding=2)


def _sizes(figure: Figure, table: pd.DataFrame) -> None:
    for axes, (varied, rows) in zip(figure.subplots(1, 3, sharey=True), table.groupby("varied"), strict=True):
        axes.semilogx(rows["count"], rows[RATE], "o-")
        axes.set(xlabel=varied, ylabel="million particle-steps a second", ylim=(0, 1.1 * table[RATE].max()))
        axes.label_outer()


def _states(figure: Figure, table: pd.DataFrame) -> None:
    axes = figure.subplots()
    for name, rows in table.groupby("filter"):
        axes.loglog(rows["states"], rows[RATE], "o-", label=name)
    axes.set(xlabel="states", ylabel="million particle or filter steps a second")
    axes.set_xticks([], minor=True)
    axes.set_xticks(counts := sorted(set(table["states"])), list(map(str, counts)))
    axes.legend()


def draw(sections: dict[str, list[dict[str, Any]]], folder: Path) -> None:
    for name, drawing in {"reference": _reference, "sizes": _sizes, "states": _states}.items():
        if name in sections:
            figure = Figure((8, 3.6), layout="constrained")
            drawing(figure, pd.DataFrame(sections[name]))
            figure.savefig(folder / f"{name}.png", dpi=110)
