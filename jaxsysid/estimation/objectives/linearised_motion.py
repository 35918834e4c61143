"""A model's slopes at every sample of a motion: along its states, its fixed parameters, and a force on each link."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float

from jaxsysid.compiler.options import mostly_matrix_products
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import ContinuousModel, DiscreteModel, Model
from jaxsysid.models.queries.contacts import settling_in
from jaxsysid.models.wrappers.pulling import link_names, pulled, with_link_motions
from jaxsysid.numerics.factors import as_factor
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.hold import part_way
from jaxsysid.records.record import Record

# One program takes so many samples at a time, whatever the record's length.
_AT_ONCE = 256
# Terms of the exponential's series, for a matrix whose norm is under a quarter.
_ORDER = 5


class Linearised(NamedTuple):
    """Each row is a sample, with the step from it to the next.

    The causes are the fixed parameters, in the order of their names, and then the links' forces.
    """

    transition: Float[np.ndarray, "samples states states"]
    spreading: Float[np.ndarray, "samples states states"]
    """From a push on the rates, which lasts the whole step, to the next state."""
    rate: Float[np.ndarray, "samples states"]
    rate_by_state: Float[np.ndarray, "samples states states"]
    rate_by_cause: Float[np.ndarray, "samples states causes"]
    disturbance: Float[np.ndarray, "samples states states"]
    """The covariance that process noise adds."""
    output: Float[np.ndarray, "samples outputs"]
    output_by_state: Float[np.ndarray, "samples outputs states"]
    output_by_cause: Float[np.ndarray, "samples outputs causes"]
    noise: Float[np.ndarray, "samples outputs outputs"]
    links: Float[np.ndarray, "samples 2 links"]
    """The stretches and their rates."""


def _way_in(model: Model, t: Array, x: Array, u: Array) -> Array:
    if isinstance(model, DiscreteModel):
        return jax.jacfwd(model.transition, 3)(t, x, u, jnp.zeros(model.noise_size))
    assert isinstance(model, ContinuousModel)
    return jnp.asarray(model.diffusion(t, x, u), x.dtype)


@program
@mostly_matrix_products
def _slopes(model: Model, fixed: dict[str, Array], substep: Any, points: Any) -> Any:
    """The rates and the outputs are both taken at every point, since they share most of their work."""
    causes, parted = ravel_pytree((fixed, jnp.zeros(len(link_names(model)))))
    size, start = model.state_size, jnp.concatenate([jnp.zeros(model.state_size), causes])

    def moved(change: Array) -> Any:
        values, pulls = parted(change[size:])
        own = pulled(settling_in(model.replace(values), substep)._prepared(), pulls)

        def both(t: Array, x: Array, u: Array) -> tuple[Array, ...]:
            return tuple(jnp.asarray(one, x.dtype) for one in with_link_motions(own, t, x + change[:size], u))

        found = jax.vmap(both)(*points)
        return found[:2], found

    slopes, (rate, output, links) = jax.jacfwd(moved, has_aux=True)(start)
    ready = settling_in(model, substep)._prepared()

    def noises(t: Array, x: Array, u: Array) -> Any:
        return _way_in(ready, t, x, u), as_factor(ready.measurement_sd(t, x, u), output.shape[1])

    way_in, noise = jax.vmap(noises)(*points)
    return (rate, slopes[0], way_in), (output, slopes[1], noise, links)


def _exponential(matrices: Float[np.ndarray, "samples states states"]) -> Float[np.ndarray, "samples states states"]:
    if np.all(matrices == matrices[0]) and len(matrices) > 1:
        return np.broadcast_to(_exponential(matrices[:1]), matrices.shape)
    # The square's norm is that of the motion, whatever the units of displacement and velocity.
    speed = np.sqrt(np.abs(matrices @ matrices).sum(axis=2).max())
    halvings = int(np.clip(np.ceil(np.log2(4 * speed + 1e-300)), 0, 40))
    found = identity = np.eye(matrices.shape[1])
    for order in range(_ORDER, 0, -1):
        found = identity + matrices @ found / (order * 2**halvings)
    return np.linalg.matrix_power(found, 2**halvings)


def linearised(
    model: Model, fixed: Mapping[str, Any], record: Record, states: Float[np.ndarray, "samples states"], substeps: int
) -> Linearised:
    """In float64. A continuous model's step takes the slopes at its middle."""
    record, count = record._joined(), len(record)
    times, inputs, slopes = (np.asarray(part, float) for part in (record.times, record.inputs, record._slopes))
    onward, steps = np.minimum(np.arange(count) + 1, count - 1), np.append(np.diff(times), float(record.dt))[:, None]
    samples = middles = times, states, inputs
    if is_continuous := isinstance(model, ContinuousModel):
        halfway = part_way(record.hold, (inputs, slopes), (inputs[onward], slopes[onward]), steps, 0.5)[0]
        middles = times + steps[:, 0] / 2, (states + states[onward]) / 2, halfway
    found = []
    with jax.enable_x64(True):
        common = in_working_precision((model, dict(fixed), np.array(float(record.dt) / substeps)))
        pieces = (np.minimum(first + np.arange(_AT_ONCE), count - 1) for first in range(0, count, _AT_ONCE))
        for rows in pieces:
            points = [
                np.concatenate([middle[rows], sample[rows]]) for middle, sample in zip(middles, samples, strict=True)
            ]
            of_steps, of_samples = jax.tree.map(np.asarray, _slopes(*common, points))
            found.append([*take(of_steps, slice(_AT_ONCE)), *take(of_samples, slice(_AT_ONCE, None))])
    rate, by_rate, way_in, output, by_output, noise, links = (
        np.concatenate(one)[:count] for one in zip(*found, strict=True)
    )
    size, steps = model.state_size, steps[..., None]
    transition = by_rate[..., :size]
    spreading = np.broadcast_to(np.eye(size), transition.shape)
    if is_continuous:
        half = _exponential(np.nan_to_num(transition * (float(record.dt) if record.evenly_spaced else steps) / 2))
        transition, spreading, way_in = half @ half, half * steps, half @ way_in * np.sqrt(steps)
    of_rates = rate, by_rate[..., :size], by_rate[..., size:], way_in @ way_in.mT
    of_outputs = output, by_output[..., :size], by_output[..., size:], noise @ noise.mT
    return Linearised(transition, spreading, *of_rates, *of_outputs, links)
