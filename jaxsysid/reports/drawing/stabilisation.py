"""The stabilisation diagram."""

import numpy as np
from matplotlib.figure import Figure

from jaxsysid.estimation.modal.analysis import ModalAnalysis
from jaxsysid.estimation.modal.signals import spectrum


def draw_stabilisation(figure: Figure, analysis: ModalAnalysis) -> None:
    diagram, prepared = analysis.diagram, analysis._signals
    figure.set_size_inches(10, 5.5)
    axes = figure.subplots()
    behind = axes.twinx()
    frequencies, power = spectrum(prepared.values, prepared.dt, 8)
    shown = (frequencies >= prepared.band[0]) & (frequencies <= prepared.band[1])
    behind.plot(frequencies[shown], 10 * np.log10(power[shown]), color="0.6", linewidth=0.8)
    behind.set_ylabel("mean spectrum of the scaled outputs (dB)", color="0.4")
    axes.set(zorder=behind.get_zorder() + 1, frame_on=False, xlim=prepared.band)
    kinds = [
        ("pole", ~diagram.stable, {"marker": ".", "color": "0.55", "s": 10}),
        ("stable", diagram.stable & (diagram.modes < 0), {"marker": "+", "color": "tab:orange", "s": 22}),
        ("in a mode", diagram.modes >= 0, {"marker": "o", "color": "tab:blue", "s": 14}),
    ]
    for label, chosen, style in kinds:
        axes.scatter(diagram.frequencies[chosen], diagram.orders[chosen], label=label, **style)
    for frequency in analysis.frequencies:
        axes.axvline(frequency, color="tab:blue", linewidth=0.5)
    axes.set(xlabel="frequency (Hz)", ylabel="model order", ylim=(0, None))
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
