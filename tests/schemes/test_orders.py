"""Each scheme's order, measured against solutions that are known on the same Wiener path."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.interpolate

import jaxsysid as sid
from jaxsysid.records import Interval
from jaxsysid.schemes import EulerMaruyama, Exact, Heun, ItoTaylor, RungeKutta
from tests.support import approx, discretised, duffing, linear_model

PATHS, FINEST = 300, 8192
UNIT = Interval(jnp.array(0.3), jnp.array(1.0), jnp.array([[1.0], [0.5], [-2.0]]))


def with_h3(substeps):
    return ItoTaylor(substeps, h3_terms=True)


class Additive(sid.models.ContinuousModel):
    """Nonlinear in the noisy state, and with noise that changes in time, so that every term counts."""

    state_size, input_size = 2, 1

    def drift(self, t, x, u):
        return jnp.stack([x[1], u[0] - 3 * jnp.sin(x[0]) + 2 * jnp.cos(2 * x[1])])

    def diffusion(self, t, x, u):
        return jnp.array([[0.0], [0.5 + t]])

    def observe(self, t, x, u):
        return x


class Structure(Additive):
    def drift(self, t, x, u):
        return jnp.stack([x[1], u[0] - 3 * jnp.sin(x[0]) - x[1]])


class Geometric(Additive):
    state_size = 1

    def drift(self, t, x, u):
        return 0.3 * x

    def diffusion(self, t, x, u):
        return jnp.array([[0.9, 0.5]]) * x[0]


def legendre_draws(increments, steps, count):
    """The path's first Legendre coefficients over each step, which is what a scheme's draws stand for."""
    pieces = increments.reshape(PATHS, steps, FINEST // steps, -1)
    s = 1 - 2 * (np.arange(FINEST // steps) + 0.5) / (FINEST // steps)
    basis = np.stack([np.ones_like(s), np.sqrt(3) * s, np.sqrt(5) * (3 * s**2 - 1) / 2])[:count]
    return np.sqrt(steps) * np.einsum("di,psiw->psdw", basis, pieces).reshape(PATHS, -1)


def reference(model, start, increments):
    if isinstance(model, Geometric):
        return start * np.exp(0.3 - (0.9**2 + 0.5**2) / 2 + increments.sum(axis=1) @ [0.9, 0.5])[:, None]

    def rate(s, x, v):
        force = 1 + 0.5 * s - 2 * s**2 - 3 * np.sin(x)
        return v, force - v if isinstance(model, Structure) else force + 2 * np.cos(2 * v)

    (x, v), h = np.tile(start[:, None], PATHS), 1 / FINEST
    for k in range(FINEST):
        kick = (0.8 + (k + 0.5) * h) * increments[:, k, 0]
        first = rate(k * h, x, v)
        second = rate((k + 1) * h, x + h * first[0], v + h * first[1] + kick)
        x, v = x + h / 2 * (first[0] + second[0]), v + h / 2 * (first[1] + second[1]) + kick
    return np.stack([x, v], axis=1)


@pytest.mark.parametrize(
    ("build", "model", "order"),
    [
        (EulerMaruyama, Geometric(), 0.5),
        (EulerMaruyama, Additive(), 1.0),
        (Heun, Geometric(), 1.0),
        (Heun, Additive(), 1.0),
        (ItoTaylor, Geometric(), 1.5),
        (ItoTaylor, Additive(), 1.5),
        (with_h3, Additive(), 1.5),
        (RungeKutta, Geometric(), 1.0),
        (RungeKutta, Structure(), 2.0),
    ],
)
@pytest.mark.slow
def test_strong_order(build, model, order):
    start, wieners = np.array([0.7, -0.2])[: model.state_size], 2 if isinstance(model, Geometric) else 1
    increments = np.random.default_rng(0).normal(size=(PATHS, FINEST, wieners)) / np.sqrt(FINEST)
    exact, errors = reference(model, start, increments), []
    for steps in (16, 128):
        scheme = build(steps)
        transition = scheme.transition(model, UNIT)
        ends = jax.jit(jax.vmap(lambda noise, f=transition: f(jnp.asarray(start), noise)))(
            legendre_draws(increments, steps, scheme._draws)
        )
        errors.append(np.abs(ends - exact).mean())
    assert order - 0.15 < np.log(errors[0] / errors[1]) / np.log(8) < order + 0.35


@pytest.mark.parametrize(
    ("build", "order"), [(EulerMaruyama, 1), (Heun, 2), (ItoTaylor, 2), (with_h3, 3), (RungeKutta, 4)]
)
@pytest.mark.slow
def test_order_without_noise(build, order):
    model = duffing(stiffness=4.0, cubic=3.0, quadratic=0.5, force_offset=0.2, process_noise=None)

    def rate(s, x):
        return [x[1], 1.2 + 0.5 * s - 2 * s**2 - x[1] - 4 * x[0] - 0.5 * x[0] ** 2 - 3 * x[0] ** 3]

    exact = scipy.integrate.solve_ivp(rate, (0, 1), [1.0, 0.0], method="DOP853", rtol=1e-13, atol=1e-14).y[:, -1]
    ends = [build(steps).transition(model, UNIT)(jnp.array([1.0, 0.0]), jnp.zeros(0)) for steps in (64, 128)]
    assert np.log2(np.linalg.norm(ends[0] - exact) / np.linalg.norm(ends[1] - exact)) == approx(order, abs=0.1)
    assert build(1)._order == order


@pytest.mark.parametrize(("scheme", "order"), [(ItoTaylor(), 4), (with_h3(1), 5)])
def test_h3_terms_raise_the_order_of_the_displacements_variance(scheme, order):
    model = linear_model()

    def error(h):
        transition = scheme.transition(model, Interval(jnp.array(0.0), jnp.array(h), jnp.zeros((1, 1))))
        slopes = jax.jacfwd(transition, 1)(jnp.zeros(2), jnp.zeros(transition.noise_size))
        return (slopes @ slopes.T - discretised(model.state_matrix, model.input_matrix, model.process_noise, h)[2])[
            0, 0
        ]

    assert np.log2(error(0.004) / error(0.002)) == approx(order, abs=0.1)


@pytest.mark.parametrize("hold", ["zero", "linear", "cubic"])
def test_the_exact_step_has_no_error_under_any_hold(hold):
    rng = np.random.default_rng(0)
    times, inputs = np.cumsum(rng.uniform(0.5, 2.0, 8)), rng.normal(size=8)
    force = {
        "zero": lambda t, k: inputs[k],
        "linear": lambda t, k: np.interp(t, times, inputs),
        "cubic": lambda t, k: scipy.interpolate.CubicSpline(times, inputs)(t),
    }[hold]
    expected = [np.array([0.2, -0.4])]
    for k in range(7):

        def rate(t, x, k=k):
            return [x[1], 2 * force(t, k) - 9 * x[0] - 0.6 * x[1]]

        expected.append(
            scipy.integrate.solve_ivp(rate, times[k : k + 2], expected[-1], "DOP853", rtol=1e-12, atol=1e-13).y[:, -1]
        )
    states = sid.simulate(linear_model(), sid.Record(inputs, times=times, hold=hold), scheme=Exact()).states
    np.testing.assert_allclose(states, expected, atol=1e-10)


def test_the_exact_step_reaches_the_stationary_covariance_of_a_stiff_model():
    model = linear_model(state_matrix=[[0.0, 1.0], [-1e6, -400.0]])
    transition = Exact().transition(model, UNIT)
    slopes = jax.jacfwd(transition, 1)(jnp.zeros(2), jnp.zeros(2))
    np.testing.assert_allclose(slopes @ slopes.T, np.diag([1e-6, 1]) * 0.64 / 800, rtol=1e-9, atol=1e-15)
