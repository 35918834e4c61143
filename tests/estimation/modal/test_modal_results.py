import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import jaxsysid as sid
from benchmarks.accuracy.building import DT, NAMES, ambient, driven
from tests.cli.support import invoke
from tests.estimation.modal.support import record_of
from tests.reports import examples
from tests.support import approx

SECTIONS = ["Spectra", "Shapes", "How alike the sensors see the modes", "Stabilisation diagram"]


def headings(path):
    return [part.partition("</h3>")[0] for part in path.read_text("utf-8").split("<h3>")[1:]]


@pytest.mark.parametrize("inputs", [(), ("--inputs", "force")])
def test_the_command_writes_a_result_tables_and_a_report(tmp_path, inputs):
    record = driven("random", 6000)
    table, header = np.column_stack([record.times, record.inputs, record.outputs]), ",".join(["time", "force", *NAMES])
    np.savetxt(file := tmp_path / "test.csv", table, delimiter=",", header=header, comments="")
    arguments = "modes", file, *inputs, "--outputs", ",".join(NAMES), "--order", 24, "--out", (out := tmp_path / "out")
    answer, loaded = json.loads(invoke(*arguments, "--json").stdout), sid.load(out)
    assert [mode["frequency"] for mode in answer["modes"]] == loaded.frequencies.tolist()
    assert pd.read_csv(out / "modes.csv")["roof.real"].to_numpy() == approx(loaded.shapes[3].real)
    assert headings(out / "report.html") == ["Frequency responses"] * bool(inputs) + SECTIONS
    assert ((out / "response.csv").exists(), loaded.provenance["files"][0]["file"]) == (bool(inputs), "test.csv")
    assert "exists already" in invoke(*arguments).stderr


def test_loaded_modes_give_the_same_model(tmp_path):
    found = sid.modes(record_of(ambient(8000)), order=24)
    found.save(tmp_path)
    loaded = sid.load(tmp_path)
    assert repr(loaded) == repr(found)
    np.testing.assert_equal(jax.tree.leaves(loaded.model()), jax.tree.leaves(found.model()))
    assert len(sid.plots.shapes(loaded).axes) == 4
    plt.close("all")


def test_a_report_stands_odd_names_gaps_in_shapes_and_no_modes(tmp_path):
    examples.modes().report(tmp_path / "odd.html")
    assert "<b>$" not in (tmp_path / "odd.html").read_text("utf-8")
    examples.updating().report(tmp_path / "updating.html")
    assert headings(tmp_path / "updating.html")[0] == "Paired modes"
    nothing = sid.modes(sid.Record(outputs=np.random.default_rng(0).normal(size=(2000, 2)), dt=DT))
    nothing.report(tmp_path / "none.html")
    assert (headings(tmp_path / "none.html"), len(nothing.to_dataframe())) == (SECTIONS[::3], 0)
    with pytest.raises(ValueError, match="at least one mode"):
        sid.plots.shapes(nothing)
