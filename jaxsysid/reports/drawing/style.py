"""What the plots share."""

import io
import textwrap
from collections.abc import Callable
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsysid.reports.tables import labelled

INK, ACCENT = "0.35", "tab:blue"
WIDTH = 10


def label(name: str, unit: str | None = None, width: int = 100) -> str:
    """In lines of this width. A name must never be read as mathtext."""
    return textwrap.fill(labelled(name, unit), width, max_lines=3).replace("$", r"\$")


def few_ticks(axes: Axes, axis: Any = "both") -> None:
    axes.locator_params(axis=axis, nbins=3)
    axes.ticklabel_format(axis=axis, scilimits=(-3, 4), useOffset=False)


def fixed_margins(figure: Figure, left: float, bottom: float, right: float, top: float, **gaps: float) -> None:
    """In inches. Fitting the layout to every label takes several times as long as drawing a large grid."""
    width, height = figure.get_size_inches()
    figure.set_layout_engine(None)
    figure.subplots_adjust(left / width, bottom / height, 1 - right / width, 1 - top / height, **gaps)


def shown(draw: Callable[..., None], *arguments: Any) -> Figure:
    """A figure that pyplot knows, so that notebooks and `plt.show()` display it."""
    from matplotlib import pyplot  # Importing it picks a backend, which a report does not need.

    draw(figure := pyplot.figure(layout="constrained"), *arguments)
    return figure


def picture(draw: Callable[..., None], *arguments: Any, kind: str = "png") -> bytes:
    draw(figure := Figure(layout="constrained"), *arguments)
    figure.savefig(content := io.BytesIO(), format=kind, dpi=120)
    return content.getvalue()
