"""A bank of Gaussian filters that gives its innovations, a piece of the record at a time."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxsysid._caching import cached_property
from jaxsysid.estimation.checkpoints import journal
from jaxsysid.estimation.problem.flaws import flaws_among, without_flaws
from jaxsysid.estimation.problem.problem import Problem
from jaxsysid.estimation.problem.residuals import Residuals
from jaxsysid.filters import status
from jaxsysid.filters.candidates import GAINS, Values, count_of
from jaxsysid.filters.lean.steps import Innovations, filtering
from jaxsysid.filters.lean.tape import Tape
from jaxsysid.models.wrappers.per_record import for_record
from jaxsysid.numerics.trees import take

# Candidates times measured values, in one pass.
_AT_ONCE, _FEWEST = 500_000, 16


class Piece(NamedTuple):
    record: int
    increment: Float[np.ndarray, "filters samples"]
    innovation: Float[np.ndarray, "filters samples outputs"]
    innovation_covariance: Float[np.ndarray, "filters samples outputs outputs"]
    state: Float[np.ndarray, "filters samples states"]
    beliefs: tuple[np.ndarray, np.ndarray]
    """The first filter's mean and its factor, after each `Step.length` samples and after the last."""


def residuals_of(pieces: list[Piece]) -> Residuals:
    """Of the first filter."""
    increments, innovation, covariance = (
        np.concatenate([getattr(piece, name)[0] for piece in pieces]) for name in Innovations._fields[:-1]
    )
    if np.isfinite(increments).all():
        return Residuals(innovation, covariance, "")
    row = int(np.argmin(np.isfinite(increments)))
    is_impossible = increments[row] == -np.inf and not np.any(np.abs(innovation[row]) > status.ABSURD)
    failure: Any = status.IMPOSSIBLE if is_impossible else status.DIVERGED, row, 0
    return Residuals(innovation, covariance, status.Status(*failure).message)


def _as_recorded(rows: Innovations, gains: np.ndarray) -> Innovations:
    """From outputs that were divided by their gains."""
    if np.all(gains == 1):
        return rows
    gains = gains[:, None]
    return Innovations(
        rows.increment - np.sum(~np.isnan(rows.innovation) * np.log(gains), axis=2),
        rows.innovation * gains,
        rows.innovation_covariance * gains[..., None] * gains[..., None, :],
        rows.state,
    )


@dataclasses.dataclass(frozen=True, eq=False)
class InnovationBank:
    problem: Problem
    tick: Callable[[], Any]

    def on(self, problem: Problem) -> "InnovationBank":
        return self if problem is self.problem else InnovationBank(problem, self.tick)

    @cached_property
    def _tapes(self) -> list[Tape]:
        problem = self.problem
        pairs = ((for_record(problem.model, number), record) for number, record in enumerate(problem.records))
        return [Tape(model, record, *filtering(model, record, problem.filter)) for model, record in pairs]

    def most_at_once(self, horizon: int | None) -> int:
        """Candidates with flaws each have a copy of the whole record."""
        outputs = self.problem.record.outputs[: None if flaws_among(self.problem.unknowns.ranges) else horizon]
        return max(_FEWEST, _AT_ONCE // outputs.size)

    def pieces(self, values: Values, horizon: int | None = None) -> Iterator[Piece]:
        """Over the first `horizon` samples of each record."""
        for number, tape in enumerate(self._tapes):
            signals, gains = self.problem.signals(values, number)
            signals = signals if np.all(gains == 1) else signals._replace(outputs=signals.outputs / gains[:, None])
            started, correction = self.problem.started(without_flaws(values) | {GAINS: gains}, number, signals)
            for place, (rows, beliefs) in enumerate(tape.pieces(started, signals, horizon)):
                if not place:
                    rows = rows._replace(increment=rows.increment.astype(float))
                    rows.increment[:, 0] += correction
                yield Piece(number, *_as_recorded(rows, gains), take(beliefs, 0))
        self.tick()

    def log_likelihood(self, values: Values, horizon: int | None = None) -> np.ndarray:
        """For any number of candidates."""

        def total(members: Values) -> np.ndarray:
            increments = (piece.increment.sum(axis=1, dtype=float) for piece in self.pieces(members, horizon))
            with np.errstate(all="ignore"):
                return journal.remembered((members, horizon), lambda: [sum(increments)])[0]

        firsts = range(0, count_of(values), self.most_at_once(horizon))
        totals = np.concatenate([total(take(values, slice(first, first + firsts.step))) for first in firsts])
        return np.where(np.isfinite(totals), totals, -np.inf)
