"""A model's step, split into the motion and the walk of its parameters, and the check that the split is sound."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float

from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model, State
from jaxsysid.models.core.noise import is_noise_level
from jaxsysid.models.queries.interfaces import Names, interface
from jaxsysid.models.wrappers.augmentation import AugmentedModel
from jaxsysid.numerics.factors import as_factor, orthonormal_rows, product
from jaxsysid.records.hold import Interval, Sample
from jaxsysid.schemes.base import Noise, Scheme, Transition, initial_transition, transition_over

# Irregular sizes of both signs: a nonlinear term is not a straight line through all of them.
_OFFSETS = np.array([0.7391, -0.7391, 913.7, -1.3e-4])
_CENTRES = np.array([0.013, -0.37])


@dataclass(frozen=True)
class Split:
    """One step. The parameters hold still while the motion crosses the interval, and then walk."""

    move: Callable[[State, Noise], Float[Array, " covered"]]
    """The next value of the states that the Kalman part covers."""
    noise_size: int
    others: Callable[[State], Float[Array, " states-covered"]]
    walk_factor: Float[Array, "states walks"]
    interface: Callable[[State], Float[Array, "sampled covered"]]


def parts(model: Model) -> tuple[Model, tuple[str, ...]]:
    """The model of the motion, and the walking parameters."""
    return (model.base, model.names) if isinstance(model, AugmentedModel) else (model, ())


def _at(model: Model, x: State) -> tuple[Model, State]:
    return model._at(x) if isinstance(model, AugmentedModel) else (model, x)


def split(model: Model, names: Names, scheme: Scheme, interval: Interval | None, kernel: float) -> Split:
    """Without an interval, the step from nowhere to the initial belief.

    With a `kernel`, the Kalman part covers the parameters too, and takes that share of their variance.
    """
    base, walked = parts(model)
    size, factor = base.state_size, _walk_factor(model, interval)

    def step(motion: Model) -> Transition:
        return initial_transition(base) if interval is None else transition_over(motion, scheme, interval)

    def move(x: State, noise: Noise) -> Array:
        motion, own = _at(model, x)
        return step(motion._prepared())(own, noise)

    def others(x: State) -> Array:
        return model.initial_belief()[0][size:] if interval is None else x[size:]

    def sampled(x: State) -> Array:
        return interface(base if interval is None else _at(model, x)[0], names)

    noises, above = step(base).noise_size, ((size, 0), (0, 0))
    if not (kernel and walked):
        return Split(move, noises, others, jnp.pad(factor, above), sampled)
    # A Kalman filter cannot learn a noise level, so the particles keep all of those.
    shares = np.array([0 if is_noise_level(name) else kernel for name in walked], factor.dtype)[:, None]
    return Split(
        lambda x, w: jnp.append(move(x, w[:noises]), others(x) + product(np.sqrt(shares) * factor, w[noises:])),
        noises + len(walked),
        lambda x: x[:0],
        jnp.pad(np.sqrt(1 - shares) * factor, above),
        lambda x: jnp.pad(sampled(x), ((0, 0), (0, len(walked)))),
    )


def _walk_factor(model: Model, interval: Interval | None) -> Float[Array, "walks walks"]:
    if not isinstance(model, AugmentedModel):
        return jnp.zeros((0, 0))
    if interval is None:
        return jnp.asarray(model._start_factor)
    if isinstance(model, DiscreteModel):
        return jnp.diag(model._intensity_at(interval.start))
    return jnp.diag(model._intensity_at(interval.start + interval.length / 2) * jnp.sqrt(interval.length))


def is_sound(model: Model, names: Names, shared: bool, sample: Sample) -> Bool[Array, ""]:
    """Whether the model is linear in what is not sampled; with `shared`, in the same way for every particle."""
    size, t, u = parts(model)[0].state_size, sample.time, sample.input
    noises = model.noise_size if isinstance(model, DiscreteModel) else 0
    mean, factor = model.initial_belief()

    def responses(point: Array) -> tuple[Array, Array]:
        """What must be linear in the rest, and what must not depend on it."""
        x, outputs = point[: len(mean)], jnp.asarray(model.observe(t, point[: len(mean)], u))
        level = as_factor(model.measurement_sd(t, x, u), len(outputs)).ravel()
        if isinstance(model, DiscreteModel):
            return jnp.append(jnp.asarray(model.transition(t, x, u, point[len(mean) :]))[:size], outputs), level
        assert isinstance(model, ContinuousModel)
        return jnp.append(jnp.asarray(model.drift(t, x, u)), outputs), jnp.append(level, model.diffusion(t, x, u))

    pattern = np.cos(1 + 2.4 * np.arange(len(mean) + noises))
    walked = jnp.pad(jnp.ones(len(mean) - size), (size, noises))
    directions = orthonormal_rows(interface(_at(model, mean)[0], names))
    directions = jnp.pad(directions, ((0, 0), (0, len(pattern) - size)))
    free = (1 - walked) * pattern - product(product(directions, pattern), directions)
    origin, sd = jnp.pad(mean, (0, noises)), jnp.pad(jnp.linalg.norm(factor, axis=1), (0, noises))
    centres = walked * origin + _CENTRES[:, None] * jnp.where(walked, sd, pattern[::-1])
    slopes = jax.vmap(jax.jacfwd(lambda point: responses(point)[0]))(centres)
    values, levels = jax.vmap(responses)(centres)
    points = centres[:, None] + _OFFSETS[:, None] * free
    found, found_levels = jax.vmap(jax.vmap(responses))(points)
    reference = np.zeros(len(centres), int) if shared else np.arange(len(centres))
    expected = values[:, None] + _OFFSETS[:, None] * product(slopes[reference], free)[:, None]
    reach = (1 + np.abs(_OFFSETS))[:, None] * product(jnp.abs(slopes).max(axis=0), 1 - walked)
    rounding = 100 * jnp.finfo(mean.dtype).eps
    bent = jnp.abs(found - expected) > rounding * (jnp.abs(expected) + reach)
    varied = jnp.abs(found_levels - levels[reference, None]) > jnp.sqrt(rounding) * jnp.abs(found_levels)
    return lax.stop_gradient(~(bent.any() | varied.any()))
