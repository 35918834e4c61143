import re
import warnings

import numpy as np
import pandas as pd
import pytest

import jaxsysid as sid
from jaxsysid.records import ReadWarning
from tests.support import approx

TABLE = "time,force,velocity\n0.00,1.5,-0.25\n0.01,2.5,\n0.02,-3.5,1e-3\n0.03,4.5,0.75\n"
FORCE, VELOCITY = [1.5, 2.5, -3.5, 4.5], [-0.25, np.nan, 1e-3, 0.75]


@pytest.fixture
def read(tmp_path):
    def read(content, *arguments, **options):
        (tmp_path / "record.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return sid.read(tmp_path / "record.csv", *arguments, **options)

    return read


def stamped(*stamps, heading="time"):
    rows = [
        f"{stamp};{row.partition(',')[2].replace(',', ';')}"
        for stamp, row in zip(stamps, TABLE.split()[1:], strict=True)
    ]
    return "\n".join([f"{heading};force;velocity", *rows]) + "\n"


SPELLINGS = {
    "plain": TABLE,
    "marked": TABLE.encode("utf-8-sig"),
    "utf-16": TABLE.encode("utf-16"),
    "utf-16 with no mark": TABLE.encode("utf-16-be"),
    "windows": ("Prüfstand 3\n" + TABLE).replace("\n", "\r\r\n").encode("cp1252"),
    "old mac": TABLE.replace("\n", "\r"),
    "semicolons and decimal commas": TABLE.replace(",", ";").replace(".", ","),
    "quoted decimal commas": re.sub(r"(-?\d)\.(\d+)", r'"\1,\2"', TABLE),
    "excel's hint": "sep=|\n" + TABLE.replace(",", "|"),
    "blanks": TABLE.replace(",\n", ",NaN\n").replace(",", "   "),
    "blanks and units": TABLE.replace(",\n", ",NaN\n").replace(",", " ").replace("force", "force (N)"),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "one trailing separator": TABLE.replace("0.75", "0.75,,"),
    "title, comments and footer": "Test 12\n\n" + TABLE.replace("0.02", "# paused\n0.02") + "\nEnd of data\n",
    "semicolon comments": "; rig 2\n" + TABLE.replace("0.02", "; paused\n0.02"),
    "both uses of the semicolon": "; rig 2\n" + TABLE.replace(",", ";").replace("0.02", "; paused\n0.02"),
    "ragged numeric titles": "2024\n7,1\nOperator,Kim\n" + TABLE,
    "commented names": "# " + TABLE,
    "a rule under the names": TABLE.replace("velocity\n", "velocity\n----,----,----\n"),
    "quoted and spaced names": TABLE.replace("time,force,velocity", '"Time (s)", " Force [N]", VELOCITY'),
    "fortran": TABLE.replace("1e-3", "1.0D-03").replace("-3.5", "\u22123.5"),
    "a pandas index": "\n".join(f"{n},{row}" for n, row in zip(["", 0, 1, 2, 3], TABLE.split(), strict=True)),
    "milliseconds in a unit row": stamped(0, 10, 20, 30).replace("velocity\n", "velocity\nms;N;m/s\n"),
    "milliseconds in the name": stamped(0, 10, 20, 30, heading="t_ms"),
    "milliseconds since 1970": stamped(*range(1700000000000, 1700000000040, 10), heading="timestamp (ms)"),
    "seconds since 1970": stamped(*(f"1700000000.0{n}" for n in range(4))),
    "iso stamps": stamped(
        "2024-03-01T23:59:59.98Z", "2024-03-01T23:59:59.99Z", "2024-03-02T00:00:00Z", "2024-03-02T00:00:00.01Z"
    ),
    "day first": stamped(
        *(
            f"{day}.03.2024 {at}"
            for day, at in [("01", "23:59:59,98"), ("01", "23:59:59,99"), ("02", "00:00:00"), ("02", "00:00:00,01")]
        ),
        heading="Zeit",
    ),
    "month first": stamped(
        "3/1/2024 11:59:59.98 PM", "3/1/2024 11:59:59.99 PM", "3/2/2024 12:00:00.00 AM", "3/2/2024 12:00:00.01 AM"
    ),
    "times of day": stamped("23:59:59.98", "23:59:59.99", "00:00:00.00", "00:00:00.01", heading="when"),
    "date and time apart": stamped(*(f"2024-03-01;10:00:00.0{n}" for n in range(4)), heading="date;time"),
    "date and time among blanks": stamped(*(f"2024-03-01 10:00:00.0{n}" for n in range(4)))
    .replace(";\n", ";NaN\n")
    .replace(";", " "),
    "rate in a column": "Fs,force,velocity\n100,1.5,-0.25\n,2.5,\n,-3.5,1e-3\n,4.5,0.75\n",
    "rate in a title": "# Sample rate: 0.1 kHz\n" + "\n".join(row.partition(",")[2] for row in TABLE.split()),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_text_gives_the_same_numbers_however_it_is_saved(read, content):
    record = read(content, inputs="force")
    np.testing.assert_array_equal(np.hstack([record.inputs, record.outputs]).T, [FORCE, VELOCITY])
    assert record.dt == approx(0.01, rel=1e-9)
    assert record.evenly_spaced


def random_file(rng):
    """A table in a random style, with the numbers that its cells spell."""
    pick = lambda *choices: choices[rng.integers(len(choices))]  # noqa: E731
    rows, columns, separator = pick(9, 40, 700), rng.integers(1, 5), pick(",", ";", "\t", "|", " ", "   ", ", ")
    mark, form = "." if "," in separator else pick(".", ","), pick("{:.4f}", "{:.6e}", "{:+.5E}", "{!r}")
    cells = [
        [form.format(float(x)) for x in row]
        for row in rng.normal(size=(rows, columns)) * 10 ** rng.uniform(-2, 4, columns)
    ]
    values = np.array(cells, float)
    for row in rng.choice(rows, pick(0, 2), replace=False):
        values[row, column := rng.integers(columns)] = np.nan
        cells[row][column] = pick("NaN", "#N/A") if separator.startswith(" ") else pick("", "NaN", "#N/A")
    rate, (unit, per_second) = pick(100, 128, 250, 1000), pick(("s", 1), ("ms", 1000))
    stamps = [f"{(k / rate + 5) * per_second:.6f}" for k in range(rows)]
    names, units = [pick("time", "Time", "TIME", "t"), *(f"ch{n}" for n in range(columns))], [unit, *["m/s²"] * columns]
    labels = pick([names, units], [[f"{name}{pick('', ' ')}({unit})" for name, unit in zip(names, units, strict=True)]])
    end = "" if separator.startswith(" ") else pick("", separator)
    body = [
        separator.join(cell.replace(".", mark) for cell in (stamp, *row)) + end
        for stamp, row in zip(stamps, cells, strict=True)
    ]
    for _ in range(pick(0, 0, 3)):
        body.insert(rng.integers(len(body)), pick("", "# paused, 3 s", "% note", separator * columns))
    titles = pick(
        [],
        ["Shaker test 12"],
        ["2024", "", "Operator: Müller; rig 3"],
        ["# one", "# two, three"],
        [f"Gain{separator}20"],
    )
    lines = [*titles, *(separator.join(row) + end for row in labels), *body, *pick([], [""], ["", "End of data"])]
    return (
        pick("\n", "\r\n", "\r", "\r\r\n").join(lines).encode(pick("utf-8", "utf-8-sig", "utf-16", "cp1252")),
        values,
        rate,
    )


@pytest.mark.parametrize("seed", range(4))
def test_any_mixture_of_styles_gives_the_numbers_that_were_written(read, seed):
    rng = np.random.default_rng(seed)
    for _ in range(100):
        content, values, rate = random_file(rng)
        record = read(content)
        np.testing.assert_allclose(record.outputs, values, rtol=1e-12, err_msg=repr(content[:400]))
        assert (record.dt, record.evenly_spaced) == (approx(1 / rate, rel=1e-5), True), content[:400]
        assert set(record.output_units) == {"m/s²"}, content[:400]


@pytest.mark.parametrize("seed", range(2))
def test_a_cut_or_spoilt_file_gives_a_message_or_its_own_rows(read, seed):
    rng, refused = np.random.default_rng(seed), 0
    for _ in range(150):
        content, values, _ = random_file(rng)
        place = rng.integers(len(content))
        cut = rng.uniform() < 0.5
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always", ReadWarning)
            try:
                record = read(content[:place] if cut else content[:place] + rng.bytes(3) + content[place + 3 :])
            except ValueError:
                refused += 1
                continue
        if cut and not said and len(record) > 4:
            np.testing.assert_allclose(record.outputs[:-1], values[: len(record) - 1], rtol=1e-12)
    assert 20 < refused < 130


def test_thousands_are_read_where_another_number_shows_the_mark(read):
    assert read("t;y\n0,0;1.234,5\n0,1;987\n0,2;2.000\n").outputs.ravel().tolist() == [1234.5, 987, 2000]
    assert read('t,y\n0.0,"1,234.5"\n0.1,987\n').outputs.ravel().tolist() == [1234.5, 987]
    assert read("y\n1,5\n-2,25\n3\n", rate=1).outputs.ravel().tolist() == [1.5, -2.25, 3]


@pytest.mark.parametrize(
    ("content", "option", "settled", "expected"),
    [
        ("a\tb\n1,234\t5\n987\t6\n", "decimal", {"decimal": "."}, [1234, 987]),
        ("a\tb\n1,234\t5\n987\t6\n", "decimal", {"decimal": ","}, [1.234, 987]),
        ("a;b\n1.234;0,5\n987;0,6\n", "decimal", {"decimal": ","}, [1234, 987]),
        ("3,14\n2,72\n", "decimal", {"decimal": ","}, [3.14, 2.72]),
        ("3,14\n2,72\n", "decimal", {"decimal": "."}, [3, 2]),
    ],
)
def test_an_ambiguous_number_names_the_option_that_settles_it(read, content, option, settled, expected):
    with pytest.raises(ValueError, match=f"option {option}"):
        read(content, outputs=0, rate=1)
    assert read(content, outputs=0, rate=1, **settled).outputs.ravel().tolist() == expected


@pytest.mark.parametrize(
    ("content", "message", "settled"),
    [
        (stamped(*range(1700000000000, 1700000000040, 10)), "cannot be seconds.*time_unit", {"time_unit": "ms"}),
        (stamped(*(repr(45352 + n / 8640000) for n in range(4))), "day number", {"time_unit": "days"}),
        (stamped(0, 10, 20, 30, heading="time (ticks)"), "unit 'ticks'.*time_unit", {"time_unit": "ms"}),
        (TABLE.replace("time", "step"), "option rate", {"time": "step", "time_unit": "s"}),
        (stamped("0;0", "0.01;0.5", "0.02;1", "0.03;1.5", heading="time (s);t (s)"), "option time", {"time": 0}),
        (TABLE.replace("0.02", "0.00"), "goes from 0.01 to 0 s at row 2.*option rate", {"rate": 100}),
    ],
)
def test_an_ambiguous_time_names_the_option_that_settles_it(read, content, message, settled):
    with pytest.raises(ValueError, match=message):
        read(content)
    assert read(content, **settled).dt == approx(0.01, rel=1e-3)


@pytest.mark.parametrize(
    ("content", "options", "message", "samples"),
    [
        (stamped(0, 10, 20, 30), {}, "taken as seconds.*time_unit", 4),
        (TABLE.partition("\n")[2], {}, "'column 0' rises evenly", 4),
        ("1,2,3\n" + TABLE, {}, "Line 1 looks like data", 4),
        (TABLE + "0.04,5", {}, "cut short", 4),
        (TABLE + "mean,1.25,0.17\n", {}, "as a footer", 4),
        (TABLE.replace("2.5,", "2.5"), {}, "Line 3 has 2 of 3 cells", 4),
        ("y\n1.5\n\n2.5\n3.5\n4.5\n", {"rate": 1}, "Line 3 is empty", 4),
        (TABLE, {"rate": 128}, "overrides the file's own 100 Hz", 4),
        (TABLE.replace("force", "сила").encode("cp1251"), {}, "option encoding", 4),
        ("t,y,remark\n0.0,1,start\n0.1,2,\n", {}, "'remark' is left out", 2),
    ],
)
def test_what_had_to_be_assumed_is_said(read, content, options, message, samples):
    with pytest.warns(ReadWarning, match=message):
        assert len(read(content, **options)) == samples


def test_a_stated_encoding_and_columns_by_number(read):
    assert read(TABLE.replace("force", "сила").encode("cp1251"), "Сила", encoding="cp1251").input_names == ("сила",)
    record = read(TABLE.partition("\n")[2], 1, [2], rate=50, rows=(1, 4), hold="zero")
    np.testing.assert_array_equal(record.inputs[:, 0], FORCE[1:])
    np.testing.assert_allclose(record.times, [0.02, 0.04, 0.06])


def test_a_lone_column_keeps_the_missing_values_that_pandas_wrote(read):
    record = read(pd.DataFrame({"y": VELOCITY}).to_csv(index=False), rate=1)
    np.testing.assert_array_equal(record.outputs[:, 0], VELOCITY)


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        (TABLE, {"outputs": "velocty"}, "Did you mean 'velocity'"),
        (TABLE, {"outputs": 3}, "no column 3"),
        (TABLE, {"inputs": "velocity"}, "'velocity' is NaN or infinite at sample 1"),
        (TABLE, {"rows": (2, 9)}, "end <= 4"),
        (TABLE, {"rate": -1}, "rate must be a positive"),
        (TABLE, {"encoding": "klingon"}, "Unknown encoding"),
        (TABLE.replace("-3.5", "oops"), {"inputs": "force"}, "'oops' on line 4"),
        (TABLE.replace("1.5", "oops"), {"inputs": "force"}, "'oops' on line 2"),
        (TABLE.replace("0.00", "#DIV/0!"), {}, "'#DIV/0!' on line 2"),
        (TABLE.replace("0.02", "#VALUE!"), {}, "'#VALUE!' on line 4"),
        (TABLE.replace("0.00", "inf"), {}, "has no value at row 0"),
        (TABLE.replace("2.5,", "2,5,1,2"), {}, "Line 3 does not split"),
        (TABLE.replace("1.5", "1,5"), {}, "Line 2 does not split"),
        (TABLE.replace(",", " "), {}, "Line 3 has 2 of 3 cells, and blanks"),
        ("time,y\n0,00,1,5\n0,01,2,5\n", {}, "both the separator and the decimal mark"),
        (TABLE.replace("velocity", "force"), {"outputs": "force"}, "2 channels are named"),
        (TABLE.replace("2.5", "2\0\0"), {}, "binary data"),
        ("", {}, "no data"),
        ("only,words\nhere,too\n", {}, "no rows of numbers"),
        (b"PK\x03\x04" + bytes(range(256)), {}, "record.csv: .*zip archive"),
    ],
)
def test_text_faults_are_named(read, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, **options)


def test_a_fault_far_into_a_long_file_is_found(read):
    lines = [f"{k / 100:.2f};{k % 7}" for k in range(60_000)]
    assert read("\n".join(["t;y", *lines[:-1], "599.99;2.5"])).outputs[-1, 0] == 2.5
    lines[41_000] += ";3"
    with pytest.raises(ValueError, match="Line 41002 does not split"):
        read("\n".join(["t;y", *lines]))
