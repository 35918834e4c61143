"""Cross a pause in a record's clock by way of samples at which nothing was measured.

A scheme takes the same number of sub-steps over every interval, so one long interval would set the cost of all,
or break the scheme. A bridge cuts it into intervals of about the usual step. The input at the added samples lies
on the record's own hold, so the problem stays the same. Filters do not count those samples, and callers take
them out of what they return.
"""

from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from jaxsysid.compiler.tracing import is_traced
from jaxsysid.models.core.base import ContinuousModel, Model
from jaxsysid.numerics.trees import take
from jaxsysid.records.clocks import pauses
from jaxsysid.records.hold import Sample, part_way
from jaxsysid.records.record import Record
from jaxsysid.schemes import substeps
from jaxsysid.schemes.base import Scheme
from jaxsysid.schemes.exact import Exact
from jaxsysid.schemes.explicit import RungeKutta

Tree = TypeVar("Tree")
Counts = Int[np.ndarray, " samples"]

_MOST_ADDED = 2_000_000
# The exponential keeps every digit to about 1000 rad, and a mode that the record resolves turns by under π a step.
_EXACT_REACH = 256


class Bridge(NamedTuple):
    record: Record
    """With the added samples."""
    rows: Int[np.ndarray, " given"] | None = None
    """Where the given samples lie in it. None if nothing was added."""

    def given(self, histories: Tree, axis: int = 0) -> Tree:
        """Arrays over the samples of `record`, without the added ones."""
        return histories if self.rows is None else take(histories, (*[slice(None)] * axis, self.rows))


def bridge(record: Record, model: Model, scheme: Scheme, after: Sample | None = None) -> Bridge:
    """`after` is the sample at which an earlier piece of the record ended."""
    if (record._pauses is None and after is None) or not isinstance(model, ContinuousModel):
        return Bridge(record)
    counts = _usual_steps(record)
    if after is not None and not is_traced((after.time, after.step, record.times, record._steps)):
        counts[0] = _usual_steps_since(after, record, counts, model, scheme)
    if counts.max() == 1:
        return Bridge(record)
    pieces = -(-counts // _EXACT_REACH) if isinstance(scheme, Exact) else counts.copy()
    if after is None:
        # The step that leads to the first sample is never taken, and must not set the sub-steps.
        record = record._with(_steps=record._steps / np.append(counts[0], np.ones(len(record) - 1)))
        counts[0] = pieces[0] = 1
    if pieces.max() == 1:
        return Bridge(record._with(_pauses=pauses.Pauses.of(counts, _longest(record, after))))
    if pieces.sum() - len(record) > _MOST_ADDED:
        if _crosses_at_once(record, model, scheme, after):
            return Bridge(record)
        raise ValueError(
            f"The record has a {_longest(record, after)}. To bridge its gaps would take {pieces.sum():.3g} steps, "
            f"and the limit is {_MOST_ADDED:.3g}. Take the stretches on either side as separate records."
        )
    left = pauses.Pauses.of(np.repeat(-(-counts // pieces), pieces), _longest(record, after))
    return Bridge(_cut(record._joined(), pieces, after)._parted(record)._with(_pauses=left), np.cumsum(pieces) - 1)


def _usual_steps(record: Record) -> Counts:
    """How many lead to each sample."""
    found = record._pauses
    if found and found.samples != len(record):
        if is_traced((record.times, record._steps)):
            raise ValueError(
                f"The record had a {found.longest}, and its arrays were reshaped since, so the gap cannot be found "
                "under jit or vmap. Cut a record as record[a:b]."
            )
        found = pauses.Pauses.find(np.asarray(record.times), np.asarray(record._steps))
    return found.every_count() if found else np.ones(len(record), np.int64)


def _usual_steps_since(after: Sample, record: Record, counts: Counts, model: Model, scheme: Scheme) -> int:
    last, steps = np.asarray(after.time), np.asarray(record._steps) / counts
    # In float32 a late time is coarser than a step.
    elapsed = float(np.asarray(record.times)[0]) - float(last)
    surely = elapsed - 2 * abs(float(np.spacing(last)))
    if surely <= pauses.SHORTEST * steps.min():
        return 1
    usual = pauses.usual_step(steps[1:]) if len(record) > 1 else max(float(steps[0]), float(after.step))
    if usual > 0:
        return round(min(elapsed / usual, 2.0**40)) if surely > pauses.SHORTEST * usual else 1
    angles = substeps.step_angles(scheme, model, record._with(_steps=np.array([elapsed])))
    if substeps.unstable(scheme, angles, 1).any():
        raise ValueError(
            f"The scheme cannot cross the {pauses.in_words(float(last), elapsed)} in one step, and pieces of one "
            "sample show no usual step with which to bridge it. Make each with dt and start."
        )
    return 1


def _lengths(record: Record, after: Sample | None) -> Any:
    """Of the interval that leads to each sample."""
    if after is None:
        return record._steps
    xp = jnp if is_traced((record, after)) else np
    return xp.concatenate([record.times[:1] - xp.asarray(after.time), record._steps[1:]])


def _longest(record: Record, after: Sample | None) -> str:
    lengths = _lengths(record, after)
    if is_traced((lengths, record.times)):
        return record._pauses.longest if record._pauses else "gap before its first sample"
    return _in_words(record, after, int(np.argmax(lengths)))


def _in_words(record: Record, after: Sample | None, row: int) -> str:
    """The interval that leads to this sample."""
    start = after.time if after is not None and not row else record.times[max(row - 1, 0)]
    return pauses.in_words(float(start), float(_lengths(record, after)[row]))


def _crosses_at_once(record: Record, model: Model, scheme: Scheme, after: Sample | None) -> bool:
    """Whether the model is so slow that it needs no bridge."""
    if is_traced((record, model, after)):
        return False
    angles = substeps.step_angles(RungeKutta(), model, record._with(_steps=_lengths(record, after)))
    return bool(np.abs(angles).max() <= (getattr(scheme, "substeps", None) or 1))


def _cut(record: Record, pieces: Counts, after: Sample | None) -> Record:
    """The interval that leads to each sample, in this many equal pieces."""
    xp = jnp if is_traced((record, after)) else np
    rows = np.repeat(np.arange(len(record)), pieces)
    place = np.arange(len(rows)) - (np.cumsum(pieces) - pieces)[rows] + 1
    fraction, own = place / pieces[rows], place == pieces[rows]
    record = jax.tree.map(xp.asarray, record)
    ends, lengths = take(record, rows), _lengths(record, after)[rows]

    def at_starts(values: Any, first: Any) -> Any:
        return xp.concatenate([values[:1] if first is None else xp.asarray(first)[None], values[:-1]])[rows]

    leaving = at_starts(record.inputs, after and after.input), at_starts(record._slopes, after and after.slope)
    inputs, slopes = part_way(record.hold, leaving, (ends.inputs, ends._slopes), lengths[:, None], fraction[:, None])
    # A bridge for the exact scheme may be cut again for another, and its samples must keep distinct numbers.
    added = np.zeros(len(record), np.int32) if record._added is None else record._added * _EXACT_REACH
    return ends._with(
        times=ends.times - (1 - fraction) * lengths,
        inputs=xp.where(own[:, None], ends.inputs, inputs),
        outputs=xp.where(own[:, None], ends.outputs, np.nan),
        _steps=lengths / pieces[rows],
        _slopes=xp.where(own[:, None], ends._slopes, slopes),
        _added=xp.where(own, added[rows], at_starts(added, 0) + place).astype(np.int32),
        evenly_spaced=False,
    )


def halved(record: Record) -> Record:
    """With a sample halfway between each two, at which nothing was measured."""
    cut = jax.tree.map(np.asarray, _cut(record._with(_pauses=None), np.append(1, np.full(len(record) - 1, 2)), None))
    steps, added = np.append(cut._steps[1], cut._steps[1:]), None if record._added is None else cut._added
    return cut._with(_steps=steps, _added=added, evenly_spaced=record.evenly_spaced)


def swing(record: Record, model: Model, after: Sample | None = None) -> str:
    """The warning for a cubic hold that invents a large input over a pause; empty if there is none.

    A spline leaves and arrives with the slopes of the fast signal, so its swing grows with the length of the pause.
    """
    paused = record._pauses or after or record._added is not None
    if not (paused and record.hold == "cubic" and isinstance(model, ContinuousModel)):
        return ""
    if not record.inputs.shape[1] or is_traced((record.times, record.inputs, after)):
        return ""
    record = record._as_given()
    inputs, slopes, lengths = np.asarray(record.inputs), np.asarray(record._slopes), np.asarray(_lengths(record, after))
    paused = _usual_steps(record) > 1
    paused[0] = after is not None and len(record) > 1 and lengths[0] > pauses.SHORTEST * lengths[1:].min()
    if not paused.any():
        return ""
    rows = np.flatnonzero(paused)
    leaving = inputs[rows - 1], slopes[rows - 1]
    if after is not None and paused[0]:
        leaving[0][0], leaving[1][0] = after.input[: inputs.shape[1]], after.slope[: inputs.shape[1]]
    fractions = np.linspace(0, 1, 17)[:, None, None]
    curve = part_way("cubic", leaving, (inputs[rows], slopes[rows]), lengths[rows, None], fractions)[0]
    known = np.vstack([inputs, leaving[0]])
    low, high = known.min(axis=0), known.max(axis=0)
    # A flat input has no range, and rounding alone must not count.
    beyond = np.maximum(curve - high, low - curve) / np.where(high > low, high - low, np.inf)
    if beyond.max() <= 1:
        return ""
    worst = np.unravel_index(np.argmax(beyond), beyond.shape)
    row, channel = rows[worst[1]], worst[2]
    return (
        f"Over the {_in_words(record, after, row)}, the cubic hold swings "
        f"the input {record.input_names[channel]!r} to {curve[worst]:.3g}, though it was measured between "
        f"{low[channel]:.3g} and {high[channel]:.3g}. The samples after the gap are fitted to that invention. Use "
        f'hold="linear", or take the stretches on either side as separate records.'
    )
