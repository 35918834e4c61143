import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from jaxsysid.filters import OnlineNoise, diagnose, kalman
from tests.support import KEY, approx, linear_model, linear_record

KEEP = ["innovations", "moments"]
TRUE = np.array([[0.4, 0.0], [0.3, 0.2]])


@pytest.fixture(scope="module")
def record():
    drive = sid.Record(np.random.default_rng(0).normal(size=8000), dt=0.1, hold="zero")
    return sid.simulate(linear_model(measurement_noise=TRUE), drive, key=KEY).record


@pytest.mark.parametrize("full", [False, True])
def test_online_noise_follows_the_recursion_written_out(full):
    model = linear_model()
    record = linear_record(model)
    run = sid.run(kalman(noise=OnlineNoise(0.9, full)), model, record, keep=KEEP)
    total, weight, c = np.diag(model.measurement_noise**2), 1.0, model.output_matrix
    for k in range(len(record)):
        residual = record.outputs[k] - c @ run.mean[k] - model.feedthrough @ record.inputs[k]
        square = np.outer(residual, residual) + c @ run.covariance[k] @ c.T
        total, weight = 0.9 * total + (square if full else np.diag(np.diag(square))), 0.9 * weight + 1
        np.testing.assert_allclose(run.noise_covariance[k], total / weight, atol=1e-10)


def test_online_noise_finds_a_full_covariance_through_gaps_and_follows_a_change(record):
    outputs = np.array(record.outputs)
    outputs[::5, 0] = outputs[::7, 1] = np.nan
    outputs[4000:, 1] += np.random.default_rng(1).normal(size=4000)
    model = linear_model(measurement_noise=[2.0, 2.0])
    learnt = sid.run(
        kalman(noise=OnlineNoise(0.99, full=True)), model, record.with_outputs(outputs), keep=KEEP
    ).noise_covariance
    np.testing.assert_allclose(learnt[2000:4000].mean(axis=0), TRUE @ TRUE.T, rtol=0.15)
    assert learnt[5000:, 1, 1].mean() == approx(1.13, rel=0.15)


def test_diagnostics_pass_a_right_model_and_catch_wrong_ones(record):
    def diagnosed(**changes):
        return diagnose(sid.run(kalman(), linear_model(**{"measurement_noise": TRUE} | changes), record, keep=KEEP))

    right = diagnosed()
    assert right.warnings == []
    assert scipy.stats.kstest(right.normalised_squares, scipy.stats.chi2(2).cdf).pvalue > 1e-3
    assert sum("not white" in warning for warning in diagnosed(state_matrix=[[0, 1], [-5, -0.6]]).warnings) == 2
    loud = diagnosed(measurement_noise=2 * TRUE, process_noise=[[0.0], [1.6]])
    np.testing.assert_allclose(loud.mean_square, 0.25, rtol=0.06)
    assert all("too wide" in warning for warning in loud.warnings)
    assert len(loud.warnings) == 2


def test_whiteness_p_values_are_uniform_under_a_right_model(record):
    run = sid.run(kalman(), linear_model(measurement_noise=TRUE), record, keep=KEEP)
    pieces = zip(np.split(run.innovation, 40), np.split(run.innovation_covariance, 40), strict=True)
    values = [
        diagnose(type(run)(**vars(run) | {"innovation": e, "innovation_covariance": s})).whiteness[0] for e, s in pieces
    ]
    assert scipy.stats.kstest(values, "uniform").pvalue > 1e-3
