"""What `reconstruct` returns."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsysid.estimation.results.reconstruction import Reconstruction, Signal
from jaxsysid.models.wrappers.per_record import plain_name
from jaxsysid.reports import drawing
from jaxsysid.reports.exports import indexed
from jaxsysid.reports.html import figure, paragraphs, part
from jaxsysid.reports.kinds.base import Archive, Manifest, Parts
from jaxsysid.reports.kinds.identification import IdentificationPresenter

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

_FILE = "reconstruction.csv"


class ReconstructionPresenter(IdentificationPresenter[Reconstruction]):
    kind, file_names = "reconstruction", (_FILE,)

    def draw(self, figure: "Figure") -> None:
        drawing.reconstruction.draw_signals(figure, self.subject)

    def findings(self) -> list[str]:
        return _signal_lines(self.subject) + super().findings()

    def signals_frame(self) -> "DataFrame":
        signals, columns = self.subject.signals, {}
        for name, signal in signals.items():
            columns |= {name: signal.mean, f"{name}.sd": signal.sd}
        return indexed(columns, next(iter(signals.values())).times, "time")

    def files(self) -> dict[str, "DataFrame"]:
        return {_FILE: self.signals_frame()}

    def json(self) -> dict[str, Any]:
        return super().json() | {"unseen": self.subject.unseen}

    def sections(self) -> list[str]:
        first, *others = super().sections()
        drawn = figure("Unmeasured inputs and virtual sensors", "", self.draw)
        return [first, part("What was not measured?", paragraphs(_signal_lines(self.subject)), drawn), *others]

    def _has_free_run(self) -> bool:
        """One that lacks an unmeasured input says little."""
        unknowns = set(map(plain_name, self.subject.ranges))
        return super()._has_free_run() and not any(f"{name}.level" in unknowns for name in self.subject.signals)

    def pack(self) -> Parts:
        signals = self.subject.signals
        manifest = {"signals": {name: signal.unit for name, signal in signals.items()}, "unseen": self.subject.unseen}
        arrays = {"signals": np.array([[one.times, one.mean, one.sd] for one in signals.values()])}
        return super().pack().with_more(manifest, arrays)

    @classmethod
    def unpack(cls, manifest: Manifest, archive: Archive) -> Reconstruction:
        rows = zip(manifest["signals"].items(), archive["signals"], strict=True)
        signals = {name: Signal(times, mean, sd, unit) for (name, unit), (times, mean, sd) in rows}
        return Reconstruction(**vars(super().unpack(manifest, archive)), signals=signals, unseen=manifest["unseen"])


def _signal_lines(result: Reconstruction) -> list[str]:
    lines = []
    for name, signal in result.signals.items():
        size, peak, sd = (
            f"{value:.3g} {signal.unit}".rstrip()
            for value in (np.sqrt(np.mean(signal.mean**2)), np.abs(signal.mean).max(), np.median(signal.sd))
        )
        lines.append(f"Reconstructed: {name} has an RMS of {size} and a peak of {peak}, with a median sd of {sd}.")
    return lines + result.unseen
