"""The Lorenz system, a test of filters under chaos."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxsysid._messages import unknown_name
from jaxsysid.models.core.base import ContinuousModel, Input, State, Time
from jaxsysid.models.core.built_in import set_fields
from jaxsysid.models.core.checks import check_scalar, check_sign
from jaxsysid.models.structures.layout import as_tuple
from jaxsysid.numerics.factors import as_factor

_STATES = ("x", "y", "z")


class Lorenz(ContinuousModel):
    """`x' = σ (y − x)`, `y' = x (ρ − z) − y`, `z' = x y − β z`.

    `measures` names some of `"x"`, `"y"` and `"z"`. `process_noise` acts on each rate. The other arguments are
    those of `Model`.
    """

    sigma: Any
    rho: Any
    beta: Any
    process_noise: Any
    measures: tuple[str, ...] = eqx.field(static=True)

    state_size = 3
    input_size = 0

    def __init__(
        self,
        sigma: Any = 10.0,
        rho: Any = 28.0,
        beta: Any = 8 / 3,
        *,
        measures: str | Sequence[str] = "x",
        process_noise: Any = None,
        **common: Any,
    ) -> None:
        self.measures = as_tuple(measures)
        for name in set(self.measures) - set(_STATES):
            raise unknown_name("state", name, _STATES)
        set_fields(self, common, sigma=sigma, rho=rho, beta=beta, process_noise=process_noise)

    def drift(self, t: Time, x: State, u: Input) -> State:
        return jnp.stack([self.sigma * (x[1] - x[0]), x[0] * (self.rho - x[2]) - x[1], x[0] * x[1] - self.beta * x[2]])

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        return jnp.zeros((3, 0)) if self.process_noise is None else as_factor(self.process_noise, 3)

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return jnp.stack([x[_STATES.index(name)] for name in self.measures])

    def _check_values(self) -> None:
        for name in ("sigma", "rho", "beta"):
            check_scalar(name, getattr(self, name))
        check_sign("process_noise", self.process_noise, zero_allowed=True)
