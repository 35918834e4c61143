import numpy as np
import pytest
import scipy.io

import jaxsysid as sid
from tests.support import approx

TABLE = "time,force,velocity\n0.00,1.5,-0.25\n0.01,2.5,\n0.02,-3.5,1e-3\n0.03,4.5,0.75\n"
FORCE, VELOCITY = [1.5, 2.5, -3.5, 4.5], [-0.25, np.nan, 1e-3, 0.75]
PEER = "PEER NGA\nSomewhere, 1/2/1990, 90\nACCELERATION TIME SERIES IN UNITS OF G\n{}\n .15E+01  2.5-3.5E+00\n 4.5\n"


def written(folder, content, name="record.csv"):
    (folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return folder / name


SPELLINGS = {
    "plain": TABLE,
    "marked": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "windows": ("Prüfstand 3\n" + TABLE).replace("\n", "\r\r\n").encode("cp1252"),
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "tabs": TABLE.replace(",", "\t"),
    "blanks": TABLE.replace(",\n", ",NaN\n").replace(",", "   "),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "title, comments and footer": "Test 12\n\n" + TABLE.replace("0.02", "# paused\n0.02") + "\nEnd of data\n",
    "commented names": "# " + TABLE,
    "quoted and spaced names": TABLE.replace("time,force,velocity", '"Time (s)", " Force [N]", VELOCITY'),
    "milliseconds in a unit row": TABLE.replace("velocity\n", "velocity\nms,N,m/s\n")
    .replace("\n0.00", "\n0")
    .replace("\n0.01", "\n10")
    .replace("\n0.02", "\n20")
    .replace("\n0.03", "\n30"),
    "rate in a column": "Fs,force,velocity\n100,1.5,-0.25\n,2.5,\n,-3.5,1e-3\n,4.5,0.75\n",
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_text_gives_the_same_numbers_however_it_is_saved(tmp_path, content):
    record = sid.read(written(tmp_path, content), inputs="force")
    np.testing.assert_array_equal(np.hstack([record.inputs, record.outputs]).T, [FORCE, VELOCITY])
    assert record.dt == approx(0.01)
    assert record.evenly_spaced


def test_columns_by_number_without_a_header(tmp_path):
    record = sid.read(written(tmp_path, TABLE.partition("\n")[2]), 1, [2], rate=50, rows=(1, 4), hold="zero")
    np.testing.assert_array_equal(record.inputs[:, 0], FORCE[1:])
    np.testing.assert_allclose(record.times, [0.02, 0.04, 0.06])


def test_rounded_stamps_give_the_interval_and_a_gap_stays(tmp_path):
    def read(rows):
        return sid.read(written(tmp_path, "t,y\n" + "".join(f"{k / 128:.3f},{k}\n" for k in rows)))

    assert read(range(2000)).evenly_spaced
    assert read(range(2000)).dt == approx(1 / 128, rel=1e-6)
    assert np.diff(read([*range(100), *range(101, 200)]).times).max() == approx(2 / 128, abs=1e-3)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TABLE, {"outputs": "velocty"}, "Did you mean 'velocity'"),
        (TABLE, {"outputs": 3}, "no column 3"),
        (TABLE, {"inputs": "velocity"}, "'velocity' is NaN or infinite at sample 1"),
        (TABLE, {"rows": (2, 9)}, "end <= 4"),
        (TABLE, {"rate": -1}, "rate must be a positive"),
        (TABLE.replace("time", "step"), {}, "Give the rate"),
        (TABLE.replace("time", "time (days)"), {}, "unit 'days'"),
        (TABLE.replace("-3.5", "oops"), {"inputs": "force"}, "'oops' on line 4"),
        (TABLE.replace("1.5", "oops"), {"inputs": "force"}, "'oops' on line 2"),
        (TABLE.replace("0.00", "#DIV/0!"), {}, "'#DIV/0!' on line 2"),
        (TABLE.replace("0.02", "#VALUE!"), {}, "'#VALUE!' on line 4"),
        (TABLE.replace("2.5,", "2,5,1,2"), {}, "Line 3 does not split"),
        (TABLE.replace("velocity", "force"), {"outputs": "force"}, "2 channels are named"),
        ("", {}, "no data"),
        ("only,words\nhere,too\n", {}, "no rows of numbers"),
        (bytes(range(256)) * 3, {}, "record.csv: "),
    ],
)
def test_text_faults_are_named(tmp_path, content, options, message):
    with pytest.raises(ValueError, match=message):
        sid.read(written(tmp_path, content), **options)


@pytest.mark.parametrize(
    ("variables", "names"),
    [
        ({"u": FORCE, "y": np.array(VELOCITY)[:, None], "dt": 0.01, "note": "text", "spectrum": [1j, 2]}, ("u", "y")),
        ({"run": {"u": FORCE, "y": VELOCITY, "Fs": 100}}, ("run.u", "run.y")),
        ({"both": [FORCE, VELOCITY], "t": [0, 0.01, 0.02, 0.03]}, ("both[0]", "both[1]")),
    ],
)
def test_mat_layouts(tmp_path, variables, names):
    scipy.io.savemat(tmp_path / "record.mat", variables)
    record = sid.read(tmp_path / "record.mat", *names)
    np.testing.assert_array_equal(np.hstack([record.inputs, record.outputs]).T, [FORCE, VELOCITY])
    assert record.dt == approx(0.01)


def test_mat_faults_are_named(tmp_path):
    path = tmp_path / "record.mat"
    scipy.io.savemat(path, {"frf": np.full(50, 1j), "a": np.ones(50), "b": np.ones(9)})
    for outputs, message in ((["frf"], "is complex"), (["a", "b"], "differ in length")):
        with pytest.raises(ValueError, match=message):
            sid.read(path, outputs=outputs, rate=1)
    with pytest.raises(ValueError, match="damaged"):
        sid.read(written(tmp_path, path.read_bytes()[:300], "cut.mat"))


@pytest.mark.parametrize("line", ["NPTS=   4, DT=   .0100 SEC,", "4    0.0100    NPTS, DT", "NPTS=4, DT=1.0E-02 SEC"])
def test_peer_header_spellings(tmp_path, line):
    record = sid.read(written(tmp_path, PEER.format(line), "quake.AT2"), inputs=0)
    np.testing.assert_array_equal(record.inputs[:, 0], FORCE)
    assert (record.dt, record.input_units) == (0.01, ("g",))


def test_files_that_cannot_be_read(tmp_path):
    with pytest.raises(ValueError, match="says 9 samples, but the file holds 4"):
        sid.read(written(tmp_path, PEER.format("NPTS= 9, DT= .01"), "cut.at2"))
    with pytest.raises(ValueError, match="not a PEER record"):
        sid.read(written(tmp_path, TABLE, "table.at2"))
    with pytest.raises(ValueError, match="No reader for the extension '.pdf'"):
        sid.read(written(tmp_path, TABLE, "paper.pdf"))
    with pytest.raises(FileNotFoundError, match="absent.csv"):
        sid.read(tmp_path / "absent.csv")


def test_public_records(data):
    quake = sid.read(next((data / "el_centro").glob("*.AT2")))
    assert (len(quake), quake.dt, round(np.abs(quake.outputs).max(), 4)) == (5372, 0.01, 0.2808)
    tanks = sid.read(data / "cascaded_tanks/dataBenchmark.csv", "uEst", "yEst")
    assert (len(tanks), tanks.dt, tanks.inputs[0, 0], tanks.outputs[0, 0]) == (1024, 4, 3.2567, 5.205)
    drive = sid.read(data / "emps/DATA_EMPS.mat", "vir", "qm")
    assert (len(drive), drive.evenly_spaced, round(drive.dt, 9)) == (24841, True, 0.001)
