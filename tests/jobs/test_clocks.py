import json
import os
import subprocess
import sys
import tomllib

import jax
import jax.numpy as jnp
import nptdms
import numpy as np
import pandas as pd
import pytest

import jaxsysid as sid
from benchmarks.accuracy import building
from jaxsysid.jobs.data.data_table import Source
from jaxsysid.jobs.running import long_track
from jaxsysid.records import ReadWarning
from jaxsysid.records.loading import blocks
from tests.cli.support import EXAMPLES, invoke
from tests.records.files import esm, written
from tests.support import approx


def wave(times):
    return np.sin(9 * times)


def source(folder, suffix, **options):
    table = {
        side: [{"channel": "a" if suffix == "csv" else 0, "file": f"{side}.{suffix}"}] for side in ("inputs", "outputs")
    }
    return Source.of("[data]", table | options, folder, None)


@pytest.mark.parametrize(("late", "dt"), [(1.0, 0.02), (0.507, 0.02), (1.0, 0.005)])
@pytest.mark.parametrize("suffix", ["asc", "csv"])
def test_files_are_aligned_by_their_clocks(tmp_path, suffix, late, dt):
    for side, start, step in (("inputs", late, dt), ("outputs", 0, 0.02)):
        times = start + step * np.arange(round(8 / step))
        dates = pd.Timestamp("2021-03-04 05:06:07") + pd.to_timedelta(np.round(times * 1e6), "us")
        table = pd.DataFrame({"when": dates, "a": wave(times)}).to_csv(index=False)
        written(
            tmp_path / f"{side}.{suffix}",
            table if suffix == "csv" else esm(wave(times), f"0506{7 + start:06.3f}", step),
        )
    record, notes = source(tmp_path, suffix).read()
    assert (record.dt, len(record)) == (approx(0.02), approx((8 - late) / 0.02, abs=1))
    assert approx([wave(record.times[12:-12])] * 2, abs=2e-3) == np.hstack([record.inputs, record.outputs])[12:-12].T
    assert "aligned by their clocks" in notes[0]
    assert np.array_equal(source(tmp_path, suffix, rows=[20, 90]).read()[0].inputs, record.inputs[20:90])


def test_files_from_different_hours_are_refused_unless_a_rate_pairs_them(tmp_path):
    for side, start in (("inputs", "050607.000"), ("outputs", "090607.000")):
        written(tmp_path / f"{side}.asc", esm(start=start))
    with pytest.raises(ValueError, match="not recorded at the same time.*option rate"):
        source(tmp_path, "asc").read()
    assert len(source(tmp_path, "asc", rate=50).read()[0]) == 200


def test_tdms_channels_that_start_apart_are_aligned(tmp_path):
    def channel(name, late):
        said = {
            "wf_start_time": np.datetime64("2021-03-04T05:06:07") + np.timedelta64(late, "ms"),
            "wf_increment": 0.01,
        }
        return nptdms.ChannelObject("rig", name, wave(late / 1000 + 0.01 * np.arange(300)), said)

    with nptdms.TdmsWriter(tmp_path / "rig.tdms") as writer:
        writer.write_segment([channel("push", 400), channel("sway", 0)])
    with pytest.warns(ReadWarning, match="differ in their start"):
        record = sid.read(tmp_path / "rig.tdms", "push", "sway")
    assert (len(record), record.inputs) == (260, approx(record.outputs, abs=1e-9))


def test_a_record_takes_dates_durations_and_nullable_columns():
    dates = pd.date_range("2021-03-04", periods=5, freq="20ms", tz="Europe/Rome")
    frame = pd.DataFrame({"a": pd.array([1, None, 3, 4, 5], "Int64"), "b": pd.array([0.5] * 5, "Float64")})
    for times in (
        dates,
        dates.to_series(),
        list(dates.to_pydatetime()),
        dates - dates[0],
        dates.tz_convert(None).values,
    ):
        assert sid.Record(outputs=frame, times=times).times == approx(0.02 * np.arange(5))
    for step in (pd.Timedelta(20, "ms"), np.timedelta64(20, "ms")):
        assert sid.Record(outputs=frame["a"], dt=step).dt == 0.02
    np.testing.assert_array_equal(sid.Record(outputs=frame, dt=1).outputs[:2], [[1, 0.5], [np.nan, 0.5]])
    with pytest.raises(ValueError, match="holds dates"):
        sid.Record(outputs=frame.assign(when=dates), dt=1)
    with pytest.raises(ValueError, match="not a date"):
        sid.Record(outputs=frame, dt=1, start=dates[0])


class Driven(sid.models.ContinuousModel):
    state_size, input_size = 1, 0

    def drift(self, t, x, u):
        return jnp.cos(t) - x

    def observe(self, t, x, u):
        return x


def test_a_clock_that_float32_cannot_hold_matters_only_to_a_model_that_reads_it():
    late = sid.Record(outputs=np.zeros(20), dt=0.01, start=1e7)
    with jax.enable_x64(False):
        for call in (
            lambda model: sid.run(sid.filters.extended(), model, late),
            lambda model: sid.simulate(model, late),
        ):
            with pytest.warns(UserWarning, match="a float32 time is good to 1 s only"):
                call(Driven(measurement_noise=1.0))
        assert np.isfinite(
            sid.run(sid.filters.extended(), sid.models.Duffing(1, 1, 1, measurement_noise=1), late).log_likelihood
        )


def test_a_console_that_lacks_a_character_gets_a_stand_in(tmp_path):
    path = written(tmp_path / "rig.csv", "time (s),strain (µε)\n0,1\n1,2\n2,1\n")
    command, narrow = [sys.executable, "-m", "jaxsysid", "inspect", path], {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run(command, capture_output=True, env=os.environ | narrow, check=False)
    assert (done.returncode, b"strain" in done.stdout) == (0, True)


@pytest.mark.parametrize("clock", ["seconds", "dates", "times of day", "none"])
def test_blocks_are_the_whole_file(tmp_path, monkeypatch, clock):
    times = np.arange(20_000) / 100
    dates = pd.Timestamp("2021-03-04 23:58:30") + pd.to_timedelta(np.round(1e3 * times), "ms")
    columns = {"seconds": times + 5, "dates": dates, "times of day": dates.strftime("%H:%M:%S.%f")}
    table = pd.DataFrame({"time": columns[clock]} if clock in columns else {}).assign(a=wave(times), b=times % 3)
    written(tmp_path / "rig.csv", "Sample rate: 100 Hz\n" + table.to_csv(index=False))
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 50_000)
    data = Source.of("[data]", {"file": "rig.csv", "outputs": [{"channel": "a", "scale": 2}]}, tmp_path, None)
    (whole, _), parts = data.read(), [record for record, _ in data.blocks()]
    assert len(parts) > 8
    assert np.array_equal(np.vstack([part.outputs for part in parts]), whole.outputs)
    assert np.concatenate([part.times for part in parts]) == approx(whole.times, abs=1e-6)


def test_a_long_file_is_tracked_in_blocks_to_the_same_table(tmp_path, monkeypatch):
    study = sid.studies.get("flutter")
    record = study.case(0).record
    table = pd.DataFrame(record.outputs, pd.Index(record.times, name="time"), study.outputs)
    table.to_csv(tmp_path / "wing.csv")
    (job := tmp_path / "job.toml").write_text(
        (EXAMPLES / "flutter.toml").read_text().replace("[method]", '[method]\nkind = "recursive"')
    )

    def tracked(name):
        done = invoke("track", job, "--data", tmp_path / "wing.csv", "--out", tmp_path / name, "--json")
        return json.loads(done.stdout), pd.read_csv(tmp_path / name / "track.csv"), sid.load(tmp_path / name)

    answer, rows, whole = tracked("whole")
    monkeypatch.setattr(blocks, "BLOCK_BYTES", 150_000)
    monkeypatch.setattr(long_track, "MOST_ROWS", 2000)
    in_blocks, block_rows, thinned = tracked("blocks")
    np.testing.assert_allclose(block_rows, rows, rtol=1e-6, atol=1e-9)
    assert [one["time"] for one in in_blocks["alarms"]] == approx([one["time"] for one in answer["alarms"]])
    assert thinned.times == approx(np.unique([*whole.times[::4], whole.times[-1]]))
    assert "one in 4" in thinned.method


def test_init_takes_a_file_for_each_logger_and_its_ranges_from_the_modes(tmp_path):
    test, paths = building.driven("random", 3000), [tmp_path / f"{name}.csv" for name in ("shaker", *building.NAMES)]
    for path, label, values in zip(
        paths, ["force (N)", *["a (m/s2)"] * 4], [*test.inputs.T, *test.outputs.T], strict=True
    ):
        pd.DataFrame({"time": test.times, label: values}).to_csv(path, index=False)
    invoke("init", *paths, "--kind", "shear_building", "--out", job := tmp_path / "job.toml")
    tables = tomllib.loads(job.read_text())
    record, _ = Source.of("[data]", tables["data"], tmp_path, None).read()
    assert (record.input_names, record.output_names[-1]) == (("force",), "roof.a")
    for number, mass in enumerate(building.MASSES, 1):
        storey, floor = tables["unknowns"][f"storey{number}"], tables["unknowns"][f"floor{number}"]
        for (low, high), truth in ((floor["mass"], mass), (storey["stiffness"], 4e5), (storey["damping"], 200)):
            assert low < truth < high
        assert storey["stiffness"][1] < 2000 * storey["stiffness"][0]


@pytest.mark.slow
def test_the_bridge_goes_from_its_published_files_to_a_report(data, tmp_path):
    files = data / "painter/1992/CHAN3.V2", data / "painter/1992/CHAN7.V2"
    invoke("init", *files, "--kind", "shear_building", "--out", tmp_path / "bridge.toml")
    answer = json.loads(invoke("identify", tmp_path / "bridge.toml", "--out", tmp_path, "--json").stdout)
    assert answer["derived"]["mode1.frequency"]["mean"] == approx(2.26, rel=0.05)
    assert (tmp_path / "report.html").exists()
