"""Sensor noise that remembers: a first-order process on an output, beside its white noise.

Each is one more state, of unit variance, which the output sees times the noise's level.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Input, Model, State, Time
from jaxsysid.models.core.checks import check_channels, check_is_model, check_scalar, check_sign
from jaxsysid.models.wrappers.appending import Appended, AppendedInSteps
from jaxsysid.models.wrappers.wrapping import shapes_of_noise


class ColouredNoise(Appended):
    """`base`, with a state after its own for each of these outputs."""

    channels: tuple[int, ...] = eqx.field(static=True)

    @property
    def state_size(self) -> int:
        return self.base.state_size + len(self.channels)

    def _each(self, term: str) -> Float[Array, " channels"]:
        return jnp.stack([jnp.asarray(self._terms[f"output{c + 1}.{term}"], float) for c in self.channels])

    def _coloured(self, outputs: Any, x: State) -> Float[Array, " outputs"]:
        outputs, noises = jnp.asarray(outputs), self._each("coloured_noise") * self._split(x)[1]
        added = dict(zip(self.channels, noises, strict=True))
        return outputs + jnp.stack([added.get(c, jnp.zeros(())) for c in range(len(outputs))])

    def observe(self, t: Time, x: State, u: Input) -> Float[Array, " outputs"]:
        return self._coloured(self.base.observe(t, self._split(x)[0], u), x)

    def measurement_sd(self, t: Time, x: State, u: Input) -> Any:
        return self.base.measurement_sd(t, self._split(x)[0], u)

    def measure(self, t: Time, x: State, u: Input, v: Float[Array, " noises"]) -> Float[Array, " outputs"]:
        return self._coloured(self.base.measure(t, self._split(x)[0], u, v), x)

    def _check_values(self) -> None:
        for name, value in self._terms.items():
            check_scalar(name, value)
            check_sign(name, value, zero_allowed=name.endswith("noise"))
        super()._check_values()


class _Continuous(ColouredNoise, ContinuousModel):
    def drift(self, t: Time, x: State, u: Input) -> State:
        assert isinstance(self.base, ContinuousModel)
        own, noises = self._split(x)
        return jnp.append(jnp.asarray(self.base.drift(t, own, u)), -noises / self._each("correlation_time"))

    def diffusion(self, t: Time, x: State, u: Input) -> Float[Array, "states noises"]:
        assert isinstance(self.base, ContinuousModel)
        upper = jnp.asarray(self.base.diffusion(t, self._split(x)[0], u), x.dtype)
        lower = jnp.pad(jnp.diag(jnp.sqrt(2 / self._each("correlation_time"))), ((0, 0), (upper.shape[1], 0)))
        return jnp.vstack([jnp.pad(upper, ((0, 0), (0, len(self.channels)))), lower])


class _Discrete(ColouredNoise, AppendedInSteps):
    @property
    def noise_size(self) -> int:
        assert isinstance(self.base, DiscreteModel)
        return self.base.noise_size + len(self.channels)

    def transition(self, t: Time, x: State, u: Input, w: Float[Array, " noises"]) -> State:
        assert isinstance(self.base, DiscreteModel)
        (own, noises), count = self._split(x), self.base.noise_size
        rate = self._seconds / self._each("correlation_time")
        following = jnp.exp(-rate) * noises + jnp.sqrt(-jnp.expm1(-2 * rate)) * w[count:]
        return jnp.append(jnp.asarray(self.base.transition(t, own, u, w[:count])), following)


def with_coloured_noise(model: Model, channels: tuple[int, ...]) -> ColouredNoise:
    """A model with first-order noise on these outputs, counted from 0.

    For the first output its sd is the parameter `output1.coloured_noise`, at first zero, and the seconds in which
    its correlation falls to 1/e are `output1.correlation_time`, at first one.
    """
    check_is_model(model)
    check_channels(model, "output", channels)
    if not channels:
        raise ValueError("Name at least one output that has coloured noise.")
    start = {"coloured_noise": 0.0, "correlation_time": 1.0}
    terms = {f"output{c + 1}.{term}": np.array(value) for c in channels for term, value in start.items()}
    if taken := sorted(terms.keys() & model.parameters().keys()):
        raise ValueError(f"The model already has the parameter {taken[0]}.")
    kind: Any = _Discrete if isinstance(model, DiscreteModel) else _Continuous
    return kind(model, terms, tuple(map(int, channels)), **shapes_of_noise(model))
