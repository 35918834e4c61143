import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import jaxsysid as sid
from jaxsysid.cli import main
from jaxsysid.estimation import Augmented
from tests.support import KEY, approx, duffing, duffing_record

AT_REST = {"initial_state": [0.0, 0.0]}
EXTENDED = sid.filters.extended(scheme=sid.schemes.RungeKutta(1))
RANGES = {"stiffness": (50, 400), "cubic": (1e5, 1e6)}
EXAMPLE = Path(__file__).parents[2] / "examples/damage.toml"


@pytest.mark.slow
def test_intervals_count_the_data_once_whatever_the_weight():
    """The force offset enters linearly, so its posterior is exactly Gaussian."""
    model = duffing(cubic=0.0, **AT_REST)
    record, offsets = duffing_record(300, model), np.array([-1.0, 0.0, 1.0])
    curve = np.polyfit(
        offsets, sid.run_bank(EXTENDED, model, {"force_offset": offsets}, record, keep=()).log_likelihood, 2
    )
    for weight in (2.0, 100.0):
        result = sid.identify(
            model, record, {"force_offset": (-5, 5)}, filter=EXTENDED, method=Augmented(weight=weight)
        )
        found = result.parameters["force_offset"]
        assert len(result.rounds) > 1
        assert found.sd == approx((-2 * curve[0]) ** -0.5, rel=0.01)
        assert found.mean == approx(-curve[1] / (2 * curve[0]), abs=0.01 * found.sd)
    piled = sid.identify(model, record, {"force_offset": (3, 13)}, filter=EXTENDED, method="augmented")
    assert "force_offset is on the lower edge" in piled.warnings[0]


@pytest.mark.slow
def test_ranges_alone_with_unknown_noise_and_a_start_far_from_rest():
    truth = {"stiffness": 158.0, "cubic": 3.45e5, "process_noise": 0.05, "measurement_noise": 0.003}
    record = duffing_record(1500, duffing(**truth))[500:]
    result = sid.identify(
        duffing(process_noise=None, measurement_noise=None), record, RANGES, method="augmented", filter=EXTENDED
    )
    assert result.warnings == []
    for name, value in truth.items():
        assert abs(result.parameters[name].mean - value) < 3.5 * result.parameters[name].sd < 0.3 * value


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m, r: sid.identify(m, r, RANGES, method=Augmented(replicates=1), filter="optimal"), "at least 2"),
        (
            lambda m, r: sid.identify(m, r, RANGES, method=Augmented({"mass": sid.models.Walk(1, 1)})),
            "Unknown unknown with a walk 'mass'",
        ),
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
