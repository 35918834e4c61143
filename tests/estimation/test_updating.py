import json

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg

import jaxsysid as sid
from benchmarks.accuracy.building import DT, FREQUENCIES, MASSES, RATIOS, SHAPES, STIFFNESS, ambient, driven
from jaxsysid.models import elements, sensors
from tests.cli.support import EXAMPLES, invoke
from tests.support import approx

UNKNOWNS = {"storey*.stiffness": (5e4, 3e6)}


def building(floors=(1, 2, 3, 4), masses=MASSES, **options):
    points = ["ground", *(f"floor{floor}" for floor in range(1, len(masses) + 1))]
    springs = {f"storey{at}": elements.Spring(points[at - 1], points[at], 1e5) for at in range(1, len(points))}
    seen = [sensors.Acceleration(points[floor]) for floor in floors]
    return sid.models.Structure(dict(zip(points[1:], masses, strict=True)), springs, seen, **options)


def stated(modes=slice(None), **changes):
    exact = {"frequencies": FREQUENCIES[modes], "shapes": SHAPES[:, modes]}
    return exact | {"frequency_sd": 0.002 * FREQUENCIES[modes], "shape_sd": 5e-4} | changes


def scores(result, truth=STIFFNESS):
    return np.array([(one.mean - truth) / one.sd for name, one in result.parameters.items() if "stiffness" in name])


def test_measured_modes_give_the_stiffnesses(tmp_path):
    record = sid.Record(outputs=ambient(20_000), dt=DT, output_units=["m/s²"] * 4)
    result = sid.update_model(building(), sid.modes(record, order=30), UNKNOWNS)
    assert (result.units["storey1.stiffness"], result.units["mode1.frequency"]) == ("N/m", "Hz")
    assert np.abs(scores(result)).max() < 3.5
    assert max(one.sd for one in result.parameters.values()) < 0.01 * STIFFNESS
    assert [pair.numbers for pair in result.pairs] == [(mode, mode) for mode in range(4)]
    assert result.model.modes().frequencies == approx(FREQUENCIES, rel=0.005)
    result.save(tmp_path / "result.npz")
    result.report(tmp_path / "report.html")
    assert sid.load(tmp_path).pairs == result.pairs
    assert "Paired modes" in (tmp_path / "report.html").read_text("utf-8")
    assert len(result.plot().axes) == 4
    plt.close("all")


def test_the_posterior_of_one_stiffness_is_the_exact_one():
    model = building((1,), [2.0])
    result = sid.update_model(model, {"frequencies": [5.0], "frequency_sd": [0.05]}, {"storey1.stiffness": (100, 1e4)})
    estimate, stiffness = result.parameters["storey1.stiffness"], 2 * (2 * np.pi * 5) ** 2
    assert (estimate.mean, estimate.sd) == (approx(stiffness, rel=0.003), approx(0.02 * stiffness, rel=0.1))


def test_modes_pair_by_shape_when_some_are_missing_and_one_is_foreign():
    frequencies, shapes = (
        np.r_[FREQUENCIES[[1, 3]], 8.0],
        np.c_[SHAPES[:, [1, 3]], [0.05, 0.05, -0.05, -0.05] + SHAPES[:, 0]],
    )
    result = sid.update_model(building(), stated(frequencies=frequencies, frequency_sd=0.01, shapes=shapes), UNKNOWNS)
    assert [pair.numbers for pair in result.pairs] == [(0, 1), (1, 3)]
    assert np.abs(scores(result)).max() < 1
    assert "at 8 Hz" in result.warnings[0]


def test_damping_counts_if_an_unknown_is_one():
    found = sid.modes(driven("sweep", 1500), inputs=True)
    result = sid.update_model(building(damping_ratio=0.02), found, UNKNOWNS | {"damping_ratio[*]": (0.001, 0.1)})
    assert [result.parameters[f"damping_ratio[{mode}]"].mean for mode in range(4)] == approx(RATIOS, rel=0.02)
    assert "with their damping" in result.method


def test_a_model_that_cannot_match_gets_wider_intervals():
    exact = stated(frequency_sd=1e-4, shape_sd=1e-5)
    result = sid.update_model(building(masses=MASSES * [1.05, 0.95, 1.04, 0.97]), exact, UNKNOWNS)
    assert "cannot match the modes" in result.steps[1]
    assert np.abs(scores(result)).max() < 3


def test_what_modes_cannot_tell_is_said():
    model = building((1,), [2.0])
    unknowns = {"storey1.stiffness": (500, 1e4), "floor1.mass": (1, 4)}
    result = sid.update_model(model, {"frequencies": [5.0], "frequency_sd": [0.005]}, unknowns)
    assert "floor1.mass" in result.warnings[0]
    squares = scipy.linalg.eigvalsh([[4e3, -1e3], [-1e3, 1e3]])
    two = {"frequencies": np.sqrt(squares) / (2 * np.pi), "frequency_sd": 1e-3}
    result = sid.update_model(building((2,), [1.0, 1.0]), two, {"storey*.stiffness": (300, 1e4)})
    assert "Other values fit as well" in result.warnings[0]


@pytest.mark.slow
def test_intervals_hold_over_records():
    found = [sid.modes(sid.Record(outputs=ambient(12_000, seed), dt=DT), order=24) for seed in range(12)]
    errors = [scores(sid.update_model(building(), one, UNKNOWNS)) for one in found]
    assert np.sqrt(np.mean(np.square(errors))) == approx(1, abs=0.4)


@pytest.mark.slow
def test_a_tall_building_is_updated_from_few_modes_and_sensors():
    storeys, floors = np.repeat([3e6, 2e6, 1.5e6], 10), [5, 12, 18, 24, 30]
    stiffness = np.diag(storeys + np.r_[storeys[1:], 0]) - np.diag(storeys[1:], 1) - np.diag(storeys[1:], -1)
    squares, shapes = scipy.linalg.eigh(stiffness / 100, subset_by_index=(0, 3))
    shared = {f"zone{zone}": [f"storey{10 * zone + at}.stiffness" for at in range(1, 11)] for zone in range(3)}
    hertz = np.sqrt(squares) / (2 * np.pi)
    measured = {
        "frequencies": hertz,
        "frequency_sd": 0.003 * hertz,
        "shapes": shapes[np.array(floors) - 1],
        "shape_sd": 0.003,
    }
    result = sid.update_model(building(floors, [100.0] * 30, shared=shared), measured, {"zone*": (3e5, 1e7)})
    assert [one.mean for one in result.parameters.values()] == approx([3e6, 2e6, 1.5e6], rel=0.005)


@pytest.mark.parametrize(
    ("modes", "message"),
    [
        ({"frequencies": [1.0]}, "frequencies with frequency_sd"),
        (stated(shapes=SHAPES[:3]), "a row for each of the model's 4 sensors"),
        (stated(frequency=1), "Did you mean 'frequenc"),
        (stated(frequencies=-FREQUENCIES), "above zero"),
        (stated(frequencies=1000 * FREQUENCIES), "No mode of the model comes near"),
        ([1.0, 2.0], "result of sid.modes"),
    ],
)
def test_mistakes_are_named(modes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sid.update_model(building(), modes, UNKNOWNS)


def test_the_command_updates_a_job_from_saved_modes(tmp_path):
    sid.modes(driven("sweep", 1500), inputs=True).save(tmp_path / "modes.npz")
    model = f'[model]\nkind = "shear_building"\nmasses = {MASSES.tolist()}\n'
    model += "sensors = [" + ", ".join(f'{{kind = "acceleration", at = "floor{at}"}}' for at in range(1, 5)) + "]\n"
    (tmp_path / "job.toml").write_text(model + '[unknowns]\n"storey*.stiffness" = [5e4, 3e6]\n')
    done = invoke(
        "update", tmp_path / "job.toml", "--modes", tmp_path / "modes.npz", "--out", tmp_path / "out", "--json"
    )
    assert [one["mean"] for one in json.loads(done.stdout)["parameters"].values()] == approx([STIFFNESS] * 4, rel=0.002)
    assert (
        "holds no modes"
        in invoke("update", tmp_path / "job.toml", "--modes", tmp_path / "out", "--out", tmp_path / "o").stderr
    )


def test_the_measured_frame(data, tmp_path):
    done = invoke("update", EXAMPLES / "frame3.toml", "--data", data / "frame3", "--out", tmp_path, "--json")
    derived = json.loads(done.stdout)["derived"]
    assert [derived[f"mode{number}.frequency"]["mean"] for number in (1, 2, 3)] == approx([3.68, 11.13, 16.6], rel=0.03)
