"""Each parameter across the records of a batch."""

import numpy as np
from matplotlib.figure import Figure

from jaxsysid.reports.drawing.style import ACCENT, WIDTH, label
from jaxsysid.reports.summaries import Summary

MOST_SHOWN, _MOST_TICKS = 12, 30


def draw_across(figure: Figure, summary: Summary) -> None:
    names, records = summary.varying[:MOST_SHOWN], list(summary.estimates)
    if not records:
        raise ValueError("No record has a result, so there is nothing to plot.")
    figure.set_size_inches(WIDTH, 1.3 + 1.7 * len(names))
    grid = figure.subplots(len(names), 1, sharex=True, squeeze=False)[:, 0]
    for axes, name in zip(grid, names, strict=True):
        for doubted, colour, words in (
            (False, ACCENT, "mean and 95 % interval"),
            (True, "tab:orange", "with a warning"),
        ):
            found = [
                (at, summary.estimates[one].get(name))
                for at, one in enumerate(records)
                if bool(summary.warnings[one]) == doubted
            ]
            places, means, lows, highs = np.reshape(
                [(at, one.mean, one.low, one.high) for at, one in found if one], (-1, 4)
            ).T
            axes.vlines(places, lows, highs, color=colour, linewidth=1)
            axes.plot(places, means, "o", color=colour, markersize=3, label=words)
        axes.set_ylabel(label(name, summary.units.get(name), 22), fontsize="small")
        axes.ticklabel_format(axis="y", scilimits=(-3, 4), useOffset=False)
    ticks = range(0, len(records), -(-len(records) // _MOST_TICKS))
    grid[-1].set_xticks(
        ticks, [label(str(records[at])[-40:]) for at in ticks], rotation=60, ha="right", fontsize="small"
    )
    grid[-1].set_xlabel("record")
    grid[0].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
