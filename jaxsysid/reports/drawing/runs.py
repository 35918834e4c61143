"""What a filter or a bank did through time."""

from collections.abc import Mapping

import numpy as np
from matplotlib.figure import Figure

from jaxsysid.reports.drawing.style import ACCENT, INK, WIDTH, label

_MOST_LINES, _NAMED_LINES = 200, 6


def draw_weights(figure: Figure, times: np.ndarray, history: np.ndarray, candidates: Mapping[str, np.ndarray]) -> None:
    figure.set_size_inches(WIDTH, 4.2)
    axes, order = figure.subplots(), np.argsort(-history.mean(axis=0))[:_MOST_LINES]
    axes.plot(times, history[:, order[_NAMED_LINES:]], color="0.75", linewidth=0.5)
    lines = axes.plot(times, history[:, order[:_NAMED_LINES]], linewidth=1.2)
    words = [
        ", ".join(f"{values[index]:.5g}" for values in candidates.values()) or f"filter {index}" for index in order
    ]
    figure.legend(
        lines, words[: len(lines)], title=label(", ".join(candidates)), loc="outside right upper", frameon=False
    )
    axes.set(xlabel="time (s)", ylabel="weight", ylim=(0, None))


def draw_effective_size(figure: Figure, times: np.ndarray, sizes: np.ndarray, resampled: np.ndarray | None) -> None:
    figure.set_size_inches(WIDTH, 3.6)
    axes = figure.subplots()
    if sizes.ndim > 1:
        low, sizes, high = np.nanquantile(sizes, [0, 0.5, 1], axis=1)
        axes.fill_between(times, low, high, color=ACCENT, alpha=0.2, linewidth=0, label="range over the filters")
    axes.plot(times, sizes, color=INK, linewidth=0.7, label="median" if resampled is None else "before resampling")
    if resampled is not None:
        axes.plot(times[resampled], sizes[resampled], ".", color=ACCENT, markersize=3, label="resampled")
    axes.set(xlabel="time (s)", ylabel="effective sample size (particles)", yscale="log", ylim=(1, None))
    figure.legend(loc="outside upper right", ncols=2, frameon=False)


def draw_loop(figure: Figure, extension: np.ndarray, force: np.ndarray, labels: tuple[str, str]) -> None:
    figure.set_size_inches(6, 5)
    axes = figure.subplots()
    axes.plot(extension, force, color=ACCENT, linewidth=0.6)
    axes.set(xlabel=labels[0], ylabel=labels[1])
    axes.ticklabel_format(scilimits=(-3, 4))
    axes.grid(linewidth=0.3)
