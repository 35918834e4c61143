import warnings

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.records.formats.text import pieces


def outcome(path):
    with warnings.catch_warnings(record=True) as notes:
        warnings.simplefilter("always")
        try:
            record = sid.read(path, rate=10)
        except ValueError as error:
            return str(error)
    return record.outputs.tobytes(), [str(note.message) for note in notes]


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize("odd", ["7,8", "", "# remark", "7,", "7", "7,8,9", "7,8,", "7,OVERLOAD", '7,"8"', "NaN,NaN"])
def test_pieces_read_as_the_whole_does_wherever_they_are_cut(odd, end, tmp_path, monkeypatch):
    rows = [f"{row % 7},{np.sin(row):.3f}" for row in range(600)]
    (path := tmp_path / "long.csv").write_bytes(end.join(["a,b", *rows[:450], odd, odd, *rows[450:]]).encode())
    whole, before = outcome(path), len(end.join(rows[:450]))
    for size in (before // 2, *((before + shift) // 3 for shift in range(-12, 18, 3))):
        monkeypatch.setattr(pieces, "_PIECE_BYTES", size)
        assert outcome(path) == whole
