import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxsysid as sid
from jaxsysid.models import elements, sensors
from jaxsysid.models.core.linearity import is_linear
from tests.support import duffing, linear_model

ENDS = "ground", "mass2"


def chain(**extra):
    measured = [sensors.Acceleration("mass1"), sensors.Force("link2"), sensors.Drift("mass1", "mass3")]
    return sid.models.chain([1, 2, 3], 100, 1, measured, elements=extra, forces="mass3", process_noise=0.1)


def own(push=lambda t, x, u: 0.0, sensed=lambda t, x: 0.0, kick=lambda t, x: 1.0, level=lambda x: 1.0):
    class Own(sid.models.ContinuousModel):
        mass: jax.Array
        stiffness: float
        state_size, input_size = 4, 1

        def drift(self, t, x, u):
            springs = jnp.diff(jnp.concatenate([jnp.zeros(1), x[:2]])) * jnp.exp(self.stiffness)
            force = (-springs).at[0].add(springs[1]).at[1].add(u[0] + 9.81 + push(t, x, u))
            return jnp.hstack([x[2:], jnp.linalg.solve(self.mass, force) - jnp.where(self.stiffness > 1, x[2:], 0)])

        def diffusion(self, t, x, u):
            return jnp.eye(4)[:, 2:] * kick(t, x)

        def observe(self, t, x, u):
            return jnp.array([jnp.sum(x[np.array([0, 3])]) / self.stiffness + sensed(t, x)])

        def measurement_sd(self, t, x, u):
            return level(x)

    return Own(jnp.array([[2.0, 0.3], [0.3, 1.0]]), 3.0)


BEAM = {"length": 1, "youngs_modulus": 1, "second_moment": 1, "mass_per_length": 1, "points": {"tip": 1}}
LINEAR = {
    "matrices": (linear_model(), {"state_matrix[1, 0]": -9}),
    "discrete": (sid.models.DiscreteLinear(state_matrix=[[0.5]], output_matrix=[[1]], process_noise=1), {}),
    "chain": (chain(), {"link2.stiffness": 100, "mass1.mass": 1, "process_noise": 1}),
    "no cubic term": (duffing(cubic=0), {"stiffness": 1, "mass": 1, "force_offset": 0}),
    "one of two polynomials": (
        chain(a=elements.PolynomialSpring(*ENDS, 1.0), b=elements.PolynomialSpring("ground", "mass3", 2.0)),
        {"a.stiffness": 1},
    ),
    "beam": (
        sid.models.Structure(body=sid.models.Beam(**BEAM), sensors=[sensors.Velocity("tip")], base="acceleration"),
        {"youngs_modulus": 1},
    ),
    "damping by mode": (
        sid.models.chain([1, 2], 100, sensors=[sensors.Acceleration("mass2")], damping_ratio=[0.01, 0.02]),
        {"link1.stiffness": 100, "damping_ratio[0]": 0.01},
    ),
    "reduced parts with a spring on them": (
        sid.models.Structure(
            body=sid.models.Matrices(np.ones(4), {"a": np.diag([1.0, 2, 3, 4]), "b": np.ones((4, 4))}, modes=2),
            elements={"mount": elements.Spring("ground", "dof3", 5.0, 0.1)},
            sensors=[sensors.Displacement("dof3"), sensors.Acceleration("dof1")],
            forces="dof2",
        ),
        {"a.stiffness_scale": 1, "mount.stiffness": 5},
    ),
    "a class of the user's": (own(), {"stiffness": 3}),
    "a walking offset": (sid.models.augment(duffing(cubic=0), {"force_offset": sid.models.Walk(0, 1, 1)}), {}),
}
NONLINEAR = {
    "a gap that is wide open": (chain(stop=elements.Gap(*ENDS, 1e3, 1e9)), {}),
    "a cable that is very slack": (chain(stay=elements.Cable(*ENDS, 1e3, 1e9)), {}),
    "a tiny cubic term": (duffing(cubic=1e-30), {}),
    "a cubic term whose range is about zero": (duffing(cubic=0), {"cubic": 0.0}),
    "one of two polynomials": (
        chain(a=elements.PolynomialSpring(*ENDS, 1.0), b=elements.PolynomialSpring("ground", "mass3", 2.0)),
        {"b.quadratic": 0.0},
    ),
    "friction": (chain(rub=elements.Friction(*ENDS, 1.0)), {}),
    "a narrow dead band": (own(lambda t, x, u: jnp.where(abs(x[0] - 5) < 1e-3, 0, x[0])), {}),
    "a late change": (own(lambda t, x, u: jax.lax.cond(t > 1e6, lambda: x[0], lambda: 0.0)), {}),
    "a force in time": (own(lambda t, x, u: jnp.sin(t)), {}),
    "state times input": (own(lambda t, x, u: x[:1] @ u), {}),
    "a clipped input": (own(lambda t, x, u: jnp.minimum(u[0], 1e9)), {}),
    "a state as an index": (own(lambda t, x, u: jnp.arange(3.0)[x[0].astype(int)]), {}),
    "a state in the matrix": (own(lambda t, x, u: jnp.linalg.solve(jnp.diag(1 + x), jnp.ones(4))[0]), {}),
    "a division by the state": (own(lambda t, x, u: 1 / (1 + x[0])), {}),
    "a hidden derivative": (own(lambda t, x, u: jax.lax.stop_gradient(x[0])), {}),
    "a quantised sensor": (own(sensed=lambda t, x: jnp.round(x[0], 9)), {}),
    "a sensor that drifts": (own(sensed=lambda t, x: 1e-9 * t), {}),
    "noise that follows the state": (own(kick=lambda t, x: x[0]), {}),
    "a level that follows the state": (own(level=lambda x: 1 + x[0]), {}),
    "a walking stiffness": (sid.models.augment(duffing(cubic=0), {"stiffness": sid.models.Walk(9, 1, 1)}), {}),
    "an adaptive walk": (
        sid.models.augment(duffing(cubic=0), {"force_offset": sid.models.Walk(0, 1, 1, adaptive=True)}),
        {},
    ),
}


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_model_is_recognised(name):
    assert is_linear(*LINEAR[name])


@pytest.mark.parametrize("name", NONLINEAR)
def test_no_other_model_is_taken_for_linear(name):
    assert not is_linear(*NONLINEAR[name])
