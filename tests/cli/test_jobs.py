import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.cli import jobs
from jaxsysid.jobs.running import output
from tests.cli.support import EXAMPLES, invoke
from tests.support import approx, duffing_record

JOB = """
[data]
file = "shaker.csv"
inputs = ["force"]
outputs = ["velocity"]

[model]
kind = "duffing"
measures = "velocity"
mass = 1
damping = 1
stiffness = 158
process_noise = 0.5
measurement_noise = 0.028
initial_state = [0, 0]

[unknowns]
cubic = [1e5, 1e6]
"""
OWN_MODEL = """
import jax.numpy as jnp
import jaxsysid as sid

print("this must not reach standard output")

class Mine(sid.models.ContinuousModel):
    measures: str
    mass: float
    damping: float
    stiffness: float
    cubic: float
    process_noise: float
    state_size, input_size = 2, 1

    def drift(self, t, x, u):
        force = u[0] - self.damping * x[1] - self.stiffness * x[0] - self.cubic * x[0] ** 3
        return jnp.array([x[1], force / self.mass])

    def diffusion(self, t, x, u):
        return jnp.array([[0], [self.process_noise / self.mass]])

    def observe(self, t, x, u):
        return x[1:]
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    record = duffing_record(600)
    (tmp_path / "jobs").mkdir()
    table = np.column_stack([record.times, record.inputs, record.outputs])
    np.savetxt(tmp_path / "jobs/shaker.csv", table, delimiter=",", header="time,force,velocity", comments="")
    monkeypatch.chdir(tmp_path)
    return tmp_path


def identify(job, *options):
    Path("jobs/job.toml").write_text(job)
    return invoke("identify", "jobs/job.toml", *options)


def test_identify_prints_json_and_keeps_every_result(folder):
    done = identify(JOB, "--json")
    cubic = json.loads(done.stdout)["parameters"]["cubic"]
    assert set(cubic) == {"mean", "sd", "low", "high"}
    assert abs(cubic["mean"] - 3.45e5) < 3.5 * cubic["sd"] < 5e4
    assert "seeking peaks" in done.stderr
    saved = sid.load("job-result")
    assert saved.parameters["cubic"].mean == cubic["mean"]
    assert saved.provenance["files"][0]["sha256"] == hashlib.sha256(Path("jobs/shaker.csv").read_bytes()).hexdigest()
    assert (saved.provenance["job"], saved.provenance["seed"]) == (JOB, 0)
    assert "cubic" in Path("job-result/report.html").read_text()

    refused = identify(JOB, "--out", "job-result")
    assert (refused.exit_code, "--overwrite" in refused.stderr, "seeking" in refused.stderr) == (2, True, False)
    assert "95 % low" in identify(JOB).stdout
    assert sid.load("job-result-2").parameters == saved.parameters

    Path("jobs/mine.py").write_text(OWN_MODEL)
    own = json.loads(identify(JOB.replace('"duffing"', '"mine.py:Mine"'), "--json").stdout)
    assert list(own["parameters"]["cubic"].values()) == approx(list(cubic.values()), rel=1e-3)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[unknowns]", "[unknown]", "Did you mean 'unknowns'"),
        ("inputs", "input", "Did you mean 'inputs'"),
        ('["velocity"]', '["speed"]', "Unknown channel 'speed'"),
        ("shaker.csv", "absent.csv", "There is no file"),
        ("mass = 1", "mas = 1", "Did you mean 'mass'"),
        ("mass = 1", "", "needs 'mass'"),
        ("mass = 1", 'mass = "one"', "mass must hold real numbers"),
        ("mass = 1", "mass = ", "not valid TOML"),
        ('"duffing"', '"dufing"', "Did you mean 'duffing'"),
        ('"duffing"', '"broken.py:Mine"', "broken.py, line 2: NameError"),
        ("[1e5, 1e6]", "[1e6, 1e5]", "range of cubic is empty"),
        ("cubic =", "qubic =", "Did you mean 'cubic'"),
        ("1e6]", '1e6]\n[method]\nparticles = "many"', "particles in [method] of the kind auto must be a whole"),
        ("1e6]", '1e6]\n[method]\nfilter = "extended"\nparticles = 9', "extended filter takes no particles"),
    ],
)
def test_a_mistake_gives_one_message_and_status_2(folder, old, new, message):
    Path("jobs/broken.py").write_text("\nundefined\n")
    done = identify(JOB.replace(old, new), "--json")
    assert (done.exit_code, done.stdout) == (2, "")
    assert message in done.stderr
    assert done.stderr.count("Error: ") - done.stderr.count("NameError: ") == 1
    assert not Path("job-result").exists()


def test_demo():
    assert {"duffing", "linear-oscillator"} <= set(json.loads(invoke("demo", "--list", "--json").stdout))
    assert "Did you mean 'duffing'" in invoke("demo", "dufing").stderr
    answer = json.loads(invoke("demo", "--seed", 3, "--json").stdout)
    assert answer["truth"] == {"cubic": 3.45e5}
    assert answer["parameters"]["cubic"]["mean"] == approx(3.45e5, rel=0.07)


@pytest.mark.slow
def test_silverbox_with_a_bank_of_particle_filters(data, tmp_path):
    done = invoke(
        "identify",
        EXAMPLES / "silverbox-bank.toml",
        "--data",
        data / "silverbox/SNLS80mV.mat",
        "--out",
        tmp_path,
        "--json",
    )
    found = {name: estimate["mean"] for name, estimate in json.loads(done.stdout)["parameters"].items()}
    assert found["stiffness"] == approx(0.990, rel=0.01)
    assert found["damping"] == approx(2.25e-4, rel=0.05)
    assert found["cubic"] == approx(3.93, rel=0.05)


def test_the_answer_is_printed_before_the_report_is_drawn_and_neither_failure_loses_it(tmp_path, monkeypatch, capsys):
    events = []
    monkeypatch.setattr(output, "write", lambda *_: events.append("written"))
    with pytest.raises(BrokenPipeError), jobs._saved(None, tmp_path, "", False):
        events.append("printing")
        raise BrokenPipeError
    assert events == ["printing", "written"]
