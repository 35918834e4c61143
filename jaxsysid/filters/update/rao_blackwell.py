"""The Rao-Blackwellised filter: particles for what is nonlinear or unknown, Kalman filters for the linear rest.

Each particle is a Gaussian. Over a step, its uncertainty and the process noise make one vector of standard
normals. The few directions of that vector which move the sampled motions are drawn, with the measurement in
view, and go through the model's own nonlinear step. The other directions leave those motions as they are, so they
stay Gaussian. That conditions the Kalman part on the sampled motion, and weights each particle by every sensor:
it is the mixed linear and nonlinear marginalised filter, to the order of the scheme.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.compiler.shielding import map_particles
from jaxsysid.filters.beliefs import Cloud, KalmanCloud
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.predict.rao_blackwell import PendingKalmanCloud
from jaxsysid.filters.splitting import Split
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.particles import if_finite, reweighted
from jaxsysid.filters.update.proposals import guided_draws
from jaxsysid.models.core.base import State
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import orthonormal_rows, product, triangularise, whiten


class _Tangent(NamedTuple):
    """A step and its measurement, linearised about one Gaussian."""

    centre: State
    causes: Float[Array, "motion_and_noises sampled"]
    """From the drawn directions to the shift of the last state and the process noise."""
    rest: Float[Array, "motion columns"]
    """The next state's factor, given the drawn directions."""
    sd: Float[Array, " motion"]
    by_draws: Float[Array, "outputs sampled_and_walks"]
    by_rest: Float[Array, "outputs outputs"]


class _Gain(NamedTuple):
    """The Kalman update, given the drawn directions."""

    root: Float[Array, "outputs outputs"]
    gain: Float[Array, "motion outputs"]
    factor: Float[Array, "motion motion"]


def _output_factor(measurement: Measurement, x: State, slopes: Array, rest: Array, sd: Array) -> Array:
    rows = product(slopes, rest)
    # A sensor on a sampled motion sees only rounding of the rest, and an exact one must not take that for signal.
    rounding = 100 * jnp.finfo(x.dtype).eps * product(jnp.abs(slopes), sd)
    real = ~(jnp.sum(rows**2, axis=1) <= rounding**2)
    return jnp.hstack([jnp.where(real[:, None], rows, 0), measurement.noise_factor(x)])


def _linearise(split: Split, measurement: Measurement, x: State, factor: Array) -> _Tangent:
    size, noises = len(factor), split.noise_size
    motion, push = jax.linearize(lambda own, w: split.move(jnp.append(own, x[size:]), w), x[:size], jnp.zeros(noises))
    sources = jax.scipy.linalg.block_diag(factor, jnp.eye(noises))
    whole = jax.vmap(lambda source: push(source[:size], source[size:]), 1, 1)(sources)
    directions = orthonormal_rows(product(split.interface(x), whole))
    drawn, centre = product(whole, directions.T), jnp.append(motion, split.others(x))
    rest, sd = whole - product(drawn, directions), jax.lax.stop_gradient(jnp.sqrt(jnp.sum(whole**2, axis=1)))
    slopes = jax.jacfwd(measurement.predicted)(centre)
    by_draws = jnp.hstack([product(slopes[:, :size], drawn), product(slopes, split.walk_factor)])
    by_rest = triangularise(_output_factor(measurement, centre, slopes[:, :size], rest, sd))
    return _Tangent(centre, product(sources, directions.T), rest, sd, by_draws, by_rest)


def _gain(measurement: Measurement, x: State, tangent: _Tangent) -> _Gain:
    size = len(tangent.rest)
    slopes = jax.jacfwd(lambda own: measurement.predicted(jnp.append(own, x[size:])))(x[:size])
    outputs = _output_factor(measurement, x, slopes, tangent.rest, tangent.sd)
    directions = whiten(outputs, jnp.zeros(len(outputs))).directions
    rest = jnp.pad(tangent.rest, ((0, 0), (0, outputs.shape[1] - tangent.rest.shape[1])))
    gain = product(rest, directions.T)
    return _Gain(jnp.tril(product(outputs, directions.T)), gain, triangularise(rest - product(gain, directions)))


class RaoBlackwell(Update):
    """Draw each particle's sampled motions and parameters given the measurement, and update its Kalman filter.

    Args:
        guided: False draws them blind, which is cheaper, and as good where one sample says little about them.
    """

    guided: bool = eqx.field(default=True, static=True)

    takes = PendingKalmanCloud
    gives = KalmanCloud

    def __call__(self, belief: PendingKalmanCloud, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        cloud, split = belief.cloud, belief.split
        size, walks = len(cloud.factor), split.walk_factor.shape[1]
        uncovered = 0, len(cloud.states) - size
        sampled = jax.eval_shape(split.interface, cloud.states[:, 0]).shape[0]
        draws = random.normal(key, (sampled + walks + self.guided * len(measurement.observed), cloud.size))

        def advance(x: State, centre: State, draws: Array, tangent: _Tangent, gain: _Gain | None) -> tuple[Array, ...]:
            residual, outputs = measurement.residual(centre), jnp.hstack([tangent.by_draws, tangent.by_rest])
            seen = measurement._whiten(outputs, residual)
            drawn = (guided_draws(seen, draws) if self.guided else draws)[: sampled + walks]
            causes, motion = product(tangent.causes, drawn[:sampled]), centre[:size]
            if sampled:
                motion = split.move(x + jnp.pad(causes[:size], uncovered), causes[size:])
            moved = jnp.append(motion, centre[size:]) + product(split.walk_factor, drawn[sampled:])
            gain = gain or _gain(measurement, moved, tangent)
            if not self.guided:
                residual, outputs = measurement.residual(moved), gain.root
                true = measurement._whiten(outputs, residual)
                moved += jnp.pad(product(gain.gain, true.scores), uncovered)
                return moved, if_finite(moved, true.log_density), residual, product(outputs, outputs.T), gain.factor
            true = whiten(gain.root, measurement.residual(moved), jnp.inf)
            assumed = whiten(tangent.by_rest, residual - product(tangent.by_draws, drawn), jnp.inf)
            moved += jnp.pad(product(gain.gain, true.scores), uncovered)
            log_factor = if_finite(moved, seen.log_density + (true.log_density - assumed.log_density))
            return moved, log_factor, residual, product(outputs, outputs.T), gain.factor

        if cloud.factor.ndim == 2:
            tangent = _linearise(split, measurement, cloud._mean(), cloud.factor)
            gain = _gain(measurement, tangent.centre, tangent)

            def with_shared(x: State, draws: Array) -> tuple[Array, ...]:
                centre = jnp.append(split.move(x, jnp.zeros(split.noise_size)), split.others(x))
                return advance(x, centre, draws, tangent, gain)[:-1]

            moved, factor = map_particles(with_shared, cloud.states, draws), gain.factor
        else:

            def with_own(x: State, draws: Array, entries: Array) -> tuple[Array, ...]:
                own = _linearise(split, measurement, x, entries.reshape(size, size))
                return advance(x, own.centre, draws, own, None)

            *moved, factor = map_particles(with_own, cloud.states, draws, cloud.factor.reshape(size**2, -1))
        updated = reweighted(cloud, *moved)
        assert isinstance(updated.belief, Cloud)
        return updated._replace(belief=KalmanCloud(updated.belief.states, updated.belief.log_weights, factor))
