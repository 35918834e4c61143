import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.sparse

import jaxsysid as sid
from jaxsysid.models import Beam, Matrices, Structure
from jaxsysid.models.elements import Spring
from jaxsysid.models.sensors import Acceleration, Displacement
from jaxsysid.studies.banks import beam
from tests.support import KEY, approx

M = np.array([[2.0, 0.3, 0.0], [0.3, 1.5, 0.2], [0.0, 0.2, 1.0]])
K = np.array([[900.0, -400, 0], [-400, 700, -300], [0, -300, 300]])
C = np.diag([3.0, 0.0, 1.0])
UNIT_BEAM = {"length": 1.0, "youngs_modulus": 1.0, "second_moment": 1.0, "mass_per_length": 1.0, "points": {"tip": 1.0}}


def radians(structure, state=None):
    return 2 * np.pi * structure.modes(state).frequencies


def test_matrices_with_an_added_mass_obey_the_equation_of_motion():
    influence, rng = np.array([1.0, 0.0, 0.5]), np.random.default_rng(0)
    body = Matrices(
        scipy.sparse.csr_array(M),
        K,
        C,
        rayleigh=(0.2, 0.01),
        points={"end": 2, "root": 0},
        influence=influence,
        stiffness_scale=1.5,
    )
    model = Structure(
        {"tuned": 0.4},
        {"mount": Spring("end", "tuned", 50)},
        [Acceleration("end")],
        body=body,
        forces="root",
        base="acceleration",
        process_noise=2.0,
    )
    x, u = rng.normal(size=8), np.array([3.0, 7.0])
    pull = 50 * (x[3] - x[2])
    loads = [3, 0, pull] - M @ influence * 7 - 1.5 * K @ x[:3] - (C + 0.2 * M + 0.015 * K) @ x[4:7]
    expected = np.append(np.linalg.solve(M, loads), -pull / 0.4 - 7)
    np.testing.assert_allclose(model.drift(0.0, x, u)[4:], expected)
    np.testing.assert_allclose(model.observe(0.0, x, u), expected[2] + 3.5)
    np.testing.assert_allclose(
        model.diffusion(0.0, x, u)[4:], 2 * np.linalg.inv(scipy.linalg.block_diag(M, 0.4)), atol=1e-12
    )


def test_truncation_keeps_the_lowest_modes_with_their_damping():
    squares, shapes = scipy.linalg.eigh(K, M)
    model = Structure(body=Matrices(M, K, damping_ratio=[0.01, 0.05], modes=2))
    modes = model.modes()
    assert model.state_size == 4
    np.testing.assert_allclose(radians(model), np.sqrt(squares[:2]))
    np.testing.assert_allclose(modes.damping_ratios, [0.01, 0.05])
    np.testing.assert_allclose(modes.shapes / modes.shapes[0], shapes[:, :2] / shapes[0, :2])


def test_large_sparse_matrices_and_rows_without_mass():
    count = 3000
    stiffness = scipy.sparse.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(count, count))
    large = Structure(body=Matrices(np.ones(count), stiffness, modes=3, points={"middle": 1500}))
    np.testing.assert_allclose(radians(large), 2 * np.sin(np.arange(1, 4) * np.pi / (2 * (count + 1))), rtol=1e-7)
    in_series = Structure(body=Matrices([0.0, 2.0], [[9.0, -6.0], [-6.0, 6.0]]))
    np.testing.assert_allclose(radians(in_series), [1.0])


def test_beam_frequencies():
    np.testing.assert_allclose(
        radians(Structure(body=Beam(**UNIT_BEAM))), np.array([1.875104069, 4.694091133, 7.854757438]) ** 2, rtol=1e-8
    )
    np.testing.assert_allclose(radians(beam(None, [])), [36.668, 233.75, 647.71], rtol=5e-5)
    np.testing.assert_allclose(radians(beam(3.5e4, []), [1e-3, 0, 0, 0, 0, 0]), [169.33, 448.23, 1001.9], rtol=5e-5)


def test_a_beam_with_point_masses_converges_to_the_exact_transfer_matrices():
    def end_conditions(frequency):
        field = np.eye(4, k=1) + frequency**2 * np.eye(4, k=-3)
        states = scipy.linalg.expm(0.6 * field) @ np.array([[0, 1, 9, 0], [0, 0, 0, 1]]).T
        states[3] += 0.3 * frequency**2 * states[0]
        return np.linalg.det((scipy.linalg.expm(0.4 * field) @ states)[2:])

    body = Beam(**UNIT_BEAM | {"points": {"lump": 0.6}}, point_masses={"lump": 0.3}, rotary_stiffness=9.0)
    for ours in radians(Structure(body=body)):
        assert ours == approx(scipy.optimize.brentq(end_conditions, 0.9 * ours, 1.1 * ours), rel=1e-4)


@pytest.mark.parametrize(
    ("ends", "roots"),
    [
        ("pinned-pinned", np.pi * np.arange(1, 5)),
        ("clamped-pinned", [3.926602312, 7.068582746, 10.210176123, 13.351768778]),
        ("clamped-clamped", [4.730040745, 7.853204624, 10.995607838, 14.137165491]),
    ],
)
def test_supported_beams_have_the_exact_frequencies_and_signed_shapes(ends, roots):
    places, roots = np.linspace(0, 1, 9), np.array(roots)
    points = {f"at{index}": 2 * place for index, place in enumerate(places)}
    sizes = {"length": 2.0, "youngs_modulus": 7.0, "second_moment": 3.0, "mass_per_length": 0.5}
    model, z = Structure(body=Beam(**sizes, points=points, ends=ends, modes=4)), np.outer(places, roots)
    np.testing.assert_allclose(radians(model), roots**2 * np.sqrt(42) / 4, rtol=1e-8)
    ratio = (np.cosh(roots) - np.cos(roots)) / (np.sinh(roots) - np.sin(roots))
    exact = 2**0.5 * np.sin(z) if ends == "pinned-pinned" else np.cosh(z) - np.cos(z) - ratio * (np.sinh(z) - np.sin(z))
    np.testing.assert_allclose(
        jax.jit(jax.jacfwd(lambda x: model.displacements(x)))(jnp.zeros(8))[:, :4], exact, atol=1e-6
    )


@pytest.mark.parametrize("spring", [6.0, np.inf])
def test_a_beam_between_springs_and_its_derivative_match_the_transfer_matrix(spring):
    def exact(modulus):
        def end_conditions(frequency):
            field, give = np.eye(4, k=1) + frequency**2 / modulus * np.eye(4, k=-3), modulus / spring
            states = scipy.linalg.expm(field) @ np.array([[0, give, 1, 0], [0, 0, 0, 1]]).T
            return np.linalg.det([states[0], states[1] + give * states[2]])

        return scipy.optimize.brentq(end_conditions, 10, 23, xtol=1e-13) ** 2

    model = Structure(body=Beam(**UNIT_BEAM, ends="clamped-clamped", rotary_stiffness=spring, modes=1))

    def square(modulus):
        return -model.replace({"youngs_modulus": modulus}).drift(0.0, jnp.array([1.0, 0.0]), jnp.zeros(0))[1]

    expected = exact(1), (exact(1 + 1e-5) - exact(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jit(jax.value_and_grad(square))(1.0), expected, rtol=1e-6)


def test_beam_deflects_under_its_own_weight_and_a_tip_load_as_statics_says():
    model = Structure(
        sensors=[Displacement("tip")],
        body=Beam(**UNIT_BEAM, rotary_stiffness=4.0, modes=8),
        forces="tip",
        base="acceleration",
    )
    stiffness = -jax.jacfwd(model.drift, 1)(0.0, jnp.zeros(16), jnp.zeros(2))[8:, :8]
    for u, expected in (([1.0, 0.0], 1 / 3 + 1 / 4), ([0.0, -1.0], 1 / 8 + 1 / 8)):
        still = jnp.linalg.solve(stiffness, model.drift(0.0, jnp.zeros(16), jnp.array(u))[8:])
        assert model.observe(0.0, jnp.pad(still, (0, 8)), jnp.array(u)) == approx(expected, rel=1e-4)


@pytest.mark.slow
def test_beam_is_differentiable_and_can_be_banked_in_its_modulus_and_root_spring():
    model = beam(None, [Acceleration("outer")], process_noise=0.04, measurement_noise=0.7)
    times = np.arange(200) * 5e-4
    record = sid.Record(
        sid.excitation.fourier_base_motion(times, fundamental=5, harmonics=10, peak=1e-3, key=KEY), times=times
    )
    record, at = sid.simulate(model, record, key=KEY).record, np.array([7.2e10, 70.0])
    nudged = at * (1 + 1e-5 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]))
    names, kalman = ("youngs_modulus", "rotary_stiffness"), sid.filters.kalman()
    bank = sid.run_bank(kalman, model, dict(zip(names, nudged.T, strict=True)), record, keep=()).log_likelihood

    def log_likelihood(values):
        return sid.run(kalman, model.replace(dict(zip(names, values, strict=True))), record, keep=()).log_likelihood

    np.testing.assert_allclose(jax.jit(jax.grad(log_likelihood))(at), (bank[::2] - bank[1::2]) / (2e-5 * at), rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (
            lambda: Matrices(M, K[:2, :2]),
            r"stiffness matrix must be 3 by 3, like the mass matrix; received the shape \(2, 2\)",
        ),
        (lambda: Matrices(M, K, C[:2]), "damping matrix must be 3 by 3"),
        (lambda: Matrices(M[:2], K), "mass matrix must be square"),
        (lambda: Matrices(M, np.triu(K)), "stiffness matrix is not symmetric"),
        (lambda: Matrices([1, -1, 1], K), "masses must be positive"),
        (lambda: Matrices(M, -K), "negative eigenvalue"),
        (lambda: Matrices(M, K, modes=4), "Asked for 4 modes"),
        (lambda: Matrices(M, K, points={"tip": 3}), "'tip' is at row 3"),
        (lambda: Matrices(M, K, damping_ratio=[0.1, 0.2]), "damping_ratio must have the shape"),
        (lambda: Beam(**UNIT_BEAM | {"points": {"tip": 2}}), "off the beam"),
        (lambda: Beam(**UNIT_BEAM, point_masses={"tip": -1}), "tip.mass must be zero or more"),
        (lambda: Beam(**UNIT_BEAM, rotary_stiffness=0), "rotary_stiffness must be positive"),
        (lambda: Beam(**UNIT_BEAM, ends="pinned-pined"), "Did you mean 'pinned-pinned'"),
        (lambda: Beam(**UNIT_BEAM, ends="pinned-pinned", rotary_stiffness=3), "pinned end has no rotary_stiffness"),
    ],
)
def test_bad_bodies_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
