"""From a record to one guide for each sample.

The extended filter runs forwards. An information filter runs backwards about its means, and the two together give the
smoothed path. About that path the information filter runs again, and what it knows at each sample is the guide.
Information is held as factors, so that singular noise and exact sensors are ordinary.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxsysid.compiler import unrolling
from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.predict import Linearised
from jaxsysid.filters.update.gaussian import gaussian_update
from jaxsysid.filters.update.look_ahead import Approximation, Future, Guide, GuidedSample, Proposal
from jaxsysid.filters.update.proposals import allowing_for_spikes
from jaxsysid.models.core.base import Model, State
from jaxsysid.models.core.noise import Normal
from jaxsysid.numerics import checkpointing
from jaxsysid.numerics.factors import HALF_LOG_TWO_PI, product, triangularise, whiten, whitener
from jaxsysid.numerics.trees import prepend, select, take
from jaxsysid.records.hold import Sample
from jaxsysid.schemes.base import Scheme, Transition, initial_transition, transition_over

# The path's own variance, over the sensor's, that a residual is taken to hide.
_HIDDEN = 0.5
_EARLIER, _LATER, _BACKWARDS = slice(-1), slice(1, None), slice(None, None, -1)


def _filtered(belief: Gaussian, transition: Transition, measurement: Measurement) -> tuple[Gaussian, Any]:
    """One step of an extended filter that does not follow a spike. With the belief, its innovation and covariance."""
    belief = Linearised()(belief, transition, None)  # pyright: ignore[reportArgumentType]
    deviations = product(jax.jacfwd(measurement.predicted)(belief.mean), belief.factor)
    residual, noise = measurement.residual(belief.mean), measurement.noise_factor(belief.mean)
    covariance = product(deviations, deviations.T) + product(noise, noise.T)
    outputs = jnp.hstack([deviations, allowing_for_spikes(measurement, noise, residual, covariance)])
    updated = gaussian_update(belief, measurement, residual, outputs).belief
    assert isinstance(updated, Gaussian)
    return updated, (updated, (residual, covariance))


def _finite(tree: Any) -> Any:
    """Any guide gives an unbiased filter, so what the Gaussian passes lose may be replaced by anything."""
    return jax.tree.map(lambda leaf: jnp.where(jnp.abs(leaf) < jnp.finfo(leaf.dtype).max ** 0.5, leaf, 0), tree)


def _assumed_noise(measurement: Measurement, x: State) -> Float[Array, "outputs outputs"]:
    """The Gaussian noise that pulls on this state as the true noise does."""
    noise, shape = measurement.noise_factor(x), measurement.model.measurement_distribution
    if not isinstance(shape, Normal):
        variance = jnp.sum(noise**2, axis=1)
        score = jnp.sqrt(measurement.residual(x) ** 2 / jnp.where(variance > 0, variance, 1) + _HIDDEN)
        pull = -jax.grad(lambda values: jnp.sum(shape.log_density(values)))(score)
        noise = noise * jnp.sqrt(score / jnp.where(pull > 0, pull, score))[:, None]
    return triangularise(noise)


def _step_back(
    transition: Transition, measurement: Measurement, x: State, future: Future, discount: Array
) -> tuple[Proposal, Future]:
    """The proposal for a step from near `x`, and the future as it looks before that step."""
    size, later = len(x), future.centre
    slopes, reached = jax.jacfwd(lambda z: (transition(z[:size], z[size:]),) * 2, has_aux=True)(
        jnp.pad(x, (0, transition.noise_size))
    )
    sensing, residual = jax.jacfwd(measurement.predicted)(later), measurement.residual(later)
    slopes, reached, sensing, residual, noise = _finite(
        (slopes, reached, sensing, residual, _assumed_noise(measurement, later))
    )
    rows, own = jnp.vstack([sensing, future.slopes]), jax.scipy.linalg.block_diag(noise, jnp.eye(size))
    moved, noisy = product(rows, slopes), jnp.diagonal(own) != 0
    # An exact sensor cannot be half believed.
    trust = jnp.append(jnp.where(noisy[: len(noise)], jnp.sqrt(discount), 1), jnp.ones(size))
    inverse, seen = whitener(jnp.hstack([trust[:, None] * moved[:, size:], own]))
    log_scale = seen.log_scale + jnp.sum(jnp.log(jnp.where(noisy, jnp.diagonal(own), 1)))
    log_scale -= HALF_LOG_TWO_PI * jnp.sum(jnp.where(seen.informative & ~noisy, 1.0, 0.0))
    shaken = moved[: len(noise), size:]
    proposal = Proposal(inverse * trust, seen.directions, seen.informative, noisy, log_scale, product(shaken, shaken.T))

    left = jnp.append(residual, future.offset) - product(rows, reached - later)
    white = product(
        jnp.where(seen.informative[:, None], proposal.whitener, 0), jnp.column_stack([moved[:, :size], left])
    )
    packed = _finite(jnp.sqrt(discount) * triangularise(white.T))
    return proposal, Future(x, packed[:size, :size].T, packed[size, :size])


def _joined(belief: Gaussian, future: Future) -> tuple[State, Float[Array, ""]]:
    """The smoothed mean, and the log of the mean of β."""
    size = len(belief.mean)
    seen = whiten(jnp.hstack([product(future.slopes, belief.factor), jnp.eye(size)]), future.residual(belief.mean))
    mean = belief.mean + product(belief.factor, product(seen.scores, seen.directions[:, :size]))
    return _finite((mean, seen.log_density + size * HALF_LOG_TWO_PI))


class Reference(NamedTuple):
    """What the extended filter and smoother made of the record. Each array has a first axis over the samples."""

    beliefs: Gaussian
    innovations: Any
    path: Float[Array, "samples states"]
    ok: Bool[Array, ""]


@dataclass(frozen=True)
class Passes:
    scheme: Scheme
    model: Model
    samples: Sample
    real: Bool[Array, " samples"] | None
    """False where samples only pad. Each of those is one step after the last real one, and leaves no trace."""
    differentiated: bool

    def _earlier(self) -> Sample:
        """The sample from which each later one is reached."""
        if self.real is None:
            return take(self.samples, _EARLIER)
        return take(self.samples, jnp.cumsum(self.real[:-1]) - 1)

    def _scan(self, body: Callable[[Any, Any], Any], start: Any, rows: Any) -> tuple[Any, Any]:
        count = len(self.samples.time) - 1
        if not self.differentiated or count < checkpointing.FEWEST:
            return unrolling.scan(body, start, rows, forwards_only=not self.differentiated)
        padded = np.minimum(np.arange(count + checkpointing.padding_for(count)), count - 1)
        return checkpointing.scan(body, start, take(rows, padded), count)

    def _step(self, before: Sample | None, sample: Sample) -> tuple[Transition, Measurement]:
        model, scheme = self.model, self.scheme
        if before is None:
            transition = initial_transition(model)
        else:
            # An adaptive walk is guided as if it had seen no surprise. Its particles still take the adapted step.
            interval = sample.since(before)
            model = model._adapted(model._remember(None, jnp.zeros_like(sample.output)), interval)
            transition = transition_over(model, scheme, interval)
        return transition, Measurement(scheme._settled(model, sample.step), sample)

    def _backwards(
        self, path: Array, beliefs: Gaussian, discount: Array, keep: Callable[..., Any]
    ) -> tuple[Future, Any]:
        """The future of the first sample, and `keep(proposal, future, belief)` of each later one."""

        def back(future: Future, row: Any) -> tuple[Future, Any]:
            x, before, sample, belief = row
            proposal, earlier = _step_back(*self._step(before, sample), x, future, discount)
            return earlier, keep(proposal, future, belief)

        # Zeros that XLA cannot see. It aborts if a loop marked as one kernel shares a constant start with another.
        blank = 0 * path[-1]
        rows = path[_EARLIER], self._earlier(), *take((self.samples, beliefs), _LATER)
        first, kept = self._scan(back, Future(path[-1], jnp.outer(blank, blank), blank), take(rows, _BACKWARDS))
        return first, take(kept, _BACKWARDS)

    def reference(self) -> Reference:
        def forward(belief: Gaussian, row: tuple[Sample, Sample, Any]) -> tuple[Gaussian, Any]:
            updated, (_, innovation) = _filtered(belief, *self._step(*row[:2]))
            updated = updated if row[2] is None else select(row[2], updated, belief)
            return updated, (updated, innovation)

        start, first = _filtered(Linearised().blank(self.model), *self._step(None, take(self.samples, 0)))
        last, history = self._scan(forward, start, (self._earlier(), *take((self.samples, self.real), _LATER)))
        beliefs, innovations = _finite(prepend(first, history))
        ok = jnp.all(last.mean == beliefs.mean[-1]) & jnp.all(last.factor == beliefs.factor[-1])
        first, path = self._backwards(
            beliefs.mean, beliefs, jnp.ones(()), lambda _, future, belief: _joined(belief, future)[0]
        )
        return Reference(beliefs, innovations, prepend(_joined(take(beliefs, 0), first)[0], path), ok)

    def guided(self, reference: Reference, discount: Array) -> tuple[GuidedSample, GuidedSample]:
        """The first sample, and the others. `discount` is the share of what is known that passes each sample."""

        def kept(proposal: Proposal, future: Future, belief: Gaussian) -> Any:
            return proposal, future, belief.moments(), _joined(belief, future)[1]

        def attached(rows: Any, proposal: Proposal, future: Future, moments: Any, log_future: Array) -> GuidedSample:
            sample, innovation = take((self.samples, reference.innovations), rows)
            guide = Guide(proposal, future, Approximation(moments, innovation, log_future), jnp.zeros_like(log_future))
            return GuidedSample.of(sample, guide)

        future, later = self._backwards(reference.path, reference.beliefs, discount, kept)
        proposal, _ = _step_back(*self._step(None, take(self.samples, 0)), future.centre, future, discount)
        return attached(0, *kept(proposal, future, take(reference.beliefs, 0))), attached(_LATER, *later)
