"""Jobs that give a range, and no value, to the parts of a structure."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.signal
import scipy.sparse

from jaxsysid.jobs.job import Job
from jaxsysid.jobs.running import execution
from tests.cli.support import invoke

BUILDING = 'kind = "shear_building"\nsensors = [{kind = "acceleration", at = "floor2"}]\n'
STOREYS = '"storey*.stiffness" = [100, 300]\n'


def built(model, unknowns, rest="", folder=Path()):
    text = f"[model]\n{model}\n[unknowns]\n{unknowns}\n{rest}"
    job = Job(text, folder, None, {"method": {}, "walks": {}} | tomllib.loads(text))
    with execution.model_of(job) as (made, files):
        return made, execution.identify_arguments(job, made), files


def test_storeys_and_modes_need_no_values():
    unknowns = STOREYS + 'storey2.stiffness = [10, 30]\n"damping_ratio[*]" = {kind = "uniform", low = 0, high = 0.1}'
    model, arguments, _ = built(BUILDING + "masses = [1, 2, 3]", unknowns)
    highs = {name: span.high for name, span in arguments["unknowns"].items()}
    storeys = {"storey1.stiffness": 300, "storey2.stiffness": 30, "storey3.stiffness": 300}
    assert highs == storeys | {f"damping_ratio[{mode}]": 0.1 for mode in range(3)}
    assert model.replace({"damping_ratio[1]": 0.05}).damping_ratio.tolist() == [0, 0.05, 0]


@pytest.mark.parametrize(
    ("model", "unknowns"),
    [
        ("stiffness = [5, 6]", '"floor*.mass" = [1, 2]'),
        ("", STOREYS + "floor1.mass = [1, 2]\nfloor2.mass = [1, 2]"),
        ('masses = [1, 1]\nshared = {k = ["storey1.stiffness", "storey2.stiffness"]}', "k = [1, 2]"),
        (
            'masses = [1, 1]\nelements.storey1 = {kind = "hysteresis", between = ["ground", "floor1"]}',
            STOREYS + '"*.alpha" = [1, 2]',
        ),
    ],
)
def test_other_ways_to_leave_values_out(model, unknowns):
    made, arguments, _ = built(BUILDING + model, unknowns)
    assert made.points == ("floor1", "floor2")
    assert arguments["unknowns"].keys() <= made.parameters().keys()


def test_walks_take_patterns_too():
    rest = (
        '[method]\nkind = "augmented"\n[walks]\n"storey*.stiffness" = {intensity = 1}\nstorey2.stiffness.intensity = 2'
    )
    walks = built(BUILDING + "masses = [1, 1]", STOREYS, rest)[1]["method"].walks
    assert {name: walk.intensity for name, walk in walks.items()} == {"storey1.stiffness": 1, "storey2.stiffness": 2}


@pytest.mark.parametrize(
    ("model", "unknowns", "message"),
    [
        ("masses = [1, 1, 1]", "storey2.stiffness = [1, 2]", "each of 'storey1.stiffness', 'storey3.stiffness'"),
        ("", STOREYS + '"floor*.mass" = [1, 2]', "a way to count them"),
        ("masses = [1, 1]\nstiffness = 4", '"link*.stiffness" = [1, 2]', "matches no parameter"),
        ('masses = [1, 1]\nshared = {k = ["storey2.stiffness"]}', STOREYS, "each of 'storey2.stiffness'"),
    ],
)
def test_what_has_neither_value_nor_range_is_named(model, unknowns, message):
    with pytest.raises(ValueError, match=message):
        built(BUILDING + model, unknowns)


def test_parts_come_from_files_and_the_ratio_stays_the_bodys(tmp_path):
    scipy.io.mmwrite(tmp_path / "pier.mtx", scipy.sparse.coo_array([[4.0, 0], [0, 0]]))
    (tmp_path / "deck.txt").write_text("1D0 -1D0\n-1D0 1D0\n")
    body = '{kind = "matrices", mass = [2, 1], stiffness = {pier = "pier.mtx", deck = "deck.txt"}}'
    unknowns = '"*.stiffness_scale" = [0.1, 2]\ndamping_ratio = [0, 0.1]'
    model, arguments, files = built(f'kind = "structure"\nsensors = []\nbody = {body}', unknowns, folder=tmp_path)
    assert list(arguments["unknowns"]) == ["pier.stiffness_scale", "deck.stiffness_scale", "damping_ratio"]
    assert [file.name for file in files] == ["pier.mtx", "deck.txt"]
    modes = model.replace({"pier.stiffness_scale": 0.5, "damping_ratio": 0.02}).modes()
    np.testing.assert_allclose([(2 * np.pi * modes.frequencies) ** 2, modes.damping_ratios], [[0.5, 2], [0.02, 0.02]])


@pytest.mark.slow
def test_a_job_with_patterns_is_identified_in_a_batch_and_validated(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    stiffness, rng, times = np.array([[400.0, -150], [-150, 150]]), np.random.default_rng(0), np.arange(400) * 0.02
    squares, shapes = np.linalg.eigh(stiffness)
    lower = -np.hstack([stiffness, shapes * (2 * np.array([0.02, 0.05]) * squares**0.5) @ shapes.T])
    system = np.vstack([np.eye(2, 4, k=2), lower]), [[0], [0], [-1], [-1]], lower, np.zeros((2, 1))
    ground = rng.normal(size=400)
    floors = scipy.signal.lsim(system, ground, times)[1] + rng.normal(0, 0.02, (400, 2))
    np.savetxt("shake.csv", np.c_[times, ground, floors], delimiter=",", header="time,g,a,b", comments="")
    Path("job.toml").write_text(f"""
        data = {{file = "shake.csv", inputs = ["g"], outputs = ["a", "b"], hold = "linear"}}
        [model]
        kind = "shear_building"
        masses = [1, 1]
        sensors = [{{kind = "acceleration", at = "floor1"}}, {{kind = "acceleration", at = "floor2"}}]
        process_noise = 0
        measurement_noise = 0.02
        initial_state = [0, 0, 0, 0]
        [unknowns]
        {STOREYS}
        "damping_ratio[*]" = [0.005, 0.1]""")
    found = json.loads(invoke("batch", "job.toml", "shake.csv", "--out", "out", "--json").stdout)["results"]["shake"]
    truth = {"storey1.stiffness": 250, "storey2.stiffness": 150, "damping_ratio[0]": 0.02, "damping_ratio[1]": 0.05}
    for name, value in truth.items():
        assert abs(found["parameters"][name]["mean"] - value) < 4 * found["parameters"][name]["sd"] < 0.2 * value
    assert max(json.loads(invoke("validate", "job.toml", "out/shake", "--json").stdout)["rmse"].values()) < 0.025
