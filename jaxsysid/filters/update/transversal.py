"""Transversal linearisation (Ghosh et al., 2007): linearise at the estimate that the update will give.

That estimate is found by fixed-point iteration of the Kalman update. The locally transversal filter does so
for one sample. The multi-step filter does so for a block of samples, along the Lagrange interpolant through
their estimates. Here a block is solved again as each of its samples arrives, so every measurement is used,
every estimate is causal, and a record may end anywhere. Neither takes a derivative of the model.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxsysid._messages import check_count
from jaxsysid.compiler.unrolling import scan
from jaxsysid.filters.beliefs import Gaussian
from jaxsysid.filters.measurement import Measurement
from jaxsysid.filters.predict.transversal import PendingGaussian
from jaxsysid.filters.update.base import Update, Updated
from jaxsysid.filters.update.gaussian import gaussian_update
from jaxsysid.models.core.base import ContinuousModel
from jaxsysid.numerics.differences import difference_widths, divided_differences
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.trees import select, take
from jaxsysid.records.hold import Sample
from jaxsysid.schemes.base import Field
from jaxsysid.schemes.magnus import Path, PathTransition

Estimates = Float[Array, "block states"]

# The last change of the iteration, in posterior standard deviations, that counts as converged.
_TOLERANCE = 0.05


class Block(Gaussian):
    """The latest belief, with the open block that led to it."""

    start: Gaussian
    samples: Sample
    """The one at the start, then the block's; slots not yet reached repeat the latest."""
    filled: Int[Array, ""]
    log_likelihood: Float[Array, ""]
    estimates: Estimates


def _update_at(belief: Gaussian, measurement: Measurement, point: Array) -> Updated:
    """The Kalman update with the outputs linearised at `point`."""
    slopes = divided_differences(measurement.predicted, point, difference_widths(point, belief.factor))
    residual = measurement.residual(point) + product(slopes, point - belief.mean)
    outputs = jnp.hstack([product(slopes, belief.factor), measurement.noise_factor(belief.mean)])
    return gaussian_update(belief, measurement, residual, outputs)


def _lagrange(nodes: Array, values: Array, active: Bool[Array, " nodes"], at: Array) -> Array:
    total = jnp.zeros_like(values[0])
    for i in range(len(nodes)):
        weight = jnp.where(active[i], 1.0, 0.0)
        for j in (j for j in range(len(nodes)) if j != i):
            weight *= jnp.where(active[j], (at - nodes[j]) / (nodes[i] - nodes[j]), 1)
        total += weight * values[i]
    return total


def _curve(field: Field, length: Array, start: Array, end: Array) -> Callable[[Array], Array]:
    """The cubic with the model's drift at both ends. Along a chord, shorter sub-steps would leave the same error."""
    chord = end - start
    leaving, arriving = (length * field.drift(at, x) - chord for at, x in ((0 * length, start), (length, end)))

    def at(elapsed: Array) -> Array:
        done = elapsed / length
        return start + done * (chord + (1 - done) * ((1 - done) * leaving - done * arriving))

    return at


class Transversal(Update):
    """Iterate prediction and update together.

    Args:
        block: The samples that are solved at once. With one, B is frozen over the step.
        iterations: A fixed number, so that the filter can be differentiated in reverse.
    """

    block: int = eqx.field(default=1, static=True)
    iterations: int = eqx.field(default=5, static=True)

    takes = PendingGaussian
    gives = Gaussian

    def __check_init__(self) -> None:
        check_count("block", self.block)
        check_count("iterations", self.iterations)

    def __call__(self, belief: PendingGaussian, measurement: Measurement, key: PRNGKeyArray) -> Updated:
        model, block = measurement.model, belief.belief
        if isinstance(belief.transition, PathTransition):
            assert isinstance(model, ContinuousModel) and isinstance(block, Block)
            return self._extend(belief, block, model, measurement)
        predicted = belief.by_differences()

        def sweep(estimates: Estimates) -> tuple[Updated, Estimates]:
            updated = _update_at(predicted, measurement, estimates[0])
            return updated, updated.belief.moments()[0][None]

        updated, _ = self._iterate(sweep, predicted.mean[None], measurement)
        return updated._replace(belief=self._opened(updated.belief, measurement.sample))

    def _opened(self, belief: Any, sample: Sample) -> Block:
        samples = jax.tree.map(lambda leaf: jnp.stack([leaf] * (self.block + 1)), sample)
        estimates = jnp.stack([belief.mean] * self.block)
        return Block(belief.mean, belief.factor, belief, samples, jnp.int32(0), jnp.zeros(()), estimates)

    def _iterate(
        self, sweep: Callable[[Estimates], tuple[Updated, Estimates]], guess: Estimates, measurement: Measurement
    ) -> tuple[Updated, Estimates]:
        def again(carry: tuple[Updated, Estimates], _: Array) -> tuple[tuple[Updated, Estimates], None]:
            updated: Any
            updated, estimates = sweep(carry[1])
            sd = jnp.sqrt(jnp.sum(jax.lax.stop_gradient(updated.belief.factor) ** 2, axis=1))
            slack = _TOLERANCE * sd + jnp.sqrt(jnp.finfo(sd.dtype).eps) * jnp.abs(estimates)
            return (updated._replace(converged=jnp.all(jnp.abs(estimates - carry[1]) <= slack)), estimates), None

        size, outputs = guess.shape[1], len(measurement.observed)
        blank = Gaussian(guess[0], jnp.zeros((size, size))), jnp.zeros(()), jnp.zeros(outputs), jnp.eye(outputs)
        return scan(again, (Updated(*blank, jnp.array(False)), guess), jnp.arange(self.iterations))[0]

    def _extend(
        self, pending: PendingGaussian, block: Block, model: ContinuousModel, measurement: Measurement
    ) -> Updated:
        """Solve the open block with one more sample in it."""
        count, sample = self.block, measurement.sample
        filled = block.filled if count > 1 else 0
        slots = [select(slot > filled, sample, take(block.samples, slot)) for slot in range(count + 1)]
        latest = take(block.samples, count)
        # A slot that is not reached yet repeats the latest step, so that it stays finite; its result is dropped.
        intervals = [
            select(slot >= filled, sample.since(latest), slots[slot + 1].since(slots[slot])) for slot in range(count)
        ]
        lengths = jnp.stack([interval.length for interval in intervals])
        nodes = jnp.stack([jnp.sum(lengths[:slot]) for slot in range(count + 1)])
        active = jnp.arange(count + 1) <= filled + 1

        def sweep(estimates: Estimates) -> tuple[Updated, Estimates]:
            points = jnp.concatenate([block.start.mean[None], estimates])

            def path(slot: int) -> Path:
                if count == 1 and pending.scheme.splitting is not None:
                    return Path(lambda _: points[1], lambda _: points[1])
                # Exact along the chord too, and not at the sample alone: that lifts LTL from order 2 to 4.
                offset = jnp.where(active[slot + 1], nodes[slot], 0)
                along: Callable[[Array], Array] = lambda at: _lagrange(nodes, points, active, offset + at)  # noqa: E731
                if pending.scheme.substeps > 1:
                    along = _curve(Field(model, intervals[slot]), lengths[slot], points[slot], points[slot + 1])
                return Path(along, along if count == 1 else None)

            last: Any = None
            means = []
            for slot in range(count):
                predicted = pending.along(last.belief if last else block.start, model, intervals[slot], path(slot))
                updated = _update_at(
                    predicted, dataclasses.replace(measurement, sample=slots[slot + 1]), estimates[slot]
                )
                if last:
                    updated = updated._replace(log_likelihood=last.log_likelihood + updated.log_likelihood)
                last = select(active[slot + 1], updated, last) if last else updated
                means.append(last.belief.mean)
            return last, jnp.stack(means)

        ahead = block.mean + lengths[-1] * jnp.asarray(model.drift(latest.time, block.mean, latest.input))
        guess = jnp.where(jnp.arange(count)[:, None] >= filled, ahead, block.estimates)
        updated: Any
        updated, estimates = self._iterate(sweep, guess, measurement)
        samples = jax.tree.map(lambda *leaves: jnp.stack(leaves), *slots)
        belief, total = updated.belief, updated.log_likelihood
        grown = Block(belief.mean, belief.factor, block.start, samples, block.filled + 1, total, estimates)
        following = select(filled + 1 == count, self._opened(belief, sample), grown)
        return updated._replace(belief=following, log_likelihood=total - block.log_likelihood)
