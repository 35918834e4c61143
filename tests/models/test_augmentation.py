import jax
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.models import Walk, augment
from tests.support import KEY, approx, duffing

BLIND = sid.Record(np.zeros(201), np.full(201, np.nan), dt=0.01, start=5.0)


def test_an_unknown_force_as_a_state_equals_the_linear_model_written_out():
    record = sid.simulate(duffing(cubic=0.0, force_offset=2.0), BLIND, key=KEY).record
    written = sid.models.ContinuousLinear(
        state_matrix=[[0, 1, 0], [-158, -1, 1], [0, 0, 0]],
        input_matrix=[[0], [1], [0]],
        output_matrix=[[0, 1, 0]],
        process_noise=[0, 0.5, 0.3],
        measurement_noise=0.028,
        initial_state=[0, 0, 1],
        initial_sd=[0, 0, 2],
    )
    exact = sid.run(sid.filters.kalman(), written, record)
    model = augment(duffing(cubic=0.0), {"force_offset": Walk(1.0, 2.0, 0.3)})
    ours = sid.run(sid.filters.kalman(), model, record)
    np.testing.assert_allclose(ours.mean, exact.mean, atol=1e-9)
    particles = sid.run(sid.filters.optimal(20_000, scheme=sid.schemes.RungeKutta(1)), model, record, key=KEY)
    assert model.values(particles.mean)["force_offset"][-1] == approx(
        exact.mean[-1, 2], abs=0.15 * exact.covariance[-1, 2, 2] ** 0.5
    )


def test_walks_spread_as_stated():
    walks = {"stiffness": Walk(158, 0.1, 0.2, log=True), "damping": Walk(1, 0.1, 0.3, half_life=0.5)}
    model = augment(duffing(), walks, start_time=5.0)
    variances = np.diag(sid.run(sid.filters.extended(), model, BLIND).covariance[-1])[2:]
    np.testing.assert_allclose(variances, [0.01 + 0.04 * 2, 0.01 + 0.09 * (1 - 2.0**-8) / (4 * np.log(2))], rtol=1e-6)
    assert model.values(model.initial_belief()[0])["stiffness"] == approx(158)
    assert model.replace({"damping.intensity": 0.7, "mass": 2}).parameters()["damping.intensity"] == 0.7


def test_particles_learn_a_noise_level_of_a_discrete_model():
    model = sid.models.DiscreteLinear(
        state_matrix=[[0.9]], output_matrix=[[1.0]], process_noise=0.1, measurement_noise=0.5
    )
    record = sid.simulate(model, sid.Record(times=np.arange(600.0)), key=jax.random.key(1)).record
    walking = augment(model, {"measurement_noise": Walk(2.0, 1.0, 0.01, log=True)})
    run = sid.run(sid.filters.bootstrap(2000), walking, record, key=KEY)
    assert walking.values(run.mean)["measurement_noise"][200:].mean() == approx(0.5, rel=0.1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: augment(duffing(), {"stifness": Walk(1, 1)}), "Did you mean 'stiffness'"),
        (lambda: augment(duffing(), {"stiffness": (1, 2)}), "must map parameter names to walks"),
        (lambda: Walk(-1, 1, log=True), "must start above zero"),
        (lambda: Walk(1, 0), "sd and half_life above zero"),
        (lambda: Walk("1", 1), "start must be a number"),
    ],
)
def test_bad_walks_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
