"""A bank of Gaussian filters that gives its innovations, a piece of the record at a time.

It has a fixed width and runs any number of samples, so one compilation serves a whole search: short and long
horizons, every record, the differences for the gradient, and the fit at the end.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from jaxsysid.estimation.problem import journal
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.filters.filter import FilterState
from jaxsysid.filters.memory import gaussians_in_cache
from jaxsysid.filters.run import for_interval, missing_after, scan_samples
from jaxsysid.machine import sharing
from jaxsysid.numerics.trees import in_working_precision, take
from jaxsysid.records.record import Record

Values = dict[str, np.ndarray]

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


def _start(common: Any, values: dict[str, Array]) -> Any:
    filter, model, sample = common
    state, info = jax.vmap(lambda own: filter.init(model.replace(own)._prepared(), sample))(values)
    return state, {name: getattr(info, name)[:, None] for name in _FIELDS}


def _advance(common: Any, share: Any) -> Any:
    filter, model, samples, turns, even = common

    def one(values: dict[str, Array], state: FilterState) -> Any:
        own = model.replace(values)._prepared()
        ready = for_interval(filter, own, take(samples, (0, 0)).since(state._sample)) if even else filter

        def turn(state: FilterState, index: Any) -> Any:
            state, history = scan_samples(ready, own, state, take(samples, index), None, _FIELDS)
            return state, ({name: history[name] for name in _FIELDS}, state.belief.moments())

        def stored(index: Array, carry: Any) -> Any:
            state, rows = turn(carry[0], index)
            return state, jax.tree.map(lambda whole, row: whole.at[index].set(row), carry[1], rows)

        outputs, size, most = samples.output.shape[-1], own.state_size, len(samples.time)
        shapes = {"increment": (), "innovation": (outputs,), "innovation_covariance": (outputs, outputs)}
        blank = {name: jnp.zeros((most, TURN, *shape)) for name, shape in shapes.items()}
        return lax.fori_loop(
            0, turns, stored, (state, (blank, (jnp.zeros((most, size)), jnp.zeros((most, size, size)))))
        )

    return jax.vmap(one)(*share)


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

    def _run(self, function: Callable[[Any, Any], Any], common: tuple[Any, ...], members: Any) -> Any:
        common = in_working_precision((self.problem.filter, self.problem.model, *common))
        shares = jax.tree.map(
            lambda leaf: leaf.reshape(self._shares, len(leaf) // self._shares, *leaf.shape[1:]), members
        )
        return jax.tree.map(lambda *parts: np.concatenate(parts), *sharing.run_shares(function, common, shares))

    def _samples(self, record: Record, first: int, end: int) -> Any:
        samples = jax.tree.map(np.asarray, record._rows(slice(first, end)))
        padded = missing_after(samples, self._turns * TURN - (end - first), np)
        return jax.tree.map(lambda leaf: leaf.reshape(self._turns, TURN, *leaf.shape[1:]), padded)

    def pieces(self, values: Values, horizon: int | None = None) -> Iterator[Piece]:
        """For at most `width` candidates, over the first `horizon` samples of each record."""
        count = len(next(iter(values.values())))
        values = take(values, np.minimum(np.arange(self.width + -self.width % self._shares), count - 1))
        for number, record in enumerate(self.problem.records):
            started, correction = self._starter.started(values, number)
            started, end = in_working_precision(started), min(len(record), horizon or len(record))
            state, rows = self._run(_start, (record._rows(0),), started)
            rows["increment"] = rows["increment"] + np.reshape(correction, (-1, 1))
            yield Piece(number, **take(rows, slice(count)), moments=None, state=state)
            for first in range(1, end, self._turns * TURN):
                length = min(end - first, self._turns * TURN)
                turns = -(-length // TURN)
                common = self._samples(record, first, first + length), np.int32(turns), record.evenly_spaced
                state, (rows, moments) = self._run(_advance, common, (started, state))
                rows = {name: row[:count].reshape(count, -1, *row.shape[3:])[:, :length] for name, row in rows.items()}
                yield Piece(number, **rows, moments=take(moments, (0, slice(length // TURN))), state=state)
        self._tick()

    def log_likelihood(self, values: Values, horizon: int | None = None) -> np.ndarray:
        """For any number of candidates."""

        def total(members: Values) -> np.ndarray:
            increments = (piece.increment.sum(axis=1, dtype=float) for piece in self.pieces(members, horizon))
            return journal.remembered((members, horizon), lambda: [sum(increments)])[0]

        firsts = range(0, len(next(iter(values.values()))), self.width)
        totals = [total(take(values, slice(first, first + self.width))) for first in firsts]
        return np.nan_to_num(np.concatenate(totals), nan=-np.inf, neginf=-np.inf)
