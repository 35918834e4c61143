"""The exact step of a linear model, for any hold and any length of step."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model, State
from jaxsysid.models.core.linearise import linearise
from jaxsysid.numerics.exponential import unit_step
from jaxsysid.numerics.factors import product
from jaxsysid.records.hold import Interval
from jaxsysid.schemes.base import Noise, Scheme, Transition, wiener_count

# Irregular numbers of both signs: a nonlinear term or a periodic force does not look the same at all of them.
_PROBES = np.array([0.0, 0.7391, -0.7391, 913.7, -913.7, 1.3e-4])


def _agree(values: Array) -> Bool[Array, ""]:
    slack = 100 * jnp.finfo(values.dtype).eps * jnp.abs(values[0])
    return ~jnp.any(jnp.abs(values - values[0]) > slack) & jnp.all(jnp.isnan(values) == jnp.isnan(values[0]))


def probe(function: Callable[[Array], Array], size: int) -> Bool[Array, ""]:
    """Whether a function of a vector gives the same value at points that lie far apart."""
    points = _PROBES[:, None] * np.cos(1 + np.arange(size) * 2.4)
    return _agree(jax.lax.stop_gradient(jax.vmap(function)(jnp.asarray(points, float))))


class Exact(Scheme):
    """The matrix exponential, for a model that is linear and does not change with time.

    The matrices are read off the model by differentiation, so any model that happens to be linear will do.
    """

    _matrices: tuple[Array, Array] | None = eqx.field(default=None, repr=False)

    def transition(self, model: ContinuousModel, interval: Interval) -> Transition:
        matrix, factor = self._matrices or _discretise(model, interval)

        def step(_: int, x: State, noise: Noise) -> State:
            driven = product(matrix, jnp.concatenate([x, jnp.ones(1), interval.coefficients.ravel()]))
            return driven + product(factor[:, : len(noise)], noise)

        return Transition(step, model.state_size if wiener_count(model) else 0, model.process_distribution)

    def _prepare(self, model: ContinuousModel, interval: Interval) -> "Exact":
        return Exact(_discretise(model, interval))

    def _suits(self, model: Model, interval: Interval) -> Bool[Array, ""]:
        size, t, u = model.state_size, interval.start, interval.coefficients[0]
        if isinstance(model, DiscreteModel):
            slopes = jax.jacfwd(lambda z: model.transition(t, z[:size], u, z[size:]))
            return probe(slopes, size + model.noise_size)
        assert isinstance(model, ContinuousModel)

        def coefficients(point: Array) -> Array:
            time, x, u = t + point[0], point[1 : size + 1], point[size + 1 :]
            offset = model.drift(time, jnp.zeros_like(x), jnp.zeros_like(u))
            parts = *jax.jacfwd(model.drift, (1, 2))(time, x, u), offset, model.diffusion(time, x, u)
            return jnp.concatenate([jnp.ravel(part) for part in parts])

        return probe(coefficients, 1 + size + model.input_size)


def with_held_input(driven: Float[Any, "*batch states columns"], powers: int) -> Float[Any, "*batch m m"]:
    """The rates of the state, a one and the input's coefficients. `driven` gives the first, from the input itself.

    The input's Taylor coefficients are states too, each the rate of the one before.
    """
    (size, columns), xp = driven.shape[-2:], np if isinstance(driven, np.ndarray) else jnp
    inputs = columns - size - 1
    chain = np.zeros((count := size + 1 + powers * inputs, count), driven.dtype)
    later = np.arange(size + 1 + inputs, count)
    chain[later - inputs, later] = np.repeat(np.arange(1, powers), inputs)
    upper = xp.concatenate([driven, xp.zeros((*driven.shape[:-1], count - columns), driven.dtype)], -1)
    return xp.concatenate([upper, xp.broadcast_to(chain[size:], (*driven.shape[:-2], count - size, count))], -2)


def _discretise(model: ContinuousModel, interval: Interval) -> tuple[Float[Array, "n m"], Float[Array, "n n"]]:
    """The map from the state, a one and the input's coefficients to the next state; and the noise factor."""
    size, (powers, inputs), h = model.state_size, interval.coefficients.shape, interval.length
    origin = interval.start, jnp.zeros(size), jnp.zeros(inputs)
    (driven,) = linearise(model, model.drift, time=origin[0], state=origin[1], input=origin[2])
    diffusion = jnp.pad(jnp.sqrt(h) * jnp.asarray(model.diffusion(*origin)), ((0, 0), (0, 1)))
    transition, factor = unit_step(with_held_input(h * driven.joined(), powers), diffusion)
    return transition[:size], factor
