import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest
from matplotlib import pyplot

import jaxsysid as sid
from jaxsysid.estimation import Estimate, Fit, Round
from jaxsysid.reports.page import page

NASTY = "<b>$\\oops$"


def example():
    """What `format-1.npz` holds."""
    ramp = np.linspace(0, 1, 5)
    return sid.Result(
        parameters={
            "stiffness": Estimate(158.12345, 0.042, 158.04, 158.21, 0.003),
            NASTY: Estimate(2.0, 1.0, 0.1, 4.0, 0.0),
        },
        warnings=["Mind the <gap>."],
        method="Bank of 5 filters",
        ranges={"stiffness": (50.0, 400.0), NASTY: (0.0, 9.0)},
        correlation=np.array([[1, 0.2], [0.2, 1]]),
        samples={"stiffness": 158 + ramp, NASTY: ramp},
        rounds=[Round({"stiffness": 100 + ramp, NASTY: 2 * ramp}, np.array([-np.inf, 1, 2, 3, 4]))],
        fit=Fit(ramp, np.array([[1], [np.nan], [3], [4], [5.0]]), ramp[:, None], np.ones((5, 1)), (NASTY,), ("m/s²",)),
        provenance={"versions": {"jaxsysid": "0.1.0"}, "precision": "float64", "key": [0, 7]},
        best={"stiffness": 158.12345, NASTY: 2.0},
    )


def test_the_table_shows_the_digits_that_matter():
    lines = str(example()).splitlines()
    assert lines[2].split() == ["stiffness", "158.123", "0.042", "158.040", "158.210", "0.003"]
    assert lines[-1] == "Warning: Mind the <gap>."


def test_names_stay_plain_text_in_html_and_in_plots():
    html = page(example(), NASTY)
    assert "<b>$" not in html
    assert html.index("Mind the &lt;gap&gt;") < html.index("<table>")
    figure = example().plot()
    figure.canvas.draw()
    assert {"time (s)", "stiffness", "round"} <= {axes.get_xlabel() for axes in figure.get_axes()}
    pyplot.close(figure)


def test_a_result_comes_back_whole_from_this_format_and_the_first(tmp_path):
    example().save(tmp_path / "new/result.npz")
    for path in (tmp_path / "new", Path(__file__).with_name("format-1.npz")):
        np.testing.assert_equal(dataclasses.asdict(sid.load(path)), dataclasses.asdict(example()))


def test_nothing_is_overwritten_unasked(tmp_path):
    path = tmp_path / "result"
    path.write_text("earlier")
    with pytest.raises(FileExistsError):
        example().save(path)
    assert path.read_text() == "earlier"
    example().save(path, overwrite=True)
    assert sid.load(path).method == "Bank of 5 filters"
    assert list(tmp_path.iterdir()) == [path]


def test_newer_damaged_and_pickled_files_are_refused(tmp_path):
    np.savez(tmp_path / "newer.npz", manifest=np.frombuffer(json.dumps({"format": 99}).encode(), np.uint8))
    with pytest.raises(ValueError, match="format 99"):
        sid.load(tmp_path / "newer.npz")
    np.savez(tmp_path / "pickled.npz", manifest=np.array([{}], object))
    example().save(tmp_path / "cut.npz")
    (tmp_path / "cut.npz").write_bytes((tmp_path / "cut.npz").read_bytes()[:900])
    for name in ("pickled.npz", "cut.npz"):
        with pytest.raises(ValueError, match="not a jaxsysid result"):
            sid.load(tmp_path / name)
