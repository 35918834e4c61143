import json

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import pyuff
import scipy.signal

import jaxsysid as sid
from benchmarks.accuracy import building as rig
from benchmarks.accuracy.building import DT, FREQUENCIES, NAMES, RATIOS, driven
from jaxsysid.estimation import FrequencyResponse
from jaxsysid.records.formats.uff import method_of
from tests.cli.support import invoke
from tests.estimation.modal.support import assert_the_buildings, mass_normalised_error
from tests.support import approx


def sampled(frequencies, at):
    """The building's response as its samples show it, by the transform of a long impulse response."""
    impulse = np.stack([rig.motion(np.eye(20_000, 1), [floor]) for floor in at], axis=2)
    return scipy.signal.freqz(impulse[..., None], worN=frequencies, fs=1 / DT)[1].transpose(2, 0, 1)


@pytest.mark.parametrize(
    ("kind", "samples", "at", "words"),
    [
        ("random", 6000, (3,), "neighbouring"),
        ("random", 12_000, (3, 1), "neighbouring"),
        ("sweep", 1500, (3,), "neighbouring"),
        ("periodic", 10_500, (3,), "periods"),
        ("hammer", 3000, (3,), "neighbouring"),
        ("hammer", 15_000, (3,), "5 blows"),
    ],
)
def test_the_response_is_right_and_its_band_holds(kind, samples, at, words):
    found = sid.frequency_response(driven(kind, samples, at=at))
    rows = np.flatnonzero((found.frequencies > 1.5) & (found.frequencies < 16))
    rows = rows[:: max(len(rows) // 200, 1)]
    truth = sampled(found.frequencies[rows], at)
    errors = np.abs(found.h1[rows] - truth)
    assert words in found.method
    assert np.median(errors / np.abs(truth)) < 0.03
    assert (errors.max(axis=0) < 0.15 * np.abs(truth).max(axis=0)).all()
    assert 0.88 < np.mean(errors < 1.73 * found.sd[rows]) < 0.995
    assert np.median(found.coherence[rows]) > 0.97


@pytest.mark.parametrize("noisy", ["input", "output"])
def test_h1_h2_and_coherence_are_as_theory_says(noisy):
    rng = np.random.default_rng(0)
    force, noise = rng.normal(size=(2, 40_000))
    record = sid.Record(force + 0.5 * noise * (noisy == "input"), 2 * force + noise * (noisy == "output"), dt=DT)
    found = sid.frequency_response(record, resolution=1)
    assert np.diff(found.frequencies) == approx(0.5)
    assert np.mean(found.h1) == approx(1.6 if noisy == "input" else 2, abs=0.02)
    assert np.mean(found.h2) == approx(2 if noisy == "input" else 2.5, abs=0.03)
    assert np.mean(found.coherence) == approx(0.8, abs=0.01)


def test_periods_of_two_records_part_two_inputs():
    found = sid.frequency_response([driven("periodic", 8192, seed, at=(3, 1)) for seed in range(3)])
    truth = sampled(found.frequencies, (3, 1))
    assert (len(found.frequencies), "periods" in found.method) == (200, True)
    assert np.median(np.abs(found.h1 / truth - 1)) < 0.03


def building():
    sensors = [sid.models.sensors.Acceleration(f"floor{floor}") for floor in range(1, 5)]
    elements = {
        f"storey{floor}": sid.models.elements.Spring(
            f"floor{floor - 1}" if floor > 1 else "ground", f"floor{floor}", rig.STIFFNESS
        )
        for floor in range(1, 5)
    }
    masses = {f"floor{floor}": mass for floor, mass in enumerate(rig.MASSES, 1)}
    return sid.models.Structure(masses, elements, sensors, forces="floor4", damping_ratio=RATIOS)


def test_a_model_gives_its_response_on_the_same_axes():
    record = driven("random", 3000)
    smooth = sid.frequency_response(sid.Record(record.inputs, record.outputs, dt=DT))
    assert smooth.of_model(building()).h1 == approx(rig.response(smooth.frequencies, [3]), rel=1e-6, abs=1e-12)
    found = sid.frequency_response(record)
    low, own = found.frequencies < 16, found.of_model(building()).h1
    assert np.median(np.abs(own / sampled(found.frequencies, (3,)) - 1)[low]) < 0.003
    assert [len(axes.lines) for axes in found.plot(building()).axes[:1]] == [3]
    plt.close("all")
    with pytest.raises(ValueError, match="model has 1 output and 1 input, and the response 4 outputs"):
        found.of_model(sid.models.Duffing(mass=1, damping=1, stiffness=1))


@pytest.mark.parametrize(("kind", "at"), [("random", (3, 1)), ("periodic", (3,))])
def test_a_universal_file_gives_back_what_was_written(tmp_path, kind, at):
    found = sid.frequency_response(driven(kind, 6000, at=at))
    found.write(file := tmp_path / "test.uff")
    read = FrequencyResponse.read(file)
    assert (read.output_names, read.input_names) == (found.output_names, found.input_names)
    assert read.frequencies == approx(found.frequencies, rel=1e-5)
    assert read.h1 == approx(found.h1, rel=1e-5)
    assert read.coherence == approx(found.coherence, abs=1e-5)
    first = method_of(pyuff.UFF(str(file)), "read_datasets")(0)
    assert [first[f"{axis}_spec_data_type"] for axis in ("abscissa", "ordinate", "orddenom")] == [18, 12, 13]
    with pytest.raises(FileExistsError):
        found.write(file)
    with pytest.raises(ValueError, match="written as .csv, .uff or .unv"):
        found.write(tmp_path / "test.txt")


def foreign_file(path, unit="g", factor=1 / 9.80665):
    """As another program writes them: from 0 Hz, with nodes for names."""
    frequencies, rng = np.arange(801) * 0.025, np.random.default_rng(0)
    values = rig.response(frequencies, [3])[..., 0] * (1 + 0.02 * (rng.normal(size=(801, 4, 2)) @ [1, 1j]))
    common = {"type": 58, "binary": 0, "func_type": 4, "x": frequencies, "abscissa_spacing": 1, "ref_node": 4}
    common |= {"ref_dir": 1, "rsp_dir": 1, "rsp_ent_name": "NONE", "ref_ent_name": "NONE"}
    common |= {"abscissa_spec_data_type": 18, "ordinate_spec_data_type": 12, "orddenom_spec_data_type": 13}
    common |= {"ordinate_axis_units_lab": unit, "orddenom_axis_units_lab": "N"}
    sets = [common | {"rsp_node": floor + 1, "data": factor * values[:, floor]} for floor in range(4)]
    method_of(pyuff.UFF(str(path)), "write_datasets")(sets, "add")
    return path


def test_modes_come_from_another_programs_responses(tmp_path):
    response = FrequencyResponse.read(file := foreign_file(tmp_path / "other.unv"))
    assert (response.output_names, response.input_names) == (("1+X", "2+X", "3+X", "4+X"), ("4+X",))
    found = sid.modes(response)
    assert found.damping_ratios == approx(RATIOS, rel=0.03)
    assert mass_normalised_error(found.shapes) < 0.02
    answer = json.loads(invoke("modes", file, "--outputs", "1+X,4+X", "--out", tmp_path / "out", "--json").stdout)
    assert [mode["frequency"] for mode in answer["modes"]] == approx(FREQUENCIES, rel=1e-3)
    assert sid.load(tmp_path / "out").names == ("1+X", "4+X")


def test_modes_come_from_a_measured_response_too():
    assert_the_buildings(sid.modes(sid.frequency_response(driven("random", 6000))), 0.003, 0.05)


def test_the_command_exports_and_draws(tmp_path):
    record = driven("sweep", 1500)
    table, header = np.column_stack([record.times, record.inputs, record.outputs]), ",".join(["time", "force", *NAMES])
    np.savetxt(file := tmp_path / "sweep.csv", table, delimiter=",", header=header, comments="")
    done = invoke("response", file, "--inputs", "force", "--out", tmp_path / "h.csv", "--plot", tmp_path / "h.png")
    written, found = pd.read_csv(tmp_path / "h.csv"), sid.frequency_response(record)
    assert (done.exit_code, (tmp_path / "h.png").stat().st_size > 10_000) == (0, True)
    assert written["roof/force.imag"].to_numpy() == approx(found.h1[:, 3, 0].imag, rel=1e-4, abs=1e-9)
    assert "--inputs" in invoke("response", file, "--out", tmp_path / "other.csv").stderr
    assert "--out or --plot" in invoke("response", file, "--inputs", "force").stderr
    with pytest.raises(ValueError, match="not a universal file"):
        FrequencyResponse.read(file)
