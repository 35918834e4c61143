"""Flaws that a job states or seeks, and the samples that it counts as missing."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest

from jaxsysid.jobs.data.data_table import Source
from jaxsysid.jobs.job import Job
from jaxsysid.jobs.running import execution
from tests.cli.support import invoke

MODEL = '[model]\nkind = "duffing"\nmass = 1\ndamping = 3\n'


def built(text):
    text = f'{MODEL}measures = ["displacement", "velocity"]\n{text}'
    job = Job(text, Path(), None, {"method": {}, "walks": {}, "unknowns": {"stiffness": [1, 2]}} | tomllib.loads(text))
    with execution.model_of(job) as (model, _):
        return model, execution.identify_arguments(job, model)["unknowns"]


def test_a_flaw_is_given_or_sought_by_name_or_by_pattern():
    model, unknowns = built(
        '[flaws]\ninput1.offset = 2\n[flaws.output2]\ngain = -1\n[unknowns]\n"output*.delay" = [-0.1, 0.1]'
    )
    flaws = {name: value for name, value in model.parameters().items() if "put" in name}
    assert flaws == {"input1.offset": 2, "output1.delay": 0, "output2.delay": 0, "output2.gain": -1}
    assert list(unknowns) == ["output1.delay", "output2.delay"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("[flaws.output3]\ngain = 2", "output3.*output1"),
        ("[flaws.output1]\ndealy = 2", "dealy.*delay"),
        ("[flaws.output1]\ndelay = '15 ms'", "must be a number"),
        ("[flaws]\ndelay = 2", r"channel in \[flaws\]"),
        ("[unknowns]\ninput1.tone = [1, 2]", r"flaw of input1 in \[unknowns\]"),
        ("[unknowns]\noutput1.coloured_noise = [0, 2]", "needs 'correlation_time'"),
        ("[flaws]\noutput1.gain = 1\n[unknowns]\n'output*.gain' = [1, 2]", "an unknown too"),
    ],
)
def test_mistakes_are_named(text, words):
    with pytest.raises(ValueError, match=words):
        built(text)


def _write(folder, delay=0.0, change=lambda response: response):
    """The steady response of a stiffness of 400 to many tones, which is known at any time."""
    rng, times, rates = np.random.default_rng(0), 0.02 * np.arange(700), np.linspace(3, 40, 41)
    waves = np.exp(1j * (np.outer(times, rates) + rng.uniform(0, 7, len(rates))))
    response = (waves @ (np.exp(-1j * rates * delay) / (400 - rates**2 + 3j * rates))).real
    columns = times, waves.sum(axis=1).real, change(response + 5e-4 * rng.normal(size=len(times)))
    np.savetxt(folder / "rig.csv", np.column_stack(columns), delimiter=",", header="time,force,x", comments="")
    return columns[2]


def test_spikes_and_clipping_are_missing_before_the_offset_is_taken(tmp_path):
    written = _write(tmp_path, change=lambda x: np.maximum(x, -0.045) + 50.0 * (np.arange(len(x)) == 300))
    expected = np.where((written == -0.045) | (written > 1), np.nan, written)[100:]
    table = {"file": "rig.csv", "inputs": "force", "rows": [100, 700], "offset": "mean", "spikes": True}
    for clipped in (True, [-0.045, np.inf]):
        outputs = {"channel": "x", "clipped": clipped, "scale": 2}
        record, _ = Source.of("[data]", table | {"outputs": outputs}, tmp_path, None).read()
        np.testing.assert_allclose(record.outputs[:, 0], 2 * (expected - np.nanmean(expected)))
    for changes, words in (
        ({"clipped": [1, -1]}, "low, high"),
        ({"clipped": [60, 70]}, "Every sample"),
        ({"inputs": {"channel": "force", "spikes": True}}, "for outputs"),
    ):
        with pytest.raises(ValueError, match=words):
            Source.of("[data]", table | {"outputs": "x"} | changes, tmp_path, None).read()


@pytest.mark.slow
def test_a_late_inverted_sensor_is_identified_and_validated(tmp_path):
    _write(tmp_path, delay=0.027, change=lambda x: 0.01 - x)
    (job := tmp_path / "rig.toml").write_text(
        f'[data]\nfile = "rig.csv"\ninputs = "force"\noutputs = "x"\n{MODEL}[flaws]\noutput1.gain = -1\n'
        "[unknowns]\nstiffness = [100, 900]\noutput1.delay = [-0.05, 0.05]\noutput1.offset = [-0.1, 0.1]\n"
    )
    answer = json.loads(invoke("identify", job, "--out", tmp_path / "out", "--json").stdout)
    for name, truth in {"stiffness": 400, "output1.delay": 0.027, "output1.offset": 0.01}.items():
        found = answer["parameters"][name]
        assert abs(found["mean"] - truth) < 3 * found["sd"] < 0.02 * truth, name
    assert answer["derived"]["mode1.frequency"]["mean"] == pytest.approx(20 / (2 * np.pi), rel=1e-3)
    scores = json.loads(invoke("validate", job, tmp_path / "out", "--skip", 50, "--json").stdout)
    assert scores["rmse"]["x"] < 6e-4
