"""The particle smoother: backward sampling by Metropolis-Hastings, at a cost linear in the number of particles.

Each path starts from its own forward parent, which is a valid draw already, and tries a few others from the
filter's cloud (Bunch and Godsill, 2013). Where the process noise is singular no other parent can reach the path,
and it keeps its own: still right, but fewer and fewer distinct paths reach back.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int

from jaxsysid.compiler.unrolling import map_columns
from jaxsysid.filters.beliefs import Cloud, TwistedCloud
from jaxsysid.filters.resample import Systematic
from jaxsysid.filters.running.loop import Run
from jaxsysid.models.core.base import DiscreteModel, Model, State
from jaxsysid.models.core.noise import Normal
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import product, whiten
from jaxsysid.numerics.trees import take
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme, Transition, transition_over

# Noise may enter a discrete-time model in any way. Over one step of a scheme it enters almost linearly.
_NEWTON_STEPS = 4
_FEWEST_DISTINCT = 5


def _log_density(transition: Transition, x: State, following: State, newton_steps: int) -> Float[Array, ""]:
    """Of a step, with the transition linearised about the least noise that makes it."""
    noise, seen = jnp.zeros(transition.noise_size), None
    for _ in range(newton_steps):
        slopes, reached = jax.jacfwd(lambda w: (transition(x, w),) * 2, has_aux=True)(noise)
        slack = 100 * jnp.finfo(x.dtype).eps * jnp.abs(following)
        seen = whiten(slopes, following - reached + product(slopes, noise), slack)
        noise = product(seen.scores, seen.directions)
    assert seen is not None
    if isinstance(transition.distribution, Normal):
        return seen.log_density
    if transition.noise_size > len(x):
        raise ValueError("To smooth, process noise that is not Gaussian needs no more sources than states.")
    return seen.log_scale + jnp.sum(transition.distribution.log_density(noise))


def _independent_draws(cloud: Cloud, key: Any) -> Int[Array, " particles"]:
    """Each entry alone is a draw by weight: a systematic comb, turned by a random amount."""
    turn = random.uniform(random.derive(key, 0, random.Stream.MOVE)) * cloud.size
    return jnp.roll(Systematic().ancestors(cloud.weights, key), turn.astype(jnp.int32))


def draw_paths(
    model: Model, scheme: Scheme, record: Record, filtered: Run, memories: Any, moves: int
) -> tuple[Float[Array, "samples states particles"], Int[Array, " samples"]]:
    """The paths, and how many different particles they pass through at each sample."""
    assert filtered._lineage is not None and filtered.state._key is not None
    (clouds, parents), root, samples = filtered._lineage, filtered.state._key, record.sample(slice(None))
    newton_steps = _NEWTON_STEPS if isinstance(model, DiscreteModel) else 1

    def visited(cloud: Cloud, chosen: Array) -> tuple[Array, Array]:
        return cloud._take(chosen).states, jnp.sum(jnp.zeros(cloud.size, bool).at[chosen].set(True))

    def back(later: tuple[Array, Array], row: Any) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        (following, own), (index, cloud, grandparents, sample, next_sample, memory) = later, row
        interval, key = next_sample.since(sample), random.derive(root, index, random.Stream.BACKWARD)
        transition = transition_over(model._adapted(memory, interval), scheme, interval)

        def attempt(number: Array, current: tuple[Array, Array]) -> tuple[Array, Array]:
            # Attempt 0 scores the path's own parent, so that the density is compiled once.
            own_key = random.derive(key, number, random.Stream.BACKWARD)
            tried = jnp.where(number == 0, own, _independent_draws(cloud, own_key))
            rivals = cloud._take(tried)
            density = map_columns(lambda x, to: _log_density(transition, x, to, newton_steps), rivals.states, following)
            if isinstance(rivals, TwistedCloud):
                # The path itself stands for the future, which these weights count already.
                density -= rivals.twist
            luck = jnp.log(random.uniform(random.derive(own_key, 0, random.Stream.UPDATE), (cloud.size,)))
            accepted = (number == 0) | (luck < density - current[1])
            return jnp.where(accepted, tried, current[0]), jnp.where(accepted, density, current[1])

        chosen, _ = lax.fori_loop(0, moves + 1, attempt, (own, jnp.zeros(cloud.size)))
        states, distinct = visited(cloud, chosen)
        return (states, grandparents[chosen]), (states, distinct)

    last = take(clouds, -1)
    chosen = _independent_draws(last, random.derive(root, len(record) - 1, random.Stream.BACKWARD))
    end = visited(last, chosen)
    rows = take((jnp.arange(len(record)), clouds, parents, samples), slice(-1))
    rows = *rows, take(samples, slice(1, None)), take(memories, slice(-1))
    _, earlier = lax.scan(back, (end[0], parents[-1][chosen]), rows, reverse=True)
    return jax.tree.map(lambda many, one: jnp.concatenate([many, one[None]]), earlier, end)


def thinness(distinct: Int[Array, " samples"], filtered: Run) -> str:
    """The warning for paths that have merged where the filter had a spread; empty if they have not."""
    thin = (np.asarray(distinct) < _FEWEST_DISTINCT) & np.any(np.asarray(filtered.covariance) != 0, axis=(1, 2))
    if not thin.any():
        return ""
    return (
        f"The smoother's paths collapsed at sample {np.flatnonzero(thin)[-1]}: fewer than {_FEWEST_DISTINCT} are "
        "distinct there, so the error bars are too narrow. Use more particles or moves. If the process noise does "
        "not reach every state, smooth with a Gaussian filter."
    )
