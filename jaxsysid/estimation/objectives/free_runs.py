"""A bank of free runs: what each candidate's sensors would record, with no noise and no sight of the outputs."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxsysid._caching import cached_property
from jaxsysid.compiler import unrolling
from jaxsysid.compiler.platform import at_full_precision
from jaxsysid.estimation.problem.flaws import Flaws, Outputs, Signals, Values, is_flaw
from jaxsysid.estimation.problem.linear import LinearProblem
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.space.unknowns import Range
from jaxsysid.filters.running.loop import missing_after
from jaxsysid.machine import sharing
from jaxsysid.models.core.base import ContinuousModel, Model
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.factors import product
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record
from jaxsysid.schemes.base import transition_over

# One program of this many runs over up to this many turns serves every bank and every record.
_WIDTH, _LEAST_SHARE, _TURNS, _TURN = 16, 8, 64, 64
_PIECE = _TURNS * _TURN
_START = "_start"
_STANDARD = Range(-6.0, 6.0, bell=(0.0, 1.0))


def is_start(name: str) -> bool:
    return name.startswith(_START + "[")


@at_full_precision
def _piece(common: Any, share: Any) -> tuple[Array, Array]:
    """The state at the last sample, and the outputs before it."""
    model, scheme, shared, turns, even, is_first = common

    def one(values: dict[str, Array], start: Array, x: Array, inputs: Array, slopes: Array) -> tuple[Array, Array]:
        own, samples = model.replace(values)._prepared(), shared._driven_by(inputs, slopes)
        (mean, factor), first, stepping = own.initial_belief(), take(samples, 0), scheme
        if even and isinstance(own, ContinuousModel):
            stepping = scheme._prepare(own, take(samples, 1).since(first))

        def advance(carry: tuple[Array, Sample], following: Sample) -> tuple[tuple[Array, Sample], Array]:
            x, sample = carry
            step = transition_over(own, stepping, following.since(sample))
            outputs = jnp.asarray(scheme._settled(own, sample.step).observe(sample.time, x, sample.input), x.dtype)
            calm: Any = np.zeros(step.noise_size, x.dtype)
            return (step(x, calm), following), outputs

        x = jnp.where(is_first, mean + product(factor, start), x)
        later = jax.tree.map(lambda leaf: leaf[1:].reshape(_TURNS, _TURN, *leaf.shape[1:]), samples)
        turn = functools.partial(unrolling.scan, advance, forwards_only=True)
        (x, _), outputs = unrolling.scan_part(turn, (x, first), later, turns)
        return x, outputs.reshape(_PIECE, -1)

    return jax.vmap(one)(*share)


@dataclasses.dataclass(frozen=True)
class FreeRuns:
    """Candidates hold the model's parameters, any flaws, and the `starts`. It works in float64."""

    problem: Problem
    horizon: int | None = None

    @cached_property
    def records(self) -> tuple[Record, ...]:
        return tuple(one[: self.horizon] if self.horizon else one for one in self.problem.records)

    @cached_property
    def _model(self) -> Model:
        problem = self.problem
        return problem.model.replace({"initial_sd": problem.start_sd}) if problem.uncertain_start else problem.model

    @cached_property
    def _causes(self) -> int:
        return jax.eval_shape(lambda: self._model.initial_belief())[1].shape[1]

    def _start_names(self, number: int) -> list[str]:
        return [f"{_START}[{number}, {cause}]" for cause in range(self._causes)]

    @property
    def starts(self) -> dict[str, Range]:
        """What is uncertain of each record's initial state, in standard deviations."""
        return {name: _STANDARD for number in range(len(self.records)) for name in self._start_names(number)}

    def __call__(self, values: Values) -> Outputs:
        """The records follow one another."""
        with jax.enable_x64(True), np.errstate(all="ignore"):
            runs = [self._recorded(values, number) for number in range(len(self.records))]
        return runs[0] if len(runs) == 1 else np.concatenate(runs, axis=1)

    def _recorded(self, values: Values, number: int) -> Outputs:
        count, record = len(next(iter(values.values()))), self.records[number]
        parameters = {name: value for name, value in values.items() if not (is_flaw(name) or is_start(name))}
        starts = np.array([values.get(name, np.zeros(count)) for name in self._start_names(number)])
        starts, flaws = starts.reshape(self._causes, count).T, Flaws(values, record, number)
        # Candidates that differ only in the flaws of their sensors share a run.
        moving = np.column_stack(
            [*(np.reshape(one, (count, -1)) for one in parameters.values()), starts, flaws.of_inputs]
        )
        _, rows, owners = np.unique(moving, axis=0, return_index=True, return_inverse=True)
        parameters, starts = take((parameters, starts), rows)
        signals = Flaws(take(values, rows), record, number).for_free_run()
        if isinstance(self.problem, LinearProblem):
            true = self.problem.banks[number].free_runs(parameters, starts, signals)
        else:
            banks = [np.minimum(first + np.arange(_WIDTH), len(rows) - 1) for first in range(0, len(rows), _WIDTH)]
            true = np.concatenate([self._stepped(number, *take((parameters, starts), b), signals, b) for b in banks])
        return flaws.recorded(true[owners.ravel()])

    def _stepped(
        self, number: int, values: Values, starts: Float[np.ndarray, "runs causes"], signals: Signals, runs: np.ndarray
    ) -> Outputs:
        record, shares = self.records[number], sharing.share_count(_WIDTH // _LEAST_SHARE)
        dealt = np.minimum(np.arange(_WIDTH + -_WIDTH % shares), _WIDTH - 1).reshape(shares, -1)
        model, scheme, values = in_working_precision(
            (for_record(self._model, number), self.problem.filter.predict.scheme, take(values, dealt))
        )
        states, outputs = np.zeros((*dealt.shape, model.state_size)), []
        for first in range(0, len(record), _PIECE):
            rows, count = slice(first, first + _PIECE + 1), min(_PIECE, len(record) - first)
            samples = jax.tree.map(np.asarray, record._rows(rows))
            samples = in_working_precision(missing_after(samples, _PIECE + 1 - len(samples.time), np))
            own = (_lengthened(part[:, rows][runs[dealt]]) for part in signals[:2])
            common = model, scheme, samples, np.int32(-(-count // _TURN)), record.evenly_spaced, np.array(not first)
            parts = sharing.run_shares(_piece, common, (values, starts[dealt], states, *own))
            states = np.stack([part[0] for part in parts])
            outputs.append(np.concatenate([np.asarray(part[1])[:, :count] for part in parts]))
        return np.concatenate(outputs, axis=1)[:_WIDTH]


def _lengthened(signals: Float[np.ndarray, "shares runs samples inputs"]) -> np.ndarray:
    """To a whole piece. Only the turn in which the record ends reads past it."""
    count = signals.shape[2]
    whole = np.zeros((*signals.shape[:2], _PIECE + 1, signals.shape[3]))
    whole[:, :, :count], whole[:, :, count : count + _TURN] = signals, signals[:, :, -1:]
    return whole
