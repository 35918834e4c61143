import equinox as eqx
import filterpy.kalman
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats

import jaxsysid as sid
from tests.support import approx, discretised, duffing, duffing_record, linear_model, linear_record, textbook_kalman


def assert_equals_peer(run, peer, record, predict, update):
    total = 0.0
    for k, y in enumerate(record.outputs):
        # filterpy predicts before every update; here the first sample updates the initial belief directly.
        if k:
            predict(k - 1)
        update(k, y)
        total += scipy.stats.multivariate_normal.logpdf(peer.y, cov=peer.S)
        np.testing.assert_allclose(run.mean[k], peer.x, atol=1e-8)
        np.testing.assert_allclose(run.covariance[k], peer.P, atol=1e-8)
        np.testing.assert_allclose(run.innovation[k], peer.y, atol=1e-8)
        np.testing.assert_allclose(run.innovation_covariance[k], peer.S, atol=1e-8)
    assert run.log_likelihood == approx(total, abs=1e-8)


@pytest.mark.parametrize("size", [2, 14])
def test_kalman_matches_filterpy(size):
    """Fourteen states take the whole-array code, and two the scalar code."""
    rng = np.random.default_rng(0)
    a, b, g, c = (rng.normal(size=shape) for shape in ((size, size), (size, 2), (size, 1), (size // 2, size)))
    a -= 4 * np.eye(size)
    model = sid.models.ContinuousLinear(
        state_matrix=a, input_matrix=b, output_matrix=c, process_noise=g, measurement_noise=0.4, initial_sd=2.0
    )
    record = sid.Record(rng.normal(size=(30, 2)), rng.normal(size=(30, size // 2)), dt=0.1, hold="zero")
    peer = filterpy.kalman.KalmanFilter(size, size // 2)
    peer.F, peer.B, peer.Q = discretised(a, b, g, 0.1)
    peer.x, peer.P, peer.H, peer.R = np.zeros(size), 4 * np.eye(size), c, 0.16 * np.eye(size // 2)
    run = sid.run(sid.filters.kalman(), model, record, keep=["moments", "innovations"])
    assert_equals_peer(run, peer, record, lambda k: peer.predict(record.inputs[k]), lambda k, y: peer.update(y))


def test_extended_matches_filterpy_with_noise_that_depends_on_the_state():
    class Pendulum(sid.models.DiscreteModel):
        state_size, input_size, noise_size = 2, 1, 1

        def transition(self, t, x, u, w):
            return x + 0.1 * jnp.array([x[1], u[0] - 9 * jnp.sin(x[0]) + jnp.cos(x[0]) * w[0]])

        def observe(self, t, x, u):
            return jnp.sin(x[:1]) + 0.1 * x[1] ** 2

    rng = np.random.default_rng(0)
    model = Pendulum(measurement_noise=0.1, initial_state=np.array([0.8, 0.0]), initial_sd=0.3)
    record = sid.simulate(model, sid.Record(rng.normal(size=25), dt=0.1), key=jax.random.key(0)).record
    peer = filterpy.kalman.ExtendedKalmanFilter(2, 1)
    peer.x, peer.P, peer.R = np.array([0.8, 0.0]), 0.09 * np.eye(2), 0.01 * np.eye(1)

    def predict(k):
        angle, rate = peer.x
        peer.F = np.array([[1, 0.1], [-0.9 * np.cos(angle), 1]])
        peer.Q = np.diag([0, (0.1 * np.cos(angle)) ** 2])
        peer.predict()
        peer.x = np.array([angle + 0.1 * rate, rate + 0.1 * (record.inputs[k, 0] - 9 * np.sin(angle))])

    def update(k, y):
        peer.update(y, lambda x: np.array([[np.cos(x[0]), 0.2 * x[1]]]), lambda x: np.sin(x[:1]) + 0.1 * x[1] ** 2)

    run = sid.run(sid.filters.extended(), model, record, keep=["moments", "innovations"])
    assert_equals_peer(run, peer, record, predict, update)


@pytest.mark.slow
def test_gradient_and_hessian_match_finite_differences():
    model = linear_model()
    record = linear_record(model)

    def changed(values):
        return model.replace({"state_matrix[1,0]": values[0], "process_noise[1,0]": values[1]})

    def ours(values):
        return sid.run(sid.filters.kalman(), changed(values), record, keep=()).log_likelihood

    def slope(function, at):
        return np.array([function(at + h) - function(at - h) for h in 1e-4 * np.eye(2)]) / 2e-4

    def exact_gradient(at):
        return slope(lambda values: textbook_kalman(changed(values), record).log_likelihood, at)

    at = np.array([-8.0, 0.7])
    hessian, gradient = jax.jit(jax.jacfwd(lambda v: (jax.grad(ours)(v),) * 2, has_aux=True))(at)
    np.testing.assert_allclose(gradient, exact_gradient(at), rtol=1e-6)
    np.testing.assert_allclose(hessian, slope(exact_gradient, at), rtol=1e-4)


@pytest.mark.slow
def test_kalman_takes_any_model_that_is_linear_and_refuses_others():
    record, kalman = duffing_record(model=duffing(cubic=0.0)), sid.filters.kalman()
    exact = sid.run(kalman, duffing(cubic=0.0), record).log_likelihood
    assert sid.run(sid.filters.extended(), duffing(cubic=0.0), record).log_likelihood == approx(exact, abs=1e-4)
    with pytest.raises(ValueError, match="needs a linear model.*extended"):
        sid.run(kalman, duffing(), record)
    under_jit = eqx.filter_jit(sid.run)(kalman, duffing(), record)
    assert under_jit.log_likelihood == -np.inf
    assert "needs a linear model" in under_jit.status.message
