"""A new kind of result takes its class, a presenter and a line in the table, and nothing else."""

import dataclasses
import json
import subprocess
import sys

import numpy as np

import jaxsysid as sid
from jaxsysid.cli.common import show
from jaxsysid.estimation.results.reportable import Reportable
from jaxsysid.jobs.running import output
from jaxsysid.reports import html, kinds
from jaxsysid.reports.exports import indexed
from jaxsysid.reports.kinds.base import Parts, SavedPresenter


@dataclasses.dataclass(repr=False)
class Curve(Reportable):
    heights: np.ndarray
    method = "A curve"
    warnings = ("It is steep.",)

    @property
    def provenance(self):
        return {"versions": {}, "precision": "float64"}


class CurvePresenter(SavedPresenter):
    kind, file_names = "curve", ("curve.csv",)

    def draw(self, figure):
        figure.subplots().plot(self.subject.heights)

    def tables(self, truth=None):
        return [[["height"], *([f"{one:g}"] for one in self.subject.heights)]]

    def findings(self):
        return ["It rises."]

    def sections(self):
        return [html.part("How high?", html.figure("Heights", "", self.draw))]

    def frame(self):
        return indexed({"height": self.subject.heights}, range(len(self.subject.heights)), "point")

    def files(self):
        return {"curve.csv": self.frame()}

    def json(self):
        return {"heights": self.subject.heights.tolist()}

    def pack(self):
        return Parts({}, {"heights": self.subject.heights})

    @classmethod
    def unpack(cls, manifest, archive):
        return Curve(archive["heights"])


def test_a_new_kind_prints_saves_loads_and_fills_a_command_s_folder(tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(kinds.PRESENTERS, Curve, CurvePresenter)
    output.write(Curve(np.array([1.0, 4.0])), tmp_path, "A title", overwrite=False)
    loaded = sid.load(tmp_path)
    assert repr(loaded).splitlines() == ["A curve", "height", "1", "4", "It rises.", "Warning: It is steep."]
    assert (tmp_path / "curve.csv").read_text() == "point,height\n0,1.0\n1,4.0\n"
    assert '<h2>How high?</h2><h3>Heights</h3><img alt="Heights"' in (tmp_path / "report.html").read_text("utf-8")
    show(loaded, as_json=True)
    assert json.loads(capsys.readouterr().out) == {"heights": [1.0, 4.0]}


def test_printing_a_result_imports_neither_matplotlib_nor_pandas():
    script = "import sys; from tests.reports import examples; repr(examples.repaired()); print(*sys.modules)"
    assert not {"matplotlib", "pandas"} & set(
        subprocess.check_output([sys.executable, "-c", script], text=True).split()
    )
