"""A filter is a predict, an update and perhaps a resample part, called in that order at each sample."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsysid.filters import status
from jaxsysid.filters.beliefs import Belief, Cloud, Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.online_noise import NoiseAverage, OnlineNoise
from jaxsysid.filters.predict import Predict
from jaxsysid.filters.resample import Resample
from jaxsysid.filters.status import Status
from jaxsysid.filters.update import Update, Updated
from jaxsysid.models.base import Model
from jaxsysid.models.checks import check_outputs
from jaxsysid.numerics import random
from jaxsysid.numerics.factors import as_factor
from jaxsysid.numerics.trees import in_working_precision
from jaxsysid.records.hold import Sample
from jaxsysid.schemes.base import Scheme, Transition, initial_transition, transition_over

# A likelihood of zero at a state this large is an overflow, and no fault of the measurement.
_ABSURD = 1e15


class FilterState(eqx.Module):
    """All that a filter carries from one sample to the next."""

    belief: Belief
    count: Int[Array, ""]
    """Samples seen so far."""
    status: Status
    _total: Float[Array, ""]
    _rounding: Float[Array, ""]
    _fewest_effective: Float[Array, ""]
    _fewest_at: Int[Array, ""]
    _sample: Sample
    _key: PRNGKeyArray | None
    _noise: NoiseAverage | None
    _memory: Any

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """Of the samples so far; minus infinity after a failure."""
        return jnp.where(self.status.ok, self._total - self._rounding, -jnp.inf)


class StepInfo(eqx.Module):
    """What one sample showed. From `run`, each field has a first axis over samples, or is None if not kept."""

    mean: Float[Array, "*samples states"]
    covariance: Float[Array, "*samples states states"]
    increment: Float[Array, "*samples"]
    """The log-likelihood of this sample, given the earlier ones."""
    effective_size: Float[Array, "*samples"] | None
    """Before resampling. None for a filter without particles, like `resampled`."""
    resampled: Bool[Array, "*samples"] | None
    innovation: Float[Array, "*samples outputs"]
    """Measured less predicted outputs; NaN where the measurement is missing."""
    innovation_covariance: Float[Array, "*samples outputs outputs"]
    noise_covariance: Float[Array, "*samples outputs outputs"] | None
    """Of the measurement noise, as learnt so far; None without a `noise` part."""
    belief: Belief
    """After the update and before resampling."""


def _part(part: object) -> str:
    return f"{type(part).__module__.rpartition('.')[2]}.{type(part).__name__}"


class Filter(eqx.Module):
    """A composition of parts. The functions of `sid.filters` build the usual ones."""

    predict: Predict
    update: Update
    resample: Resample | None = None
    noise: OnlineNoise | None = None

    def __check_init__(self) -> None:
        predict, update, resample = self.predict, self.update, self.resample
        for part, kind in ((predict, Predict), (update, Update), (resample, Resample)):
            if not (isinstance(part, kind) or (part is None and kind is Resample)):
                name = kind.__name__.lower()
                raise TypeError(f"{name} must be a part from sid.filters.{name}; received {part!r}.")
        if not isinstance(self.noise, OnlineNoise | None):
            raise TypeError(f"noise must be a sid.filters.OnlineNoise; received {self.noise!r}.")
        joints: list[tuple[Any, Any]] = [(predict, update), (update, predict)]
        for giver, taker in joints + ([(update, resample)] if resample else []):
            if not issubclass(giver.gives, taker.takes):
                raise TypeError(
                    f"These parts do not fit: {_part(giver)} gives a {giver.gives.__name__}, but "
                    f"{_part(taker)} takes a {taker.takes.__name__}."
                )

    def init(self, model: Model, sample: Sample, key: PRNGKeyArray | None = None) -> tuple[FilterState, StepInfo]:
        """Update the model's initial belief with the first sample. Particle filters need a key."""
        return _init(self, in_working_precision(model), sample, key)

    def step(self, model: Model, state: FilterState, sample: Sample) -> tuple[FilterState, StepInfo]:
        """Move on to the next sample, and update with it."""
        return _step(self, in_working_precision(model), state, sample)

    @property
    def _is_random(self) -> bool:
        return not issubclass(self.predict.takes, Gaussian)

    def _with_scheme(self, scheme: Scheme) -> "Filter":
        return eqx.tree_at(lambda whole: whole.predict.scheme, self, scheme)


def root_key(filter: Filter, key: PRNGKeyArray | None) -> PRNGKeyArray | None:
    if not filter._is_random:
        return None
    if key is None:
        raise ValueError("A particle filter needs a key: pass key=jax.random.key(0).")
    return random.as_key(key)


def check_is_filter(filter: object) -> None:
    if not isinstance(filter, Filter):
        raise TypeError(f"filter must be a Filter such as sid.filters.extended(); received {filter!r:.80}.")


def check_fit(model: Model, sample: Sample) -> None:
    check_outputs(model, sample)
    if model._lacks_measurement_noise():
        raise ValueError("A filter needs the model's measurement_noise. Give it, or let sid.identify find it.")


@eqx.filter_jit
def _init(filter: Filter, model: Model, sample: Sample, key: PRNGKeyArray | None) -> tuple[FilterState, StepInfo]:
    check_fit(model, sample)
    suits = filter.predict.scheme._suits(model, sample.since(sample))
    suits &= filter.update._suits(Measurement(model, sample))
    count, zero = jnp.int32(0), jnp.zeros(())
    start = Status(count, count - 1, count)._after(jnp.where(suits, 0, jnp.int32(status.NOT_LINEAR)), count)
    level = as_factor(model.measurement_sd(sample.time, model.initial_belief()[0], sample.input), len(sample.output))
    carried = sample, root_key(filter, key), filter.noise._start(level) if filter.noise else None, None
    state = FilterState(filter.predict.blank(model), count, start, zero, zero, zero + jnp.inf, count, *carried)
    return _advance(filter, model, state, initial_transition(model), sample)


def next_sample(filter: Filter, model: Model, state: FilterState, sample: Sample) -> tuple[FilterState, StepInfo]:
    interval = sample.since(state._sample)
    model = model._adapted(state._memory, interval)
    return _advance(filter, model, state, transition_over(model, filter.predict.scheme, interval), sample)


@eqx.filter_jit
def _step(filter: Filter, model: Model, state: FilterState, sample: Sample) -> tuple[FilterState, StepInfo]:
    check_fit(model, sample)
    return next_sample(filter, model, state, sample)


def _advance(
    filter: Filter, model: Model, state: FilterState, transition: Transition, sample: Sample
) -> tuple[FilterState, StepInfo]:
    streams = random.Stream.PREDICT, random.Stream.UPDATE, random.Stream.RESAMPLE
    keys: list[Any] = [None if state._key is None else random.derive(state._key, state.count, s) for s in streams]
    learner, noise = filter.noise, state._noise
    measurement = Measurement(model, sample, learner._level(noise) if learner and noise else None)
    updated = filter.update(filter.predict(state.belief, transition, keys[0]), measurement, keys[1])
    belief: Any = updated.belief
    mean, covariance = belief.moments()
    effective = belief.effective_size() if isinstance(belief, Cloud) else None
    carried, resampled = filter.resample(belief, keys[2]) if filter.resample else (belief, None)
    noise = learner._learn(noise, measurement, updated) if learner and noise else None

    outcome = state.status._after(_failure(updated), state.count, updated.converged)
    # Compensated summation: in float32, a plain sum over a long record loses whole units.
    addend = jnp.where(outcome.ok, updated.log_likelihood, 0) - state._rounding
    total = state._total + addend
    rounding = lax.stop_gradient((total - state._total) - addend)
    fewest, fewest_at = state._fewest_effective, state._fewest_at
    if effective is not None:
        fewest_at = jnp.where(effective < fewest, state.count, fewest_at)
        fewest = jnp.fmin(lax.stop_gradient(effective), fewest)
    info = StepInfo(
        jnp.where(outcome.ok, mean, jnp.nan),
        jnp.where(outcome.ok, covariance, jnp.nan),
        jnp.where(outcome.ok, updated.log_likelihood, -jnp.inf),
        effective,
        resampled,
        measurement.masked(updated.innovation),
        updated.innovation_covariance,
        noise.covariance if noise else None,
        belief,
    )
    return FilterState(
        carried,
        state.count + 1,
        outcome,
        total,
        rounding,
        fewest,
        fewest_at,
        sample,
        state._key,
        noise,
        model._remember(state._memory, updated.innovation),
    ), info


def _failure(updated: Updated) -> Int[Array, ""]:
    """The status code of one step."""
    belief, log_likelihood = updated.belief, updated.log_likelihood
    if isinstance(belief, Cloud):
        # Single particles may overflow. The cloud fails only when no weight is left, and then one tells why.
        finite = jnp.isfinite(log_likelihood) | (jnp.sum(jnp.abs(belief.states[:, 0])) < _ABSURD)
    else:
        parts = (belief.mean, belief.factor) if isinstance(belief, Gaussian) else belief
        size = sum(jnp.sum(jnp.abs(leaf)) for leaf in jax.tree.leaves((parts, updated.innovation)))
        finite = size < jnp.where(jnp.isfinite(log_likelihood), jnp.inf, _ABSURD)
    impossible = jnp.where(log_likelihood == -jnp.inf, status.IMPOSSIBLE, status.DIVERGED)
    code = jnp.where(finite, jnp.where(jnp.isfinite(log_likelihood), status.OK, impossible), status.DIVERGED)
    return code.astype(jnp.int32)
