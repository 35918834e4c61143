"""Is a Gaussian filter good enough? Only if the model is nearly linear across the filter's own uncertainty."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.options import little_work
from jaxsysid.filters.measurement import Measurement
from jaxsysid.machine.programs import program
from jaxsysid.models.core.base import Model
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import Scheme, transition_over

_PLACES = 64
# At this distance, two points match a Gaussian's fourth moment as well as its second.
_SPREAD = np.sqrt(3)


@program
@little_work
def _biases(model: Model, scheme: Scheme, before: Sample, after: Sample, means: Any, factors: Any) -> Array:
    model, size = model._prepared(), model.state_size

    def one(sample: Sample, following: Sample, mean: Array, factor: Array) -> Array:
        step = transition_over(model, scheme, following.since(sample))
        axes = _SPREAD * jax.scipy.linalg.block_diag(factor, jnp.eye(step.noise_size)).T
        offsets = jnp.vstack([jnp.zeros_like(axes[:1]), axes, -axes])
        measurement = Measurement(scheme._settled(model, following.step), following)
        outputs = jax.vmap(lambda z: measurement.predicted(step(mean + z[:size], z[size:])))(offsets)
        return jnp.sum(outputs[1:] - outputs[0], axis=0) / (2 * _SPREAD**2)

    return jax.vmap(one)(before, after, means, factors)


def linearisation_error(
    model: Model,
    scheme: Scheme,
    record: Record,
    rows: np.ndarray,
    beliefs: tuple[np.ndarray, np.ndarray],
    predicted_sd: Float[np.ndarray, "samples outputs"],
) -> float:
    """What linearising shifts the next output by, over its standard deviation: the worst channel's RMS.

    `beliefs` are the filter's means and factors at these rows.
    """
    usable = np.flatnonzero(rows < len(record) - 1)
    if not len(usable):
        return 0.0
    picked = usable[np.linspace(0, len(usable) - 1, _PLACES).round().astype(int)]
    rows, means, factors = rows[picked], beliefs[0][picked], np.nan_to_num(beliefs[1][picked])
    arguments = model, scheme, record._rows(rows), record._rows(rows + 1), means, factors
    with np.errstate(all="ignore"):
        scores = np.asarray(_biases(*in_working_precision(arguments))) / predicted_sd[rows + 1]
    return float(np.sqrt(np.mean(np.where(np.isfinite(scores), scores, 0) ** 2, axis=0)).max())
