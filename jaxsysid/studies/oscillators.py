"""Oscillators under a bank of particle filters, after Namdeo and Manohar (2007)."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxsysid.filters.named import optimal
from jaxsysid.models import ContinuousModel, Duffing
from jaxsysid.schemes import ItoTaylor
from jaxsysid.studies.study import Study

_STIFFNESS = 16 * np.pi**2
_DAMPING = 2 * 0.04 * np.sqrt(_STIFFNESS)
_FILTER = optimal(500, scheme=ItoTaylor(h3_terms=True))


class _OnMovingBase(ContinuousModel):
    stiffness: float = _STIFFNESS
    state_size = 2
    input_size = 3

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.stack([x[1], -u[0] - _DAMPING * x[1] - self.stiffness * x[0]])

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.array([[0.0], [0.0072]])

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.stack([x[0] + u[2], x[1] + u[1]])


def _base_motion(times: np.ndarray, key: PRNGKeyArray) -> np.ndarray:
    rates = 2 * np.pi * np.arange(1, 6)
    real, imaginary = np.asarray(jax.random.normal(key, (2, 5)))
    terms = (real + 1j * imaginary) * np.exp(1j * rates * times[:, None])
    motion = np.stack([(terms * (1j * rates) ** order).real.sum(axis=1) for order in (2, 1, 0)], axis=1)
    return motion * 1e-3 / np.abs(motion[:, 2]).max()


STUDIES = [
    Study(
        name="duffing",
        summary="The cubic stiffness of a forced Duffing oscillator, from its velocity.",
        system=lambda: Duffing(
            1.0,
            _DAMPING,
            _STIFFNESS,
            cubic=3.45e5,
            measures="velocity",
            process_noise=0.5053,
            measurement_noise=0.0279,
            initial_state=[0, 0],
        ),
        excitation=lambda times, key: 10.106 * np.cos(3.2 * np.pi * times),
        dt=1 / 128,
        duration=10,
        outputs={"velocity": "m/s"},
        ranges={"cubic": (2e5, 5e5)},
        filter=_FILTER,
    ),
    Study(
        name="linear-oscillator",
        summary="The stiffness of an oscillator on a moving base, from its total displacement and velocity.",
        system=lambda: _OnMovingBase(measurement_noise=np.array([1.1434e-4, 1.5e-3]), initial_state=np.zeros(2)),
        excitation=_base_motion,
        dt=1 / 160,
        duration=10,
        outputs={"displacement": "m", "velocity": "m/s"},
        ranges={"stiffness": (100, 250)},
        filter=_FILTER,
    ),
]
