import json
import re
import tomllib
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsysid as sid
from jaxsysid.jobs.job import read_job
from jaxsysid.jobs.running.execution import model_of
from tests.cli.support import invoke
from tests.support import approx

TRUTH = {"mass": 3.0, "damping": 12.0, "stiffness": 4000.0}
NASTY = '=<b>$x" # \x1b[31m'


@pytest.fixture(scope="module")
def shaken():
    force = sid.excitation.band_limited_noise(np.arange(1500) / 200, band=(1, 12), rms=40, key=jax.random.key(0))
    model = sid.models.Duffing(**TRUTH, measures="acceleration", measurement_noise=0.3)
    return sid.simulate(model, sid.Record(force, dt=0.005), key=jax.random.key(1)).record


@pytest.fixture(autouse=True)
def _in_a_folder_with_a_file(tmp_path, monkeypatch, shaken):
    monkeypatch.chdir(tmp_path)
    columns = {
        "t (ms)": 1000 * shaken.times,
        f"{NASTY} (g)": shaken.outputs[:, 0] / 9.80665,
        "load (kN)": shaken.inputs[:, 0] / 1000,
    }
    pd.DataFrame(columns).to_csv("rig.csv", index=False)


def test_inspect(shaken):
    found = json.loads(invoke("inspect", "rig.csv", "--json").stdout)
    assert (found["samples"], found["dt"], found["warnings"]) == (1500, 0.005, [])
    load = found["channels"][1]
    assert (load["name"], load["unit"], load["column"]) == ("load", "kN", 2)
    expected = shaken.inputs[0, 0], shaken.inputs[-1, 0], np.abs(shaken.inputs).max()
    assert [1000 * load[key] for key in ("first", "last", "peak")] == approx(expected)
    assert "200 Hz" in (text := invoke("inspect", "rig.csv").stdout)
    assert "\x1b" not in text + found["channels"][0]["name"]


def test_inspect_names_the_flag_that_is_needed():
    Path("bare.txt").write_text("0.5\nNaN\n2.5\nNaN\n")
    found = json.loads(invoke("inspect", "bare.txt", "--json").stdout)
    assert (found["dt"], found["channels"][0]["last"], "--rate" in found["warnings"][0]) == (None, None, True)
    assert json.loads(invoke("inspect", "bare.txt", "--rate", 4, "--json").stdout)["dt"] == 0.25
    Path("bare.txt").write_text("3,14\n2,72\n")
    done = invoke("inspect", "bare.txt", "--json")
    assert (done.exit_code, done.stdout, "--decimal" in done.stderr) == (2, "", True)


@pytest.mark.slow
def test_the_job_that_init_writes_finds_the_truth():
    assert invoke("init", "rig.csv", "--out", "jobs/rig.toml").exit_code == 0
    assert invoke("init", "rig.csv", "--out", "jobs/rig.toml").exit_code == 2
    found = json.loads(invoke("identify", "jobs/rig.toml", "--json").stdout)["parameters"]
    for name, truth in TRUTH.items():
        assert abs(found[name]["mean"] - truth) < 4 * found[name]["sd"] < 0.1 * truth
    assert sid.load("rig-result").units["stiffness"] == "N/m"
    assert "<b>$x" not in Path("rig-result/report.html").read_text()


@pytest.mark.slow
def test_the_job_that_init_writes_fits_a_measured_step_test(data):
    """A least-squares free run of a linear oscillator gives 5.89 Hz and 54 %, with the sensor inverted."""
    invoke("init", data / "chopper/exp1_035.mat", "--inputs", 3, "--outputs", 2, "--rows", "5455:10210")
    found = json.loads(invoke("identify", "exp1_035.toml", "--json").stdout)
    result = sid.load(next(Path().glob("exp1_035*/result.npz")))
    # The job's spring is cubic, so its modes at rest are not the reference's. Its secant between the two levels is.
    (offset,) = (one.mean for one in result.repairs if one.kind == "offset")
    draws, (low, high) = result.samples, offset - np.nanquantile(result.fit.measured, [0.1, 0.9])
    rate = np.sqrt((draws["stiffness"] + draws["cubic"] * (low**2 + low * high + high**2)) / draws["mass"])
    for own, reference in ((rate / (2 * np.pi), 5.89), (draws["damping"] / (2 * draws["mass"] * rate), 0.54)):
        assert np.quantile(own, 0.025) < reference < np.quantile(own, 0.975)
    assert max(found["free_run"].values()) < 0.03


@pytest.mark.parametrize("kind", ["bouc_wen", "coulomb", "shear_building", "chain", "structure"])
def test_init_writes_a_job_whose_model_fits_the_record(kind):
    invoke("init", "rig.csv", "--kind", kind)
    job = read_job(Path("rig.toml"))
    record, notes = job.sources[0].read()
    with model_of(job) as (model, _):
        assert (model.input_size, record.input_names, record.output_units, notes) == (1, ("load",), ("m/s²",), [])
        assert job.ranges.keys() <= model.parameters().keys()


def test_init_marks_an_input_that_only_its_place_speaks_for():
    def line(*arguments):
        invoke("init", *arguments, "--out", "first.toml", "--overwrite")
        return re.search(r"(?m)^inputs = .*", Path("first.toml").read_text())[0]

    times = np.arange(400) / 100
    columns = np.c_[times, np.sin(9 * times**2), np.cos(8 * times**2)]
    np.savetxt("bare.csv", columns, delimiter=",", header="time,ADC5,ADC6", comments="")
    assert re.match(r'inputs = \["ADC5"\] +# CHECK', line("bare.csv"))
    assert "CHECK" not in line("bare.csv", "--inputs", "ADC5") + line("bare.csv", "--outputs", "ADC6") + line("rig.csv")


def test_every_line_that_init_offers_is_a_valid_key():
    invoke("init", "rig.csv", "--kind", "modal", "--outputs", 1)
    assert tomllib.loads(Path("rig.toml").read_text())["model"]["kind"] == "modal"
    invoke("init", "rig.csv", "--overwrite")
    Path("rig.toml").write_text(re.sub(r"(?m)^# (?=\w+ =|\[)", "", Path("rig.toml").read_text()))
    assert len(read_job(Path("rig.toml")).sources[0].read()[0]) == 750
    assert "Did you mean 'duffing'" in invoke("init", "rig.csv", "--kind", "dufing").stderr


def source(lines):
    Path("job.toml").write_text(f'[model]\n[data]\nfile = "rig.csv"\n{lines}')
    return read_job(Path("job.toml")).sources[0].read()


def test_a_job_converts_removes_offsets_and_decimates(shaken):
    record, notes = source("outputs = 1")
    assert "is in g" in notes[0]
    record, notes = source(
        'inputs = {channel = "load", offset = [0, 10]}\noutputs = 1\nto_si = true\noffset = "mean"\nrows = [100, 900]'
    )
    np.testing.assert_allclose(record.inputs, shaken.inputs[100:900] - shaken.inputs[:10].mean(), atol=1e-9)
    np.testing.assert_allclose(record.outputs, shaken.outputs[100:900] - shaken.outputs[100:900].mean(), atol=1e-9)
    assert (record.input_units, record.output_units, notes) == (("N",), ("m/s²",), [])
    record, _ = source('outputs = {channel = "load", offset = 1, scale = 2, unit = "mm"}\nto_si = true\ndecimate = 4')
    np.testing.assert_allclose(record.outputs[12:-12], (shaken.inputs[::4][12:-12] / 1000 - 1) * 2e-3, atol=2e-7)


@pytest.mark.parametrize(
    ("lines", "message"),
    [
        ("outputs = 1\ndecimat = 2", "Did you mean 'decimate'"),
        ('outputs = "lod"', "Did you mean 'load'"),
        ("outputs = {channel = 1, ofset = 2}", "Did you mean 'offset'"),
        ("outputs = {channel = 1, scale = 2}\nto_si = true", "does not know the unit"),
        ('outputs = 1\noffset = "median"', 'offset is "mean"'),
        ("outputs = 1\noffset = [0, 9000]", "offset must be"),
        ("outputs = 1\ndecimate = 0", "at least 1"),
        ("outputs = 1\ndecimate = 500", "leaves under"),
    ],
)
def test_mistakes_in_the_data_table(lines, message):
    with pytest.raises(ValueError, match=message):
        source(lines)
