"""What a bank shows on the oscillators besides an estimate."""

import dataclasses

import jax
import numpy as np
import pytest

import jaxsysid as sid

GRID = sid.estimation.grid({"spring.stiffness": (140, 177.5)}, 16)
STUDY = sid.studies.get("linear-oscillator")


@pytest.mark.slow
def test_one_pass_over_a_grid_gathers_the_weight_near_the_truth():
    case = STUDY.case(0)
    history = np.asarray(
        sid.run_bank(STUDY.filter, case.model, GRID, case.record, key=jax.random.key(0)).weight_history
    )
    np.testing.assert_allclose(history[0], 1 / 16)
    spread = np.sqrt(history @ (GRID["spring.stiffness"] - case.truth["spring.stiffness"]) ** 2)
    assert spread[0] > spread[160] > spread[-1]
    assert spread[-1] < 4


@pytest.mark.parametrize("noise", [1, 10])
@pytest.mark.slow
def test_kalman_and_particle_banks_agree_at_low_and_high_noise(noise):
    system = STUDY.system()
    system = system.replace({"measurement_noise": noise * system.measurement_noise})
    case = dataclasses.replace(STUDY, system=lambda: system).case(0)
    kalman, particles = (
        sid.run_bank(filter, case.model, GRID, case.record, key=jax.random.key(0))
        for filter in (sid.filters.kalman(), STUDY.filter)
    )
    values = GRID["spring.stiffness"]
    sd = np.sqrt(kalman.weights @ (values - kalman.weights @ values) ** 2)
    assert abs((kalman.weights - particles.weights) @ values) < max(sd, 1.25)
    errors = ((kalman.mean - particles.mean)[1:] / np.sqrt(np.diagonal(kalman.covariance, axis1=1, axis2=2))[1:]) ** 2
    assert np.sqrt(errors.mean()) < 0.2


@pytest.mark.slow
def test_a_range_below_the_truth_is_flagged():
    study = sid.studies.get("duffing")
    case = dataclasses.replace(study.case(0), unknowns={"cubic": (1.25e5, 2.75e5)})
    assert any("cubic is on the upper edge" in warning for warning in study.solve(case).warnings)
