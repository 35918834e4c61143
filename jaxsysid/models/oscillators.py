"""Oscillators with one degree of freedom."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid._messages import unknown_name
from jaxsysid.models.base import ContinuousModel, Input, State, Time
from jaxsysid.models.built_in import set_fields
from jaxsysid.models.checks import check_sign

_QUANTITIES = ("displacement", "velocity", "acceleration")


class Duffing(ContinuousModel):
    """`m x'' + c v + k x + k2 x² + k3 x³ = u + u0`, with the state `(x, v)`."""

    mass: Any
    damping: Any
    stiffness: Any
    quadratic: Any
    cubic: Any
    force_offset: Any
    process_noise: Any
    measures: tuple[str, ...] = eqx.field(static=True)

    state_size = 2
    input_size = 1

    def __init__(
        self,
        mass: Any,
        damping: Any = 0.0,
        stiffness: Any = 0.0,
        *,
        quadratic: Any = 0.0,
        cubic: Any = 0.0,
        force_offset: Any = 0.0,
        measures: str | Sequence[str] = "displacement",
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        self.measures = (measures,) if isinstance(measures, str) else tuple(measures)
        for quantity in self.measures:
            if quantity not in _QUANTITIES:
                raise unknown_name("quantity", quantity, _QUANTITIES)
        set_fields(
            self,
            common,
            mass=mass,
            damping=damping,
            stiffness=stiffness,
            quadratic=quadratic,
            cubic=cubic,
            force_offset=force_offset,
            process_noise=process_noise,
        )

    def drift(self, t: Time, x: State, u: Input) -> State:
        spring = x[0] * (self.stiffness + x[0] * (self.quadratic + x[0] * self.cubic))
        return jnp.stack([x[1], (u[0] + self.force_offset - self.damping * x[1] - spring) / self.mass])

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        if self.process_noise is None:
            return jnp.zeros((2, 0))
        return jnp.array([[0.0], [self.process_noise / self.mass]])

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        motion = x[0], x[1], self.drift(t, x, u)[1]
        return jnp.stack([motion[_QUANTITIES.index(quantity)] for quantity in self.measures])

    def _check_values(self) -> None:
        for name in ("mass", "damping", "stiffness", "quadratic", "cubic", "force_offset", "process_noise"):
            if jnp.ndim(getattr(self, name) if getattr(self, name) is not None else 0):
                raise ValueError(f"{name} must be one number.")
        check_sign("mass", self.mass, zero_allowed=False)
        check_sign("process_noise", self.process_noise, zero_allowed=True)
