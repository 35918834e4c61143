"""Assembled structures against equations that are written out separately."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.io
import scipy.signal

import jaxsysid as sid
from jaxsysid.models import Structure, shear_building
from jaxsysid.models.elements import Cable, Damper, Element, Friction, Gap, Hysteresis, PolynomialSpring, Spring
from jaxsysid.models.sensors import Acceleration, Displacement, Drift, Force, Velocity
from tests.support import KEY, approx

TIMES = np.arange(600) * 0.005


class Maxwell(Element):
    """A user's element with a memory: a spring and a damper in series."""

    stiffness: float
    damping: float
    state_size = 1

    def force(self, extension, rate, state):
        return state[0]

    def state_rate(self, extension, rate, state):
        return self.stiffness * (rate - state / self.damping)


def solved(rate, size):
    return scipy.integrate.solve_ivp(rate, TIMES[[0, -1]], np.zeros(size), "DOP853", TIMES, rtol=1e-10, atol=1e-12).y


def assert_close(ours, expected, share):
    assert np.all(np.abs(ours - expected).max(axis=0) < share * np.abs(expected).max(axis=0))


def test_every_element_and_sensor_against_solve_ivp():
    def inputs(t):
        return np.array([30 * np.sin(5 * t), 0.1 * np.sin(7 * t), -4.9 * np.sin(7 * t), 0.7 * np.cos(7 * t)])

    def forces(t, state):
        (a, b, va, vb, z, q), (force, base, _, base_rate) = state, inputs(t)
        e, v = b - a, vb - va
        cable, stop = 90 * np.maximum(b + base - 0.02, 0), -400 * np.maximum(-a - 0.05, 0)
        link = 50 * e + 20 * e**2 + 300 * e**3 + 100 * e**5 + z + 1.5 * np.tanh(v / 0.05)
        on_a, on_b = link - 200 * a - 2 * va - stop - q, force - link - cable - 0.7 * (vb + base_rate)
        return on_a / 2, on_b / 3, 80 * v - 4 * abs(v) * z * abs(z) ** 0.5 - 2 * v * abs(z) ** 1.5, cable, stop

    def rate(t, state):
        total_a, total_b, z_rate, *_ = forces(t, state)
        return [*state[2:4], total_a - inputs(t)[2], total_b - inputs(t)[2], z_rate, 60 * (state[2] - state[5] / 9)]

    model = Structure(
        {"a": 2, "b": 3},
        {
            "mount": Spring("ground", "a", 200, 2),
            "link": PolynomialSpring("a", "b", 50, 20, 300, higher=(0, 100)),
            "yielding": Hysteresis("a", "b", 80, 4, 2, 1.5),
            "rubbing": Friction("b", "a", 1.5, 0.05),
            "stay": Cable("fixed", "b", 90, slack=0.02),
            "air": Damper("fixed", "b", 0.7),
            "stop": Gap("ground", "a", 400, gap=0.05),
            "own": Maxwell("ground", "a", 60, 9),
        },
        [
            *(Displacement("a"), Displacement("b", total=True), Velocity("b"), Velocity("a", total=True)),
            *(
                Acceleration("a"),
                Acceleration("b", total=False),
                Drift("a", "b"),
                Force("stay"),
                Force("stop"),
                Force("own"),
            ),
        ],
        forces="b",
        base=["displacement", "acceleration", "velocity"],
    )
    a, b, va, vb, _, q = states = solved(rate, 6)
    (total_a, total_b, _, cable, stop), u = forces(TIMES, states), inputs(TIMES)
    expected = np.array([a, b + u[1], vb, va + u[3], total_a, total_b - u[2], b - a, cable, stop, q]).T
    simulation = sid.simulate(model, sid.Record(u.T, times=TIMES))
    assert_close(simulation.outputs, expected, 1e-4)
    assert_close(simulation.states, states.T, 1e-4)


@pytest.mark.parametrize(
    ("model", "rate"),
    [
        (
            sid.models.BoucWen(2, 0.3, 20, alpha=50, beta=3, gamma=-1, exponent=2),
            lambda u, x, v, z: [v, (u - 0.3 * v - 20 * x - z) / 2, 50 * v - 3 * abs(v) * z * abs(z) + v * z**2],
        ),
        (
            sid.models.Coulomb(2, 0.3, 20, friction=1.5, smoothing=1e-3, force_offset=0.4),
            lambda u, x, v: [v, (u + 0.4 - 0.3 * v - 20 * x - 1.5 * np.tanh(v / 1e-3)) / 2],
        ),
    ],
    ids=["bouc-wen", "coulomb"],
)
def test_presets_against_solve_ivp(model, rate):
    expected = solved(lambda t, state: rate(5 * np.sin(4 * t), *state), model.state_size)
    assert_close(sid.simulate(model, sid.Record(5 * np.sin(4 * TIMES), times=TIMES)).states, expected.T, 1e-3)


def test_lorenz():
    rate = sid.models.Lorenz(3, 26, 1).drift(0.0, jnp.array([1.0, 2.0, 5.0]), jnp.zeros(0))
    np.testing.assert_allclose(rate, [3, 19, -3])


def test_smoothing_rounds_a_corner_and_leaves_the_rest():
    force = jax.value_and_grad(lambda extension: Cable("a", "b", 8.0, 1.0, smoothing=0.5).force(extension, 0.0, None))
    np.testing.assert_allclose([force(e) for e in (0.75, 1.0, 1.25, 2.0)], [(0, 0), (0.5, 4), (2, 8), (8, 8)])


def tridiagonal(values):
    return np.diag(values + np.append(values[1:], 0)) - np.diag(values[1:], 1) - np.diag(values[1:], -1)


@pytest.mark.parametrize(("floors", "recorded"), [(4, True), (40, False)])
def test_a_shear_building_against_lsim(floors, recorded, request):
    times = np.arange(2000) * 0.01
    if recorded:
        ground = sid.excitation.ground_motion(
            times, next((request.getfixturevalue("data") / "el_centro").glob("*.AT2"))
        )
    else:
        ground = sid.excitation.band_limited_noise(times, band=(0.2, 10), rms=1, key=KEY)
    m, k, c = (value * np.linspace(1, 0.6, floors) for value in (2.5e5, 2e8, 1e6))
    model = shear_building(m, k, c, [Acceleration(f"floor{floors}"), Drift("floor1", "floor2")])
    lower = -np.hstack([tridiagonal(k), tridiagonal(c)]) / m[:, None]
    a, b = np.vstack([np.eye(floors, 2 * floors, floors), lower]), np.repeat([0.0, -1.0], floors)[:, None]
    expected = scipy.signal.lsim(
        (a, b, [lower[-1], np.eye(2 * floors)[1] - np.eye(2 * floors)[0]], [[0], [0]]), ground, times
    )[1]
    assert_close(sid.simulate(model, sid.Record(ground, times=times, hold="linear")).outputs, expected, 1e-4)


def test_many_elements_in_any_order():
    """Scattered ends take the gather and scatter code."""
    rng = np.random.default_rng(0)
    ends, k = np.array([rng.choice(9, 2, replace=False) for _ in range(30)]), rng.uniform(1, 2, 30)
    model = Structure(
        {f"m{i}": 2.0 for i in range(9)}, {f"s{n}": Spring(f"m{i}", f"m{j}", k[n]) for n, (i, j) in enumerate(ends)}
    )
    incidence, x = np.eye(9)[ends[:, 1]] - np.eye(9)[ends[:, 0]], rng.normal(size=18)
    np.testing.assert_allclose(model.drift(0.0, x, jnp.zeros(0))[9:], -incidence.T @ (k * (incidence @ x[:9])) / 2)
    assert model.modes().frequencies[0] == 0


def test_true_bouc_wen_parameters_reproduce_the_benchmark(data):
    force, measured = (
        scipy.io.loadmat(data / f"bouc_wen/{n}val_multisine.mat")[f"{n}val_multisine"].ravel() for n in "uy"
    )
    model = sid.models.BoucWen(2, 10, 5e4, alpha=5e4, beta=800, gamma=-1100)
    settled = sid.simulate(model, sid.Record(np.tile(force, 3), dt=1 / 750)).outputs[len(force) : 2 * len(force), 0]
    assert np.sqrt(np.mean((settled - measured) ** 2)) < 5e-7


def test_frequencies_damping_and_shapes():
    building = shear_building([300, 200, 100], 5000, [250, 200, 200])
    np.testing.assert_allclose(building.modes().frequencies, [0.3949, 0.9798, 1.5038], atol=5e-5)
    modes = sid.models.chain([100] * 5, 30000, 100).modes()
    radians = 2 * np.pi * modes.frequencies
    np.testing.assert_allclose(radians[:2], [4.93, 14.39], atol=5e-3)
    np.testing.assert_allclose(modes.damping_ratios, radians / 600)
    np.testing.assert_allclose(np.sort(np.abs(modes.poles))[::2], radians)
    np.testing.assert_allclose(modes.shapes[:, 0], np.sin(np.arange(1, 6) * np.pi / 11) / np.sin(5 * np.pi / 11))
    assert sid.models.BoucWen(2, 10, 5e4, alpha=5e4).modes().frequencies == approx(np.sqrt(5e4) / (2 * np.pi))


def test_process_noise_is_a_force_on_each_mass():
    elements = {"z": Hysteresis("a", "b", 1.0)}
    for level, expected in (
        (6.0, [[3, 0], [0, 2], [0, 0]]),
        ([2, 3, 5], np.diag([1, 1, 5])),
        ([[2], [6]], [[1], [2], [0]]),
    ):
        diffusion = Structure({"a": 2, "b": 3}, elements, process_noise=level).diffusion(
            0.0, jnp.zeros(5), jnp.zeros(0)
        )
        np.testing.assert_allclose(diffusion, np.pad(expected, ((2, 0), (0, 0))))


@pytest.mark.slow
def test_a_shared_unknown_and_a_single_one_are_identified():
    def building(lower, top):
        shared = {"lower": ["storey1.stiffness", "storey2.stiffness"]}
        sensors = [Acceleration("floor3")]
        return shear_building(
            [3, 2, 1],
            [lower, lower, top],
            1.0,
            sensors,
            shared=shared,
            process_noise=0.01,
            measurement_noise=0.05,
            initial_sd=0.0,
        )

    assert building(500, 300).replace({"lower": 7.0, "floor2.mass": 9.0}).parameters()["floor2.mass"] == 9
    record = sid.Record(sid.excitation.multisine(TIMES, band=(0.5, 6), rms=1, key=KEY), times=TIMES)
    record = sid.simulate(building(500, 300), record, key=KEY).record
    result = sid.identify(
        building(1, 1), record, {"lower": (200, 900), "storey3.stiffness": (100, 900)}, filter="kalman"
    )
    for found, truth in zip(result.parameters.values(), (500, 300), strict=True):
        assert abs(found.mean - truth) < 3.5 * found.sd < 0.05 * truth


def test_substeps_allow_for_a_contact_that_is_open_at_rest():
    model = Structure(
        {"m": 1},
        {"k": Spring("ground", "m", 1), "stop": Gap("ground", "m", 1e6, 0.1)},
        [Displacement("m")],
        initial_state=[0, -1],
    )
    record = sid.Record(times=np.arange(100) * 0.01)
    assert sid.simulate(model, record).states[20, 1] == approx(1, abs=0.02)
    with pytest.raises(ValueError, match=r"unstable here.*substeps=29 would do"):
        sid.simulate(model, record, scheme=sid.schemes.RungeKutta(2))


ONE = {"m": 1.0}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Structure({"a": 1, "b": -2}), "b.mass must be positive; received -2"),
        (lambda: Structure(ONE, {"k": Spring("ground", "n", 1)}), "The element 'k': Unknown point 'n'"),
        (lambda: Structure(ONE, {"k": Spring("m", "m", 1)}), "joins 'm' to 'm'"),
        (lambda: Structure(ONE, {"k": Spring("ground", "m", "stiff")}), "k.stiffness must hold real numbers"),
        (lambda: Structure(ONE, {"k": Spring("ground", "m", np.nan)}), "k.stiffness is NaN"),
        (lambda: Structure(ONE, {"f": Friction("ground", "m", 1, -1)}), "f.smoothing must be zero or more"),
        (
            lambda: Structure(ONE, {"c": Cable("fixed", "m", 1)}, base="acceleration"),
            "'c' is tied to 'fixed'.*displacement and velocity",
        ),
        (lambda: Structure(ONE, sensors=[Force("k")]), "Unknown element 'k'"),
        (lambda: Structure(ONE, base="displacement"), "must list 'acceleration'"),
        (lambda: Structure(ONE, forces=["n"]), "forces: Unknown point 'n'"),
        (lambda: Structure({"ground": 1}), "Two points are named 'ground'"),
        (lambda: Structure(ONE, process_noise=[1, 2]), "a row for each of 1 coordinates"),
        (lambda: shear_building([1, 1], [1, 2, 3]), "stiffness must be one value, or 2"),
        (
            lambda: shear_building([1, 1], [1, 2], shared={"k": ["storey1.stiffness", "storey2.stiffness"]}),
            "must start equal",
        ),
        (lambda: shear_building([1, 1], 1, shared={"k": ["story1.stiffness"]}), "Did you mean 'storey1.stiffness'"),
        (
            lambda: sid.run(
                sid.filters.kalman(), shear_building([1], 1, 0, [Velocity("floor1")]), sid.Record([0], [[0, 0]], dt=1)
            ),
            r"1 sensor\(s\), but the record has 2 output",
        ),
    ],
)
def test_bad_structures_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("given", [["acceleration"], ["acceleration", "velocity"], ["acceleration", "displacement"]])
def test_total_motion_comes_from_the_bases_acceleration_as_from_its_own_inputs(given):
    times, every = np.arange(400) / 200, ["acceleration", "velocity", "displacement"]
    motions = dict(zip(every, (81 * np.cos(9 * times), 9 * np.sin(9 * times), 1 - np.cos(9 * times)), strict=True))
    seen = [sid.models.sensors.Displacement("m", total=True), Velocity("m", total=True)]

    def outputs(base):
        model = Structure(
            ONE, {"k": Spring("ground", "m", 300, 2), "j": Spring("m", "wall", 50)}, seen, base=base, supports="wall"
        )
        return sid.simulate(
            model, sid.Record(np.column_stack([*map(motions.get, base), np.sin(times)]), times=times)
        ).outputs

    np.testing.assert_allclose(outputs(given), outputs(every), atol=1e-4)
