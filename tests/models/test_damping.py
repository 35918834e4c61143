"""Damping by mode, against the matrix that SciPy's modes give."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from jaxsysid.models import Matrices, Structure, Walk, augment, chain, shear_building
from jaxsysid.models.elements import Hysteresis, Spring
from tests.support import approx, state_space

MASSES, SPRINGS, RATIOS = np.array([3.0, 2, 1]), np.array([900.0, 500, 300]), np.array([0.01, 0.04, 0.02])
STOREYS = np.eye(3) - np.eye(3, k=-1)
RING = np.roll(np.eye(3), 1, axis=1) - np.eye(3)
NO_INPUT = jnp.zeros(0)


def drag(masses, springs, ratios, strain=STOREYS):
    """M⁻¹ C."""
    squares, shapes = scipy.linalg.eigh(strain.T * springs @ strain, np.diag(masses))
    return shapes * (2 * ratios * np.sqrt(np.where(squares > 1e-9, squares, 0))) @ shapes.T * masses


def test_the_ratios_follow_the_masses_and_stiffnesses_and_add_to_dampers():
    model = shear_building([1, 1, 1], 50.0, 0.7, damping_ratio=0.04)
    values = {f"floor{i + 1}.mass": MASSES[i] for i in range(3)} | {
        f"storey{i + 1}.stiffness": SPRINGS[i] for i in range(3)
    }
    model = model.replace(values | {"damping_ratio[0]": 0.01, "damping_ratio[2]": 0.02})
    expected = drag(MASSES, SPRINGS, RATIOS) + 0.7 * STOREYS.T @ STOREYS / MASSES[:, None]
    for one in (model, jax.jit(Structure._prepared)(model)):
        np.testing.assert_allclose(-state_space(one)[0][3:, 3:], expected)


def test_a_walking_stiffness_carries_the_damping_along():
    model = augment(chain(MASSES, SPRINGS, damping_ratio=RATIOS), {"link2.stiffness": Walk(500, 50)})
    rate = jax.jit(lambda x: model._prepared().drift(0.0, x, NO_INPUT))(jnp.array([0, 0, 0, 1.0, 2, -1, 80]))
    np.testing.assert_allclose(rate[3:6], -drag(MASSES, [900, 80, 300], RATIOS) @ [1, 2, -1])


def test_a_body_keeps_its_name_until_the_whole_has_a_ratio():
    body = Matrices([[2.0, 0.3], [0.3, 1.0]], [[90.0, -30], [-30, 30]], damping_ratio=0.05)
    parts = {"bob": 0.4}, {"hanger": Spring("dof1", "bob", 20.0), "loop": Hysteresis("ground", "bob", 15.0)}
    assert Structure(*parts, body=body).parameters()["damping_ratio"] == 0.05
    model = Structure(*parts, body=body, damping_ratio=RATIOS)
    assert model.parameters()["body.damping_ratio"] == 0.05
    np.testing.assert_allclose(model.replace({"body.damping_ratio": 0.0}).modes().damping_ratios, RATIOS)
    shared = chain([1, 1], 5.0, 0.1, shared={"damping_ratio": ["link1.damping", "link2.damping"]})
    assert shared.parameters()["damping_ratio"] == 0.1


def ring_rate(values):
    """Three equal masses in a free ring have a rigid-body mode and a double one."""
    links = {f"{a}{b}": Spring(a, b, 100.0) for a, b in ("ab", "bc", "ca")}
    model = Structure(dict.fromkeys("abc", 2.0), links)
    model = model.replace(dict(zip(("a.mass", "ab.stiffness", "damping_ratio"), values, strict=True)))
    return model.drift(0.0, jnp.array([0, 0, 0, 1.0, 2, -4]), NO_INPUT)[3:]


def test_derivatives_at_repeated_and_rigid_modes():
    def exact(values):
        return -drag(np.array([values[0], 2, 2]), [values[1], 100, 100], values[2], RING) @ [1, 2, -4]

    at = np.array([2.0, 100.0, 0.03])
    slopes = np.transpose([(exact(at + step) - exact(at - step)) / (2 * step.sum()) for step in np.diag(1e-5 * at)])
    np.testing.assert_allclose(jax.jit(jax.jacrev(ring_rate))(at), slopes, rtol=1e-6, atol=1e-10)
    points = np.array([at, [3.0, 40.0, 0.01]])
    values, changes = jax.jit(jax.vmap(lambda point: jax.jvp(ring_rate, (point,), (at,))))(points)
    np.testing.assert_allclose(values, [exact(point) for point in points])
    assert changes[0] == approx(slopes @ at)


def test_damping_parts_and_condensation_lower_for_cuda():
    body = Matrices([1, 0, 2], {"low": np.diag([90.0, 0, 0]), "high": 50 * RING.T @ RING}, modes=1)
    model = Structure(None, {"loop": Hysteresis("ground", "dof1", 15.0)}, body=body, damping_ratio=0.02)

    def rate(factor):
        return model.replace({"low.stiffness_scale": factor}).drift(0.0, jnp.ones(3), jnp.zeros(0)).sum()

    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(jax.grad(rate)), platforms=["cuda"])(np.float32(1)).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: chain(MASSES, 5.0, damping_ratio=[0.1, 0.2]), "one for each of 3 modes"),
        (lambda: chain(MASSES, 5.0, damping_ratio=-0.1), "damping_ratio must be zero or more"),
        (lambda: chain(MASSES, 5.0).replace({"damping_ratio[3]": 0.1}), r"no element damping_ratio\[3\]"),
    ],
)
def test_bad_ratios_are_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
