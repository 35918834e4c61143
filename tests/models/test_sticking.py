"""Friction that sticks, against closed forms and a time-stepping solver that shares no code with it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from pytest import approx

import jaxsysid as sid
from jaxsysid.estimation.results.by_record import derived_estimates
from jaxsysid.models import Coulomb, Matrices, Structure, Walk, augment
from jaxsysid.models.elements import Friction, Spring
from jaxsysid.models.queries.contacts import settling_in
from jaxsysid.models.sensors import Acceleration, Displacement, Force
from jaxsysid.schemes import EulerMaruyama, Heun, ItoTaylor, Magnus, RungeKutta

KEY = jax.random.key(0)


def decay(angles, start):
    """In units of F / k. Each half cycle swings about ±1, until one ends between them."""
    halves = np.minimum(angles // np.pi, np.ceil((start - 1) / 2))
    size = start - 2 * halves
    return (-1) ** halves * np.where(size > 1, 1 + (size - 1) * np.cos(angles - np.pi * halves), size)


@pytest.mark.parametrize(("mass", "radians", "unit"), [(2.0, 10.0, 0.01), (1e-9, 1e5, 1e-9), (1e7, 0.5, 10.0)])
def test_a_free_decay_and_its_final_rest_in_any_units(mass, radians, unit):
    angles, stiffness = np.arange(200) * 0.15, mass * radians**2
    model = Coulomb(mass, 0, stiffness, friction=stiffness * unit, initial_state=[10.6 * unit, 0])
    record = sid.Record(np.zeros(200), dt=0.15 / radians)
    coarse, fine = (sid.simulate(model, record, scheme=one).outputs[:, 0] / unit for one in (None, RungeKutta(64)))
    np.testing.assert_allclose(coarse, decay(angles, 10.6), atol=0.05)
    np.testing.assert_allclose(fine, decay(angles, 10.6), atol=0.003)
    assert coarse[-1] == approx(-0.6, abs=0.005)
    assert np.ptp(coarse[-60:]) < 1e-12


def test_the_steady_amplitude_is_den_hartogs():
    ratio, friction = 0.8, 0.4
    times = np.arange(12000) * 2 * np.pi / ratio / 200
    swing = sid.simulate(Coulomb(1, 0, 1, friction=friction), sid.Record(np.sin(ratio * times), times=times)).outputs
    exact = np.sqrt((1 - ratio**2) ** -2 - (friction * np.tan(np.pi / (2 * ratio)) / ratio) ** 2)
    assert np.abs(swing[-400:]).max() == approx(exact, rel=1e-3)


@pytest.mark.parametrize("scheme", [RungeKutta(1), Heun(), EulerMaruyama(), ItoTaylor(), Magnus()], ids=repr)
def test_it_holds_any_force_under_the_friction_and_no_more(scheme):
    model = Coulomb(2, friction=3, measures=["displacement", "acceleration"])
    held = sid.simulate(model, sid.Record(2.99 * np.sin(np.arange(200) * 0.02), dt=0.01), scheme=scheme)
    assert np.abs(held.outputs).max() < 1e-12
    pushed = sid.simulate(model, sid.Record(np.full(200, -3.1), dt=0.01), scheme=scheme)
    np.testing.assert_allclose(pushed.outputs[-1], [-0.05 * 1.99**2 / 2, -0.05], rtol=0.02)


def test_a_smoothing_still_creeps_however_it_is_given():
    record, expected = sid.Record(np.full(50, 1.5), dt=0.1), 0.1 * np.arctanh(0.5)
    sticking = Structure({"m": 2}, {"pad": Friction("ground", "m", 3)}, forces="m")
    for model in (
        Coulomb(2, friction=3, smoothing=0.1),
        Coulomb(2, friction=3).replace({"smoothing": 0.1}),
        sticking.replace({"pad.smoothing": 0.1}),
    ):
        assert sid.simulate(model, record).states[-1, 1] == approx(expected)
    with pytest.raises(ValueError, match="Make it with none"):
        sid.simulate(Coulomb(2, friction=3, smoothing=0.1).replace({"smoothing": 0}), record)


def test_a_law_of_the_users_own_keeps_a_smoothing_to_divide_by():
    class Doubled(Friction):
        def force(self, extension, rate, state):
            return 2 * self.friction * jnp.tanh(rate / self.smoothing)

    model = Structure({"m": 1}, {"pad": Doubled("ground", "m", 3)})
    assert model.drift(0.0, jnp.array([0, 1e-3]), jnp.zeros(0))[1] == approx(-6 * np.tanh(1))


def test_a_block_rides_on_a_shaken_base_until_it_slips():
    sensors = [Acceleration("block"), Force("pad")]
    model = Structure({"block": 2}, {"pad": Friction("ground", "block", 6)}, sensors, base="acceleration")
    shaking = np.linspace(0, 6, 100)
    outputs = sid.simulate(model, sid.Record(shaking, dt=0.01)).outputs
    np.testing.assert_allclose(outputs, np.outer(np.minimum(shaking, 3), [1, -2]), rtol=1e-3, atol=1e-12)


def impulses(across, masses, limits, velocities):
    """Those within the limits that leave the least kinetic energy, which is Coulomb's law over one step."""
    root = np.sqrt(masses)
    return scipy.optimize.lsq_linear(across.T / root[:, None], root * velocities, (-limits, limits), "bvls").x


def test_contacts_share_a_load_in_series_side_by_side_and_in_loops():
    ends = [(0, 1), (0, 1), (1, 2), (2, 3), (0, 3), (3, 1)]
    names, rng = ["ground", "a", "b", "c"], np.random.default_rng(0)
    across = np.array([np.eye(4)[second] - np.eye(4)[first] for first, second in ends])[:, 1:]
    masses, limits = np.array([1.0, 7.0, 0.3]), rng.uniform(0.2, 2, len(ends))
    pads = {f"pad{i}": Friction(names[a], names[b], limits[i]) for i, (a, b) in enumerate(ends)}
    model = Structure(dict(zip(names[1:], masses, strict=True)), pads, forces=names[1:])
    loads = rng.normal(0, 2, (300, 3))
    expected = np.array([(u - across.T @ impulses(across, masses, limits, u / masses)) / masses for u in loads])
    found = jax.jit(jax.vmap(lambda u: model.drift(0.0, jnp.zeros(6), u)[3:]))(loads)
    assert 30 < (np.abs(expected).max(axis=1) < 1e-9).sum() < 270
    np.testing.assert_allclose(found, expected, atol=1e-6)


@pytest.mark.parametrize("as_body", [False, True])
def test_a_braced_frame_against_small_impulsive_steps(as_body):
    masses, limits, across = np.array([2.0, 1.0]), np.array([2.5, 1.2]), np.array([[1.0, 0], [-1, 1]])
    stiffness, times = across.T @ np.diag([60.0, 40.0]) @ across, np.arange(4001) * 1e-3

    def push(t):
        return 4 * np.sin(3 * t) * np.exp(-((t - 1.2) ** 2))

    x, v, expected = np.zeros(2), np.zeros(2), []
    for t in times:
        expected.append(x + 5e-4 * v)
        x = x + 1e-3 * v
        v = v + 1e-3 * (np.array([0, push(t + 5e-4)]) - stiffness @ x) / masses
        v = v - across.T @ impulses(across, masses, 1e-3 * limits, v) / masses
    pads = {"low": Friction("ground", "a", limits[0]), "high": Friction("a", "b", limits[1])}
    common = {"sensors": [Displacement("a"), Displacement("b")], "forces": "b"}
    if as_body:
        model = Structure(None, pads, body=Matrices(masses, stiffness, points={"a": 0, "b": 1}, modes=2), **common)
    else:
        springs = {"one": Spring("ground", "a", 60), "two": Spring("a", "b", 40)}
        model = Structure({"a": 2, "b": 1}, springs | pads, **common)
    found, expected = sid.simulate(model, sid.Record(push(times[::20]), dt=0.02)).outputs, np.array(expected[::20])
    np.testing.assert_allclose(found, expected, atol=0.01 * np.abs(expected).max())
    assert np.ptp(found[-10:], axis=0).max() < 1e-10 < 1e-3 < np.abs(found[-1]).min()


def test_a_point_without_mass_says_that_it_cannot_stick():
    body = Matrices(np.diag([1.0, 0]), [[200.0, -100], [-100, 100]])
    with pytest.warns(UserWarning, match="pad cannot stick"):
        model = Structure(None, {"pad": Friction("ground", "dof1", 1e-4)}, body=body)
    assert model.parameters()["pad.smoothing"] == 1e-3


def test_gradients_are_those_of_the_exact_decay():
    angles = np.arange(200) * 0.15

    def motion(friction):
        model = Coulomb(1, 0, 1, friction=friction, initial_state=[10.6, 0])
        return sid.simulate(model, sid.Record(np.zeros(200), dt=0.15)).outputs[:, 0]

    exact = (1.0001 * decay(angles, 10.6 / 1.0001) - decay(angles, 10.6)) / 1e-4
    np.testing.assert_allclose(jax.jacfwd(motion)(1.0), exact, atol=0.03 * np.abs(exact).max())
    assert jax.grad(lambda friction: motion(friction)[20])(0.0) == approx(1 - np.cos(3), rel=0.02)


def test_the_slopes_of_several_contacts_match_differences():
    pads = {"low": Friction("ground", "mass1", 5.0), "high": Friction("mass1", "mass2", 1.0)}
    model = settling_in(sid.models.chain([2, 1], 30, elements=pads), 0.01)

    @jax.jit
    def rates(z):
        changed = model.replace({"high.friction": z[4], "mass1.mass": z[5]})
        return changed.drift(0.0, z[:4], jnp.zeros(model.input_size))

    point = jnp.array([0.01, 0.02, 0.002, 0.003, 1, 2])
    differences = np.transpose([(rates(point + step) - rates(point - step)) / 2e-7 for step in 1e-7 * np.eye(6)])
    np.testing.assert_allclose(jax.jacrev(rates)(point), differences, rtol=1e-4, atol=1e-4)


FILTERS = {
    "extended": sid.filters.extended(),
    "unscented": sid.filters.unscented(),
    "bootstrap": sid.filters.bootstrap(50),
    "optimal": sid.filters.optimal(50),
    "rao_blackwellised": sid.filters.rao_blackwellised(50, ["friction"]),
    "transversal": sid.filters.ltl(),
}
SLOW = ("optimal", "rao_blackwellised")


@pytest.mark.parametrize("name", [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in FILTERS])
def test_filters_predict_that_a_held_mass_stays(name):
    noises = {"process_noise": 1e-5, "measurement_noise": 0.01, "initial_state": [0.01, 0], "initial_sd": 1e-6}
    model = Coulomb(2, 0.1, 50, friction=3, measures="acceleration", **noises)
    run = sid.run(FILTERS[name], model, sid.Record(np.full(100, 2.5), np.zeros(100), dt=0.02), key=KEY)
    np.testing.assert_allclose(run.mean[:, 0], 0.01, atol=3e-6)
    assert run.log_likelihood == approx(-100 * np.log(0.01 * np.sqrt(2 * np.pi)), abs=1)


def test_it_sticks_inside_another_model():
    model = augment(Coulomb(2, friction=1), {"friction": Walk(3, 0.1)})
    assert np.abs(sid.simulate(model, sid.Record(np.full(50, 2.9), dt=0.1)).outputs).max() < 1e-12


@pytest.mark.parametrize("smoothing", [0, 1e-3])
def test_derived_modes_are_those_of_sliding(smoothing):
    pad = {"pad": Friction("ground", "mass1", 3, smoothing)}
    for model, name in (
        (Coulomb(2, 0.4, 50, friction=3, smoothing=smoothing), "friction"),
        (sid.models.chain([2], 50, 0.4, elements=pad), "pad.friction"),
        (sid.models.chain([2], 50, elements=pad, damping_ratio=0.02), "pad.friction"),
    ):
        found = derived_estimates(model, {name: np.linspace(2, 4, 100)}, 0.0)
        assert found["mode1.frequency"].mean == approx(5 / (2 * np.pi))
        assert found["mode1.damping_ratio"].mean == approx(0.02)
