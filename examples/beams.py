"""The models of resonant-beam.toml and bistable.toml."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

import jaxsysid as sid


class TwoModes(sid.models.ContinuousModel):
    """Two modes that ring down, and a laser that sees the sum of their velocities.

    Each mode has two states in m/s, whose length is its amplitude. Its frequency is `f` in Hz at rest, and falls by the
    share `s` for each m/s. Its damping ratio is `z`, and the second mode's grows by `d2` for each m/s.
    """

    f1: Any
    f2: Any
    z1: Any
    z2: Any
    s1: Any = 0.0
    s2: Any = 0.0
    d2: Any = 0.0
    process_noise: Any = None

    state_size = 4
    input_size = 0

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        swing, speed = x[:2], x[2:]
        # A root has no slope at rest.
        size = jnp.sqrt(swing**2 + speed**2 + 1e-12)
        rate = 2 * jnp.pi * jnp.stack([self.f1 * (1 - self.s1 * size[0]), self.f2 * (1 - self.s2 * size[1])])
        ratio = jnp.stack([self.z1, self.z2 + self.d2 * size[1]])
        return jnp.concatenate([rate * speed, -rate * (swing + 2 * ratio * speed)])

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return self.process_noise * jnp.eye(4)[:, 2:]

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.sum(x[2:], keepdims=True)


class LaserOnBeam(sid.models.ContinuousModel):
    """One mode of a beam on a shaker, under a laser whose scale is not known.

    The state is the mode's displacement and velocity, and the base's velocity. That leaks, so that the accelerometer's
    drift does not add up. `gain` and `base` turn the accelerometer's g into the laser's unit.
    """

    gain: Any
    damping: Any
    stiffness: Any
    cubic: Any
    base: Any
    process_noise: Any = None

    state_size = 3
    input_size = 1

    def drift(self, t: Array, x: Array, u: Array) -> Array:
        force = self.gain * u[0] - self.damping * x[1] - (self.stiffness + self.cubic * x[0] ** 2) * x[0]
        return jnp.stack([x[1], force, u[0] - 0.5 * x[2]])

    def diffusion(self, t: Array, x: Array, u: Array) -> Array:
        return self.process_noise * jnp.eye(3)[:, 1:2]

    def observe(self, t: Array, x: Array, u: Array) -> Array:
        return jnp.stack([x[1] + self.base * x[2]])
