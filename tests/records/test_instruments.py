"""CSMIP V2, dSPACE and Xsens files, as their makers write them."""

import tomllib
import zipfile
from pathlib import Path

import numpy as np
import pytest
import scipy.io

import jaxsysid as sid
from jaxsysid.jobs.data.data_table import Source
from jaxsysid.jobs.data.inspection import inspect
from jaxsysid.records import ReadWarning
from jaxsysid.records.loading.selection import ReadOptions
from tests.support import approx

# Wide enough for the fields to touch, with and without a sign between them.
MOTION = np.array([0.25, -123.45678, 1234.56789, 2345.6789, -0.5, 7.0, -812.5, 3.0, 1.5, -2.0, 0.125])


def v2(number=1, values=MOTION, old=False, start="10:20:33.0"):
    lines = [
        f"Corrected accelerogram   00000-X0000-00000.00       Chan  {number}:  Up",
        f"00000-X0000-00000.00                 Start time:  1/02/03, {start} UTC (GPS)",
        f"Chan  1:  90 Deg  (Sta Chn: {number})     Location: Roof"
        if old
        else f"Chan  {number}:  Up     Location: Roof",
        f"Peak acceleration = {np.abs(values).max():9.3f}    cm/sec/sec  at    .030   sec.",
        "    1  100    1    3    3  200",
    ]
    for kind, unit, scale in (("accel", "cm/sec2", 1), ("veloc", "cm/sec", 0.1), ("displ", "cm", 0.01)):
        ending = f".  (units: {unit.replace('2', '/sec')})" if old else f", in {unit}. (8f10.5)"
        lines.append(f"{len(values):6} points of {kind} data equally spaced at  .020 sec{ending}")
        lines += ["".join(f"{x:10.5f}" for x in scale * values[row : row + 8]) for row in range(0, len(values), 8)]
    text = "\r\n".join([*lines, f"/&  ----------  End of data for channel  {number}  ----------", ""])
    return text.upper() + "\x1a" * 9 if old else text


def written(path, text):
    path.write_bytes(text.encode())
    return path


def test_v2_channels_come_with_names_units_and_step(tmp_path):
    record = sid.read(written(tmp_path / "a.V2", v2(1) + v2(2, -MOTION / 10) + v2(14, old=True)))
    assert record.output_names[::3] == ("Chan 1: Up accel", "Chan 2: Up accel", "Chan 14: 90 DEG accel")
    assert record.output_units[3:] == ("cm/sec2", "cm/sec", "cm", "cm/sec/sec", "cm/sec", "cm")
    assert record.dt == 0.02
    assert record.outputs[:, [0, 3, 7]] == approx(MOTION[:, None] * [1, -0.1, 0.1], abs=1e-5)


def test_a_zip_of_v2_files_is_one_record(tmp_path):
    with zipfile.ZipFile(tmp_path / "event.ZIP", "w") as archive:
        archive.writestr("x/CHAN10.V2", v2(10, MOTION[:9]))
        archive.writestr("x/chan2.v2", v2(2))
        archive.writestr("x/CHAN2.V3", "spectra")
        archive.writestr("__MACOSX/x/._chan2.v2", b"\0\5")
    assert sid.read(tmp_path / "event.ZIP").output_names[::3] == ("Chan 2: Up accel", "Chan 10: Up accel")
    record = sid.read(tmp_path / "event.ZIP", "chan 2 accel", "Chan 10 accel")
    assert record.input_names + record.output_names == ("Chan 2 accel", "Chan 10 accel")
    np.testing.assert_allclose(record.outputs[:, 0], [*MOTION[:9], np.nan, np.nan])
    with zipfile.ZipFile(tmp_path / "other.zip", "w") as archive:
        archive.writestr("table.csv", "1,2")
    with pytest.raises(ValueError, match="has none .*table.csv"):
        sid.read(tmp_path / "other.zip")
    with pytest.raises(ValueError, match="not a zip archive"):
        sid.read(written(tmp_path / "text.zip", v2()))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (v2()[:-62], "cut short"),
        (v2() + v2(2)[:400], "line 16 .* cut short"),
        (v2().replace("    11 points of veloc", "    12 points of veloc"), "Line 9 announces 12 values, but 11"),
        (v2().replace("    11 points of accel", "    10 points of accel"), "announces 10 values, but 11"),
        (v2().replace("   7.00000", "*" * 10), r"Line 7 holds '.*\*\*"),
        (v2().replace("   7.00000", "    700000"), "Line 7 holds"),
        (v2().replace(".020 sec, in cm/sec2", "some"), "Line 6 should give the step"),
        (v2().replace("points of accel", "pints of accel"), "damaged: before line 15"),
        ("time,x\n0,1\n", "not a CSMIP V2 file"),
    ],
    ids=["cut", "second_cut", "too_few", "too_many", "overflow", "no_point", "no_step", "no_title", "foreign"],
)
def test_a_damaged_v2_file_is_refused(tmp_path, text, message):
    with pytest.raises(ValueError, match=message):
        sid.read(written(tmp_path / "a.v2", text))


def test_doubts_about_a_v2_file_are_told(tmp_path):
    with pytest.warns(ReadWarning, match="peak of 2345.679 .* reach 9345.68"):
        sid.read(written(tmp_path / "a.v2", v2().replace("2345.67890", "9345.67890")))
    with pytest.warns(ReadWarning, match="start at different times.*'Chan 2: Up accel'"):
        both = sid.read(written(tmp_path / "a.v2", v2() + v2(2, start="10:20:35.5")))
    first, second = (np.flatnonzero(~np.isnan(both.outputs[:, column]))[0] for column in (0, 3))
    assert both.times[second] - both.times[first] == pytest.approx(2.5)


def signal(name, path, values, axis=1, unit=""):
    return {"Name": name, "Type": 4, "Data": values, "Unit": unit, "XIndex": axis, "Path": f"Model Root/{path}"}


def test_dspace_signals_have_their_own_names_and_times(tmp_path):
    axes = [{"Name": "", "Type": 4, "Data": dt * np.arange(11), "Unit": ""} for dt in (0.001, 0.01)]
    signals = [
        signal("ADC", "C5", MOTION, unit="V"),
        signal("ADC", "C6", 2 * MOTION),
        signal("force", "Shaker", 3 * MOTION, unit="N"),
        signal("slow", "Other", 4 * MOTION, axis=2),
        signal("thinned", "Other", MOTION[::2]),
    ]
    path = tmp_path / "rec.mat"
    scipy.io.savemat(path, {"rec": {"X": axes, "Y": signals}})
    found = inspect(path, ReadOptions())
    assert found["dt"] == 0.001
    assert [(one["name"], one["unit"]) for one in found["channels"]] == [
        ("C5/ADC", "V"),
        ("C6/ADC", None),
        ("force", "N"),
    ]
    assert sid.read(path, outputs="slow").dt == 0.01
    record = sid.read(path, "Y[2].Data", ["rec.Y[1].Data", 1], time="rec.X[0].Data")
    assert record.input_names + record.output_names == ("Y[2].Data", "rec.Y[1].Data", "C5/ADC")
    assert np.column_stack([record.inputs, record.outputs]) == approx(MOTION[:, None] * [3, 2, 1])
    with pytest.raises(ValueError, match="no time column"):
        sid.read(path, outputs="rec.Y[4].Data")


def test_the_directions_of_a_sensor_are_not_taken_for_dspace(tmp_path):
    scipy.io.savemat(tmp_path / "a.mat", {"s": {"X": {"Data": np.arange(11.0)}, "Y": {"Data": MOTION}}})
    assert sid.read(tmp_path / "a.mat", rate=10).output_names == ("s.X.Data", "s.Y.Data")


DOT = "sep=,\nDeviceTag:,roof\nFirmwareVersion:,2.0.0\nStartTime: ,2020-01-02_03:04:05_000 UTC\n\n"
SHAKING = np.sin(np.arange(200.0))


def logger(path, first=5e8, step=8333, titles=DOT, scale=1.0, packets=range(200)):
    rows = [
        f"{k},{'' if step is None else int(first + step * k) % 2**32},{scale * SHAKING[k]:.6f},"
        f"{0.1 * (k > 0)},{9.8 * (k > 0)}"
        for k in packets
    ]
    return written(path, titles + "\n".join(["PacketCounter,SampleTimeFine,Acc_X,Acc_Y,Acc_Z", *rows, ""]))


def test_a_dot_clock_is_in_microseconds_and_may_wrap(tmp_path):
    path = logger(tmp_path / "a.csv", first=2**32 - 500_000)
    record = sid.read(path, rows=(1, 200))
    assert (record.output_names, record.output_units) == (("Acc_X", "Acc_Y", "Acc_Z"), ("m/s²",) * 3)
    assert record.evenly_spaced
    assert record.dt == approx(8333e-6, rel=1e-9)
    with pytest.warns(ReadWarning, match="first row holds zeros"):
        sid.read(path)
    restarted = path.read_text().replace(f"\n30,{2**32 - 500_000 + 30 * 8333},", "\n30,2000000000,")
    with pytest.raises(ValueError, match="must rise.* row 30"):
        sid.read(written(path, restarted), rows=(1, 200))


def test_the_other_xsens_loggers_count_tenths_of_a_millisecond(tmp_path):
    path, rows = tmp_path / "a.txt", {"rows": (1, 100)}
    assert sid.read(logger(path, step=100, titles="// MT Manager version: 1\n"), **rows).dt == approx(0.01)
    for step, dt, unit in ((100, 0.01, "0.1 ms"), (16667, 0.016667, "us")):
        with pytest.warns(ReadWarning, match=f"taken to count in {unit}"):
            assert sid.read(logger(path, step=step, titles=""), **rows).dt == approx(dt)
    logger(path, step=None, titles="// Update Rate: 40.0Hz\n", packets=[*range(50), *range(53, 200)])
    with pytest.warns(ReadWarning, match="skips before row 50"):
        assert sid.read(path, **rows).dt == 0.025


def test_a_time_column_beside_the_ticks_is_the_time(tmp_path):
    rows = "".join(f"{k / 50},{1000 + 8333 * k},{SHAKING[k]}\n" for k in range(20))
    record = sid.read(written(tmp_path / "a.csv", "time,SampleTimeFine,Acc_X\n" + rows))
    assert (record.dt, record.output_names) == (0.02, ("Acc_X",))


def from_files(folder, files, channel="Acc_X", **options):
    first, *others = ({"channel": channel, "file": file} for file in files)
    return Source.of("[data]", {"inputs": [first], "outputs": others, **options}, Path(folder), None).read()


def test_loggers_with_their_own_clocks_are_paired_by_row_and_named_apart(tmp_path):
    files = [f"run_1_{place}_raw.csv" for place in ("table", "low_floor", "top")]
    for number, file in enumerate(files):
        logger(tmp_path / file, first=5e8 + 4000 * (number == 2), scale=number + 1)
    record, notes = from_files(tmp_path, files, rows=[10, 110], rate=120)
    assert record.input_names + record.output_names == ("table.Acc_X", "low_floor.Acc_X", "top.Acc_X")
    assert record.outputs == approx(SHAKING[10:110, None] * [2, 3], abs=1e-6)
    assert len(notes) == 1
    assert "run_1_top_raw.csv by +0.004 s" in notes[0]
    record, notes = from_files(tmp_path, files[:2], rows=[10, 110])
    assert (record.input_names, record.output_names, notes) == (("table.Acc_X",), ("Acc_X",), [])
    with pytest.raises(ValueError, match="same sample times.*set rate"):
        from_files(tmp_path, files)


def test_the_public_frame(data):
    files = [f"northridge_{place}.csv" for place in ("table", "floor1", "floor2", "floor3")]
    record, notes = from_files(data / "frame3", files, rows=[4270, 6390], rate=120, decimate=2, offset="mean")
    assert (len(record), record.dt, notes) == (1060, approx(1 / 60), [])
    assert record.output_names == ("floor1.Acc_X", "floor2.Acc_X", "floor3.Acc_X")


@pytest.mark.parametrize(("year", "rate", "peak"), [(1992, 50, 8.4), (2013, 200, 0.8), (2015, 100, 2.5)])
def test_the_public_bridge(data, year, rate, peak):
    record, notes = from_files(data, sorted(map(str, (data / f"painter/{year}").iterdir())), 0, to_si=True)
    assert (record.dt, record.output_units, notes) == (1 / rate, ("m/s²",), [])
    assert np.abs(record.outputs).max() == approx(peak, abs=0.05)


def test_the_public_chopper(data):
    found = inspect(data / "chopper/exp1_032.mat", ReadOptions())
    assert (found["dt"], len(found["channels"])) == (approx(0.001, rel=1e-3), 3)
    assert "gaps" in found["warnings"][0]


def test_the_choppers_job_bridges_its_gaps(data):
    table = tomllib.loads((Path(__file__).parents[2] / "examples/chopper.toml").read_text())["data"]
    record, notes = Source.of("[data]", table, data / "chopper", None).read()
    assert record.evenly_spaced and (len(record), record.dt) == (approx(1000, abs=1), approx(0.005, rel=1e-3))
    assert np.isnan(record.outputs).mean() == approx(0.05, abs=0.01)
    assert "moves the samples to even times" in notes[0]
