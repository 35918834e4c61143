import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import jaxsysid as sid
from jaxsysid.filters import FilterWarning, ltl, mtrl
from jaxsysid.schemes import Magnus
from tests.support import KEY, approx, assert_matches, linear_model, linear_record, textbook_kalman


@jax.custom_jvp
def cube(x):
    return x**3


@cube.defjvp
def refuse(primals, tangents):
    raise RuntimeError("no derivative")


class Hardening(sid.models.ContinuousModel):
    """Nonlinear in its drift and its sensor."""

    cubic: float = 3.0
    state_size, input_size = 2, 1

    def power(self, x):
        return x**3

    def drift(self, t, x, u):
        return jnp.stack([x[1], u[0] - 0.9 * x[1] - 7 * x[0] - self.cubic * self.power(x[0])])

    def drift_matrix(self, t, x, u, splitting):
        return jnp.array([[0, 1], [-7 - (1 + 2 * splitting) * self.cubic * x[0] ** 2, -0.9]])

    def diffusion(self, t, x, u):
        return jnp.array([[0.0], [0.2]])

    def observe(self, t, x, u):
        return x[:1] + 0.3 * self.power(x[:1])


class Opaque(Hardening):
    def power(self, x):
        return cube(x)


MODEL = Hardening(measurement_noise=0.02, initial_state=np.array([1.0, 0.0]))


@pytest.fixture(scope="module")
def record():
    return sid.simulate(MODEL, sid.Record(4 * np.cos(3.5 * 0.02 * np.arange(202)), dt=0.02), key=KEY).record


@pytest.mark.parametrize("filter", [ltl(), mtrl(2)], ids=["ltl", "mtrl"])
@pytest.mark.slow
def test_no_derivative_is_taken_alone_or_in_a_bank(filter, record):
    opaque = Opaque(measurement_noise=0.02, initial_state=np.array([1.0, 0.0]))
    with pytest.raises(RuntimeError, match="no derivative"):
        sid.run(sid.filters.extended(), opaque, record)
    expected, ours = sid.run(sid.filters.extended(), MODEL, record), sid.run(filter, opaque, record)
    assert np.abs((ours.mean - expected.mean)[1:] / np.sqrt(np.einsum("tii->ti", expected.covariance)[1:])).max() < 0.15
    assert ours.log_likelihood == approx(expected.log_likelihood, abs=1.0)
    bank = sid.run_bank(filter, opaque, {"cubic": [1.0, 3.0, 5.0]}, record, keep=())
    assert bank.log_likelihood[1] == approx(ours.log_likelihood, rel=1e-9)
    assert bank.weights[1] > 0.99


@pytest.mark.slow
def test_a_long_block_uses_every_measurement_of_a_record_that_ends_inside_one():
    model = linear_model()
    record = linear_record(model, times=np.cumsum(np.random.default_rng(0).uniform(0.05, 0.15, 16)))
    assert_matches(sid.run(mtrl(4, iterations=2), model, record), textbook_kalman(model, record), 1e-5)


@pytest.mark.parametrize(
    ("filter", "order"),
    [(ltl(), 4), (ltl(scheme=Magnus(splitting=0.0)), 1), (ltl(scheme=Magnus(splitting=1.0)), 2), (mtrl(3), 4)],
)
@pytest.mark.slow
def test_order_of_the_prediction(filter, order):
    """With splitting 0 the model's B is the secant through the origin, and with 1 it is the tangent."""
    exact = scipy.integrate.solve_ivp(
        lambda t, x: [x[1], -0.9 * x[1] - 7 * x[0] - 3 * x[0] ** 3], (0, 1), [1, 0], rtol=1e-12, atol=1e-13
    )

    def error(steps):
        outputs = np.full(97, np.nan)
        run = sid.run(filter, quiet, sid.Record(np.zeros(97), outputs, dt=1 / steps), keep=["moments"])
        return np.linalg.norm(run.mean[steps] - exact.y[:, -1])

    class Quiet(Hardening):
        def diffusion(self, t, x, u):
            return jnp.zeros((2, 0))

    quiet = Quiet(measurement_noise=1.0, initial_state=np.array([1.0, 0.0]))
    assert np.log2(error(48) / error(96)) == approx(order, abs=0.25)


def test_the_fixed_point_is_the_posterior_mode_and_stopping_short_is_reported():
    model = Hardening(measurement_noise=0.1, initial_sd=1.0)
    record = sid.Record([0.0], [4.0], dt=1)
    mode = scipy.optimize.minimize_scalar(lambda x: x**2 + ((4 - x - 0.3 * x**3) / 0.1) ** 2).x
    assert sid.run(ltl(iterations=10), model, record).mean[0, 0] == approx(mode, rel=1e-3)
    with pytest.warns(FilterWarning, match="did not converge at 1 sample"):
        assert sid.run(ltl(iterations=2), model, record).status.unconverged == 1


def test_bad_arguments_are_named(record):
    with pytest.raises(TypeError, match="steps by the Magnus scheme"):
        ltl(scheme=sid.schemes.Heun())
    with pytest.raises(ValueError, match="block must be a whole number"):
        mtrl(0)
    with pytest.raises(ValueError, match="drift_matrix.*Duffing has none"):
        sid.run(ltl(scheme=Magnus(splitting=0.5)), sid.models.Duffing(1.0, measurement_noise=1.0), record)
