"""Run a model forward under a record's input."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxsysid.models.base import ContinuousModel, Model
from jaxsysid.models.checks import check_is_model, check_values, output_size
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import as_factor, product
from jaxsysid.numerics.trees import in_working_precision, is_traced, prepend, take
from jaxsysid.numerics.unrolling import unrolled
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record, check_is_record
from jaxsysid.schemes import substeps
from jaxsysid.schemes.base import Scheme, Transition, check_is_scheme, initial_transition, transition_over
from jaxsysid.schemes.explicit import RungeKutta


class Simulation(eqx.Module):
    """What `simulate` returns."""

    record: Record
    """The given times and inputs, with the simulated measurements as outputs."""
    states: Float[Array, "samples states"]
    outputs: Float[Array, "samples outputs"]
    """The outputs without measurement noise."""


def simulate(
    model: Model, record: Record, *, key: PRNGKeyArray | None = None, scheme: Scheme | None = None
) -> Simulation:
    """Simulate a model at a record's times and under its inputs. The record's outputs are not used.

    Args:
        key: Draws the initial state and both noises. Without it there is no noise: a free run.
        scheme: `RungeKutta()` by default, with at least its default number of sub-steps, and more if the
            fastest mode needs them.
    """
    check_is_record(record)
    scheme = RungeKutta() if scheme is None else scheme
    check_is_scheme(scheme)
    check_is_model(model)
    check_values(model)
    if not is_traced((model, record)):
        output_size(model, record.sample(0))
    angles = substeps.step_angles(model, record)
    scheme = substeps.fitted(scheme, angles, len(record), getattr(scheme, "default_substeps", 1))
    states, outputs, measured, suits = _simulate(*in_working_precision((model, record)), key, scheme)
    if not is_traced(states):
        if not suits:
            raise ValueError("The Exact scheme needs a linear model that does not change with time.")
        broken = np.flatnonzero(~np.isfinite(states).all(axis=1))
        if broken.size:
            raise ValueError(
                f"The simulation diverged at sample {broken[0]}. Check the parameters and their units, or "
                "give the scheme more sub-steps."
            )
    return Simulation(record.with_outputs(measured), states, outputs)


@eqx.filter_jit
def _simulate(model: Model, record: Record, key: PRNGKeyArray | None, scheme: Scheme) -> tuple[Array, ...]:
    samples = record.sample(slice(None))
    first = take(samples, 0)
    outputs = output_size(model, first)
    root = None if key is None else random.as_key(key)
    suits = scheme._suits(model, first.since(first))
    if record.evenly_spaced and len(record) > 1 and isinstance(model, ContinuousModel):
        scheme = scheme._prepare(model, take(samples, 1).since(first))

    def visit(transition: Transition, x: Array, sample: Sample, row: Array) -> tuple[Array, Array, Array]:
        point = sample.time, x, sample.input
        columns = as_factor(model.measurement_sd(*point), outputs).shape[1]
        noise, error = jnp.zeros(transition.noise_size), jnp.zeros(columns)
        if root is not None:
            noise = transition.distribution.sample(random.derive(root, row), (len(noise), 1))[:, 0]
            error = model.measurement_distribution.sample(random.derive(root, row, 1), (columns, 1))[:, 0]
        x = unrolled(lambda: transition(x, noise))
        clean = jnp.asarray(model.observe(sample.time, x, sample.input), x.dtype)
        factor = as_factor(model.measurement_sd(sample.time, x, sample.input), outputs)
        return x, clean, clean + product(factor, error)

    def advance(carry: tuple[Array, Sample], drawn: tuple[Sample, Array]) -> tuple[tuple[Array, Sample], tuple]:
        (x, previous), (sample, row) = carry, drawn
        visited = visit(transition_over(model, scheme, sample.since(previous)), x, sample, row)
        return (visited[0], sample), visited

    start = visit(initial_transition(model), jnp.zeros(model.state_size), first, jnp.array(0))
    _, rest = lax.scan(advance, (start[0], first), (take(samples, slice(1, None)), jnp.arange(1, len(record))))
    states, clean, measured = prepend(start, rest)
    return jnp.where(suits, states, jnp.nan), clean, jnp.where(suits, measured, jnp.nan), suits
