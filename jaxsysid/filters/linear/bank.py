"""Banks of Kalman filters on a linear model, with their derivatives.

One small program turns candidates into matrices, and the filters' programs see only those. A candidate for which
the steady gain is not sound goes to the full filter.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsysid._caching import cached_property
from jaxsysid.compiler.options import mostly_matrix_products
from jaxsysid.compiler.platform import at_full_precision, on_cpu
from jaxsysid.filters import predict, update
from jaxsysid.filters.filter import Filter
from jaxsysid.filters.linear.free import free_outputs
from jaxsysid.filters.linear.full import full_filter
from jaxsysid.filters.linear.steady import BLOCK, steady_filter
from jaxsysid.filters.linear.system import Filtered, Signals, System
from jaxsysid.machine import budget, sharing, shortage
from jaxsysid.models.core.base import DiscreteModel, Model
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.record import Record
from jaxsysid.schemes import Exact, RungeKutta

Values = dict[str, np.ndarray]
Kernel = Callable[[System, Signals], Filtered]
Channels = tuple[np.ndarray, np.ndarray, np.ndarray]
"""For each candidate, its own inputs, their slopes, and its outputs."""

GAINS = "_gains"
"""Among a candidate's values, a factor on each output."""

# Slots in one call. A CPU skips those that are empty, and an accelerator runs them all side by side.
_CPU_SLOTS, _ACCELERATOR_SLOTS, _MOST_SIDE_BY_SIDE = 64, 512, 16
_SLOTS_WITH_RECORDS = 16
# Each share of a derivative runs the filter itself again, which pays only for this many directions.
_LEAST_SHARE = 12
# A log-likelihood that rounding has ruined is huge too, and must not excuse its own error.
_MOST_ROUNDING = 0.1
# Of the innovations' covariances, this many numbers stand for all in the information.
_MOST_COVARIANCE_ENTRIES = 100_000


class Stencil(NamedTuple):
    """A centre; then a point just ahead of it along each direction; then one just behind, `widths` from that."""

    values: Values
    widths: Float[np.ndarray, " directions"]


class Sensitivities(NamedTuple):
    """Along some directions. The information is the sum of the outer products of `shifts`, and of `spreads`."""

    log_likelihood: float
    gradient: Float[np.ndarray, " directions"]
    shifts: Float[np.ndarray, "directions samples outputs"]
    """Of the whitened innovations."""
    spreads: Float[np.ndarray, "directions entries"]


def is_plain_kalman(filter: Filter, model: Model) -> bool:
    """Whether, on a linear model, the filter asks for nothing but the exact answer."""
    scheme = filter.predict.scheme
    left_open = type(scheme) is Exact or (type(scheme) is RungeKutta and scheme.substeps is None)
    return (
        type(filter.predict) is predict.Linearised
        and type(filter.update) in (update.Linear, update.Linearised)
        and filter.noise is None
        and (left_open or isinstance(model, DiscreteModel))
    )


def _each(function: Callable[[Any], Any], members: Any, wanted: Array) -> Any:
    if not on_cpu():
        return jax.vmap(function)(members)
    function = jax.jit(function)
    forms = jax.eval_shape(function, take(members, 0))

    def one(slot: tuple[Any, Array]) -> Any:
        return lax.cond(slot[1], function, lambda _: jax.tree.map(jnp.zeros_like, forms), slot[0])

    return lax.map(one, (members, wanted))


@mostly_matrix_products
@at_full_precision
def _system(model: Model, _: Any) -> System:
    return System.of(model)


@mostly_matrix_products
@at_full_precision
def _systems(model: Model, share: Any) -> System:
    return _each(lambda values: System.of(model.replace(values)), *share)


@mostly_matrix_products
@at_full_precision
def _heights(common: tuple[Kernel, Record], share: Any) -> tuple[Array, Array]:
    kernel, signals = common[0], Signals.of(common[1], BLOCK)
    return _each(lambda system: kernel(system, signals)[:2], *share)


def _own_signals(record: Record, channels: Any) -> Signals:
    return Signals.of(record._with(inputs=channels[0], _slopes=channels[1], outputs=channels[2]), BLOCK)


@mostly_matrix_products
@at_full_precision
def _on_own_records(common: tuple[Kernel, Record], share: Any) -> tuple[Array, Array, Array]:
    def one(member: Any) -> tuple[Array, Array, Array]:
        run = common[0](member[0], _own_signals(common[1], member[1]))
        return run.log_likelihood, run.error, jnp.einsum("...pq,...q->...p", run.whitening, run.innovation)

    return _each(one, *share)


@mostly_matrix_products
@at_full_precision
def _free_runs(common: tuple[Record, bool], share: Any) -> Array:
    return _each(lambda member: free_outputs(member[0], _own_signals(common[0], member[1]), common[1]), *share)


@mostly_matrix_products
@at_full_precision
def _gradients(common: tuple[Kernel, Record], share: Any) -> Any:
    kernel, signals = common[0], Signals.of(common[1], BLOCK)
    return _each(jax.value_and_grad(lambda system: kernel(system, signals)[:2], has_aux=True), *share)


@mostly_matrix_products
@at_full_precision
def _sensitivities(common: tuple[Kernel, Record, System], share: Any) -> Any:
    (kernel, record, system), (tangents, wanted) = common, share
    signals = Signals.of(record, BLOCK)

    def whitened(system: System) -> tuple[tuple[Array, ...], Array]:
        run = kernel(system, signals)
        white = lax.stop_gradient(run.whitening)
        if white.ndim == 2:
            spreads = white @ run.covariance @ white.T * jnp.sqrt(signals.count / 2)
            return (run.log_likelihood, run.innovation @ white.T, spreads.ravel()), run.error
        # At random, so that a channel that is logged at a lower rate keeps its share.
        rows = np.random.default_rng(0).permutation(len(white))[: max(64, _MOST_COVARIANCE_ENTRIES // white[0].size)]
        spreads = white[rows] @ run.covariance[rows] @ white[rows].mT * np.sqrt(len(white) / len(rows) / 2)
        return (run.log_likelihood, jnp.einsum("tpq,tq->tp", white, run.innovation), spreads.ravel()), run.error

    if kernel is steady_filter:
        (height, *_), along, error = jax.linearize(whitened, system, has_aux=True)
        slopes = _each(along, tangents, wanted)
    else:
        # Side by side, since a pass that was kept for all directions would hold a covariance for every sample.
        push = functools.partial(jax.jvp, whitened, (system,), has_aux=True)
        (height, *_), slopes, error = jax.vmap(lambda one: push((one,)), out_axes=(None, 0, None))(tangents)
    return jnp.broadcast_to(height, wanted.shape), jnp.broadcast_to(error, wanted.shape), *slopes


@mostly_matrix_products
@at_full_precision
def _innovations(record: Record, system: System) -> Filtered:
    return full_filter(system, Signals.of(record))


def _in_slots(program: Callable[[Any, Any], Any], common: Any, members: Any, slots: int) -> Any:
    kind = program, tuple(np.shape(leaf) for leaf in jax.tree.leaves(common))
    return shortage.halving(kind, slots, functools.partial(_dealt, program, common, members))


def _dealt(program: Callable[[Any, Any], Any], common: Any, members: Any, slots: int) -> Any:
    """Members are dealt to the shares in turn, so that a few still use every core."""
    count, shares = len(jax.tree.leaves(members)[0]), sharing.share_count(-(-slots // _LEAST_SHARE))
    places, found = np.arange(slots + -slots % shares).reshape(-1, shares).T, []
    with jax.enable_x64(True):
        for first in range(0, count, places.size):
            dealt = take(members, np.minimum(first + places, count - 1)), first + places < count
            parts = sharing.run_shares(program, *in_working_precision((common, dealt)))
            joined = jax.tree.map(
                lambda *leaves: np.stack(leaves, 1).reshape(places.size, *leaves[0].shape[1:]), *parts
            )
            found.append(take(joined, slice(count - first)))
    return found[0] if len(found) == 1 else jax.tree.map(lambda *leaves: np.concatenate(leaves), *found)


def system_of(model: Model) -> System:
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, sharing.run_whole(_system, in_working_precision(model), np.zeros(())))


@dataclasses.dataclass(frozen=True)
class LinearBank:
    """For a model that `is_linear` in the candidates' parameters. It works in float64, whatever JAX's setting."""

    model: Model
    record: Record
    tolerance: float = 1e-6
    """How much rounding may change a log-likelihood, besides its last five digits."""

    def _sound(self, heights: Any, errors: Any) -> Any:
        return np.isfinite(heights) & (errors < self.tolerance + np.minimum(1e-11 * np.abs(heights), _MOST_ROUNDING))

    @cached_property
    def kernels(self) -> tuple[Kernel, ...]:
        """In the order in which they are tried."""
        record = self.record
        complete = not np.isnan(record.outputs if record._real is None else record.outputs[record._real]).any()
        return (steady_filter, full_filter) if complete and self._even else (full_filter,)

    @property
    def _even(self) -> bool:
        return self.record.evenly_spaced or isinstance(self.model, DiscreteModel)

    @property
    def filter_bytes(self) -> float:
        """Of one filter, or of one direction of its derivative."""
        states, outputs = self.model.state_size, self.record.outputs.shape[1]
        return 8 * (100 * states**2 + len(self.record) * (2 * states + 6 * outputs))

    @property
    def _slots(self) -> int:
        if on_cpu():
            return _CPU_SLOTS
        return sharing.agreed(int(np.clip(budget.for_a_share() // self.filter_bytes, 1, _ACCELERATOR_SLOTS)))

    def _systems(self, values: Values) -> System:
        parameters = {name: np.asarray(value, float) for name, value in values.items() if name != GAINS}
        systems = _in_slots(_systems, self.model, parameters, self._slots)
        if GAINS not in values:
            return systems
        return eqx.tree_at(lambda system: system.readout, systems, systems.readout * values[GAINS][..., None])

    def _tangents(self, stencil: Stencil) -> tuple[System, System]:
        """The matrices at the centre, and their slopes. These differences ask no derivative of the model's own code."""
        systems = self._systems(stencil.values)

        def slopes(leaf: np.ndarray) -> np.ndarray:
            return (np.subtract(*np.split(leaf[1:], 2)).T / stencil.widths).T

        return take(systems, 0), jax.tree.map(slopes, systems)

    def _by_first_sound(self, program: Callable[[Any, Any], Any], members: Any, slots: int = 0) -> Any:
        found = _in_slots(program, (self.kernels[0], self.record), members, slots or self._slots)
        for kernel in self.kernels[1:]:
            if len(again := np.flatnonzero(~self._sound(*jax.tree.leaves(found)[:2]))):
                better = _in_slots(program, (kernel, self.record), take(members, again), slots or self._slots)
                jax.tree.map(lambda whole, rows, at=again: whole.__setitem__(at, rows), found, better)
        return found

    def log_likelihood(self, values: Values) -> Float[np.ndarray, " candidates"]:
        """Minus infinity for a filter that fails."""
        firsts, found = range(0, len(next(iter(values.values()))), 4 * self._slots), []
        for first in firsts:
            systems = self._systems(take(values, slice(first, first + firsts.step)))
            heights, errors = self._by_first_sound(_heights, systems)
            found.append(np.where(self._sound(heights, errors), heights, -np.inf))
        return np.concatenate(found)

    def on_own_records(self, values: Values, channels: Channels) -> tuple[np.ndarray, np.ndarray]:
        """Each candidate's log-likelihood, and its whitened innovations, which are zero where nothing was measured."""
        members = self._systems(values), self._lengthened(channels)
        heights, errors, innovations = self._by_first_sound(_on_own_records, members, _SLOTS_WITH_RECORDS)
        return np.where(self._sound(heights, errors), heights, -np.inf), innovations[:, : channels[0].shape[1]]

    def free_runs(
        self, values: Values, starts: Float[np.ndarray, "candidates causes"], channels: Channels
    ) -> Float[np.ndarray, "candidates samples outputs"]:
        """`starts` are in standard deviations of the initial state."""
        systems = self._systems(values)
        moved = systems.start + np.einsum("kns,ks->kn", systems.spread, starts)
        members = eqx.tree_at(lambda system: system.start, systems, moved), self._lengthened(channels)
        return _in_slots(_free_runs, (self.record, self._even), members, _SLOTS_WITH_RECORDS)[:, : channels[0].shape[1]]

    def _lengthened(self, channels: Channels) -> Channels:
        """To the record's padding."""
        count = channels[0].shape[1]
        rows = np.minimum(np.arange(len(self.record)), count - 1) if count < len(self.record) else slice(None)
        return channels[0][:, rows], channels[1][:, rows], channels[2][:, rows]

    def gradients(self, stencils: list[Stencil]) -> tuple[np.ndarray, Float[np.ndarray, "stencils directions"]]:
        """The log-likelihoods at the centres, and their gradients from one backward pass each."""
        centres, tangents = zip(*map(self._tangents, stencils), strict=True)
        (heights, errors), pulls = self._by_first_sound(
            _gradients, jax.tree.map(lambda *rows: np.stack(rows), *centres)
        )
        rows = []
        for row, slopes in enumerate(tangents):
            pairs = zip(jax.tree.leaves(slopes), jax.tree.leaves(take(pulls, row)), strict=True)
            rows.append(sum(np.tensordot(slope, pull, pull.ndim) for slope, pull in pairs))
        return np.where(self._sound(heights, errors), heights, -np.inf), np.array(rows)

    def sensitivities(self, stencil: Stencil, slots: int) -> Sensitivities:
        """At the centre. Calls with the same `slots`, at least as many as the directions, share a program."""
        (system, tangents), count = self._tangents(stencil), len(stencil.widths)
        for kernel in self.kernels:
            # The full filter runs its directions side by side, each with a covariance at every sample.
            width = slots if kernel is steady_filter else min(slots, _MOST_SIDE_BY_SIDE)
            heights, errors, *slopes = _in_slots(_sensitivities, (kernel, self.record, system), tangents, width)
            if self._sound(heights[0], errors[0]):
                return Sensitivities(float(heights[0]), *slopes)
        return Sensitivities(-np.inf, np.zeros(count), np.zeros((count, 0, 0)), np.zeros((count, 0)))

    def innovations(self, candidate: Values) -> tuple[np.ndarray, np.ndarray]:
        """The full filter's, with their covariances; NaN where nothing was measured."""
        system = take(self._systems(take(candidate, None)), 0)
        with jax.enable_x64(True):
            run = sharing.run_whole(_innovations, *in_working_precision((self.record, system)))
        missing = np.isnan(self.record.outputs)
        return np.where(missing, np.nan, run.innovation), np.where(
            missing[:, None] | missing[..., None], 0, run.covariance
        )
