"""A Duffing oscillator with the small effects of a real circuit. `silverbox-richer.toml` uses it."""

import jax.numpy as jnp
from jax import Array

import jaxsysid as sid


class Circuit(sid.models.ContinuousModel):
    mass: float
    damping: float
    stiffness: float
    quadratic: float
    cubic: float
    force_offset: float
    quintic: float
    swing_damping: float
    """Damping that grows with the square of the displacement."""
    lead: float
    """The time by which the output channel is sampled after the input, in seconds."""
    feedthrough: float
    process_noise: float | None = None

    state_size, input_size = 2, 1

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        y, v = x
        spring = y * (self.stiffness + y * (self.quadratic + y * (self.cubic + self.quintic * y**2)))
        damper = (self.damping + self.swing_damping * y**2) * v
        return jnp.array([v, (u[0] + self.force_offset - spring - damper) / self.mass])

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.array([[0.0], [self.process_noise / self.mass]])

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return x[:1] + self.lead * x[1] + self.feedthrough * u[0]
