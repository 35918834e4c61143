import datetime

import numpy as np
import pandas as pd
import pytest
import scipy.io

import jaxsysid as sid
from jaxsysid.records import ReadWarning
from jaxsysid.records.loading.selection import ReadOptions, select
from tests.records import files
from tests.records.files import BLANK_TABLE, COUNT, DT, FILES, OTHER, TABLE, TIMES, WAVE, rows, wrapped, written
from tests.support import approx


@pytest.mark.parametrize("name", FILES)
def test_each_layout_is_read_with_no_option_and_no_warning(tmp_path, name):
    record, (_, names, unit) = sid.read(written(tmp_path / name)), FILES[name]
    assert (record.output_names, record.output_units[0], record.evenly_spaced) == (names, unit, True)
    assert record.dt == approx(DT, rel=1e-7)
    assert record.outputs[:, 0] == approx(WAVE, abs=1e-5)


@pytest.mark.parametrize(("end", "encoding"), [("\r", "utf-8"), ("\r\n", "utf-16")])
def test_line_ends_and_encodings_do_not_hide_a_layout(tmp_path, end, encoding):
    for name, (content, names, _) in FILES.items():
        if isinstance(content, str):
            assert sid.read(written(tmp_path / name, content.replace("\n", end).encode(encoding))).output_names == names


def test_a_scopes_table_survives_a_spreadsheet(tmp_path):
    record = sid.read(written(tmp_path / "rigol.csv", FILES["rigol.csv"][0].replace(",", ";").replace(".", ",")))
    assert (record.times[[0, 1]], record.outputs[:, 0]) == (approx([-1, -0.98]), approx(WAVE))


@pytest.mark.parametrize(
    ("name", "start"),
    [("rig.V2c", "17:29:39"), ("rig.V2A", "05:06:07.5"), ("ABC001.EW2", "05:06:07"), ("big.SAC", "05:06:07.5")],
)
def test_a_strong_motion_file_knows_when_it_starts(tmp_path, name, start):
    epoch = select(written(tmp_path / name), None, None, ReadOptions()).timing.epoch
    assert epoch == approx(datetime.datetime.fromisoformat(f"2021-03-04T{start}Z").timestamp(), abs=1e-6)


@pytest.mark.parametrize(
    "name", ["rig.V2c", "rig.V2A", "ABC001.EW2", "IT.RIG.ASC", "big.SAC", "series.th", "counted.acc"]
)
def test_a_file_with_fewer_values_than_its_header_says_is_refused(tmp_path, name):
    content = FILES[name][0]
    with pytest.raises(ValueError, match="announces|says|cut short"):
        sid.read(written(tmp_path / name, content[: len(content) - 200]))


@pytest.mark.parametrize(
    ("content", "words"),
    [
        (files.esm().replace("PGA_CM/S^2: 4", "PGA_CM/S^2: 9"), "gives a peak of 90"),
        (files.knet().replace("2000(gal)", "3000(gal)"), "gives a peak"),
        ("time,index,push,sway\n" + TABLE, "4 names, but the rows have 3 columns.*option time"),
        ("time,push\n" + TABLE, "2 names, but the rows have 3"),
        ("time base force sway\n" + BLANK_TABLE, "4 names"),
        ("Time history of\n" + BLANK_TABLE, "reads like a title"),
        ("Samples: 500\ntime,push,sway\n" + TABLE, "says 500 samples, but there are 200"),
        ("dt = 0.02\n" + wrapped(np.sin(np.arange(800) / 9), "9.4f", 8), "read as one series"),
        (FILES["pairs.log"][0].replace(f"sway: {OTHER[50]}\n", "sw\n", 1), "lacks the names"),
    ],
)
def test_a_doubt_is_told(tmp_path, content, words):
    with pytest.warns(ReadWarning) as said:
        sid.read(written(tmp_path / "rig.txt", content))
    with pytest.raises(ValueError, match=words):
        raise ValueError(" ".join(str(one.message) for one in said))


def test_a_name_that_was_not_shifted_is_explained_when_it_is_asked_for(tmp_path):
    with pytest.raises(ValueError, match="Unknown channel 'push'.*4 names.*column numbers"):
        sid.read(written(tmp_path / "rig.csv", "time,index,push,sway\n" + TABLE), "push")
    assert sid.read(written(tmp_path / "rig.csv", "time,push,sway,Comment\n" + TABLE), "push").output_names == ("sway",)


def test_a_rate_that_is_a_speed_is_no_sample_rate(tmp_path):
    scipy.io.savemat(tmp_path / "rig.mat", {"angle": WAVE, "rate": 15.0, "rate_unit": "deg/s", "angle_unit": "deg"})
    written(tmp_path / "rig.csv", "angle,rate\n" + rows("g", WAVE, np.full(COUNT, 15.0)))
    written(tmp_path / "rig.txt", "Rate: 15 mm/min\nangle\n" + rows("g", WAVE))
    for name in ("rig.mat", "rig.csv", "rig.txt"):
        with pytest.raises(ValueError, match="no stated sample rate"):
            sid.read(tmp_path / name)
    assert sid.read(tmp_path / "rig.mat", rate=50).output_units == ("deg",)
    assert sid.read(tmp_path / "rig.csv", rate=50).output_names == ("angle", "rate")


@pytest.mark.parametrize("separator", [",", " "])
@pytest.mark.parametrize("bad", ["3,OVERLOAD,1", "3,1,2,3.02,4,5", "later,1,2", "3,1"])
def test_a_bad_row_matters_only_within_the_rows(tmp_path, bad, separator):
    lines = TABLE.splitlines()
    content = "\n".join(["time,push,sway", *lines[:150], bad, *lines[151:]]).replace(",", separator)
    path = written(tmp_path / "rig.txt", content)
    for first, end in ((0, 150), (151, 200)):
        record = sid.read(path, "push", "sway", rows=(first, end))
        assert (record.inputs[:, 0].tolist(), record.times) == (WAVE[first:end].tolist(), approx(TIMES[first:end]))
    if (bad, separator) != ("3,1", ","):
        with pytest.raises(ValueError, match="ine 152"):
            sid.read(path, "push", "sway", rows=(100, 160))


def random_table(rng):
    """Its text, encoding, names, units and values."""
    width, count, rate = rng.integers(1, 5), rng.integers(30, 700), rng.choice([10, 50, 200, 1000])
    values = np.round(rng.normal(size=(count, width)) * 10.0 ** rng.integers(-1, 3, width), 4)
    separator = rng.choice([",", ";", "\t", " ", "|"])
    decimal = "." if separator == "," else rng.choice([".", ","])
    names, units = [f"ch{'abcd'[at]}_{at}" for at in range(width)], rng.choice(["N", "mm", "m/s²", "V"], width).tolist()
    clock, scale = [("s", 1), ("ms", 1e3), ("date", 1)][rng.integers(3)]
    seconds = np.arange(count) / rate
    if clock == "date":
        dates = pd.Timestamp("2021-12-31 23:59:59") + pd.to_timedelta(np.round(seconds * 1e6), "us")
        form = rng.choice(["%Y-%m-%dT", "%d.%m.%Y_" if separator == " " else "%d.%m.%Y ", ""]) + f"%H:%M:%S{decimal}%f"
        stamps = list(dates.strftime(form))
    else:
        stamps = [f"{scale * one:.4f}".replace(".", decimal) for one in seconds]
    labels, own = ["time", *names], [clock if clock != "date" else "s", *units]
    joined = [f"{name}[{unit}]" for name, unit in zip(labels, own, strict=True)]
    header = [[joined], [labels, own], [[f'"{one}"' for one in joined]]][rng.integers(3)]
    style = rng.choice([".4f", ".8e", "+.4f"])
    body = [
        [stamp, *(format(one, style).replace(".", decimal) for one in row)]
        for stamp, row in zip(stamps, values, strict=True)
    ]
    tail = rng.choice(["", separator])
    lines = rng.choice(["# rig 2", "Operator: night shift", ""], rng.integers(3)).tolist()
    lines += [separator.join(row) + tail for row in header + body] + ["End of data"] * rng.integers(2)
    text = rng.choice(["\n", "\r\n"]).join(lines) + "\n" * rng.integers(3)
    return text, rng.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]), names, units, values, rate


@pytest.mark.parametrize("first", range(0, 200, 50))
def test_a_table_in_a_random_dialect_comes_back(tmp_path, first):
    for seed in range(first, first + 50):
        text, encoding, names, units, values, rate = random_table(np.random.default_rng(seed))
        record = sid.read(written(tmp_path / f"seed{seed}.txt", text.encode(encoding)))
        assert (seed, list(record.output_names), list(record.output_units)) == (seed, names, units)
        assert (seed, record.evenly_spaced, record.dt) == (seed, True, approx(1 / rate, rel=1e-9))
        np.testing.assert_allclose(record.outputs, values, rtol=1e-8)
