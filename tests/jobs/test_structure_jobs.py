import tomllib
from pathlib import Path

import numpy as np
import pytest
import scipy.io
import scipy.sparse

import jaxsysid as sid
from jaxsysid.jobs.job import read_job
from jaxsysid.jobs.running.execution import identify_job
from jaxsysid.jobs.tables.builders import Scripts
from jaxsysid.jobs.tables.model_table import build_model
from jaxsysid.models.elements import Friction
from jaxsysid.models.sensors import Acceleration
from tests.support import KEY, approx

EXAMPLE = Path(__file__).parents[2] / "examples/building.toml"
SENSORS = 'sensors = [{kind = "displacement", at = "tip"}]\n'


def model_of(text, folder=Path(), **stand_ins):
    return build_model(tomllib.loads(text), stand_ins, Scripts(folder))


@pytest.mark.slow
def test_the_example_identifies_a_building_that_is_already_moving(tmp_path):
    brace = {"brace": Friction("ground", "floor1", 60, 0.02)}
    sensors = [Acceleration("floor2"), Acceleration("floor3")]
    truth = sid.models.shear_building(
        [300, 200, 100],
        [8e4, 5e4, 5e4],
        [250, 200, 200],
        sensors,
        elements=brace,
        process_noise=2.0,
        measurement_noise=0.02,
    )
    times = np.arange(1200) * 0.01
    table = sid.Record(sid.excitation.band_limited_noise(times, band=(0.5, 8), rms=1, key=KEY), times=times)
    record = sid.simulate(truth, table, key=KEY).record[300:]
    columns = np.column_stack([record.times, record.inputs, record.outputs])
    np.savetxt(tmp_path / "shake.csv", columns, delimiter=",", header="time,table,floor2,roof", comments="")
    result = identify_job(read_job(EXAMPLE, tmp_path / "shake.csv"), tmp_path / "checkpoint.npz")
    assert result.warnings == []
    for name, value in {"storey1.stiffness": 8e4, "upper_stiffness": 5e4, "brace.friction": 60}.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd < 0.1 * value


@pytest.mark.parametrize("source", ["[[3, -1], [-1, 1]]", '"k.mtx"', '"k.npy"', '"k.mat:K"', '"k.csv"'])
def test_matrices_inline_and_from_files(tmp_path, source):
    stiffness = np.array([[3.0, -1], [-1, 1]])
    scipy.io.mmwrite(tmp_path / "k.mtx", scipy.sparse.coo_array(stiffness))
    scipy.io.savemat(tmp_path / "k.mat", {"K": scipy.sparse.csc_array(stiffness)})
    np.save(tmp_path / "k.npy", stiffness)
    np.savetxt(tmp_path / "k.csv", stiffness, delimiter=",")
    body = f'body = {{kind = "matrices", mass = [2, 1], stiffness = {source}, points = {{tip = 1}}}}'
    model = model_of(f'kind = "structure"\n{SENSORS}{body}', tmp_path)
    np.testing.assert_allclose((2 * np.pi * model.modes().frequencies) ** 2, [0.5, 2])


def test_a_beam_with_an_element_of_ones_own(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jaxsysid as sid\n"
        "class Magnet(sid.models.elements.Element):\n"
        "    pull: float\n"
        "    def force(self, extension, rate, state):\n"
        "        return -self.pull * extension\n"
    )
    text = f"""kind = "structure"\n{SENSORS}
    body = {{kind = "beam", length = 1, second_moment = 1, mass_per_length = 1, points = {{tip = 1}}, modes = 1}}
    elements.magnet = {{kind = "mine.py:Magnet", between = ["ground", "tip"], pull = 2}}
    """
    # A cantilever's first mode is 3.51602 rad/s, and 2 at the tip when normalised.
    assert (2 * np.pi * model_of(text, tmp_path, youngs_modulus=1.0).modes().frequencies) ** 2 == approx(
        3.51602**2 - 8, rel=1e-4
    )


def test_presets_by_kind():
    text = 'kind = "chain"\nmasses = [1, 2]\nstiffness = [5, 6]\n'
    text += 'sensors = [{kind = "drift", between = ["mass1", "mass2"]}]'
    assert model_of(text).parameters()["link2.stiffness"] == 6
    assert model_of('kind = "bouc_wen"\nmass = 2', alpha=3.0).alpha == 3
    assert model_of('kind = "coulomb"\nmass = 2\nfriction = 4').friction == 4


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"friction"', '"fiction"', "Did you mean 'friction'"),
        ("smoothing", "smothing", r"key in \[model.elements.brace\]: 'smothing'. Did you mean 'smoothing'"),
        ('["floor2", "roof"], damping', '["floor2", "rof"], damping', "'storey3': Unknown point 'rof'"),
        ('between = ["ground", "floor1"], damping', "damping", r"storey1\] needs two points"),
        ("storey1.stiffness = [2e4, 1.5e5]", "", r"storey1\] needs 'stiffness'"),
        ('at = "roof"', 'at = "roof", total = "no"', "total in sensor 2 must be true or false"),
        ("roof = 100", "roof = -100", "roof.mass must be positive"),
        ('{ kind = "acceleration", at = "roof" },', "", r"1 sensor\(s\), but the record has 2"),
        ("base =", "bse =", "Did you mean 'base'"),
    ],
)
def test_mistakes_are_named(tmp_path, old, new, message):
    (tmp_path / "shake.csv").write_text("time,table,floor2,roof\n0,1,2,3\n1,2,3,4\n")
    (tmp_path / "job.toml").write_text(EXAMPLE.read_text().replace(old, new))
    with pytest.raises(ValueError, match=message):
        identify_job(read_job(tmp_path / "job.toml"), tmp_path / "checkpoint.npz")
