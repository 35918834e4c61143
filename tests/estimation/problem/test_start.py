import numpy as np
import pytest
import scipy.linalg

import jaxsysid as sid
from jaxsysid.estimation.problem import scales
from jaxsysid.estimation.problem.initial_state import PRIOR_WIDTH, StartFit
from jaxsysid.schemes import RungeKutta
from tests.support import approx

QUIET = sid.Record(np.zeros(64), dt=0.02)


@pytest.mark.parametrize("unit", [1e-12, 1.0, 1e9])
def test_a_states_scale_moves_an_output_by_its_rms_in_any_unit(unit):
    model = sid.models.Duffing(1.0, 0.5, 100.0, cubic=1e3 / unit**2, measures="velocity")
    record = QUIET.with_outputs(np.full(64, 3 * unit))
    velocities = [scipy.linalg.expm(np.array([[0, 1], [-100, -0.5]]) * time)[1] for time in QUIET.times[:32]]
    assert scales.state_scales(model, record, RungeKutta(8)) == approx(
        3 * unit / np.abs(velocities).max(axis=0), rel=1e-5
    )


def test_a_state_that_a_sensor_sees_only_to_second_order_has_no_scale():
    class Squared(sid.models.Duffing):
        def observe(self, t, x, u):
            return x[:1] ** 2

    assert scales.state_scales(Squared(1.0, 0.5, 100.0), QUIET.with_outputs(np.ones(64)), RungeKutta()).tolist() == [
        0,
        0,
    ]


def test_a_linear_models_start_is_the_prior_times_a_ninth_root_of_the_likelihood():
    model = sid.models.Duffing(1.0, 0.5, 100.0, measurement_noise=0.01, process_noise=0.0)
    rows = np.array([scipy.linalg.expm(np.array([[0, 1], [-100, -0.5]]) * time)[0] for time in QUIET.times])
    record, sizes = QUIET.with_outputs(np.random.default_rng(0).normal(rows @ [0.3, -2.0], 0.01)), np.array([0.2, 2.0])
    start, correction = StartFit(model, record, RungeKutta(8), sizes)({"stiffness": np.array([100.0])})
    prior = np.diag((PRIOR_WIDTH * sizes) ** -2)
    covariance = np.linalg.inv(prior + rows[:32].T @ rows[:32] / 0.03**2)
    mean = covariance @ rows[:32].T @ record.outputs[:32, 0] / 0.03**2
    assert start["initial_state"][0] == approx(mean, rel=1e-5)
    np.testing.assert_allclose(start["initial_sd"][0] @ start["initial_sd"][0].T, covariance, rtol=1e-3)
    assert correction[0] == approx((np.linalg.slogdet(covariance @ prior)[1] - mean @ prior @ mean) / 2, abs=1e-3)


def test_a_start_far_up_a_hardening_spring_is_found_whatever_its_company():
    model = sid.models.Duffing(1.0, 0.5, 100.0, cubic=3e4, measurement_noise=1e-3, process_noise=0.0)
    true = model.replace({"initial_state": [0.25, -8.0]})
    record = QUIET.with_outputs(np.asarray(sid.simulate(true, QUIET, scheme=RungeKutta(16)).outputs))
    fit = StartFit(model, record, RungeKutta(16), np.array([0.5, 15.0]))
    alone, among = (
        fit({"stiffness": np.array(own)})[0]["initial_state"][0] for own in ([100.0], [100.0, 900.0, np.nan])
    )
    assert alone == approx([0.25, -8.0], rel=1e-3) and np.array_equal(alone, among)
