"""Reduced matrices against the full model, which SciPy solves."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
from scipy import sparse
from scipy.sparse.linalg import eigsh, spsolve

from jaxsysid.models import Matrices, Structure
from jaxsysid.models.elements import Damper, Gap, Hysteresis, PolynomialSpring, Spring
from jaxsysid.models.sensors import Acceleration, Displacement, Force, Velocity
from tests.support import approx, frequency_response, state_space

ONE_MASSLESS = np.diag([1.0, 0.0]), np.array([[200.0, -100.0], [-100.0, 100.0]])
RAYLEIGH = 0.4, 0.0


def radians(structure):
    return 2 * np.pi * structure.modes().frequencies


def membrane(along=125, across=40):
    """Uneven springs on a grid that is held at one edge, in three stretches. The first is the stiffest."""
    rng, nodes = np.random.default_rng(0), np.arange(along * across).reshape(along, across)
    firsts = np.concatenate([np.full(across, -1), nodes[:-1].ravel(), nodes[:, :-1].ravel()])
    seconds = np.concatenate([nodes[0], nodes[1:].ravel(), nodes[:, 1:].ravel()])
    eye = sparse.eye_array(nodes.size + 1, nodes.size, format="csr")
    strain, springs = eye[seconds] - eye[firsts], 1e5 * rng.uniform(0.5, 1.5, len(firsts))
    zones = np.digitize(seconds // across, [along // 5, 3 * along // 5])
    parts = {
        name: (strain.T @ sparse.diags_array(size * springs * (zones == zone)) @ strain).tocsc()
        for zone, (name, size) in enumerate({"root": 10, "span": 1, "tip": 1}.items())
    }
    return sparse.diags_array(rng.uniform(0.5, 1.5, nodes.size)).tocsc(), parts


def membrane_errors(factors, modes=8, **options):
    """Of the frequencies; and of each response, over its own peak, up to half the highest kept frequency.

    Last come the responses' errors with the full model's own modes and static deflections, which is the best
    that so few states and a static correction can do.
    """
    (mass, parts), points = membrane(), {"stiff": 90, "mount": 2500, "far": 4990}
    body = Matrices(mass, parts, modes=modes, points=points, rayleigh=RAYLEIGH, **options)
    sensors, mount = [Displacement("stiff"), Displacement("far")], {"mount": Spring("ground", "mount", 3e4)}
    model = Structure(None, mount, sensors, body=body, forces="stiff", base="acceleration")
    model = model.replace({f"{name}.stiffness_scale": factor for name, factor in zip(parts, factors, strict=True)})
    assert model.state_size == 2 * modes
    stiffness = sum(factor * part for factor, part in zip(factors, parts.values(), strict=True))
    squares, shapes = eigsh(stiffness, modes, mass, sigma=0)
    bare, rows = np.sqrt(np.sort(squares)), [90, 4990, 2500]
    band = np.linspace(0, bare[-1] / 2, 12)
    loads = np.column_stack([np.arange(5000) == 90, -mass.diagonal(), np.arange(5000) == 2500])
    mounted, static = stiffness + sparse.coo_array(([3e4], ([2500], [2500])), mass.shape), spsolve(stiffness, loads)
    full = np.array([spsolve((mounted + (0.4j * w - w**2) * mass).tocsc(), loads + 0j)[rows[:2], :2] for w in band])

    def ideal(w):
        h = static[rows] + shapes[rows] * (1 / (squares + 0.4j * w - w**2) - 1 / squares) @ shapes.T @ loads
        return h[:2, :2] - np.outer(h[:2, 2], h[2, :2]) / (1 / 3e4 + h[2, 2])

    responses = frequency_response(model, band), np.array([ideal(w) for w in band])
    errors = [np.abs(one - full).max(axis=0) / np.abs(full).max(axis=0) for one in responses]
    return np.abs(radians(model.replace({"mount.stiffness": 0.0})) / bare - 1).max(), *errors


@pytest.mark.parametrize("factors", [pytest.param((1, 1, 1), marks=pytest.mark.slow), (0.3, 2, 0.5)])
def test_five_thousand_rows_follow_their_parts_even_at_a_stiff_point(factors):
    frequencies, responses, best = membrane_errors(factors)
    assert frequencies < 1e-4
    np.testing.assert_allclose(responses, best, atol=5e-4)


def test_one_matrix_has_the_exact_static_answer_unless_that_is_turned_off():
    mass, parts = membrane(20, 5)
    stiffness = sum(parts.values())
    exact = spsolve(2 * stiffness, np.column_stack([np.arange(100) == 3, -mass.diagonal()]))[3]

    def static(**options):
        body = Matrices(mass, stiffness, modes=2, stiffness_scale=2.0, **options)
        model = Structure(None, None, [Displacement("dof3")], body=body, forces="dof3", base="acceleration")
        return frequency_response(model, [0.0])[0, 0].real

    np.testing.assert_allclose(static(), exact, rtol=1e-9)
    assert static(static_correction=False)[0] < 0.1 * exact[0]


def test_all_modes_of_parts_keep_the_physical_coordinates():
    mass, parts = membrane(5, 1)
    damping, factors = np.diag([30.0, 0, 0, 5, 0]), {"root": 0.2, "tip": 3.0}
    body = Matrices(mass, parts, damping, damping_ratio=0.02, rayleigh=(0.1, 1e-4), stiffness_scale=factors)
    model, mass = Structure(body=body).replace({"stiffness_scale": 1.5}), mass.toarray()
    stiffness = np.linalg.solve(mass, 1.5 * sum(factors.get(name, 1) * part.toarray() for name, part in parts.items()))
    drag = np.linalg.solve(mass, damping) + 0.04 * scipy.linalg.sqrtm(stiffness) + 0.1 * np.eye(5) + 1e-4 * stiffness
    np.testing.assert_allclose(state_space(model)[0][5:], -np.hstack([stiffness, drag]), atol=1e-5)


def test_a_free_body_with_parts_keeps_its_rigid_mode_and_its_flexibility():
    strain = np.diff(np.eye(30), axis=0)
    parts = {"left": 1e3 * strain[:12].T @ strain[:12], "right": 1e3 * strain[12:].T @ strain[12:]}
    body = Matrices(np.ones(30), parts, modes=3, stiffness_scale={"left": 0.4})
    model, stiffness = Structure(None, None, [Displacement("dof0")], body=body, forces="dof0"), parts["right"]
    stiffness = stiffness + 0.4 * parts["left"]
    np.testing.assert_allclose(radians(model) ** 2, np.linalg.eigvalsh(stiffness)[:3], rtol=1e-6, atol=1e-9)
    squares, shapes = np.linalg.eigh(stiffness)
    expected = np.sum(shapes[0] ** 2 / (squares - (np.arange(30) < 3)))
    assert frequency_response(model, [1.0])[0, 0, 0] == approx(expected, rel=1e-5)


def test_derivatives_by_a_part_are_right_where_it_splits_a_repeated_mode():
    ring = np.eye(6) - np.roll(np.eye(6), 1, axis=0)
    parts = {"one": 90 * np.outer(ring[0], ring[0]), "rest": 90 * ring[1:].T @ ring[1:] + 40 * np.eye(6)}
    body = Matrices(np.ones(6), parts, modes=3, damping_ratio=0.05)
    model = Structure(None, None, [Displacement("dof1")], body=body, forces="dof0")

    def ours(factor):
        return frequency_response(model.replace({"one.stiffness_scale": factor}), [9.0])[0, 0, 0].real

    def exact(factor):
        squares, shapes = np.linalg.eigh(factor * parts["one"] + parts["rest"])
        return np.sum(shapes[0] * shapes[1] / (squares + (np.arange(6) < 3) * (0.9j * squares**0.5 - 81))).real

    assert jax.jit(jax.grad(ours))(1.0) == approx((exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5, rel=1e-6)


@pytest.mark.parametrize(("copies", "length", "modes"), [(3, 600, 6), (9, 200, 11), (800, 2, 5)])
def test_every_copy_of_a_repeated_mode_is_found(copies, length, modes):
    one = 1e6 * sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(length, length))
    body = Matrices(np.ones(copies * length), sparse.block_diag([one] * copies), modes=modes, points={"probe": 0})
    exact = np.repeat(2e3 * np.sin(np.array([1, 2]) * np.pi / (2 * length + 2)), copies)
    np.testing.assert_allclose(radians(Structure(body=body)), exact[:modes], rtol=1e-8)


def test_a_large_model_with_few_masses():
    stiffness = sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(1999, 1999))
    body = Matrices(1.0 * (np.arange(1, 2000) % 500 == 0), 500 * stiffness, modes=2, points={"probe": 0})
    np.testing.assert_allclose(radians(Structure(body=body)), 2 * np.sin(np.array([1, 2]) * np.pi / 8), rtol=1e-8)


@pytest.mark.parametrize("in_parts", [False, True])
def test_a_force_springs_and_sensors_on_massless_rows_are_condensed(in_parts):
    parts = {name: part.toarray() / 1e3 for name, part in membrane(5, 1)[1].items()}
    masses, stiffness = np.array([1.0, 0, 2, 0, 0]), sum(parts.values())
    body = Matrices(masses, parts if in_parts else stiffness, rayleigh=RAYLEIGH)
    elements = {"mount": Spring("ground", "dof3", 700.0), "hanger": Spring("dof4", "bob", 60.0)}
    sensors = [Displacement("dof1"), Displacement("dof4"), Force("mount"), Velocity("dof3"), Acceleration("dof4")]
    model = Structure({"bob": 0.5}, elements, sensors, body=body, forces="dof1")
    whole = np.pad(stiffness, (0, 1)) + np.diag([0, 0, 0, 700, 0, 0])
    whole[4:, 4:] += 60 * np.array([[1, -1], [-1, 1]])
    for w, ours in zip([2.0, 11.0, 40.0], frequency_response(model, [2.0, 11.0, 40.0]), strict=True):
        x = np.linalg.inv(whole - np.diag(np.append(masses * (w**2 - 0.4j * w), 0.5 * w**2)))[1]
        np.testing.assert_allclose(ours[:, 0], [x[1], x[4], 700 * x[3], 1j * w * x[3], -(w**2) * x[4]], rtol=1e-8)
    shape = scipy.linalg.eigh(np.diag([*masses, 0.5]), whole)[1][:, -1]
    np.testing.assert_allclose(model.modes().shapes[:, 0], shape / shape[np.abs(shape).argmax()], rtol=1e-8)


@pytest.mark.parametrize(
    "element", [PolynomialSpring("ground", "dof1", 50.0, 0.0, 4e4), Gap("ground", "dof1", 1e5, 0.1)]
)
def test_a_nonlinear_spring_on_a_massless_row_is_in_equilibrium(element):
    model = Structure(None, {"mount": element}, [Displacement("dof1"), Velocity("dof1")], body=Matrices(*ONE_MASSLESS))

    def place(x):
        return scipy.optimize.brentq(lambda y: 100 * (y - x) + float(element.force(y, 0.0, None)), -2, 2, xtol=1e-14)

    state, slope = jnp.array([-0.8, 3.0]), (place(-0.8 + 1e-5) - place(-0.8 - 1e-5)) / 2e-5
    np.testing.assert_allclose(
        eqx.filter_jit(model.observe)(0.0, state, jnp.zeros(0)), [place(-0.8), 3 * slope], rtol=1e-6
    )
    assert jax.jit(jax.grad(lambda x: model.drift(0.0, x, jnp.zeros(0))[1]))(state)[0] == approx(100 * slope - 200)


def test_hysteresis_and_a_light_damper_on_a_massless_row():
    looped = Structure(None, {"loop": Hysteresis("ground", "dof1", 1000.0, 3.0, 1.0)}, body=Matrices(*ONE_MASSLESS))
    assert radians(looped) ** 2 == approx([200 - 100**2 / 1100])
    damped = Structure(None, {"mount": Spring("ground", "dof1", 300.0, 0.5)}, body=Matrices(*ONE_MASSLESS))
    exact = np.roots(np.polysub(np.polymul([1, 0, 200], [0.5, 400]), [100**2]))
    assert damped.modes().poles.real == approx([exact.real.max()] * 2, rel=1e-3)


def test_what_cannot_be_condensed_is_said():
    with pytest.warns(UserWarning, match="'dof1', a row with no mass, lag by 0.5 s"):
        Structure(None, {"dashpot": Damper("ground", "dof1", 50.0)}, body=Matrices(*ONE_MASSLESS))
    with pytest.warns(UserWarning, match="no mass. The Velocity sensor there misses"):
        Structure(None, None, [Velocity("dof1")], body=Matrices(*ONE_MASSLESS), forces="dof1")


def test_linear_elements_leave_no_iteration_in_the_drift():
    def program(element):
        model = Structure(None, {"mount": element}, body=Matrices(*ONE_MASSLESS))._prepared()
        return str(jax.make_jaxpr(model.drift)(0.0, jnp.zeros(2), jnp.zeros(0)))

    assert "while" not in program(Spring("ground", "dof1", 9.0, 0.1))
    assert "while" in program(Gap("ground", "dof1", 9.0))


def test_a_nonlinear_element_on_a_truncated_body_is_corrected_only_on_request():
    mass, parts = membrane(6, 1)
    stiffness, stop = sum(parts.values()), {"stop": Gap("ground", "dof2", 3e6, -1e3)}

    def frequency(**options):
        body = Matrices(mass, stiffness, modes=1, **options)
        return radians(Structure(None, stop, [Displacement("dof5")], body=body))[0]

    squares, shapes = scipy.linalg.eigh(stiffness.toarray(), mass.toarray())
    residual = np.sum(shapes[2, 1:] ** 2 / squares[1:])
    assert frequency() ** 2 == approx(squares[0] + 3e6 * shapes[2, 0] ** 2)
    assert frequency(static_correction=True) ** 2 == approx(squares[0] + shapes[2, 0] ** 2 / (1 / 3e6 + residual))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stiffness": {}}, "parts of stiffness need names"),
        ({"stiffness": {"deck": np.eye(3)}}, "'deck' stiffness matrix must be 2 by 2"),
        ({"stiffness_scale": {"dek": 2}}, "Did you mean 'deck'"),
        ({"stiffness_scale": {"deck": 0}}, "deck.stiffness_scale must be positive"),
        ({"stiffness": {"deck": np.zeros((2, 2))}, "modes": 1}, "more than 1 rigid-body modes"),
    ],
)
def test_bad_parts_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        Matrices(**{"mass": [1, 1], "stiffness": {"deck": np.eye(2)}} | options)
