from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.signal

import jaxsysid as sid
from jaxsysid.estimation.problem import linear
from jaxsysid.estimation.tracking import track as tracking
from jaxsysid.jobs.job import read_job
from jaxsysid.jobs.running import execution
from jaxsysid.models.sensors import Acceleration
from tests.support import KEY, approx, duffing, duffing_record, linear_model, linear_record, textbook_kalman

NAMES = "state_matrix[1, 0]", "state_matrix[1, 1]"
RANGES = dict(zip(NAMES, [(-30, -1), (-3, -0.05)], strict=True))


def building(storeys, seed, samples=1500, **given):
    """The model to identify, its record, its ranges and the truth."""
    rng, floors = np.random.default_rng(seed), [Acceleration(f"floor{n}") for n in range(2, storeys + 1, 2)]
    stiffness, damping = 1e3 * rng.uniform(0.7, 1.4, storeys), 2 * rng.uniform(0.5, 2, storeys)
    true = sid.models.shear_building(
        [1] * storeys, stiffness, damping, floors, process_noise=2e-3, measurement_noise=0.03
    )
    ground = scipy.signal.lfilter(*scipy.signal.butter(2, 0.4), rng.normal(size=samples))
    record = sid.simulate(
        true, sid.Record(ground, dt=0.02), key=jax.random.key(seed), scheme=sid.schemes.Exact()
    ).record
    kinds = {"stiffness": (400, 2500), "damping": (0.3, 12)}
    ranges = {f"storey{n + 1}.{kind}": span for kind, span in kinds.items() for n in range(storeys)}
    blank = sid.models.shear_building([1] * storeys, 1, 1, floors, **given)
    return blank, record, ranges, dict(zip(ranges, [*stiffness, *damping], strict=True))


def scores(result, truth):
    return np.array(
        [(result.parameters[name].mean - value) / result.parameters[name].sd for name, value in truth.items()]
    )


@pytest.fixture(scope="module")
def textbook():
    """A record, and the peak and Laplace's standard deviations from the textbook filter."""
    model = linear_model()
    record = linear_record(model, 3 * np.random.default_rng(3).normal(size=(250, 1)))

    def cost(point):
        return -textbook_kalman(model.replace(dict(zip(NAMES, point, strict=True))), record).log_likelihood

    peak = scipy.optimize.minimize(cost, [-9, -0.6], tol=1e-2).x
    steps = 0.01 * np.eye(2)
    hessian = [
        [cost(peak + a + b) - cost(peak + a - b) - cost(peak - a + b) + cost(peak - a - b) for a in steps]
        for b in steps
    ]
    return model, record, peak, np.sqrt(np.diagonal(np.linalg.inv(np.array(hessian) / 4e-4)))


@pytest.mark.parametrize("method", ["auto", "bank", "gradient", "smc"])
def test_every_method_takes_the_linear_path_to_the_textbook_answer(method, textbook):
    model, record, peak, sd = textbook
    result = sid.identify(model, record, RANGES, method=method)
    assert "kalman filter (Exact)" in result.method and result.warnings == []
    found = [result.parameters[name] for name in NAMES]
    np.testing.assert_allclose(([one.mean for one in found] - peak) / sd, 0, atol=0.25)
    np.testing.assert_allclose([one.sd for one in found], sd, rtol=0.12)


def test_a_chosen_scheme_an_exact_sensor_and_a_nonlinear_range_keep_the_composed_filter():
    model, default = duffing(cubic=0), sid.filters.extended()
    assert linear.has_linear_path(default, model, {"stiffness": 158.0})
    assert not linear.has_linear_path(sid.filters.extended(scheme=sid.schemes.RungeKutta(2)), model, {})
    assert not linear.has_linear_path(sid.filters.unscented(), model, {})
    assert not linear.has_linear_path(default, model.replace({"measurement_noise": 0.0}), {})
    assert not linear.has_linear_path(default, linear_model(measurement_noise=[[1.0], [2.0]]), {})
    assert not linear.has_linear_path(default, model, {"cubic": 0.0})
    assert linear.has_linear_path(default, model.replace({"initial_sd": 100.0}), {})
    assert not linear.has_linear_path(default, model.replace({"initial_sd": 1e6}), {})


def test_sixteen_unknowns_with_the_noises_and_the_start_left_out():
    model, record, ranges, truth = building(8, 0)
    result = sid.identify(model, record[300:], ranges)
    assert result.warnings == []
    assert np.abs(scores(result, truth | {"measurement_noise[2]": 0.03})).max() < 3.5
    assert max(result.parameters[name].sd / value for name, value in truth.items()) < 0.2
    assert max(len(one.log_likelihood) for one in result.rounds) < 140


def test_dropouts_and_a_pause_cost_only_their_samples():
    model, record, ranges, truth = building(2, 1, process_noise=2e-3, measurement_noise=0.03)
    whole, rows = sid.identify(model, record, ranges), np.arange(len(record))
    lost = (np.random.default_rng(0).uniform(size=len(rows)) < 0.02) | ((rows > 200) & (rows < 300))
    result = sid.identify(model, record.with_outputs(np.where(lost[:, None], np.nan, record.outputs)), ranges)
    assert "over 1" in result.steps[0] and np.isnan(result.fit.predicted[lost]).all()
    for name in truth:
        assert result.parameters[name].mean == approx(whole.parameters[name].mean, abs=whole.parameters[name].sd)
        assert result.parameters[name].sd == approx(1.05 * whole.parameters[name].sd, rel=0.12)


def test_a_batch_a_checkpoint_and_float32_give_the_same(textbook, tmp_path, banks_run):
    model, record, *_ = textbook
    alone = sid.identify(model, record, RANGES, checkpoint=tmp_path / "search.npz").parameters
    batch = sid.identify_many(model, [record, record[:230]], RANGES).results[0].parameters
    single = sid.identify(model, record, RANGES, precision="float32").parameters
    for name in NAMES:
        assert [batch[name].mean, single[name].mean] == [approx(alone[name].mean, abs=0.02 * alone[name].sd)] * 2
    banks_run.clear()
    assert sid.identify(model, record, RANGES, checkpoint=tmp_path / "search.npz").parameters == alone
    assert banks_run == [True] + [False] * (len(banks_run) - 1) and len(banks_run) > 5


@pytest.mark.slow
def test_tracking_a_force_is_tuned_on_the_linear_path_to_the_same_walk(monkeypatch):
    walking = sid.models.augment(duffing(cubic=0), {"force_offset": sid.models.Walk(0, 1, 3.0)})
    record, model = duffing_record(1000, walking), duffing(cubic=0, initial_state=[0, 0])
    banks, plain = [], tracking.LinearBank
    monkeypatch.setattr(tracking, "LinearBank", lambda *given: banks.append(given) or plain(*given))
    filters = None, sid.filters.extended(scheme=sid.schemes.RungeKutta(2))
    fast, slow = (sid.track(model, record, {"force_offset": (-9, 9)}, changes=0, filter=f, key=KEY) for f in filters)
    assert len(banks) == 1
    assert fast.settings["force_offset.intensity"] == approx(slow.settings["force_offset.intensity"], rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize(("storeys", "told"), [(4, True), (4, False), (8, False)])
def test_intervals_hold_the_truth_at_their_rate(storeys, told):
    given = {"process_noise": 2e-3, "measurement_noise": 0.03, "initial_state": np.zeros(2 * storeys)} if told else {}
    found = []
    for seed in range(12):
        model, record, ranges, truth = building(storeys, seed, **given)
        found.append(scores(sid.identify(model, record, ranges), truth))
    assert 0.8 < np.sqrt(np.mean(np.square(found))) < 1.2
    assert np.mean(np.abs(found) < 1.96) > 0.88


@pytest.mark.slow
def test_a_measured_frame_has_the_frequencies_of_its_spectrum_whatever_the_seed(data):
    job = read_job(Path(__file__).parents[3] / "examples/frame3.toml", data / "frame3")
    record = job.sources[0].read()[0]
    frequencies, power = scipy.signal.periodogram(record.outputs[:, 2], 1 / record.dt, nfft=8192)
    with execution.model_of(job) as (model, _):
        arguments = execution.identify_arguments(job, model)
        results = [sid.identify(model, record, arguments["unknowns"], key=jax.random.key(seed)) for seed in range(3)]
    first = [result.derived["mode1.frequency"] for result in results]
    assert first[0].mean == approx(frequencies[power.argmax()], rel=0.01)
    assert np.ptp([one.mean for one in first]) < first[0].sd
    assert np.ptp([result.evidence.log for result in results]) < 1
