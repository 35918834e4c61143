import json

import numpy as np
import pytest
import scipy.linalg
import scipy.signal

import jaxsysid as sid
from jaxsysid.estimation import mac
from jaxsysid.signals.decimation import Decimator
from tests.cli.support import invoke
from tests.support import approx, discretised

MASS = np.diag([300.0, 250, 200, 150])
STIFFNESS = 4e5 * (np.diag([2.0, 2, 2, 1]) - np.eye(4, k=1) - np.eye(4, k=-1))
DAMPING = 0.2 * MASS + 4e-4 * STIFFNESS
SQUARES, SHAPES = scipy.linalg.eigh(STIFFNESS, MASS)
FREQUENCIES, RATIOS = np.sqrt(SQUARES) / (2 * np.pi), 0.1 / np.sqrt(SQUARES) + 2e-4 * np.sqrt(SQUARES)
RESTORING = -np.linalg.solve(MASS, np.hstack([STIFFNESS, DAMPING]))
DT = 0.01


def building(samples, seed=0):
    """Floor accelerations under white forces, with 10 % noise. Simulated in NumPy."""
    rng, forced = np.random.default_rng(seed), np.vstack([np.zeros((4, 4)), np.linalg.inv(MASS)])
    step, _, covariance = discretised(np.vstack([np.eye(8)[4:], RESTORING]), np.zeros((8, 0)), forced, DT)
    poles, vectors = np.linalg.eig(step)
    kicks = np.linalg.solve(vectors, np.linalg.cholesky(covariance) @ rng.normal(size=(8, samples + 2000)))
    modal = [scipy.signal.lfilter([1], [1, -pole], kick) for pole, kick in zip(poles, kicks, strict=True)]
    clean = np.real(RESTORING @ vectors @ modal).T[2000:]
    return sid.Record(outputs=clean + 0.1 * clean.std(axis=0) * rng.normal(size=clean.shape), dt=DT)


@pytest.fixture(scope="module")
def record():
    return building(60_000)


@pytest.mark.parametrize(("method", "band"), [("data", (1, 16)), ("covariance", (1, 16)), ("data", None)])
def test_a_buildings_modes_are_found_with_their_shapes(record, method, band):
    found = sid.modes(record, band=band, method=method)
    np.testing.assert_allclose(found.frequencies, FREQUENCIES, rtol=0.005)
    np.testing.assert_allclose(found.damping_ratios, RATIOS, rtol=0.3)
    assert np.diagonal(mac(found.shapes, SHAPES)).min() > 0.99
    assert found.warnings == []


@pytest.mark.slow
def test_the_jackknife_gives_the_scatter_between_records():
    found = [sid.modes(building(12_000, seed), band=(1, 16), order=24) for seed in range(12)]
    for name, sd, truth in (
        ("frequencies", "frequency_sd", FREQUENCIES),
        ("damping_ratios", "damping_ratio_sd", RATIOS),
    ):
        scores = [(getattr(one, name) - truth) / getattr(one, sd) for one in found]
        assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.5


@pytest.mark.parametrize(("ours", "theirs"), [("data", "dat"), ("covariance", "cov")])
def test_agrees_with_pyoma2(record, ours, theirs):
    # Importing it changes NumPy's error handling for the whole process.
    with np.errstate():
        from pyoma2.functions import ssi

        outputs = np.asarray(record.outputs).T
        hankel = ssi.build_hank(outputs, outputs, 30, theirs)[0]
        _, steps, sensors = ssi.SSI(hankel, len(hankel) // 4, 8)
    values, vectors = np.linalg.eig(steps[-1])
    kept = [index for index in np.argsort(np.angle(values)) if values[index].imag > 0]
    poles, found = np.log(values[kept]) / DT, sid.modes(record, band=(1, 16), method=ours)
    np.testing.assert_allclose(found.frequencies, np.abs(poles) / (2 * np.pi), rtol=1e-3)
    np.testing.assert_allclose(found.damping_ratios, -poles.real / np.abs(poles), rtol=0.1)
    assert np.diagonal(mac(found.shapes, sensors[-1] @ vectors[:, kept])).min() > 0.999


def test_scales_offsets_dead_channels_copies_and_gaps_do_not_change_the_modes(record):
    plain, scales = sid.modes(record[:20_000], band=(1, 16)), np.array([100, 1, 0.01, -1e4])
    outputs = np.insert(record.outputs[:20_000] * scales + [0, 9.81, -3, 5e3], 2, 7.0, axis=1)
    changed = sid.modes(sid.Record(outputs=outputs, dt=DT), band=(1, 16))
    np.testing.assert_allclose(
        [changed.frequencies, changed.damping_ratios], [plain.frequencies, plain.damping_ratios], rtol=1e-6
    )
    np.testing.assert_allclose(np.diagonal(mac(np.delete(changed.shapes, 2, 0), plain.shapes * scales[:, None])), 1)
    assert changed.warnings == ["Left out as dead, being constant or empty: 'output 2'."]
    outputs[500:520, 0], outputs[:, 2] = np.nan, outputs[:, 3]
    damaged = sid.modes(sid.Record(outputs=outputs, dt=DT), band=(1, 16))
    np.testing.assert_allclose(damaged.frequencies, plain.frequencies, rtol=2e-3)
    assert "20 missing" in damaged.warnings[0]


@pytest.mark.parametrize("method", ["data", "covariance"])
def test_noise_has_no_modes(method):
    rng = np.random.default_rng(0)
    for samples, channels in [(400, 1), (3000, 1), (3000, 4), (20_000, 2)]:
        white = rng.normal(size=(samples, channels))
        for outputs in (
            white,
            scipy.signal.lfilter([1], [1, -0.9], white, axis=0),
            white * np.linspace(1, 3, samples)[:, None],
        ):
            found = sid.modes(sid.Record(outputs=outputs, dt=DT), method=method)
            assert (len(found.frequencies), "No stable mode" in found.warnings[-1]) == (0, True)
    with pytest.raises(ValueError, match="no modes to make a model of"):
        found.model()


def test_a_steady_tone_is_not_passed_off_as_a_mode():
    noise = np.random.default_rng(0).normal(size=5000)
    found = sid.modes(sid.Record(outputs=np.sin(2 * np.pi * 7 * DT * np.arange(5000)) + 0.3 * noise, dt=DT))
    assert len(found.frequencies) <= 1
    assert found.warnings


@pytest.mark.parametrize(
    ("rows", "options", "message"),
    [
        (50, {}, "too short: it has 50 samples"),
        (2000, {"band": (0.1, 1)}, "once it is decimated"),
        (1000, {"band": (1, 40), "order": 100}, "too short for the order 100.*needs .* s"),
        (9000, {"order": 40, "lags": 4}, "needs at least 14 lags"),
        (9000, {"band": (1, 80)}, "at most 50 Hz"),
        (9000, {"band": 5}, "two frequencies"),
        (9000, {"method": "covarience"}, "Did you mean 'covariance'"),
    ],
)
def test_mistakes_are_named(record, rows, options, message):
    with pytest.raises(ValueError, match=message):
        sid.modes(record[:rows], **options)


def test_the_decimator_passes_the_band_stops_its_aliases_and_does_not_care_about_blocks():
    tones = np.sin(2 * np.pi * np.outer(np.arange(5000), [0.075, 0.14]))
    whole, rows = Decimator(5)(tones)
    np.testing.assert_allclose(whole[:, 0], np.sin(2 * np.pi * 0.075 * (rows - 55)), atol=1e-3)
    assert np.abs(whole[:, 1]).max() < 1e-3
    decimator = Decimator(5)
    np.testing.assert_allclose(
        np.vstack([decimator(part)[0] for part in np.split(tones, [1, 50, 113, 114, 3001])]), whole
    )


@pytest.mark.parametrize("measures", ["displacement", "acceleration"])
def test_the_modal_model_of_matrices_has_the_likelihood_of_the_physical_one(record, measures):
    # One extra damper makes the mode shapes complex.
    damping, force = DAMPING + np.diag([3e3, 0, 0, 0]), np.diag([1.0, 4, 2, 0.5])
    restoring = -np.linalg.solve(MASS, np.hstack([STIFFNESS, damping]))
    level, rows = (0.005, restoring) if measures == "acceleration" else (1e-5, np.eye(8))
    physical = sid.models.ContinuousLinear(
        state_matrix=np.vstack([np.eye(8)[4:], restoring]),
        output_matrix=rows[[1, 3]],
        process_noise=1.3 * np.vstack([np.zeros((4, 4)), np.linalg.solve(MASS, np.sqrt(force))]),
        measurement_noise=level,
    )
    options = {"sensors": [1, 3], "measures": measures, "force_covariance": force, "measurement_noise": level}
    modal = sid.models.Modal.from_matrices(MASS, damping, STIFFNESS, dt=DT, process_noise=1.3, **options)
    assert np.abs(np.sin(np.angle(modal.shapes[0] / modal.shapes[1]))).max() > 0.05
    piece = sid.Record(outputs=record.outputs[:60, [1, 3]] * level / 0.005, dt=DT)
    ours, theirs = (sid.run(sid.filters.kalman(), model, piece).log_likelihood for model in (modal, physical))
    assert ours == approx(theirs, abs=1e-6)
    with pytest.raises(ValueError, match="has dt = 0.01 s, and the record must too"):
        sid.run(sid.filters.kalman(), modal, sid.Record(outputs=piece.outputs, dt=0.02))


@pytest.mark.slow
def test_the_model_from_the_record_predicts_it_as_well_as_the_true_one(record):
    fitted = sid.modes(record[:20_000], band=(1, 45)).model()
    true = sid.models.Modal.from_matrices(
        MASS,
        DAMPING,
        STIFFNESS,
        dt=DT,
        measures="acceleration",
        process_noise=1.0,
        measurement_noise=1.0,
        sensor_scales=0.1 * record.outputs.std(axis=0),
    )._stationary()
    ours, best = (sid.run(sid.filters.kalman(), model, record[-3000:]).log_likelihood for model in (fitted, true))
    assert abs(ours - best) < 0.02 * 3000


def test_the_command_prints_modes_and_draws_the_diagram(record, tmp_path):
    np.savetxt(file := tmp_path / "roof.csv", record.outputs[:20_000], delimiter=",", header="a,b,c,d", comments="")
    done = invoke(
        "modes", file, "--outputs", "a, 3", "--rate", 100, "--band", "1:16", "--json", "--plot", tmp_path / "s.png"
    )
    assert [mode["frequency"] for mode in json.loads(done.stdout)["modes"]] == approx(FREQUENCIES, rel=0.005)
    assert (tmp_path / "s.png").stat().st_size > 10_000
    for options, message in [([], "option --rate"), (["--rate", 100, "--band", "5"], "two numbers with a colon")]:
        refused = invoke("modes", file, *options)
        assert (refused.exit_code, message in refused.stderr) == (2, True)


def test_the_measured_f16(data):
    outputs = "Acceleration1,Acceleration2,Acceleration3"
    done = invoke("modes", data / "f16/F16Data_FullMSine_Level1.csv", "--outputs", outputs, "--band", "2:15", "--json")
    found = [mode["frequency"] for mode in json.loads(done.stdout)["modes"]]
    assert found == approx([3.5, 3.97, 5.20, 6.63, 7.35, 9.17], rel=0.01)
