"""A bank of Gaussian filters that gives its innovations, a piece of the record at a time.

It has a fixed width and runs any number of samples, so one compilation serves a whole search: short and long
horizons, every record, the differences for the gradient, and the fit at the end.
"""

import copy
import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float

from jaxsysid.compiler.options import little_work
from jaxsysid.compiler.unrolling import scan_part
from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.problem.flaws import Signals, Values, candidate, without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.filters.filter import FilterState
from jaxsysid.filters.linear.bank import GAINS
from jaxsysid.filters.running.loop import for_interval, missing_after, scan_samples
from jaxsysid.filters.running.memory import gaussians_in_cache
from jaxsysid.machine import sharing
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.hold import Sample
from jaxsysid.records.record import Record

TURN = 32
"""Samples are run in multiples of this."""
_MOST_TURNS = 128
# Over a long record most passes serve one peak, and spare slots would waste them.
_WIDEST, _NARROW, _LONG = 64, 16, 10_000
_LEAST_SHARE = 4
_FIELDS = frozenset({"increment", "innovation", "innovation_covariance"})


class Piece(NamedTuple):
    record: int
    increment: Float[np.ndarray, "filters samples"]
    innovation: Float[np.ndarray, "filters samples outputs"]
    innovation_covariance: Float[np.ndarray, "filters samples outputs outputs"]
    moments: tuple[np.ndarray, np.ndarray] | None
    """The first filter's mean and covariance after each turn."""
    state: FilterState


def residuals_of(pieces: list[Piece]) -> Residuals:
    """Of the first filter."""
    failed = [piece for piece in pieces if not np.isfinite(piece.increment).all()]
    return Residuals(
        np.concatenate([piece.innovation[0] for piece in pieces]),
        np.concatenate([piece.innovation_covariance[0] for piece in pieces]),
        take(failed[0].state.status, 0).message if failed else "",
    )


def _own(samples: Sample, signals: Signals) -> Sample:
    return dataclasses.replace(samples._driven_by(signals.inputs, signals.slopes), output=signals.outputs)


@little_work
def _start(common: Any, share: Any) -> Any:
    filter, model, sample = common

    def one(values: dict[str, Array], signals: Signals) -> Any:
        return filter.init(candidate(model, values)._prepared(), _own(sample, signals))

    state, info = jax.vmap(one)(*share)
    return state, {name: getattr(info, name)[:, None] for name in _FIELDS}


def _advance(common: Any, share: Any) -> Any:
    filter, model, shared, turns, even = common

    def one(values: dict[str, Array], state: FilterState, signals: Signals) -> Any:
        own, samples = candidate(model, values)._prepared(), _own(shared, signals)
        ready = for_interval(filter, own, take(samples, (0, 0)).since(state._sample)) if even else filter

        def turn(state: FilterState, rows: Sample) -> Any:
            state, history = scan_samples(ready, own, state, rows, None, _FIELDS)
            return state, ({name: history[name] for name in _FIELDS}, state.belief.moments())

        return scan_part(turn, state, samples, turns)

    return jax.vmap(one)(*share)


def _as_recorded(rows: dict[str, np.ndarray], gains: np.ndarray) -> dict[str, np.ndarray]:
    """From outputs that were divided by their gains."""
    if np.all(gains == 1):
        return rows
    innovation, gains = rows["innovation"], gains[:, None]
    return {
        "increment": rows["increment"] - np.sum(~np.isnan(innovation) * np.log(gains), axis=2),
        "innovation": innovation * gains,
        "innovation_covariance": rows["innovation_covariance"] * gains[..., None] * gains[..., None, :],
    }


def _side_by_side(pieces: tuple[Piece, ...]) -> Piece:
    return pieces[0]._replace(**{name: np.concatenate([getattr(one, name) for one in pieces]) for name in _FIELDS})


class InnovationBank:
    def __init__(
        self, problem: Problem, least_width: int, tick: Callable[[], Any], starter: Problem | None = None
    ) -> None:
        """`starter` fits the initial states, if another problem has compiled that already."""
        self.problem, self._starter, self._tick = problem, starter or problem, tick
        # The width sets how many candidates the search draws, so it must not depend on the machine.
        widest = _WIDEST if problem.samples < _LONG else _NARROW
        self.width = max(min(widest, 2 * gaussians_in_cache(problem.model)), 8 * -(-least_width // 8))
        self._shares = sharing.share_count(self.width // _LEAST_SHARE)
        longest = max(map(len, problem.records))
        self._turns = min(_MOST_TURNS, 2 ** int(np.ceil(np.log2(max(1, longest / TURN)))))

    def on(self, problem: Problem) -> "InnovationBank":
        """The same programs, for the same model with other records."""
        bank = copy.copy(self)
        bank.problem = dataclasses.replace(problem, filter=self.problem.filter)
        bank._starter = dataclasses.replace(problem, filter=self._starter.filter)
        return bank

    def _run(self, function: Callable[[Any, Any], Any], number: int, common: tuple[Any, ...], members: Any) -> Any:
        common = in_working_precision((self.problem.filter, for_record(self.problem.model, number), *common))
        shares = jax.tree.map(
            lambda leaf: leaf.reshape(self._shares, len(leaf) // self._shares, *leaf.shape[1:]), members
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *sharing.run_shares(function, common, shares))

    def _samples(self, record: Record, first: int, end: int) -> Any:
        samples = jax.tree.map(np.asarray, record._rows(slice(first, end)))
        padded = missing_after(samples, self._turns * TURN - (end - first), np)
        return jax.tree.map(lambda leaf: leaf.reshape(self._turns, TURN, *leaf.shape[1:]), padded)

    def _in_turns(self, signals: Signals, first: int, end: int) -> Signals:
        def padded(part: np.ndarray, missing: bool) -> np.ndarray:
            whole = np.empty((len(part), self._turns * TURN, part.shape[2]))
            whole[:, : end - first] = part[:, first:end]
            whole[:, end - first :] = np.nan if missing else part[:, end - 1 : end]
            return whole.reshape(len(part), self._turns, TURN, part.shape[2])

        return in_working_precision(Signals(*map(padded, signals, (False, False, True))))

    def pieces(self, values: Values, horizon: int | None = None) -> Iterator[Piece]:
        """Over the first `horizon` samples of each record. The state is that of the first `width` candidates."""
        firsts = range(0, len(next(iter(values.values()))), self.width)
        banks = [self._pieces(take(values, slice(first, first + self.width)), horizon) for first in firsts]
        return banks[0] if len(banks) == 1 else map(_side_by_side, zip(*banks, strict=True))

    def _pieces(self, values: Values, horizon: int | None) -> Iterator[Piece]:
        count = len(next(iter(values.values())))
        values = take(values, np.minimum(np.arange(self.width + -self.width % self._shares), count - 1))
        for number, record in enumerate(self.problem.records):
            signals, gains = self.problem.signals(values, number)
            signals = signals if np.all(gains == 1) else signals._replace(outputs=signals.outputs / gains[:, None])
            started, correction = self._starter.started(without_flaws(values) | {GAINS: gains}, number, signals)
            started, end = in_working_precision(started), min(len(record), horizon or len(record))
            state, rows = self._run(
                _start, number, (record._rows(0),), (started, in_working_precision(signals.within(0)))
            )
            rows["increment"] = rows["increment"] + np.reshape(correction, (-1, 1))
            yield Piece(number, **take(_as_recorded(rows, gains), slice(count)), moments=None, state=state)
            for first in range(1, end, self._turns * TURN):
                length = min(end - first, self._turns * TURN)
                turns = -(-length // TURN)
                common = self._samples(record, first, first + length), np.int32(turns), record.evenly_spaced
                own = self._in_turns(signals, first, first + length)
                state, (rows, moments) = self._run(_advance, number, common, (started, state, own))
                rows = {name: row[:count].reshape(count, -1, *row.shape[3:])[:, :length] for name, row in rows.items()}
                rows = _as_recorded(rows, gains[:count])
                yield Piece(number, **rows, moments=take(moments, (0, slice(length // TURN))), state=state)
        self._tick()

    def rehearsals(self, values: Values) -> list[Callable[[], Any]]:
        """Calls of its two programs, neither of which waits for the other. `values` is one candidate and its start."""
        record, values = self.problem.records[0], take(values, np.zeros(self.width + -self.width % self._shares, int))
        signals, gains = self.problem.signals(values, 0)
        started = in_working_precision(values | {GAINS: gains})
        first = (record._rows(0),), (started, in_working_precision(signals.within(0)))

        def advance() -> None:
            common = in_working_precision((self.problem.filter, for_record(self.problem.model, 0), *first[0]))
            forms = jax.eval_shape(lambda share: _start(common, share)[0], first[1])
            state = jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), forms)
            turn = self._samples(record, 0, 1), np.int32(0), record.evenly_spaced
            self._run(_advance, 0, turn, (started, state, self._in_turns(signals, 0, 1)))

        return [advance, lambda: self._run(_start, 0, *first)]

    def log_likelihood(self, values: Values, horizon: int | None = None) -> np.ndarray:
        """For any number of candidates."""

        def total(members: Values) -> np.ndarray:
            increments = (piece.increment.sum(axis=1, dtype=float) for piece in self.pieces(members, horizon))
            return journal.remembered((members, horizon), lambda: [sum(increments)])[0]

        firsts = range(0, len(next(iter(values.values()))), self.width)
        totals = [total(take(values, slice(first, first + self.width))) for first in firsts]
        return np.nan_to_num(np.concatenate(totals), nan=-np.inf, neginf=-np.inf)
