"""The pictures of a modal analysis: stabilisation diagram, spectra, shapes and MAC matrix."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.results.shapes import Shapes
from jaxsysid.estimation.results.updating import Updating
from jaxsysid.reports.drawing.style import ACCENT, INK, WIDTH, label

_MOST_NAMED, _MOST_SHAPES = 12, 24


def _spectra(found: ModalAnalysis) -> tuple[np.ndarray, np.ndarray]:
    frequencies, powers = found._spectra
    shown = (frequencies >= found.band[0]) & (frequencies <= found.band[1])
    return frequencies[shown], np.where(powers > 0, powers, np.nan)[shown]


def _mark(axes: Axes, found: ModalAnalysis) -> None:
    for frequency in found.frequencies:
        axes.axvline(frequency, color=ACCENT, linewidth=0.5)
    for number, tone in enumerate(found.tones):
        axes.axvline(tone, color="tab:red", linewidth=0.8, linestyle=":", label="tone" if not number else None)
    axes.set(xlim=found.band, xlabel="frequency (Hz)")


def draw_stabilisation(figure: Figure, found: ModalAnalysis) -> None:
    diagram, (frequencies, powers) = found.diagram, _spectra(found)
    figure.set_size_inches(WIDTH, 5.5)
    axes = figure.subplots()
    behind = axes.twinx()
    mean = np.nansum(powers / np.maximum(np.nansum(powers, axis=0), 1e-300), axis=1)
    behind.plot(frequencies[mean > 0], 10 * np.log10(mean[mean > 0]), color="0.6", linewidth=0.8)
    behind.set_ylabel("mean spectrum of the scaled outputs (dB)", color="0.4")
    axes.set(zorder=behind.get_zorder() + 1, frame_on=False)
    kinds = [
        ("pole", ~diagram.stable & (diagram.modes < 0), {"marker": ".", "color": "0.55", "s": 10}),
        ("stable", diagram.stable & (diagram.modes < 0), {"marker": "+", "color": "tab:orange", "s": 22}),
        ("in a mode", diagram.modes >= 0, {"marker": "o", "color": ACCENT, "s": 14}),
    ]
    for words, chosen, style in kinds:
        axes.scatter(diagram.frequencies[chosen], diagram.orders[chosen], label=words, **style)
    _mark(axes, found)
    axes.set(ylabel="model order", ylim=(0, None))
    axes.locator_params(axis="y", integer=True)
    figure.legend(loc="outside upper right", ncols=4, frameon=False)


def draw_spectra(figure: Figure, found: ModalAnalysis) -> None:
    (frequencies, powers), named = _spectra(found), len(found.names) <= _MOST_NAMED
    figure.set_size_inches(WIDTH, 4.5)
    axes = figure.subplots()
    for name, unit, power in zip(found.names, found.units, powers.T, strict=True):
        if np.isfinite(power).any():
            axes.semilogy(frequencies, power, linewidth=0.8, label=label(name, unit, 30) if named else None)
    _mark(axes, found)
    axes.set_ylabel("power spectral density (unit²/Hz)")
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", frameon=False)


def _panels(figure: Figure, count: int, names: tuple[str, ...]) -> list[Axes]:
    """One for each mode, with the points up its side, as a building's floors are."""
    columns = min(max(count, 1), 6)
    rows = max(-(-count // columns), 1)
    figure.set_size_inches(min(WIDTH, 2 + 2.2 * columns), 0.5 + rows * min(1.6 + 0.2 * len(names), 5))
    panels = list(figure.subplots(rows, columns, sharey=True, squeeze=False).flat)
    every = -(-len(names) // 20)
    panels[0].set_yticks(range(0, len(names), every), [label(name, width=20) for name in names[::every]])
    panels[0].set_ylim(-0.5, len(names) - 0.5)
    for axes in panels[:count]:
        axes.axvline(0, color="0.8", linewidth=0.8)
        axes.locator_params(axis="x", nbins=3)
    for axes in panels[count:]:
        axes.set_visible(False)
    return panels[:count]


def draw_shapes(figure: Figure, found: ModalAnalysis) -> None:
    """At the inputs, if they are more, as those of a roving hammer are."""
    roving = found.response and len(found.input_shapes) > len(found.shapes)
    names = found.response.input_names if found.response and roving else found.names
    shapes, places = found._widest_shapes, np.arange(len(names))
    for mode, axes in enumerate(_panels(figure, min(len(found.frequencies), _MOST_SHAPES), names)):
        # Turned to where the shape is most nearly real.
        shape = shapes[:, mode] * np.exp(-0.5j * np.angle(np.nansum(shapes[:, mode] ** 2)))
        errors = None if roving else 1.96 * np.nan_to_num(found.shape_sd[:, mode])
        axes.errorbar(
            shape.real, places, xerr=errors, color=ACCENT, marker="o", markersize=4, label="real part, ± 1.96 sd"
        )
        axes.plot(shape.imag, places, ".:", color="tab:orange", linewidth=0.8, label="imaginary part")
        reach = 1.2 * np.nanmax(np.abs(shape))
        axes.set_xlim(-reach, reach)
        axes.set_title(f"{found.frequencies[mode]:.4g} Hz, {100 * found.damping_ratios[mode]:.2g} %", fontsize=10)
        if not mode:
            figure.legend(loc="outside upper right", ncols=2, frameon=False)


def draw_model_shapes(figure: Figure, found: Shapes) -> None:
    panels = _panels(figure, len(found.frequencies), found.points)
    for axes, frequency, shape in zip(panels, found.frequencies, found.shapes.T, strict=True):
        axes.plot(shape, np.arange(len(shape)), "o-", color=ACCENT, markersize=4)
        axes.set_xlim(-1.2, 1.2)
        axes.set_title(f"{frequency:.4g} Hz", fontsize=10)


def draw_mac(figure: Figure, found: ModalAnalysis) -> None:
    count, macs = len(found.frequencies), found.mac
    side = min(2.5 + 0.45 * count, WIDTH - 1)
    figure.set_size_inches(side + 1, side)
    axes, names = figure.subplots(), [f"{one:.4g}" for one in found.frequencies]
    figure.colorbar(axes.imshow(macs, cmap="Blues", vmin=0, vmax=1), label="MAC", shrink=0.8)
    axes.set_xticks(range(count), names, rotation=90)
    axes.set_yticks(range(count), names)
    axes.set(xlabel="mode (Hz)", ylabel="mode (Hz)")
    for (row, column), value in np.ndenumerate(macs) if count <= _MOST_NAMED else ():
        axes.text(column, row, f"{value:.2f}", ha="center", va="center", size=8, color="white" if value > 0.6 else INK)


def draw_pairs(figure: Figure, result: Updating) -> None:
    places, pairs = np.arange(len(result.fit.names)), result.pairs[:_MOST_SHAPES]
    for pair, axes in zip(pairs, _panels(figure, len(pairs), result.fit.names), strict=True):
        axes.plot(pair.shapes[0], places, "o", color=INK, label="measured")
        axes.plot(pair.shapes[1], places, ".-", color=ACCENT, label="model")
        axes.set_title("{:.4g} Hz\nmodel {:.4g} Hz".format(*pair.frequencies), fontsize=10)
        axes.set_xlim(-1.3, 1.3)
        if pair is pairs[0]:
            figure.legend(loc="outside upper right", ncols=2, frameon=False)
