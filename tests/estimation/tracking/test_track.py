import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsysid as sid
from jaxsysid.cli import main
from tests.support import KEY, approx, duffing, duffing_record

AT_REST = {"initial_state": [0.0, 0.0]}
EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))
RANGES = {"stiffness": (50, 400), "cubic": (1e5, 1e6)}
EXAMPLE = Path(__file__).parents[3] / "examples/damage.toml"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, r: sid.track(m, r, {"measurement_noise": (0.01, 1)}), "cannot learn a noise level as a state"),
        (lambda m, r: sid.track(m, r, {"cubic": (2, 1)}), "range of cubic is empty"),
        (lambda m, r: sid.track(m, r, RANGES, changes=-1), "changes must be a whole number"),
    ],
)
def test_bad_problems_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call(duffing(**AT_REST), duffing_record(50))


@pytest.mark.slow
def test_particles_track_a_discrete_model_through_a_change():
    rng, poles, x = np.random.default_rng(0), np.where(np.arange(600) < 300, 0.9, 0.3), [0.0]
    for pole in poles[:-1]:
        x.append(pole * x[-1] + rng.normal())
    model = sid.models.DiscreteLinear(
        state_matrix=[[0.0]], output_matrix=[[1.0]], process_noise=1.0, measurement_noise=0.3, initial_sd=1.0
    )
    record = sid.Record(outputs=x + 0.3 * rng.normal(size=600), dt=1)
    track = sid.track(
        model,
        record,
        {"state_matrix[0,0]": sid.models.Walk(0.5, 0.7, 0.002)},
        filter=sid.filters.optimal(4000),
        key=KEY,
    )
    (change,) = track.changes
    assert change.earliest - 5 <= 300 <= change.latest + 5
    np.testing.assert_allclose(track.bands["state_matrix[0,0]"].estimate[[270, -1]], [0.9, 0.3], atol=0.15)


@pytest.mark.slow
def test_the_command_finds_two_changes_in_a_record_that_is_already_moving(tmp_path):
    times, pieces, state = np.arange(3600) * 0.01, [], np.zeros(2)
    whole = sid.Record(sid.excitation.multisine(times, band=(0.2, 1.5), rms=3, key=KEY), times=times)
    for first, stiffness in ((0, 7.0), (1199, 5.0), (2398, 4.0)):
        model = sid.models.Duffing(1.0, 0.9, stiffness, cubic=3.0, initial_state=state)
        pieces.append(sid.simulate(model, whole[first : first + 1200]).states)
        state = pieces[-1][-1]
    displacement = np.concatenate([piece[:-1, 0] for piece in pieces]) + 0.02 * np.random.default_rng(0).normal(
        size=3597
    )
    table = np.column_stack([times[:3597], whole.inputs[:3597], displacement])[300:]
    np.savetxt(tmp_path / "rig.csv", table, delimiter=",", header="time,force,displacement", comments="")
    arguments = ["track", EXAMPLE, "--data", tmp_path / "rig.csv", "--out", tmp_path / "out", "--json"]
    answer = json.loads(CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False).stdout)
    np.testing.assert_allclose([change["time"] for change in answer["changes"]], [11.99, 23.98], atol=0.3)
    np.testing.assert_allclose([change["sizes"]["stiffness"][0] for change in answer["changes"]], [-2, -1], atol=0.15)
    assert answer["warnings"] == []
    saved = pd.read_csv(tmp_path / "out/track.csv")
    assert saved["stiffness"].iloc[-1] == approx(answer["parameters"]["stiffness"]["mean"])
    assert "Change at" in (tmp_path / "out/report.html").read_text()
